"""A linear fit three ways: one Gauss-Newton step, steepest descent, and descent row by row.

For a linear residual the Gauss-Newton model is exact, so one step solves the problem. The data,
ten measurements and a year's progression of diabetes in 442 patients, are from Efron, Hastie,
Johnstone and Tibshirani (2004) and ship with scikit-learn. Needs the extra "examples".
"""

import argparse
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import trgpu


def steepest_descent(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> Iterator[np.ndarray]:
    """Each step goes to the minimum along the gradient."""
    while True:
        gradient = a.T @ (a @ x - b)
        x = x - (gradient @ gradient) / np.sum((a @ gradient) ** 2) * gradient
        yield x


def incremental_descent(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> Iterator[np.ndarray]:
    """One step for each row. The rows disagree, so the steps must shrink for x to settle."""
    safe_rate = 1 / (a**2).sum(axis=1).max()
    for sweep in count():
        for row, target in zip(a, b, strict=True):
            x = x - safe_rate / (1 + sweep / 20) * (row @ x - target) * row
        yield x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000, help="iterations of the two descents")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for linear_fit.png")
    options = parser.parse_args()
    if options.size < 1:
        parser.error("--size must be at least 1")

    features, b = load_diabetes(return_X_y=True)
    a = np.column_stack([features / features.std(axis=0), np.ones(len(b))])
    x0 = np.zeros(a.shape[1])
    fit = trgpu.least_squares(
        lambda x: a @ x - b, lambda x: a, x0, method="gauss-newton", maxiter=1
    )
    paths = {
        "Gauss-Newton": [fit.x],
        "steepest descent": list(islice(steepest_descent(a, b, x0), options.size)),
        "incremental steepest descent": list(islice(incremental_descent(a, b, x0), options.size)),
    }

    solution = np.linalg.lstsq(a, b, rcond=None)[0]
    figure, panel = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for name, path in paths.items():
        errors = np.linalg.norm([x0, *path] - solution, axis=1) / np.linalg.norm(solution)
        panel.semilogy(errors, marker="o", markevery=[-1], label=name)
        print(f"{name}: relative error {errors[-1]:.1e} at iteration {len(path)}")
    panel.set_xscale("symlog", linthresh=1, linscale=0.5)
    panel.set(xlabel="iterations (sweeps over the rows)", ylabel="relative error in x", xlim=0)
    panel.legend(loc="lower right")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "linear_fit.png")
    print(f"picture: {options.output / 'linear_fit.png'}")


if __name__ == "__main__":
    main()
