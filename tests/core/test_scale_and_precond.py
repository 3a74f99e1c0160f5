"""The elliptical region, and preconditioners."""

import numpy as np
import pytest
from scipy.fft import dstn, idstn

import trgpu
from tests.core.problems import (
    MATRIX_FREE,
    METHODS,
    QUASI_NEWTON,
    ROSENBROCK,
    ROSENBROCK_START,
    assert_solved,
    beside,
    bowl,
    every_method,
    on_back_ends,
    quadratic,
)

STIFF = quadratic([2e9, 2])


@every_method
def test_stiff_quadratic_is_solved_without_scale(method, device):
    assert_solved(STIFF.solve([1.0, 1.0], method=method, device=device, maxiter=30), 0)


@on_back_ends(METHODS)
def test_stiff_quadratic_is_solved_at_once_with_scale(method, device):
    result = STIFF.solve([1.0, 1.0], method=method, device=device, scale=[1e9**0.5, 1])
    assert_solved(result, 0)
    assert result.nit <= 3


@pytest.mark.parametrize("model", ["differenced-hvp", "differenced-grad", *QUASI_NEWTON])
@pytest.mark.parametrize("scale", [None, [1e9**0.5, 1]], ids=["unscaled", "scaled"])
def test_stiff_quadratic_with_every_model(model, scale):
    assert_solved(STIFF.solve([1.0, 1.0], model, scale=scale, maxiter=100), 0)


@on_back_ends(METHODS)
def test_scale_undoes_a_change_of_units(method, device):
    units = np.array([2.0**-30, 2.0**24])
    options = {"method": method, "device": device, "maxiter": 6}
    plain = ROSENBROCK.solve(ROSENBROCK_START, scale=1.0, **options)
    scaled = ROSENBROCK.in_units(units).solve(ROSENBROCK_START * units, scale=1 / units, **options)
    # Inner tolerances follow the plain gradient norm, so only direct steps repeat exactly.
    if method in ("exact", "hook", "cauchy"):
        np.testing.assert_allclose(scaled.x / units, plain.x, rtol=1e-2)
    np.testing.assert_allclose(scaled.history["fun"][:2], plain.history["fun"][:2], rtol=1e-9)


@pytest.mark.parametrize("model", ["hvp", "differenced-hvp", *QUASI_NEWTON])
@pytest.mark.parametrize("method", ["exact", "gltr"])
def test_scale_lets_every_model_solve_in_very_different_units(method, model):
    units = np.array([1e-7, 1e7])
    result = ROSENBROCK.in_units(units).solve(
        ROSENBROCK_START * units, model, method=method, scale=1 / units, maxiter=300
    )
    assert result.success, result
    np.testing.assert_allclose(result.x / units, 1, atol=1e-4)


@on_back_ends(METHODS)
def test_scale_may_depend_on_x_and_args(method, device):
    problem, centre = bowl(5)

    def scale(x, power):
        return problem.hvp(x, trgpu.namespace(x).ones_like(x)) ** power

    result = trgpu.minimize(
        lambda x, _: problem.f(x),
        lambda x, _: problem.grad(x),
        lambda x, v, _: problem.hvp(x, v),
        np.zeros(5),
        **{"args": 0.5, "scale": scale, "method": method, "device": device},
    )
    assert_solved(result, centre)
    assert result.nit <= 10


@on_back_ends(MATRIX_FREE)
@pytest.mark.parametrize("gain", [1e-30, 1.0, 1e30])
def test_exact_preconditioner_of_any_size_needs_few_products(method, device, gain):
    diagonal = np.logspace(0, 6, 300)
    result = quadratic(diagonal, -diagonal).solve(
        np.zeros(300),
        method=method,
        device=device,
        precond=lambda x, r: gain * r / beside(r, diagonal),
    )
    assert_solved(result, 1)
    assert result.nhev <= 20


@pytest.mark.parametrize("method", MATRIX_FREE)
@pytest.mark.parametrize("extra", [{}, {"scale": [3.0, 0.5]}], ids=["alone", "with-scale"])
def test_preconditioned_steps_stay_in_the_region_on_a_non_convex_problem(method, extra):
    result = ROSENBROCK.solve(
        [0.0, 1.0], method=method, precond=lambda x, r: r / [800, 200], maxiter=200, **extra
    )
    assert_solved(result, 1, 1e-5)
    lengths, radii = result.history["step_norm"][1:], result.history["radius"][:-1]
    # A line search has no region.
    assert method == "newton" or np.all(lengths <= radii * (1 + 1e-9))


@pytest.mark.parametrize("precond", [lambda x, r: -r, lambda x, r: 0 * r, lambda x, r: np.nan * r])
def test_a_broken_preconditioner_is_named(precond):
    result = ROSENBROCK.solve(ROSENBROCK_START, precond=precond)
    assert not result.success and "precond" in result.message


def poisson_products(side, method, preconditioned):
    """Products to solve −Δu + u³ = source on the unit square, with zero on its edge."""
    source = 50 + 50 * np.random.default_rng(0).standard_normal((side, side))
    line = (2 * (side + 1) * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2))) ** 2

    def laplacian(u):
        padded = np.pad(u, 1)
        around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
        return (4 * u - around) * (side + 1) ** 2

    def fast_poisson(u, r):
        return idstn(dstn(r, type=1) / (line + line[:, None]), type=1)

    result = trgpu.minimize(
        lambda u: (u * (0.5 * laplacian(u) + 0.25 * u * u * u - source)).sum(),
        lambda u: laplacian(u) + u * u * u - source,
        lambda u, v: laplacian(v) + 3 * u * u * v,
        np.zeros((side, side)),
        method=method,
        precond=fast_poisson if preconditioned else None,
        rtol=1e-8,
    )
    assert result.success, result
    return result.nhev


@pytest.mark.parametrize("method", ["auto", *MATRIX_FREE])
def test_fft_preconditioner_keeps_products_level_as_the_grid_grows_sixteenfold(method):
    coarse, fine = (poisson_products(side, method, True) for side in (31, 127))
    assert fine <= 1.5 * coarse <= 60


def test_without_a_preconditioner_products_grow_with_the_grid():
    coarse, fine = (poisson_products(side, "steihaug", False) for side in (15, 63))
    assert fine >= 2.5 * coarse
