"""Public data sets, which are read from a folder outside the project."""

import gzip
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

FOLDER = Path(os.environ.get("TRGPU_DATA", Path(__file__).parents[3] / "shared" / "data"))


@dataclass(frozen=True)
class SparseFit:
    residual: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], Any]
    x0: np.ndarray
    best_known_cost: float


def read_text(name: str) -> str:
    with gzip.open(FOLDER / name, "rt") as file:
        return file.read()
