"""Draw the step that each method takes on one model in two variables. Needs the extra "plot"."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import trgpu

B, G, RADIUS = np.diag([1.0, 8.0]), np.array([2.0, 4.0]), 1.2
# In two variables some methods coincide, and share a mark.
GROUPS = {
    ("cauchy",): "s",
    ("steihaug", "dogleg"): "^",
    ("double-dogleg",): "v",
    ("newton",): "D",
    ("exact", "hook", "subspace", "gltr"): "o",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for steps.png")
    output = parser.parse_args().output

    figure, axes = plt.subplots(figsize=(8, 4.6), layout="constrained")
    grid = np.stack(np.meshgrid(np.linspace(-2.3, 0.3, 200), np.linspace(-1.1, 0.35, 200)), -1)
    model = grid @ G + 0.5 * ((grid @ B) * grid).sum(-1)
    axes.contour(grid[..., 0], grid[..., 1], model, 18, colors="0.85", linestyles="solid")
    axes.add_patch(plt.Circle((0, 0), RADIUS, fill=False, color="0.3"))
    for name, place in (("x", np.zeros(2)), ("Newton point", np.linalg.solve(B, -G))):
        axes.plot(*place, "k+", markersize=9)
        axes.annotate(name, place, (5, 5), textcoords="offset points")

    for methods, marker in GROUPS.items():
        first, *others = (trgpu.solve_subproblem(B, G, RADIUS, method=m) for m in methods)
        assert all(np.allclose(other.step, first.step) for other in others)
        label = f"{', '.join(methods)}: m = {-first.decrease:.3f}"
        print(label)
        axes.plot(*np.outer(first.step, [0, 1]), marker=marker, markevery=[1], lw=0.8, label=label)

    axes.set(aspect="equal", xlim=(-2.3, 0.3), ylim=(-1.1, 0.35), xlabel="s₁", ylabel="s₂")
    axes.legend(loc="upper left", fontsize=9)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "steps.png", dpi=100)
    print(f"picture: {output / 'steps.png'}")


if __name__ == "__main__":
    main()
