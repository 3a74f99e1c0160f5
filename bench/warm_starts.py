"""Sequences of solves, with a warm start and without: all calls, and the time."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.special import expit

import trgpu

from .markdown import table
from .problems import build
from .solvers import tolerance_of, with_one_blas_thread

# Given keywords for each solve, it yields their results.
Solves = Callable[..., Iterator[trgpu.Result]]
UNRELATED = (
    *("rough-diffusion", "double-well", "denoising", "logistic", "graph-embedding"),
    *("stiff-chain", "rosenbrock", "springs"),
)


def laplacian(side: int) -> Any:
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    return (side * side * sparse.kronsum(line, line)).tocsr()


def time_steps(source: str, side: int = 200, steps: int = 20) -> Solves:
    """Implicit Euler for the Allen-Cahn equation, u' = 0.01 Δu + u − u³."""
    K, dt = 0.01 * laplacian(side), 0.5

    def f(u: Any, old: Any) -> float:
        return ((u - old) ** 2 / (2 * dt) + (u * u - 1) ** 2 / 4).sum() + u @ (K @ u) / 2

    def grad(u: Any, old: Any) -> Any:
        return (u - old) / dt + u * (u * u - 1) + K @ u

    def hvp(u: Any, v: Any, old: Any) -> Any:
        return (1 / dt + 3 * u * u - 1) * v + K @ v

    def hess(u: Any, old: Any) -> Any:
        return K + sparse.diags(1 / dt + 3 * u * u - 1)

    def solves(**keywords: Any) -> Iterator[trgpu.Result]:
        t = np.linspace(0, np.pi, side)
        u = (np.outer(np.sin(2 * t), np.sin(3 * t)) + np.outer(np.sin(t), np.sin(t)) / 2).ravel()
        keywords |= {"hess": hess} if source == "hess" else {}
        for _ in range(steps):
            if source == "root":
                result = trgpu.root(grad, hess, u, args=(u,), **keywords)
            else:
                result = trgpu.minimize(
                    f, grad, hvp if source == "hvp" else None, u, args=(u,), **keywords
                )
            yield result
            u = result.x

    return solves


def smoothing_path(side: int = 200) -> Solves:
    """A log intensity from sparse Poisson counts, under a falling penalty on its roughness."""
    K, t = laplacian(side), np.linspace(0, 6, side)
    counts = np.random.default_rng(0).poisson(np.exp(np.outer(np.sin(t), np.cos(t)).ravel() - 1))

    def solves(**keywords: Any) -> Iterator[trgpu.Result]:
        x = np.zeros(side * side)
        for weight in np.geomspace(0.1, 0.001, 15):
            result = trgpu.minimize(
                lambda x, w: (np.exp(x) - counts * x).sum() + w * x @ (K @ x) / 2,
                lambda x, w: np.exp(x) - counts + w * (K @ x),
                lambda x, v, w: np.exp(x) * v + w * (K @ v),
                x,
                args=(weight,),
                **keywords,
            )
            yield result
            x = result.x

    return solves


def ridge_path(size: int, has_products: bool) -> Solves:
    """Logistic regression on correlated features, under a falling ridge penalty."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((5 * size + 200, size)).cumsum(axis=1) / np.sqrt(np.arange(1, size + 1))
    y = rng.uniform(size=len(A)) < expit(A @ rng.standard_normal(size) / np.sqrt(size))

    def hvp(x: Any, v: Any, w: float) -> Any:
        p = expit(A @ x)
        return A.T @ (p * (1 - p) * (A @ v)) + w * v

    def solves(**keywords: Any) -> Iterator[trgpu.Result]:
        x = np.zeros(size)
        for weight in np.geomspace(100, 0.1, 15):
            result = trgpu.minimize(
                lambda x, w: (np.logaddexp(0, A @ x) - y * (A @ x)).sum() + w * x @ x / 2,
                lambda x, w: A.T @ (expit(A @ x) - y) + w * x,
                hvp if has_products else None,
                x,
                args=(weight,),
                **keywords,
            )
            yield result
            x = result.x

    return solves


SEQUENCES: dict[str, Callable[[], Solves]] = {
    "20 time steps on a 200 × 200 grid": lambda: time_steps("hvp"),
    "the same, with only a gradient": lambda: time_steps("grad"),
    "the same, with a sparse `hess`": lambda: time_steps("hess"),
    "the same, by `root` with a sparse `jac`": lambda: time_steps("root"),
    "a path of 15 smoothing penalties on that grid": smoothing_path,
    "a ridge path for a logistic regression of 400 variables": lambda: ridge_path(400, True),
    "that path, with only a gradient": lambda: ridge_path(400, False),
    "that path, with only a gradient and 15 variables": lambda: ridge_path(15, False),
}


def calls_of(result: trgpu.Result) -> int:
    assert result.success, result.message
    return int(result.nfev + result.njev + result.nhev)


def cost_of(solves: Solves, **keywords: Any) -> tuple[int, float]:
    began = time.perf_counter()
    return sum(map(calls_of, solves(**keywords))), time.perf_counter() - began


def after_an_unrelated_solve() -> dict[tuple[str, str], float]:
    """The calls over a cold solve's, for each pair of problems of one size."""
    problems = {name: build(name, reduced=True) for name in UNRELATED}

    def calls(name: str, warm_start: trgpu.WarmStart | None) -> int:
        p = problems[name]
        keywords = {"gtol": tolerance_of(p), "bounds": p.bounds, "warm_start": warm_start}
        return calls_of(trgpu.minimize(p.f, p.grad, p.hvp, p.x0, **keywords))

    ratios = {}
    for second in problems:
        cold = calls(second, None)
        for first in problems:
            if first != second and problems[first].x0.size == problems[second].x0.size:
                calls(first, warm_start := trgpu.WarmStart())
                ratios[first, second] = calls(second, warm_start) / cold
    return ratios


@with_one_blas_thread
def main() -> None:
    rows = []
    for name, make in SEQUENCES.items():
        solves = make()
        (cold, cold_time), (warm, seconds) = (
            cost_of(solves),
            cost_of(solves, warm_start=trgpu.WarmStart()),
        )
        rows.append([name, cold, warm, f"{warm / cold:.2f}", f"{seconds / cold_time:.2f}"])
    print(table(["sequence", "calls", "with a warm start", "ratio", "ratio of times"], rows))
    ratios = after_an_unrelated_solve()
    (first, second), worst = max(ratios.items(), key=lambda item: item[1])
    mean = np.exp(np.log(list(ratios.values())).mean())
    print(f"\nAfter an unrelated solve, over {len(ratios)} pairs: {mean:.2f} in geometric mean,")
    print(f"and at worst {worst:.2f}, for {second} after {first}.")


if __name__ == "__main__":
    main()
