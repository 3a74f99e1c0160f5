"""What a run reports: counts, history, the callback, and what an exception carries."""

import pickle
import time

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

import trgpu
from tests.core.problems import (
    METHODS,
    MODELS,
    ROSENBROCK,
    ROSENBROCK_START,
    SQUARE,
    Spy,
    assert_describes_its_point,
    bowl,
    on_back_ends,
    quadratic,
    spied,
)
from trgpu import Status


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("options", [{}, {"method": "gltr"}, {"bounds": (0, 1.5)}], ids=str)
def test_counts_are_the_true_numbers_of_calls(model, options):
    problem = spied(bowl(3)[0])
    result = problem.solve(np.zeros(3), model, **options)
    assert (result.nfev, result.njev, result.nhev) == tuple(spy.calls for spy in problem)


def test_f_that_gives_the_gradient_is_not_called_again_for_it():
    both = Spy(lambda x: (ROSENBROCK.f(x), ROSENBROCK.grad(x)))
    result = trgpu.minimize(both, True, ROSENBROCK.hvp, ROSENBROCK_START)
    # Only a return from a step that was stretched too far repeats a point.
    assert result.nfev == both.calls <= 1.25 * len({x.tobytes() for x in both.points})


@on_back_ends(METHODS)
def test_history_and_callback_agree_with_the_function(method, device):
    states = []
    result = ROSENBROCK.solve(
        ROSENBROCK_START, method=method, device=device, maxiter=12, callback=states.append
    )
    history, points = result.history, [ROSENBROCK_START, *(state.x for state in states)]
    assert history["nit"].tolist() == list(range(13))
    assert all(history.dtype[name].shape == () for name in history.dtype.names)
    np.testing.assert_allclose(history["fun"], [ROSENBROCK.f(x) for x in points])
    norms = [np.linalg.norm(ROSENBROCK.grad(x)) for x in points]
    np.testing.assert_allclose(history["grad_norm"], norms)
    np.testing.assert_array_equal(history["accepted"][1:], np.diff(history["fun"]) < 0)
    for name in ("nit", "fun", "grad_norm", "radius"):
        assert [getattr(state, name) for state in states] == history[name][1:].tolist()
    for name in ("nit", "fun", "grad_norm", "nfev", "njev"):
        assert history[name][-1] == result[name]


def test_result_says_what_ran(device, request):
    result = SQUARE.solve([1.0], device=device, method="Double-Dogleg")
    assert isinstance(result, OptimizeResult) and result.status == 0 and result.success is True
    assert result.method == "double-dogleg" and result.device.startswith(device)
    assert (result.kernels == "array") is (request.node.callspec.params["device"] == "array")
    assert type(result.x) is type(result.jac) is np.ndarray


@pytest.mark.parametrize("size", [1, 20_000])
def test_result_pickles_and_prints_in_a_few_lines(size):
    result = bowl(size)[0].solve(np.zeros(size))
    stored = pickle.dumps(result)
    copy = pickle.loads(stored)
    assert type(copy) is trgpu.Result and copy.status is Status.CONVERGED
    np.testing.assert_equal(dict(copy), dict(result))
    assert len(stored) < 2 * result.x.nbytes + 5000
    for text in (repr(result), str(result)):
        assert len(text.splitlines()) <= 8 and len(text) < 600 and "CONVERGED" in text


def raise_stop_iteration(state):
    if state.nit == 3:
        raise StopIteration


@pytest.mark.parametrize(
    "callback",
    [lambda state: state.nit == 3, lambda state: np.bool_(state.nit == 3), raise_stop_iteration],
)
def test_callback_can_stop_the_run(callback):
    result = ROSENBROCK.solve(ROSENBROCK_START, callback=callback)
    assert (result.status, result.success, result.nit) == (Status.STOPPED, False, 3)
    assert_describes_its_point(result, ROSENBROCK)


def test_a_count_returned_by_a_callback_is_no_request_to_stop():
    assert ROSENBROCK.solve(ROSENBROCK_START, callback=lambda state: 17).success


@pytest.mark.parametrize("method", ["steihaug", "subspace", "gltr", "dogleg", "newton"])
def test_max_time_ends_even_a_long_inner_solve(method, monkeypatch):
    problem = spied(quadratic(np.logspace(0, 8, 300), np.ones(300)))
    # A clock on which each product takes a second.
    monkeypatch.setattr(time, "monotonic", lambda: float(problem.hvp.calls))
    result = problem.solve(np.zeros(300), method=method, max_time=40)
    assert result.status is Status.MAX_TIME and 40 <= result.nhev <= 45


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, np.linalg.LinAlgError])
@pytest.mark.parametrize("name", ["f", "grad", "hvp", "callback"])
@pytest.mark.parametrize("method", ["exact", "gltr"])
def test_exception_passes_through_with_the_last_accepted_point(method, name, kind, device):
    states, error = [], kind("from the user")
    callables = {**ROSENBROCK._asdict(), "callback": states.append}
    original = callables[name]

    def failing(*arguments):
        output = original(*arguments)
        if len(states) >= 5:
            raise error
        return output

    with pytest.raises(kind) as caught:
        trgpu.minimize(
            **{**callables, name: failing}, x0=ROSENBROCK_START, method=method, device=device
        )
    partial = error.partial_result
    assert caught.value is error
    assert partial.status is Status.INTERRUPTED and not partial.success
    assert partial.fun < ROSENBROCK.f(ROSENBROCK_START)
    np.testing.assert_array_equal(partial.x, states[-1].x)
    assert_describes_its_point(partial, ROSENBROCK)


@pytest.mark.parametrize("name", ["f", "grad", "hvp"])
def test_exception_at_the_first_call_carries_the_start(name):
    with pytest.raises(ZeroDivisionError) as caught:
        ROSENBROCK._replace(**{name: lambda *_: 1 / 0}).solve(ROSENBROCK_START)
    np.testing.assert_array_equal(caught.value.partial_result.x, ROSENBROCK_START)
    assert "INTERRUPTED" in repr(caught.value.partial_result)


def test_stop_iteration_from_the_objective_is_an_error_like_any_other():
    batches = iter(range(3))
    with pytest.raises(StopIteration) as caught:
        ROSENBROCK._replace(f=lambda x: 0 * next(batches) + ROSENBROCK.f(x)).solve([0.0, 0.0])
    assert caught.value.partial_result.nfev == 4


def test_exception_from_a_nested_solve_carries_the_outer_point():
    def outer(x):
        return SQUARE._replace(f=lambda y: 1 / 0).solve(np.ones(5)).fun

    with pytest.raises(ZeroDivisionError) as caught:
        SQUARE._replace(f=outer).solve([1.0, 2.0])
    assert caught.value.partial_result.x.tolist() == [1, 2]


def test_two_runs_give_the_same_bits(device):
    start = np.resize(ROSENBROCK_START, 300) + np.linspace(0, 0.1, 300)
    first, second = (ROSENBROCK.solve(start, device=device, maxiter=15) for _ in range(2))
    assert first.x.tobytes() == second.x.tobytes()
    np.testing.assert_array_equal(first.history, second.history)
