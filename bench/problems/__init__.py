"""Large smooth problems, and which of them are held out from tuning."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from . import (
    atoms,
    chains,
    denoising,
    dynamics,
    factors,
    fields,
    inverse,
    meshes,
    networks,
    phases,
    regression,
    separable,
    surfaces,
    warping,
)
from .base import Problem


@dataclass(frozen=True)
class Entry:
    """A problem's builder, and the approximate n that it is given at full and at reduced size."""

    builder: Callable[..., Problem]
    size: int
    reduced_size: int
    _: KW_ONLY
    convex: bool
    # Its builder also takes a ``device`` and a ``dtype``.
    portable: bool = False

    def build(self, n: int, device: str = "cpu") -> Problem:
        if self.portable:
            return self.builder(n, device)
        if device != "cpu":
            raise ValueError(f"{self.builder.__name__} is written for the CPU, not for {device!r}")
        return self.builder(n)


# These, or others of their kind, shaped trgpu's methods, so they cannot be held out.
_STUDIED = {
    "rosenbrock": Entry(separable.rosenbrock_pairs, 10**6, 20_000, convex=False, portable=True),
    "denoising": Entry(denoising.denoising, 10**6, 40_000, convex=True, portable=True),
    "logistic": Entry(regression.sparse_logistic, 10**6, 40_000, convex=True, portable=True),
    "double-well": Entry(fields.double_well, 10**6, 40_000, convex=False, portable=True),
    "stiff-chain": Entry(chains.stiff_chain, 10**6, 20_000, convex=True, portable=True),
    "rough-diffusion": Entry(fields.rough_diffusion, 10**6, 40_000, convex=True, portable=True),
    "graph-embedding": Entry(factors.graph_embedding, 10**6, 40_000, convex=False, portable=True),
    "springs": Entry(chains.springs, 10**6, 20_000, convex=True),
    "deblurring": Entry(inverse.deblurring, 700**2, 128**2, convex=True),
    "factorisation": Entry(factors.factorisation, 400_000, 20_000, convex=False),
    "smoother": Entry(dynamics.smoother, 100_000, 15_000, convex=True),
    "tomography": Entry(inverse.tomography, 192**2, 100**2, convex=True),
    "minimal-surface": Entry(surfaces.minimal_surface, 240**2, 100**2, convex=True),
    "obstacle": Entry(surfaces.obstacle, 160**2, 100**2, convex=True),
    "softmax": Entry(regression.softmax, 5000, 1500, convex=True),
    "kernel-classifier": Entry(regression.kernel_classifier, 2500, 1000, convex=True),
    "poisson": Entry(regression.poisson, 150, 120, convex=True),
    "log-denoising": Entry(denoising.log_denoising, 400**2, 128**2, convex=False),
    "fields-of-experts": Entry(denoising.fields_of_experts, 256**2, 100**2, convex=False),
}
# A name decides whether its problem is held out, so none may change.
_FRESH = {
    "phase-retrieval": Entry(phases.phase_retrieval, 400**2, 100**2, convex=False),
    "registration": Entry(warping.registration, 2 * 300**2, 2 * 72**2, convex=False),
    "gravity": Entry(inverse.gravity, 24**3, 14**3, convex=False),
    "combustion": Entry(fields.combustion, 70**3, 30**3, convex=False),
    "journal-bearing": Entry(fields.journal_bearing, 180**2, 100**2, convex=True),
    "ginzburg-landau": Entry(fields.ginzburg_landau, 2 * 110**2, 2 * 50**2, convex=False),
    "p-laplacian": Entry(meshes.p_laplacian, 30_000, 10_000, convex=True),
    "optimal-control": Entry(dynamics.optimal_control, 40 * 50**2, 40 * 16**2, convex=False),
    "nmf": Entry(factors.nmf, 30_000, 10_000, convex=False),
    "neural-network": Entry(networks.neural_network, 22_500, 2400, convex=False),
    "morse-alloy": Entry(atoms.morse_alloy, 36_000, 10_000, convex=False),
}
PROBLEMS = _STUDIED | _FRESH

# A third of the whole, by a rule that leaves no one a choice. Never tune trgpu on these.
_BY_HASH = sorted(_FRESH, key=lambda name: hashlib.sha256(name.encode()).hexdigest())
HELD_OUT = tuple(_BY_HASH[: math.ceil(len(PROBLEMS) / 3)])
TUNING = tuple(name for name in PROBLEMS if name not in HELD_OUT)


def build(name: str, *, reduced: bool = False, device: str = "cpu") -> Problem:
    entry = PROBLEMS[name]
    return entry.build(entry.reduced_size if reduced else entry.size, device)


__all__ = ["HELD_OUT", "PROBLEMS", "TUNING", "Entry", "Problem", "build"]
