"""Makes the fixture of format version 1: ``python -m tests.long_runs.make_version_1``.

Once that format is released, neither the file nor this problem may change.
"""

from pathlib import Path

import numpy as np
from scipy.optimize import rosen, rosen_der

import trgpu

FIXTURE = Path(__file__).with_name("version_1.npz")


def solve(**options):
    x0 = np.full(6, 0.5)
    return trgpu.minimize(rosen, rosen_der, None, x0, hess="l-bfgs", bounds=(-2, 2), **options)


if __name__ == "__main__":
    FIXTURE.unlink(missing_ok=True)
    solve(checkpoint=FIXTURE, maxiter=6)
