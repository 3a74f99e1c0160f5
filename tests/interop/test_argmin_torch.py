"""Derivatives of a minimiser in PyTorch, against finite differences and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trgpu
from tests.cuda.emulated import is_stand_in
from tests.cuda.standin.libraries import torch_with_gpus
from tests.support import require
from trgpu._problems.curvature import Curvature

torch = require("torch")


def leaf(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def smoothing(x, data, weight):
    return (x - data).cosh().sum() + weight * (x.diff() ** 2 + 1).sqrt().sum()


def data_of(size):
    return np.sin(np.arange(size) / 2) + np.random.default_rng(0).normal(0, 0.3, size)


@pytest.mark.parametrize("bounds", [None, (-0.5, 0.4)], ids=["free", "active bounds"])
@pytest.mark.parametrize("size", [6, 300])
def test_gradcheck(size, bounds):
    def minimiser(data, weight):
        return trgpu.argmin(smoothing, torch.zeros_like(data), args=(data, weight), bounds=bounds)

    given = leaf(data_of(size)), leaf(1.5)
    if bounds:
        assert 0 < (minimiser(*given) == bounds[1]).sum() < size
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(minimiser, given, fast_mode=size > 100)


def test_nested_and_complex_variables_and_args():
    def loss(x, given):
        misfit = (x["wave"] - given["a"][0] * (1 + 2j)).abs().square().sum()
        return misfit + (x["level"] - given["a"][1] * x["wave"].real.sum()).cosh() + x["level"] ** 2

    def minimiser(first, second):
        start = {
            "level": torch.zeros((), dtype=torch.float64),
            "wave": torch.ones(2, dtype=torch.complex128),
        }
        x = trgpu.argmin(loss, start, args=({"a": [first, second], "name": "unused"},))
        return x["level"], x["wave"]

    assert torch.autograd.gradcheck(minimiser, (leaf([0.3, -0.2]), leaf(0.7)))


def test_a_modules_parameters_and_a_later_change_of_the_closure():
    layer, outputs = torch.nn.Linear(1, 1).double(), []
    for scale in (1.0, 3.0):

        def loss(x):
            return (scale * x * x / 2 - layer.bias * x).sum()  # noqa: B023

        outputs.append(trgpu.argmin(loss, torch.zeros(1).double()))
    sum(outputs).backward()
    assert_allclose(layer.bias.grad, 1 + 1 / 3)
    assert layer.weight.grad is None


def test_a_chain_of_solves_that_share_a_warm_start():
    def last_sum(weight, **options):
        x = torch.tensor(data_of(400))
        for _ in range(3):
            x = trgpu.argmin(smoothing, x, args=(x, weight), **options)
        return x.square().sum()

    weight = leaf(300.0)
    last_sum(weight, warm_start=trgpu.WarmStart()).backward()
    assert_allclose(weight.grad, (last_sum(300.1) - last_sum(299.9)) / 0.2, rtol=1e-5)


def quadratic(x, load, stiffness):
    pulls = x.diff(dim=0).square().sum() + x.diff(dim=-1).square().sum()
    return stiffness * pulls / 2 + (x * x / 2 + x**4 / 4 - load * x).sum()


def products_of_a_solve_and_its_backward_pass(monkeypatch, shape, start=None, **options):
    counts, times = [0], Curvature.times

    def counted(self, v):
        counts[-1] += 1
        return times(self, v)

    monkeypatch.setattr(Curvature, "times", counted)
    monkeypatch.setattr(Curvature, "matrix", None)
    rng = np.random.default_rng(0)
    load, u = leaf(1 + rng.standard_normal(shape)), torch.tensor(rng.standard_normal(shape))
    x = trgpu.argmin(quadratic, 0 * u if start is None else start, args=(load, 1e3), **options)
    counts.append(0)
    x.backward(u)
    # The gradient is B⁻¹u.
    product = torch.autograd.functional.vhp(lambda y: quadratic(y, 0, 1e3), x.detach(), load.grad)[
        1
    ]
    assert (product - u).norm() < 1e-7 * u.norm()
    return x.detach(), *counts


def test_the_backward_pass_at_a_million_variables_costs_no_more_than_the_solve(monkeypatch):
    _, forward, backward = products_of_a_solve_and_its_backward_pass(monkeypatch, (1000, 1000))
    assert backward <= forward


def test_the_backward_pass_learns_a_preconditioner_if_the_solve_had_no_need(monkeypatch):
    x, _, _ = products_of_a_solve_and_its_backward_pass(monkeypatch, (100, 100))
    _, _, learning = products_of_a_solve_and_its_backward_pass(
        monkeypatch, (100, 100), x, gtol=1e-3
    )
    _, _, plain = products_of_a_solve_and_its_backward_pass(
        monkeypatch, (100, 100), x, gtol=1e-3, precond=False
    )
    assert learning < plain / 3


@pytest.mark.parametrize(
    "options",
    [{"precond": lambda x, r, *args: r / 3}, {"method": "steihaug"}, {"scale": 2.0}],
    ids=["precond", "method", "scale"],
)
def test_other_options(monkeypatch, options):
    products_of_a_solve_and_its_backward_pass(monkeypatch, (12, 12), **options)


@pytest.mark.parametrize("size", [3, 500])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_any_units_and_dtype(size, dtype, unit):
    a = leaf(np.linspace(2, 9, size), dtype)
    x = trgpu.argmin(lambda x, a: unit * (x.exp() - a * x).sum(), torch.zeros_like(a), args=a)
    (unit * x).sum().backward()
    assert x.dtype == a.grad.dtype == dtype
    assert_allclose(a.grad / unit, 1 / a.detach(), rtol=1e-3 if dtype == torch.float32 else 1e-7)


@pytest.mark.gpu
def test_on_a_gpu(first_gpu):
    def gradient():
        data = leaf(data_of(300))
        x = trgpu.argmin(
            smoothing, 0 * data.detach(), args=(data, 50.0), device=first_gpu, bounds=(-1, 0.05)
        )
        return torch.autograd.grad(x.square().sum(), data)[0]

    data = leaf(data_of(300))
    x = trgpu.argmin(smoothing, 0 * data.detach(), args=(data, 50.0), bounds=(-1, 0.05))
    expected = torch.autograd.grad(x.square().sum(), data)[0]
    if is_stand_in():
        with torch_with_gpus():
            assert_allclose(gradient(), expected, atol=1e-7)
    else:
        assert_allclose(gradient(), expected, atol=1e-7)


def test_with_nothing_to_differentiate_it_is_a_plain_tensor():
    data = leaf(data_of(5))
    assert not trgpu.argmin(smoothing, data, args=(data.detach(), 1.0)).requires_grad
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert not trgpu.argmin(smoothing, data, args=(data, 1.0)).requires_grad


# ---- Where there is no derivative to give


def test_a_failed_solve_raises_with_its_result():
    with pytest.raises(RuntimeError, match="found no minimiser") as caught:
        trgpu.argmin(lambda x, a: (a * x).sum(), torch.zeros(2).double(), args=leaf(1.0))
    assert caught.value.result.status is trgpu.Status.UNBOUNDED


# Each has a set of minimisers, on which the second function is constant.
VALLEYS = {
    "straight": (lambda x, a: (x.diff() - a).square().sum(), lambda x: x.diff().mean()),
    "curved": (
        lambda x, a: (x[::2] * x[1::2] - a).square().sum(),
        lambda x: (x[::2] * x[1::2]).mean(),
    ),
    "a sphere": (lambda x, a: (x.square().mean() - a).square(), lambda x: x.square().mean()),
    "an idle variable": (lambda x, a: (x[1:] - a).cosh().sum(), lambda x: x[1:].mean()),
}


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-7}], ids=str)
@pytest.mark.parametrize("size", [2, 10, 400])
@pytest.mark.parametrize("name", VALLEYS)
def test_a_singular_hessian_is_an_error_only_along_the_incoming_gradient(name, size, options):
    (loss, invariant), a = VALLEYS[name], leaf(2.0)
    x = trgpu.argmin(loss, torch.linspace(0.5, 3, size).double(), args=a, **options)
    with pytest.raises(RuntimeError, match="singular") as caught:
        x[0].backward(retain_graph=True)
    assert caught.value.result.success
    invariant(x).backward()
    assert_allclose(a.grad, 1, rtol=1e-4)


def test_second_derivatives_are_refused():
    data = leaf(data_of(3))
    x = trgpu.argmin(smoothing, data, args=(data, 1.0))
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(x.sum(), data, create_graph=True)


def test_transforms_and_forward_mode_are_refused():
    def total(data):
        return trgpu.argmin(smoothing, torch.zeros(3).double(), args=(data, 1.0)).sum()

    data, forward_ad = torch.ones(3).double(), torch.autograd.forward_ad
    with pytest.raises(TypeError, match=r"torch\.func"):
        torch.func.grad(total)(data)
    with forward_ad.dual_level(), pytest.raises(TypeError, match="forward mode"):
        total(forward_ad.make_dual(data, data))


def test_a_function_with_no_second_derivative_is_refused():
    def loss(x, points):
        return torch.cdist(x[None], points).sum()

    points = leaf([[0.0, 0], [1, 0], [0, 1]])
    with pytest.warns(UserWarning), pytest.raises(RuntimeError, match="no second derivative"):
        trgpu.argmin(loss, torch.full((2,), 0.3).double(), args=points)


def test_data_that_are_changed_before_the_backward_pass_are_noticed():
    weight = leaf(2.0)
    x = trgpu.argmin(lambda x, w: (w * x * x - x).sum(), torch.zeros(1).double(), args=weight)
    weight.detach().mul_(2)
    with pytest.raises(RuntimeError):
        x.sum().backward()


@pytest.mark.parametrize(
    ("x0", "options", "kind", "words"),
    [
        (np.zeros(2), {}, TypeError, "x0 or args must hold"),
        (torch.zeros(2), {"bounds": (leaf(0.0), 1)}, ValueError, "bounds must be constants"),
        (torch.zeros(2), {"comm": object()}, ValueError, "refuses comm"),
        (
            torch.zeros(2),
            {"constraints": {"type": "eq", "fun": sum}},
            ValueError,
            "refuses constraints",
        ),
        (torch.zeros(2), {"warm_start": 1}, TypeError, "warm_start must be"),
    ],
)
def test_bad_arguments(x0, options, kind, words):
    with pytest.raises(kind, match=words):
        trgpu.argmin(lambda x: (x * x).sum(), x0, **options)
