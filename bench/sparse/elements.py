"""A finite-element energy, assembled by scikit-fem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import skfem
from skfem.helpers import dot, grad

_LOAD = 20.0


class Energy(NamedTuple):
    f: Callable[[np.ndarray], float]
    grad: Callable[[np.ndarray], np.ndarray]
    hess: Callable[[np.ndarray], Any]
    x0: np.ndarray


@skfem.Functional
def _energy(w: Any) -> Any:
    square = dot(grad(w.u), grad(w.u))
    return square / 2 + square**2 / 4 - _LOAD * w.u


@skfem.LinearForm
def _forces(v: Any, w: Any) -> Any:
    return dot(w.flux, grad(v)) - _LOAD * v


@skfem.BilinearForm
def _stiffness(u: Any, v: Any, w: Any) -> Any:
    return w.secant * dot(grad(u), grad(v)) + 2 * dot(w.slope, grad(u)) * dot(w.slope, grad(v))


def stiffening_membrane(n: int, dimensions: int = 2) -> Energy:
    """∫ |∇u|²/2 + |∇u|⁴/4 − 20u by linear elements, with about n unknowns and a fixed boundary.

    The nodes are moved at random, so that no two rows of the Hessian are alike.
    """
    ticks = np.linspace(0, 1, round(n ** (1 / dimensions)) + 2)
    kind = skfem.MeshTri if dimensions == 2 else skfem.MeshTet
    regular = kind.init_tensor(*[ticks] * dimensions)
    nodes = regular.p.copy()
    inner = np.flatnonzero(((nodes > 0) & (nodes < 1)).all(axis=0))
    nodes[:, inner] += ticks[1] * np.random.default_rng(0).uniform(
        -0.15, 0.15, (dimensions, inner.size)
    )
    centre = np.full((dimensions, 1), 1 / (dimensions + 1))
    volume = np.array([1 / 2 if dimensions == 2 else 1 / 6])
    basis = skfem.Basis(kind(nodes, regular.t), kind.elem(), quadrature=(centre, volume))

    def field(x: np.ndarray) -> Any:
        whole = basis.zeros()
        whole[inner] = x
        return basis.interpolate(whole)

    def gradient(x: np.ndarray) -> np.ndarray:
        slope = grad(field(x))
        return _forces.assemble(basis, flux=(1 + dot(slope, slope)) * slope)[inner]

    def hessian(x: np.ndarray) -> Any:
        slope = grad(field(x))
        return _stiffness.assemble(basis, slope=slope, secant=1 + dot(slope, slope))[inner][
            :, inner
        ]

    return Energy(
        lambda x: _energy.assemble(basis, u=field(x)), gradient, hessian, np.zeros(inner.size)
    )
