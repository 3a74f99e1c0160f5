"""Energies of fields on a grid: a linear elliptic operator, and a term at each point."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from .base import Array, PointCache, Problem, namespace, place
from .grids import laplacian, side_for


def double_well(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """x·Lx + ¼Σ(x² − 1)² − h·x on a cube, with the 7-point Laplacian L."""
    side = side_for(n, 3)
    rng = np.random.default_rng(0)
    field = place(0.3 + 0.5 * rng.standard_normal(side**3), device, dtype)
    x0 = place(0.01 * rng.standard_normal(side**3), device, dtype)
    coupling = place(2 * laplacian(side, side, side), device, dtype)
    cache = PointCache(
        shared=lambda x: (coupling @ x, x * x - 1), curvature=lambda x, shared: 3 * shared[1] + 2
    )

    def f(x: Array) -> float:
        pull, well = cache.shared(x)
        return float(0.5 * (x @ pull) + 0.25 * (well @ well) - field @ x)

    def grad(x: Array) -> Array:
        pull, well = cache.shared(x)
        return pull + x * well - field

    def hvp(x: Array, v: Array) -> Array:
        return coupling @ v + cache.curvature(x) * v

    return Problem(f, grad, hvp, x0, forget=cache.forget)


def rough_diffusion(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """Σ ½k(∇x)² + 0.01 Σ (½x² + ¼x⁴) − b·x: ill-conditioned, with k from 0.1 to 100 at random."""
    reaction = 0.01
    side = side_for(n, 2)
    rng = np.random.default_rng(0)
    step, identity = sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side)), sparse.identity(side)
    slope = sparse.vstack([sparse.kron(step, identity), sparse.kron(identity, step)], format="csr")
    conductivity = sparse.diags(10 ** rng.uniform(-1, 2, slope.shape[0]))
    linear_part = slope.T @ conductivity @ slope + reaction * sparse.identity(side**2)
    diffusion = place(linear_part.tocsr().sorted_indices(), device, dtype)
    source = place(rng.standard_normal(side**2), device, dtype)
    cache = PointCache(
        shared=lambda x: (diffusion @ x, x * x),
        curvature=lambda x, shared: 3 * reaction * shared[1],
    )

    def f(x: Array) -> float:
        flow, squares = cache.shared(x)
        return float(0.5 * (x @ flow) + 0.25 * reaction * (squares @ squares) - source @ x)

    def grad(x: Array) -> Array:
        flow, squares = cache.shared(x)
        return flow + reaction * squares * x - source

    def hvp(x: Array, v: Array) -> Array:
        return diffusion @ v + cache.curvature(x) * v

    return Problem(f, grad, hvp, namespace(source).zeros_like(source), forget=cache.forget)


def combustion(n: int) -> Problem:
    """∫ ½‖∇x‖² − 8 exp(x) over the unit cube, from 0: MINPACK-2's solid fuel ignition, in 3-D.

    It is unbounded below. The steady state is the local minimum beside the start.
    """
    side = side_for(n, 3)
    conduction, reaction = laplacian(side, side, side), 8 / (side + 1) ** 2
    cache = PointCache(lambda x: (conduction @ x, reaction * np.exp(x)), lambda x, both: both[1])

    def f(x: Array) -> float:
        flow, heat = cache.shared(x)
        return float(0.5 * (x @ flow) - heat.sum())

    def grad(x: Array) -> Array:
        flow, heat = cache.shared(x)
        return flow - heat

    def hvp(x: Array, v: Array) -> Array:
        return conduction @ v - cache.curvature(x) * v

    return Problem(f, grad, hvp, np.zeros(side**3), forget=cache.forget)


def journal_bearing(n: int) -> Problem:
    """∫ ½(1 + ε cos θ)³‖∇p‖² − ε p sin θ over (0, 2π) × (0, 20), with p ≥ 0 and ε = 0.1.

    It is MINPACK-2's pressure in a film of oil, from p = max(sin θ, 0).
    """
    eccentricity = 0.1
    side = side_for(n, 2)
    around, along = 2 * np.pi / (side + 1), 20 / (side + 1)
    angles = around * np.arange(1, side + 1)

    def film(angle: Array) -> sparse.dia_matrix:
        return sparse.diags((1 + eccentricity * np.cos(angle)) ** 3)

    step = sparse.diags([1.0, -1.0], [0, -1], (side + 1, side))
    ring = step.T @ film(around * (np.arange(side + 1) + 0.5)) @ step / around**2
    axial = sparse.kron(film(angles), laplacian(side)) / along**2
    stiffness = (sparse.kron(ring, sparse.identity(side)) + axial).tocsr()
    wave = np.sin(angles).repeat(side)
    load = eccentricity * wave
    cache = PointCache(lambda x: stiffness @ x)

    def f(x: Array) -> float:
        return float(0.5 * (x @ cache.shared(x)) - load @ x)

    def grad(x: Array) -> Array:
        return cache.shared(x) - load

    def hvp(x: Array, v: Array) -> Array:
        return stiffness @ v

    return Problem(f, grad, hvp, wave.clip(0), forget=cache.forget, bounds=(0.0, np.inf))


def ginzburg_landau(n: int) -> Problem:
    """∫ ½|(∇ − iA)ψ|² + ¼(|ψ|² − 1)², for a square superconductor in a uniform field of 0.3.

    The grid's spacing is ¼, and x holds the real and imaginary parts of ψ in turn. Vortices form
    from the random start, and the Hessian is singular at the solution, whose phase is free.
    """
    spacing, field = 0.25, 0.3
    side = side_for(n // 2, 2)
    ahead, here = sparse.eye(side - 1, side, 1), sparse.eye(side - 1, side)
    identity = sparse.identity(side)
    twist = sparse.diags(np.exp(-1j * field * spacing**2 * np.arange(side)))
    down = sparse.kron(ahead - here, identity)
    across = sparse.kron(twist, ahead) - sparse.kron(identity, here)
    kinetic = ((down.T @ down + across.conj().T @ across) / spacing**2).tocsr()

    def terms(x: Array) -> tuple[Array, ...]:
        psi = x.view(complex)
        return psi, kinetic @ psi, psi.real**2 + psi.imag**2 - 1

    cache = PointCache(terms, lambda x, shared: (2 * shared[2] + 1, shared[0] ** 2))

    def f(x: Array) -> float:
        _, flow, well = cache.shared(x)
        return float(0.5 * (x @ flow.view(float)) + 0.25 * (well @ well))

    def grad(x: Array) -> Array:
        psi, flow, well = cache.shared(x)
        return (flow + well * psi).view(float)

    def hvp(x: Array, v: Array) -> Array:
        direct, crossed = cache.curvature(x)
        move = np.ascontiguousarray(v).view(complex)
        return (kinetic @ move + direct * move + crossed * move.conj()).view(float)

    x0 = 0.1 * np.random.default_rng(0).standard_normal(2 * side**2)
    return Problem(f, grad, hvp, x0, forget=cache.forget)
