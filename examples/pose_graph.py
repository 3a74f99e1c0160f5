"""Recover a robot's path from drifting odometry and the places that it has seen twice.

Each reading ties two poses, so the Jacobian is sparse. Only its pattern is given, and a few of the
sightings are false, which a robust loss sets aside. Needs the extra "examples".
"""

import argparse
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

import trgpu

# The errors of a reading: ahead, aside, and in its turn.
SIGMA = np.array([0.03, 0.03, 0.01])


def drive(count: int, rng: np.random.Generator) -> np.ndarray:
    """Poses (x, y, heading) along the streets of a square town, with blocks five steps long."""
    place, heading, edge, poses = 0j, 0, 5 * np.ceil(count**0.5 / 10), []
    for step in range(count):
        poses.append((place.real, place.imag, heading * np.pi / 2))
        if step % 5 == 0:
            ends = {turn: place + 5 * 1j ** ((heading + turn) % 4) for turn in (-1, 0, 1)}
            heading += rng.choice(
                [t for t, z in ends.items() if max(abs(z.real), abs(z.imag)) <= edge]
            )
        place += 1j ** (heading % 4)
    return np.array(poses)


def seen(poses: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The second pose of each pair, from the first."""
    first, second = poses[pairs.T]
    dx, dy, turn = (second - first).T
    cos, sin = np.cos(first[:, 2]), np.sin(first[:, 2])
    return np.column_stack([cos * dx + sin * dy, cos * dy - sin * dx, turn])


def residual(poses: np.ndarray, pairs: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The last row holds the first pose at the origin."""
    return np.vstack([seen(poses, pairs) - readings, poses[0]]) / SIGMA


def pattern(pairs: np.ndarray, count: int) -> scipy.sparse.sparray:
    ends = np.append(pairs, [0, 0])
    links = scipy.sparse.coo_array((np.ones(ends.size), (np.arange(ends.size) // 2, ends)))
    links.resize(len(pairs) + 1, count)
    return scipy.sparse.kron(links, np.ones((3, 3)))


def dead_reckoning(odometry: np.ndarray) -> np.ndarray:
    headings = np.append(0, odometry[:, 2].cumsum())
    moves = (odometry[:, 0] + 1j * odometry[:, 1]) * np.exp(1j * headings[:-1])
    places = np.append(0, moves.cumsum())
    return np.column_stack([places.real, places.imag, headings])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=3000, help="the number of poses")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for pose_graph.png")
    options, rng = parser.parse_args(), np.random.default_rng(0)

    truth, steps = drive(options.size, rng), np.arange(options.size - 1)
    sightings = KDTree(truth[:, :2]).query_pairs(0.5, output_type="ndarray")
    sightings = rng.permutation(sightings)[: options.size // 2]
    pairs = np.vstack([np.column_stack([steps, steps + 1]), sightings])
    readings = seen(truth, pairs) + SIGMA * rng.standard_normal((len(pairs), 3))
    readings[steps.size :: 50, :2] += rng.uniform(-10, 10, 2)
    start = dead_reckoning(readings[: steps.size])

    began = time.perf_counter()
    fit = trgpu.least_squares(
        residual,
        None,
        start,
        args=(pairs, readings),
        jac_sparsity=pattern(pairs, options.size),
        loss="soft_l1",
        f_scale=2.0,
    )
    if not fit.success:
        sys.exit(fit.message)
    print(f"{fit.nit} steps in {time.perf_counter() - began:.1f} s, with a {fit.preconditioner}")

    figure, panels = plt.subplots(
        1, 2, figsize=(8, 4.2), layout="constrained", sharex=True, sharey=True
    )
    for panel, (title, poses) in zip(
        panels, {"odometry": start, "fit": fit.x}.items(), strict=True
    ):
        print(f"mean error, {title}: {np.hypot(*(poses - truth)[:, :2].T).mean():.2f}")
        panel.plot(*poses[:, :2].T, linewidth=0.7)
        panel.set(title=title, aspect="equal", xticks=[], yticks=[])
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "pose_graph.png")
    print(f"picture: {options.output / 'pose_graph.png'}")


if __name__ == "__main__":
    main()
