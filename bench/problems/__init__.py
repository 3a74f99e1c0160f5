"""Large smooth problems. Each builder takes an approximate n, and a ``device`` and ``dtype``."""

from collections.abc import Callable

from .base import Problem
from .fields import denoising, double_well, rough_diffusion, stiff_chain
from .learning import graph_embedding, sparse_logistic
from .separable import rosenbrock_pairs

# The four on which the headline speed-up is measured.
HEADLINE = ("rosenbrock", "denoising", "logistic", "double-well")

PROBLEMS: dict[str, Callable[..., Problem]] = {
    "rosenbrock": rosenbrock_pairs,
    "denoising": denoising,
    "logistic": sparse_logistic,
    "double-well": double_well,
    "stiff-chain": stiff_chain,
    "rough-diffusion": rough_diffusion,
    "graph-embedding": graph_embedding,
}

__all__ = ["HEADLINE", "PROBLEMS", "Problem"]
