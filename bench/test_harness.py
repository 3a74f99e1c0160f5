"""Checks that the benchmarks measure what they say. Nothing here is timed."""

import ast
from dataclasses import replace
from graphlib import TopologicalSorter
from importlib.util import find_spec, resolve_name
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from .cutest import s2mpj, suites
from .meter import TIME_CAP, Limits
from .problems import HELD_OUT, PROBLEMS, TUNING, VALIDATION, build
from .problems.fitting import saturated_deblurring
from .problems.separable import quartic_springs
from .solvers import SCIPY_BOUNDED, SCIPY_MATRIX_FREE, TORCHMIN, solve, tolerance_of
from .speedups import speedup

BUILDERS = {name: entry.builder for name, entry in PROBLEMS.items()} | {"quartic": quartic_springs}
PORTABLE = [name for name in BUILDERS if name not in PROBLEMS or PROBLEMS[name].portable]
every_problem = pytest.mark.parametrize("name", BUILDERS)
STEP = 1e-6
# The size of a modest move, where that is not 1.
UNITS = {"poisson": 1e-5, "hawkes": 0.01}


def assert_close(found: object, expected: object, tolerance: float) -> None:
    assert np.max(np.abs(np.subtract(found, expected))) <= tolerance * np.max(np.abs(expected))


def point_and_direction(x0: np.ndarray, unit: float = 1) -> tuple[np.ndarray, np.ndarray]:
    shift, direction = unit * np.random.default_rng(1).standard_normal((2, x0.size))
    return x0 + 0.05 * shift, direction


@every_problem
def test_derivatives_match_differences(name: str) -> None:
    problem = BUILDERS[name](500)
    x, v = point_and_direction(problem.x0, UNITS.get(name, 1))
    ahead, behind = x + STEP * v, x - STEP * v
    assert_close((problem.f(ahead) - problem.f(behind)) / (2 * STEP), problem.grad(x) @ v, 1e-5)
    assert_close((problem.grad(ahead) - problem.grad(behind)) / (2 * STEP), problem.hvp(x, v), 1e-5)


def test_jacobian_matches_differences_and_its_transpose() -> None:
    fit = saturated_deblurring(500)
    x, v = point_and_direction(fit.x0)
    jacobian, u = fit.jacobian(x), fit.residual(x)
    change = fit.residual(x + STEP * v) - fit.residual(x - STEP * v)
    assert_close(change / (2 * STEP), jacobian.matvec(v), 1e-6)
    assert_close(jacobian.rmatvec(u) @ v, u @ jacobian.matvec(v), 1e-12)


@pytest.mark.parametrize("name", PORTABLE)
def test_float32_stays_float32(name: str) -> None:
    single, double = BUILDERS[name](500, dtype=np.float32), BUILDERS[name](500)
    g = single.grad(single.x0)
    assert g.dtype == single.hvp(single.x0, g).dtype == np.float32
    assert_close(g, double.grad(double.x0), 1e-4)


@every_problem
def test_cache_notices_an_overwritten_point(name: str) -> None:
    used, fresh = BUILDERS[name](500), BUILDERS[name](500)
    x, v = point_and_direction(used.x0, UNITS.get(name, 1))
    used.hvp(x, v)
    x[1] += v[1]
    assert used.f(x) == fresh.f(x)
    assert np.array_equal(used.hvp(x, v), fresh.hvp(x, v))


@pytest.mark.parametrize("name", [name for name, entry in PROBLEMS.items() if entry.convex])
def test_convex_problems_have_no_negative_curvature(name: str) -> None:
    problem = BUILDERS[name](200)
    x, _ = point_and_direction(problem.x0, UNITS.get(name, 1))
    curvatures = np.linalg.eigvalsh([problem.hvp(x, spike) for spike in np.eye(x.size)])
    assert curvatures[0] >= -1e-12 * curvatures[-1]


