"""Find the shape of a hanging chain, first free and then draped over two drums.

The joints settle where their mean height is least. Each link keeps its length, which is an
equality, and each joint stays outside the drums, which is an inequality. The Jacobians are sparse.
The equalities' multipliers are the tensions. Needs the extra "examples".
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import trgpu

LENGTH, ENDS = 3.2, np.array([[-1.0, 0.0], [1.0, 0.0]])
DRUMS = [((-0.4, -0.85), 0.3), ((0.5, -0.9), 0.2)]


def lengths_of(matrix: sparse.sparray, offset: np.ndarray, *limits: float) -> NonlinearConstraint:
    """Limits on the length of each of the plane vectors ``matrix @ x + offset``."""
    both = sparse.kron(matrix, sparse.eye_array(2), format="csr")
    pair_sums = sparse.kron(sparse.eye_array(matrix.shape[0]), np.ones((1, 2)), format="csr")

    def squares(x: np.ndarray) -> np.ndarray:
        return np.square(matrix @ x + offset).sum(axis=1)

    def jac(x: np.ndarray) -> sparse.sparray:
        return pair_sums @ sparse.diags_array(2 * (matrix @ x + offset).ravel()) @ both

    def hess(x: np.ndarray, y: np.ndarray) -> sparse.sparray:
        return both.T @ sparse.diags_array(2 * y.repeat(2)) @ both

    return NonlinearConstraint(squares, *np.square(limits), jac, hess)


def hang(links: int, drums: list) -> trgpu.Result:
    joints = links - 1
    differences = sparse.eye_array(links, joints) - sparse.eye_array(links, joints, k=-1)
    anchors = np.r_[-ENDS[:1], np.zeros((links - 2, 2)), ENDS[1:]]
    constraints = [lengths_of(differences, anchors, LENGTH / links, LENGTH / links)]
    # Every link points to the right. One that had folded back would make another local minimum.
    constraints.append(LinearConstraint(sparse.kron(differences, [[1, 0]]), -anchors[:, 0], np.inf))
    for centre, radius in drums:
        constraints.append(lengths_of(sparse.eye_array(joints), -np.array(centre), radius, np.inf))

    weight = np.tile([0, 1 / links], (joints, 1))
    return trgpu.minimize(
        lambda x: (weight * x).sum(),
        lambda x: weight,
        None,
        np.linspace(*ENDS, links + 1)[1:-1],
        hess=lambda x: sparse.csr_array((x.size, x.size)),
        constraints=constraints,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=200)
    parser.add_argument("--output", type=Path, default=Path("."), help="folder for the picture")
    options = parser.parse_args()

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for panel, name, drums in zip(panels, ("free", "draped"), ([], DRUMS), strict=True):
        result = hang(options.links, drums)
        if not result.success:
            raise SystemExit(result.message)
        points = np.r_[ENDS[:1], result.x, ENDS[1:]]
        tensions = 2 * result.multipliers[0] * LENGTH / options.links
        print(f"{name}: lowest point {result.x[:, 1].min():.5f}, mean height {result.fun:.5f}")
        dots = panel.scatter(*(points[1:] + points[:-1]).T / 2, 9, tensions, vmin=0, vmax=0.6)
        for centre, radius in drums:
            panel.add_patch(plt.Circle(centre, radius, color="0.8", zorder=0))
        panel.set(title=name, aspect="equal")
    figure.colorbar(dots, ax=panels, label="tension over the chain's weight", shrink=0.8)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "hanging_chain.png", dpi=90)
    print(f"picture: {options.output / 'hanging_chain.png'}")


if __name__ == "__main__":
    main()
