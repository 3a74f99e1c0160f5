"""``minimize_parameters``, against closed forms and the points that a callback was shown."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trgpu
from tests.support import require

torch = require("torch")
nn = torch.nn
INPUTS = torch.linspace(-1, 1, 40, dtype=torch.float64)[:, None]


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)).double()


def loss_of(model):
    def loss():
        decay = sum(p.square().sum() for p in model.parameters())
        return (model(INPUTS) - INPUTS**2).square().mean() + 1e-3 * decay

    return loss


def values(model):
    return torch.cat([p.detach().reshape(-1) for p in model.parameters()])


GIVEN = {
    "module": (lambda model: model, dict),
    "parameters": (lambda model: model.parameters(), list),
    "named": (lambda model: model.named_parameters(), dict),
    "dict": (lambda model: dict(model.named_parameters()), dict),
}


@pytest.mark.parametrize(("given", "kind"), GIVEN.values(), ids=GIVEN)
def test_the_module_ends_at_a_minimiser_in_its_own_memory(given, kind):
    model = network()
    places = [p.data_ptr() for p in model.parameters()]
    result = trgpu.minimize_parameters(loss_of(model), given(model))
    assert result.success and type(result.x) is kind and len(result.x) == 4
    assert places == [p.data_ptr() for p in model.parameters()]
    assert all(p.grad is None and p.requires_grad for p in model.parameters())
    loss = loss_of(model)()
    loss.backward()
    assert loss.item() == result.fun and max(p.grad.abs().max() for p in model.parameters()) < 1e-7


@pytest.mark.parametrize("method", ["auto", "steihaug"])
def test_the_run_is_that_of_a_pure_function_through_rejected_steps(method):
    model = network()
    start = {name: p.detach().clone() for name, p in model.named_parameters()}

    def pure(p):
        error = torch.func.functional_call(model, p, INPUTS) - INPUTS**2
        return error.square().mean() + 1e-3 * sum(each.square().sum() for each in p.values())

    expected = trgpu.minimize(*trgpu.from_torch(pure), start, method=method, maxiter=15)
    result = trgpu.minimize_parameters(loss_of(model), model, method=method, maxiter=15)
    assert not result.history["accepted"].all()
    assert_allclose(result.history["fun"], expected.history["fun"], rtol=1e-7)


def test_frozen_shared_and_unused_parameters():
    shared, frozen, unused = (nn.Parameter(torch.full((2,), v).double()) for v in (1.0, 3.0, 0.1))
    frozen.requires_grad_(False)
    result = trgpu.minimize_parameters(
        lambda: (shared - frozen).square().sum() + (shared - 1).square().sum(),
        [shared, frozen, unused, shared],
    )
    assert result.success and len(result.x) == 2
    assert_allclose(shared.detach(), 2)
    assert frozen.tolist() == [3, 3] and unused.tolist() == [np.float32(0.1)] * 2


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("failing_call", [1, 2, 3, 6, 9])
def test_after_an_exception_it_holds_the_last_accepted_point(error, failing_call):
    model, calls = network(), []
    accepted = [values(model)]

    def closure():
        calls.append(1)
        if len(calls) >= failing_call:
            raise error
        return loss_of(model)()

    with pytest.raises(error):
        trgpu.minimize_parameters(closure, model, callback=lambda _: accepted.append(values(model)))
    assert torch.equal(values(model), accepted[-1])


def test_after_a_failure_and_in_a_callback_it_holds_the_accepted_point():
    model, seen = network(), []
    loss = loss_of(model)
    result = trgpu.minimize_parameters(
        loss, model, maxiter=12, callback=lambda state: seen.append(loss().item() == state.fun)
    )
    assert not result.success and not result.history["accepted"].all()
    assert all(seen) and loss().item() == result.fun


def test_bounds_by_name_and_a_checkpoint(tmp_path):
    def solve(**options):
        model = network()
        trgpu.minimize_parameters(loss_of(model), model, bounds=({"2.bias": 0.9}, None), **options)
        return values(model)

    solve(maxiter=4, checkpoint=tmp_path / "run.npz")
    whole = solve()
    assert whole[-1] >= 0.9 and torch.equal(
        solve(checkpoint=tmp_path / "run.npz", resume=True), whole
    )


def test_sparse_gradients_mixed_precision_and_no_grad():
    table, gain = nn.Embedding(5, 2, sparse=True), nn.Parameter(torch.ones(1).double())
    with torch.no_grad():
        result = trgpu.minimize_parameters(
            lambda: (
                (table(torch.tensor([0, 3])) - 1).square().sum() + (gain - 2).square().sum().float()
            ),
            [table.weight, gain],
            gtol=1e-4,
        )
    assert result.success and gain.dtype == torch.float64
    assert_allclose(table.weight.detach()[[0, 3]], 1, atol=1e-3)


def test_a_closure_that_calls_backward_is_told_not_to():
    model = network()

    def closure():
        loss = loss_of(model)()
        loss.backward()
        return loss

    with pytest.raises(ValueError, match="must not call backward"):
        trgpu.minimize_parameters(closure, model)


def test_bad_arguments():
    model = network()
    loss, used = loss_of(model), model.parameters()
    list(used)
    for closure, given, error, message in [
        (loss(), model, TypeError, "closure must be callable"),
        (loss, used, ValueError, "already been used"),
        (loss, [np.ones(2)], TypeError, r"parameters\[0\] must be a tensor"),
        (loss, [2 * model[0].bias], ValueError, "must be a leaf"),
        (loss, network().half(), TypeError, "at least 32 bits"),
        (loss, network(), ValueError, "does not depend on x"),
    ]:
        with pytest.raises(error, match=message):
            trgpu.minimize_parameters(closure, given)
    with pytest.raises(TypeError, match="minimize_parameters"):
        trgpu.minimize(*trgpu.from_torch(loss), model)
