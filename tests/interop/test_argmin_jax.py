"""Derivatives of a minimiser in JAX, against finite differences and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trgpu
from tests.support import require

jax = require("jax")
jnp, check_grads = jax.numpy, require("jax.test_util").check_grads


@pytest.fixture
def in_float64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def smoothing(x, data, weight):
    return jnp.cosh(x - data).sum() + weight * jnp.sqrt(jnp.diff(x) ** 2 + 1).sum()


def logarithm(a):
    return trgpu.argmin(lambda x, a: (jnp.exp(x) - a * x).sum(), jnp.zeros(3), args=a)


@pytest.mark.parametrize("bounds", [None, (-0.5, 0.4)], ids=["free", "active bounds"])
@pytest.mark.parametrize("size", [6, 300])
def test_check_grads_in_both_modes(in_float64, size, bounds):
    def minimiser(data, weight):
        return trgpu.argmin(smoothing, data, args=(data, weight), bounds=bounds)

    data = jnp.sin(jnp.arange(size) / 2) + np.random.default_rng(0).normal(0, 0.3, size)
    if bounds:
        assert 0 < (minimiser(data, 1.5) == bounds[1]).sum() < size
    check_grads(minimiser, (data, 1.5), order=1)


def test_nested_variables_and_args(in_float64):
    def loss(x, given, count):
        misfit = (abs(x["wave"] - given["a"][0] * (1 + 2j)) ** 2).sum()
        return (
            misfit
            + jnp.cosh(x["level"] - given["a"][1] * x["wave"].real.sum())
            + count * x["level"] ** 2
        )

    def minimiser(given):
        return trgpu.argmin(loss, {"wave": jnp.ones(2, complex), "level": 0.0}, args=(given, 2))

    check_grads(minimiser, ({"a": [jnp.array([0.3, -0.2]), 0.7]},), order=1)


@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
def test_whole_jacobians_in_float32(jacobian):
    a = jnp.array([2.0, 4.0, 8.0])
    found = jacobian(logarithm)(a)
    assert found.dtype == jnp.float32
    assert_allclose(found, np.diag(1 / a), atol=1e-4)


def test_the_start_has_no_derivative():
    def total(x0):
        return trgpu.argmin(lambda x: ((x - 1) ** 2).sum(), x0).sum()

    assert not jax.grad(total)(jnp.zeros(2)).any()


def test_a_function_that_is_passed_again_is_not_compiled_again():
    traces = []

    def loss(x, a):
        traces.append(None)
        return (jnp.exp(x) - a * x).sum()

    slope = jax.grad(lambda a: trgpu.argmin(loss, jnp.zeros(1), args=a).sum())
    assert_allclose(slope(2.0), 0.5, rtol=1e-3)
    count = len(traces)
    assert_allclose(slope(4.0), 0.25, rtol=1e-3)
    assert len(traces) == count


def test_a_failed_solve_and_a_singular_hessian_are_errors():
    with pytest.raises(RuntimeError, match="found no minimiser") as caught:
        jax.grad(lambda a: trgpu.argmin(lambda x, a: a * x.sum(), jnp.zeros(2), args=a)[0])(1.0)
    assert not caught.value.result.success

    def first(a):
        return trgpu.argmin(lambda x, a: (x.sum() - a) ** 2, jnp.zeros(2), args=a)[0]

    with pytest.raises(RuntimeError, match="singular"):
        jax.grad(first)(1.0)


def total(a):
    return logarithm(a).sum()


def in_a_closure(a):
    return trgpu.argmin(lambda x: ((x - a) ** 2).sum(), jnp.zeros(3)).sum()


def in_the_bounds(a):
    return trgpu.argmin(lambda x: (x**2).sum(), jnp.ones(3), bounds=(a, None)).sum()


REFUSED = {
    "jit": (jax.jit(total), "jax.jit"),
    "jit of grad": (jax.jit(jax.grad(total)), "jax.jit"),
    "vmap": (jax.vmap(total), "jax.vmap"),
    "a compiled backward pass": (lambda a: jax.jit(jax.vjp(total, a)[1])(1.0), "jax.jit"),
    "hessian": (jax.hessian(total), "first derivatives only"),
    "grad of grad": (jax.grad(lambda a: jax.grad(total)(a).sum()), "first derivatives only"),
    "a closure": (jax.grad(in_a_closure), "in its args"),
    "bounds": (jax.grad(in_the_bounds), "bounds must be constants"),
}


@pytest.mark.parametrize(("function", "words"), REFUSED.values(), ids=REFUSED)
def test_what_cannot_be_done_is_refused(function, words):
    with pytest.raises((TypeError, ValueError), match=words):
        function(jnp.full(3, 2.0))
