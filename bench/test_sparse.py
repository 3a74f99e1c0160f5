"""Sparse fits, roots and energies with default options, against plain direct solves."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.optimize

import trgpu

from .scaling import peak_resident_bytes
from .settings import Settings
from .sparse import bundle, data, peers, pose_graph
from .sparse.bratu import bratu
from .sparse.races import OURS, OURS_WITH_EXTRA, Entrant, by_scipy, cost, ours, race

_RTOL = 1e-8


def require_lead(
    settings: Settings, times: dict[str, float], rivals: list[str], most: float
) -> None:
    for name in times.keys() & {OURS, OURS_WITH_EXTRA}:
        ratio = times[name] / min(times[rival] for rival in rivals)
        measured = f"{name} takes {ratio:.2f} of the time of {' or '.join(rivals)}"
        settings.require(ratio <= most, f"{measured}; the target is {most:g}")


def fit_entrants(fit: data.SparseFit, goal: float) -> dict[str, Entrant]:
    def solve() -> float:
        stop = {"callback": lambda state: state.cost <= goal}
        return trgpu.least_squares(fit.residual, fit.jacobian, fit.x0, **stop).cost

    return ours(solve) | {"SciPy": partial(by_scipy, fit, goal, 30)}


def plain(fit: data.SparseFit, solve: peers.Solve, goal: float, damping: float) -> Entrant:
    """``damping`` is the best first one for this problem, of the even powers of ten."""
    return lambda: cost(fit, peers.levenberg_marquardt(fit, solve, goal, damping))


def require_file(name: str) -> None:
    if not (data.FOLDER / name).exists():
        pytest.skip(f"{name} is not in the folder that TRGPU_DATA names")


def test_pose_graph(settings: Settings) -> None:
    require_file(pose_graph.FILE)
    fit, gtsam = pose_graph.pose_graph(), pytest.importorskip("bench.sparse.gtsam_peers")
    goal = fit.best_known_cost * (1 + 1e-4)
    entrants = {"LM, splu": plain(fit, peers.by_superlu, goal, 1e-10), "GTSAM": gtsam.poses(goal)}
    times = race("pose graph", fit.x0.size, goal, fit_entrants(fit, goal) | entrants)
    require_lead(settings, times, ["LM, splu"], 1)


def test_bundle_adjustment(settings: Settings) -> None:
    require_file(bundle.FILE)
    fit, gtsam = bundle.bundle_adjustment(), pytest.importorskip("bench.sparse.gtsam_peers")
    goal = fit.best_known_cost * (1 + 1e-4)
    schur = peers.by_schur_complement(bundle.read_scene().cameras.size)
    entrants = {"LM, Schur": plain(fit, schur, goal, 1e-4), "GTSAM": gtsam.cameras(goal)}
    times = race("bundle adjustment", fit.x0.size, goal, fit_entrants(fit, goal) | entrants)
    require_lead(settings, times, ["LM, Schur"], 1)


@pytest.mark.parametrize("has_jacobian", [True, False], ids=["sparse", "jacobian-free"])
def test_bratu(has_jacobian: bool, settings: Settings) -> None:
    """trgpu goes on to round-off, and the peers stop at the goal."""
    system = bratu()
    goal = _RTOL * float(np.linalg.norm(system.residual(system.x0)))

    def solve() -> np.ndarray:
        result = trgpu.root(system.residual, system.jacobian if has_jacobian else None, system.x0)
        assert result.success
        return result.x

    def krylov() -> np.ndarray:
        options = {"fatol": goal, "tol_norm": np.linalg.norm}
        return scipy.optimize.root(system.residual, system.x0, method="krylov", options=options).x

    def left_by(solver: Callable[[], np.ndarray]) -> Entrant:
        return lambda: float(np.linalg.norm(system.residual(solver())))

    newton = partial(peers.newton_with_spsolve, system, goal)
    peer, solver = ("Newton, spsolve", newton) if has_jacobian else ("krylov", krylov)
    entrants = {OURS: left_by(solve), peer: left_by(solver)}
    title = "Bratu" if has_jacobian else "Bratu with no Jacobian"
    times = race(title, system.x0.size, goal, entrants)
    require_lead(settings, times, [peer], 1.2 if has_jacobian else 1)


def test_finite_elements(settings: Settings) -> None:
    elements = pytest.importorskip("bench.sparse.elements")
    energy = elements.stiffening_membrane(settings.size // 10)
    goal = _RTOL * float(np.linalg.norm(energy.grad(energy.x0)))

    def solve() -> float:
        result = trgpu.minimize(energy.f, energy.grad, None, energy.x0, hess=energy.hess, gtol=goal)
        return result.grad_norm

    def newton(solver: peers.Solve) -> Entrant:
        return lambda: float(
            np.linalg.norm(energy.grad(peers.damped_newton(energy, solver, _RTOL)))
        )

    rivals = {"Newton, splu": newton(peers.by_superlu), "Newton, pyamg": newton(peers.by_pyamg)}
    times = race("finite elements", energy.x0.size, goal, ours(solve) | rivals)
    require_lead(settings, times, list(rivals), 1)


def _solve_a_solid(n: int) -> tuple[bool, str, int]:
    from .sparse.elements import stiffening_membrane

    energy = stiffening_membrane(n, dimensions=3)
    result = trgpu.minimize(energy.f, energy.grad, None, energy.x0, hess=energy.hess, rtol=_RTOL)
    return result.success, f"{result.preconditioner}, {result.nhev} Hessians", peak_resident_bytes()


def test_memory_in_three_dimensions(settings: Settings) -> None:
    """That of the whole process, with scikit-fem's mesh and assembly."""
    pytest.importorskip("skfem")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        success, how, peak = pool.submit(_solve_a_solid, settings.size).result()
    assert success
    settings.require(peak <= 8e9, f"{peak / 1e9:.1f} GB ({how}); the target is 8 GB")
