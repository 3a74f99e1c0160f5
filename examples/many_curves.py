"""Fit 10,000 decays a·exp(−bt) + c in one call, by stacking them.

The Jacobian is block diagonal, so each curve gets a trust region of its own, and the one that
starts far off does not hold back the rest.
"""

import argparse
import sys
import time

import numpy as np
import scipy.optimize
import scipy.sparse

import trgpu

TIMES = np.linspace(0, 5, 20)


def curves(parameters: np.ndarray) -> np.ndarray:
    """A row of values for each row of parameters."""
    a, b, c = parameters.T[..., None]
    return a * np.exp(-b * TIMES) + c


def slopes(parameters: np.ndarray) -> np.ndarray:
    a, b, _ = parameters.T[..., None]
    fall = np.exp(-b * TIMES)
    return np.stack([fall, -a * TIMES * fall, np.ones_like(fall)], axis=-1)


def jacobian(parameters: np.ndarray) -> scipy.sparse.bsr_array:
    starts = np.arange(len(parameters) + 1)
    return scipy.sparse.bsr_array((slopes(parameters), starts[:-1], starts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10_000, help="the number of curves")
    count, rng = parser.parse_args().size, np.random.default_rng(0)

    truth = rng.uniform([1, 0.5, 0], [3, 1.5, 1], (count, 3))
    data = curves(truth) + 0.01 * rng.standard_normal((count, TIMES.size))
    start = np.tile([1.0, 1.0, 0.0], (count, 1))
    start[0] = [100, 0.01, -100]

    points = [start]
    began = time.perf_counter()
    fit = trgpu.least_squares(
        lambda p: curves(p) - data, jacobian, start, callback=lambda state: points.append(state.x)
    )
    seconds = time.perf_counter() - began
    if not fit.success:
        sys.exit(fit.message)
    arrival = (abs(np.array(points) - fit.x).max(axis=2) > 1e-6).sum(axis=0)
    print(f"stacked: {seconds:.2f} s")
    print(f"steps: {arrival[0]} for the poor start, at most {arrival[1:].max()} for the others")

    sample = range(1, min(count, 200))
    began = time.perf_counter()
    alone = [
        scipy.optimize.least_squares(lambda p, k=k: curves(p) - data[k], start[k], slopes).x
        for k in sample
    ]
    seconds = (time.perf_counter() - began) * count / len(sample)
    print(f"a loop over SciPy's least_squares: {seconds:.2f} s, judging by {len(sample)} curves")
    print(f"largest difference: {abs(fit.x[sample] - alone).max():.1e}")


if __name__ == "__main__":
    main()
