"""Each shared keyword reaches every front end that it suits."""

import inspect

import numpy as np
import pytest
import scipy.optimize

import trgpu
from tests.support import require
from trgpu._api.keywords import Keywords


def defaults(function):
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


@pytest.mark.parametrize("front_end", [trgpu.minimize, trgpu.least_squares, trgpu.root])
def test_shared_keywords_have_one_default_and_are_documented(front_end):
    shared = set(Keywords.__dataclass_fields__) - (
        {"ftol", "constraints", "ctol"} if front_end is trgpu.root else set()
    )
    own = defaults(front_end)
    assert own.keys() & Keywords.__dataclass_fields__.keys() == shared
    assert {name: own[name] for name in shared}.items() <= defaults(trgpu.minimize).items()
    assert [name for name in own if name not in front_end.__doc__] == []


# Each minimiser is singular, so that f levels off long before x has converged.


def by_hand(count, **options):
    f = count(lambda x: 1 + (x**6).sum())
    return trgpu.minimize(f, count(lambda x: 6 * x**5), None, np.ones(2), **options)


def fit(count, **options):
    return trgpu.least_squares(count(lambda x: np.r_[x**3, 1]), None, np.ones(2), **options)


def through_scipy(count, **options):
    both = count(lambda x: (1 + (x**6).sum(), 6 * x**5))
    return scipy.optimize.minimize(
        both, np.ones(2), jac=True, method=trgpu.scipy_method, options=options
    )


def with_torch(count, **options):
    start = require("torch").ones(2).double()
    derivatives = trgpu.from_torch(count(lambda x: (1 + (x**6).sum(), x[0])), has_aux=True)
    return trgpu.minimize(*derivatives, start, **options)


def fit_with_torch(count, **options):
    torch = require("torch")
    pair = trgpu.from_torch(count(lambda x: torch.cat([x**3, 0 * x + 1])), residual=True)
    return trgpu.least_squares(*pair, torch.ones(2).double(), **options)


def with_jax(count, **options):
    start = require("jax.numpy").ones(2)
    return trgpu.minimize(*trgpu.from_jax(lambda x: 1 + (x**6).sum()), start, **options)


def with_parameters(count, **options):
    weights = require("torch").ones(2).double().requires_grad_()
    return trgpu.minimize_parameters(count(lambda: 1 + (weights**6).sum()), [weights], **options)


every_front_end = pytest.mark.parametrize(
    "solve", [by_hand, fit, through_scipy, with_torch, fit_with_torch, with_jax, with_parameters]
)


@every_front_end
def test_ftol(solve):
    result = solve(lambda function: function, ftol=1e-3)
    assert result.success and "ftol" in result.message
    values = result.history["fun"]
    assert 0 < values[-2] - values[-1] <= 1e-3 * values[-1]


@every_front_end
@pytest.mark.parametrize("most", [0, 1, 7])
def test_max_calls(solve, most):
    calls = []

    def count(function):
        return lambda *given: (calls.append(1), function(*given))[1]

    result = solve(count, max_calls=most)
    assert not result.success and "max_calls" in result.message
    assert len(calls) <= most and result.nfev + result.njev <= most
