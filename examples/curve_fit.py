"""Fit a logistic curve to measurements, with error bars on the parameters and on the curve.

The data, the body mass index and a year's progression of diabetes in 442 patients, are from Efron,
Hastie, Johnstone and Tibshirani (2004) and ship with scikit-learn. Needs the extra "examples".
"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit
from sklearn.datasets import load_diabetes

import trgpu


def curve(parameters: np.ndarray, bmi: np.ndarray) -> np.ndarray:
    ceiling, midpoint, width = parameters
    return ceiling * expit((bmi - midpoint) / width)


def jacobian(parameters: np.ndarray, bmi: np.ndarray) -> np.ndarray:
    ceiling, midpoint, width = parameters
    z = (bmi - midpoint) / width
    slope = ceiling * expit(z) * expit(-z) / width
    return np.column_stack([expit(z), -slope, -slope * z])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for curve_fit.png")
    output = parser.parse_args().output

    features, progression = load_diabetes(return_X_y=True, scaled=False)
    bmi = features[:, 2]
    fit = trgpu.least_squares(
        lambda p: curve(p, bmi) - progression, lambda p: jacobian(p, bmi), [300, 25, 5]
    )
    if not fit.success:
        sys.exit(fit.message)
    for name, value, error in zip(("ceiling", "midpoint", "width"), fit.x, fit.stderr, strict=True):
        print(f"{name}: {value:.2f} ± {error:.2f}")

    # To first order, the curve's variance at a point is j C jᵀ, for that point's Jacobian row j.
    grid = np.linspace(bmi.min(), bmi.max(), 200)
    fitted, rows = curve(fit.x, grid), jacobian(fit.x, grid)
    spread = 2 * np.sqrt(((rows @ fit.covariance) * rows).sum(axis=1))

    figure, panel = plt.subplots(figsize=(7, 4.2), layout="constrained")
    panel.plot(bmi, progression, ".", color="0.65", label="patients")
    panel.plot(grid, fitted, label="fit")
    panel.fill_between(
        grid, fitted - spread, fitted + spread, alpha=0.3, label="± 2 standard errors"
    )
    panel.set(xlabel="body mass index", ylabel="progression after a year")
    panel.legend(loc="lower right")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "curve_fit.png")
    print(f"picture: {output / 'curve_fit.png'}")


if __name__ == "__main__":
    main()
