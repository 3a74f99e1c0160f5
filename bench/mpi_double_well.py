"""The double well cut into slabs: ``mpiexec -n 2 python -m bench.mpi_double_well 1e7``.

Rank 0 prints one line of JSON. A single rank runs without ``comm``, as a serial program would.
"""

import json
import math
import sys
from dataclasses import asdict

import numpy as np
from mpi4py import MPI

import trgpu

from .meter import Meter
from .problems.grids import side_for
from .solvers import length


class Slab:
    """This rank's planes of x·Lx + ¼Σ(x² − 1)² − h·x.

    Nothing is cached, since ranks that disagreed about a hit would miss each other's messages.
    """

    def __init__(self, side: int, comm: MPI.Comm) -> None:
        self._comm = comm
        self._below = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
        self._above = comm.rank + 1 if comm.rank + 1 < comm.size else MPI.PROC_NULL
        # Seeding by plane gives the same problem for any number of ranks.
        planes = np.array_split(np.arange(side), comm.size)[comm.rank]
        noise = np.array([np.random.default_rng(k).normal(size=(2, side, side)) for k in planes])
        self._field = 0.3 + 0.5 * noise[:, 0]
        self.x0 = 0.01 * noise[:, 1]

    def _laplacian(self, x: np.ndarray) -> np.ndarray:
        below, above = np.zeros_like(x[0]), np.zeros_like(x[0])
        self._comm.Sendrecv(x[-1], self._above, recvbuf=below, source=self._below)
        self._comm.Sendrecv(x[0], self._below, recvbuf=above, source=self._above)
        total = 6 * x
        total[0] -= below
        total[-1] -= above
        for axis in range(3):
            changed, neighbours = total.swapaxes(0, axis), x.swapaxes(0, axis)
            changed[1:] -= neighbours[:-1]
            changed[:-1] -= neighbours[1:]
        return total

    def f(self, x: np.ndarray) -> float:
        well = x * x - 1
        local = np.vdot(x, self._laplacian(x) - self._field) + 0.25 * np.vdot(well, well)
        return self._comm.allreduce(float(local))

    def grad(self, x: np.ndarray) -> np.ndarray:
        return 2 * self._laplacian(x) + x * (x * x - 1) - self._field

    def hvp(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        return 2 * self._laplacian(v) + (3 * x * x - 1) * v

    def gradient_norm(self, x: np.ndarray) -> float:
        return math.sqrt(self._comm.allreduce(length(self.grad(x).ravel()) ** 2))


def main(n: int) -> None:
    comm, side = MPI.COMM_WORLD, side_for(n, 3)
    slab = Slab(side, comm)
    tolerance = 1e-6 * slab.gradient_norm(slab.x0)
    meter = Meter(tolerance, stop_at_tolerance=False)
    f, grad = meter.counted("values", slab.f), meter.counted("gradients", slab.grad)
    hvp = meter.counted("products", slab.hvp)
    spread = {"comm": comm} if comm.size > 1 else {}
    comm.Barrier()
    result = meter.time(lambda: trgpu.minimize(f, grad, hvp, slab.x0, gtol=tolerance, **spread))
    run = meter.finish(slab.gradient_norm(result.x), claimed_success=bool(result.success))
    value = slab.f(result.x)
    if comm.rank == 0:
        print(json.dumps({"n": side**3, "ranks": comm.size, "f": value, "run": asdict(run)}))


if __name__ == "__main__":
    main(int(float(sys.argv[1])))