def test_the_held_out_set_has_not_moved() -> None:
    # Adding or renaming a problem could bring in one that trgpu has been tuned on.
    assert (
        set(PROBLEMS) - {*TUNING, *VALIDATION}
        == set(HELD_OUT)
        == {
            *("chess-ratings", "tree-density", "radio-interferometry", "methane-sources"),
            *("reluctance-motor", "gene-expression", "shape-from-shading", "pumping-tests"),
            *("pose-graph", "jammed-spheres"),
        }
    )


def test_a_problem_for_the_cpu_refuses_another_device() -> None:
    with pytest.raises(ValueError, match="written for the CPU"):
        build("springs", reduced=True, device="cuda")


def test_imports_have_no_cycle() -> None:
    root = Path(__file__).parent
    paths = {path.relative_to(root.parent): path for path in root.rglob("*.py")}
    modules = {".".join(p.with_suffix("").parts).removesuffix(".__init__"): p for p in paths}
    imports: dict[str, set[str]] = {module: set() for module in modules}
    for module, path in modules.items():
        # Imports inside functions count too, since that is where a cycle hides.
        for node in ast.walk(ast.parse(paths[path].read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imports[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                package = ".".join(path.parent.parts)
                source = resolve_name("." * node.level + (node.module or ""), package)
                members = (f"{source}.{alias.name}" for alias in node.names)
                imports[module] |= {name if name in modules else source for name in members}
    assert "bench.torch_peer" in imports["bench.solvers"]
    TopologicalSorter(imports).prepare()


@pytest.mark.parametrize("peer", SCIPY_BOUNDED)
def test_peers_with_bounds_reach_the_same_minimum(peer: str) -> None:
    problem = PROBLEMS["obstacle"].build(200)
    ours, theirs = (solve(solver, problem, tolerance_of(problem)) for solver in ("auto", peer))
    assert ours.solved
    assert theirs.solved
    assert theirs.value == pytest.approx(ours.value, rel=1e-9)


def test_a_stopped_peer_does_no_more_than_it_would_alone() -> None:
    problem = PROBLEMS["denoising"].build(900)
    tolerance = tolerance_of(problem)
    run = solve("trust-ncg", problem, tolerance)
    derivatives = {"jac": problem.grad, "hessp": problem.hvp}
    alone = scipy.optimize.minimize(
        problem.f, problem.x0, method="trust-ncg", tol=tolerance, **derivatives
    )
    assert run.solved
    assert (run.values, run.gradients) == (alone.nfev, alone.njev)
    assert run.products <= alone.nhev


@pytest.mark.parametrize("peer", [*SCIPY_MATRIX_FREE, *SCIPY_BOUNDED[1:], TORCHMIN])
def test_peers_finish_or_are_shown_as_capped(peer: str) -> None:
    if peer == TORCHMIN and not find_spec("torchmin"):
        pytest.skip("pytorch-minimize is not installed")
    problem = PROBLEMS["double-well"].build(500)
    start = problem.x0.copy()
    finished = solve(peer, problem, tolerance_of(problem))
    capped = solve(peer, problem, tolerance_of(problem), Limits(seconds=0))
    assert finished.solved
    assert capped.outcome == TIME_CAP
    assert np.array_equal(problem.x0, start)
    assert speedup(finished, [replace(capped, seconds=3 * finished.seconds)]).is_lower_bound


@pytest.mark.parametrize("suite", suites.SMALL)
def test_fast_evaluation_agrees_with_s2mpj(suite: str) -> None:
    pytest.importorskip("optiprofiler")
    for name in suites.names(suite):
        problem = s2mpj.load(name, bounded=suite == "bounded")
        jitter = np.random.default_rng(0).uniform(0, 1e-3, problem.x0.size)
        x = problem.x0 * (1 + jitter) + jitter
        with np.errstate(all="ignore"):
            value, gradient, hessian = s2mpj.definition(name).fgHx(x)
        assert problem.hess is not None
        assert_close(problem.f(x), value, 1e-14)
        assert_close(problem.grad(x), gradient.ravel(), 1e-14)
        assert_close(problem.hess(x), scipy.sparse.csr_matrix(hessian).toarray(), 1e-14)


def test_bounded_list_follows_its_rule() -> None:
    pytest.importorskip("optiprofiler")
    assert suites.names("bounded") == suites.quick_bounded_names()
