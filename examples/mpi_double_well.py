"""A field in a double-well potential, on a cube that is cut into one slab for each MPI rank.

    mpiexec -n 4 python examples/mpi_double_well.py --side 100 --checkpoint well.npz

The energy is x·Lx + ¼ Σ (x² − 1)² − h·x, where L is the 7-point Laplacian with zeros outside the
cube and h is a random field. With --checkpoint, a job that was killed goes on when it is run again.
"""

import argparse
from typing import Any

import numpy as np
from mpi4py import MPI

import trgpu

Array = Any


class Slab:
    """One rank's planes of the cube. With more ranks than planes, the last ranks have none."""

    def __init__(self, side: int, comm: MPI.Comm) -> None:
        self._comm = comm
        planes = np.array_split(np.arange(side), comm.size)[comm.rank]
        self._below = comm.rank - 1 if planes.size and planes[0] > 0 else MPI.PROC_NULL
        self._above = comm.rank + 1 if planes.size and planes[-1] < side - 1 else MPI.PROC_NULL
        # Seeding by plane gives the same problem for any number of ranks.
        noise = np.empty((2, planes.size, side, side))
        for k, plane in enumerate(planes):
            noise[:, k] = np.random.default_rng(plane).normal(size=(2, side, side))
        self.field = 0.3 + 0.5 * noise[0]
        self.x0 = 0.01 * noise[1]

    def energy(self, x: Array, field: Array) -> float:
        """The whole cube's energy, on every rank."""
        own = (x * (self._laplacian(x) - field) + 0.25 * (x * x - 1) ** 2).sum()
        return self._comm.allreduce(float(own))

    def gradient(self, x: Array, field: Array) -> Array:
        return 2 * self._laplacian(x) + x * (x * x - 1) - field

    def hessian_times(self, x: Array, v: Array, field: Array) -> Array:
        return 2 * self._laplacian(v) + (3 * x * x - 1) * v

    def _laplacian(self, x: Array) -> Array:
        total = 6 * x
        if len(x):
            total[0] -= self._pass_on(x[-1], self._above, self._below)
            total[-1] -= self._pass_on(x[0], self._below, self._above)
        for axis in range(3):
            changed, neighbours = total.swapaxes(0, axis), x.swapaxes(0, axis)
            changed[1:] -= neighbours[:-1]
            changed[:-1] -= neighbours[1:]
        return total

    def _pass_on(self, plane: Array, destination: int, source: int) -> Array:
        """Send a plane one way and get one from the other, through the host so any MPI will do."""
        received = np.zeros(plane.shape, plane.dtype)
        sent = trgpu.to_device(plane, "cpu")
        self._comm.Sendrecv(sent, destination, recvbuf=received, source=source)
        return trgpu.namespace(plane).asarray(received)


def main() -> None:
    parser = argparse.ArgumentParser(description="Relax a double-well field over MPI ranks.")
    parser.add_argument("--side", type=int, default=32, help="points along an edge of the cube")
    parser.add_argument("--gpu", action="store_true", help="give each rank of a machine one GPU")
    parser.add_argument("--checkpoint", help="a file to save to and to go on from")
    options = parser.parse_args()

    comm = MPI.COMM_WORLD
    local_rank = comm.Split_type(MPI.COMM_TYPE_SHARED).rank
    slab = Slab(options.side, comm)
    result = trgpu.minimize(
        slab.energy,
        slab.gradient,
        slab.hessian_times,
        slab.x0,
        args=(slab.field,),
        device=f"cuda:{local_rank}" if options.gpu else "cpu",
        rtol=1e-8,
        checkpoint=options.checkpoint,
        resume=options.checkpoint is not None,
        comm=comm,
    )
    upper_share = comm.allreduce(int((result.x > 0).sum())) / options.side**3
    if comm.rank == 0:
        print(f"{options.side**3:,} variables on {comm.size} rank(s): {result.message}")
        print(f"energy {result.fun:.10g} after {result.nit} iterations and {result.nhev} products")
        print(f"{upper_share:.1%} of the field lies in the upper well")


if __name__ == "__main__":
    main()
