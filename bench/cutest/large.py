"""Loads a large problem from sif2jax, compiled by JAX in float64."""

import importlib
import re
import sys
from functools import cache
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .. import store
from ..problems import Problem

# Many standard starts are so symmetric that every iterate stays in a space of a few dimensions.
_MOVE = 1e-3


@cache
def _jax() -> ModuleType:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", str(store.directory() / "jax-cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return jax


def _open_package(*parts: str) -> Path:
    """Make the modules of one of sif2jax's packages importable without running its __init__."""
    spec = find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("the large CUTEst problems need `pip install sif2jax`")
    folder = Path(spec.origin).parent.joinpath(*parts)
    name = ".".join(("sif2jax", *parts))
    package = spec_from_file_location(name, folder / "__init__.py")
    assert package is not None
    sys.modules.setdefault(name, module_from_spec(package))
    return folder


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"sif2jax.cutest.{name}")


@cache
def definitions(bounded: bool) -> dict[str, Any]:
    """sif2jax's problems of one kind, by name.

    Importing the whole package takes two minutes, nearly all of it for constrained problems.
    So only parts are imported, and a later ``import sif2jax`` in this process finds no names in it.
    """
    _jax()
    _open_package()
    _open_package("cutest")
    if bounded:
        found = [*_module("_bounded_minimisation").bounded_minimisation_problems, *_quadratics()]
    else:
        found = _module("_unconstrained_minimisation").unconstrained_minimisation_problems
    return {problem.name: problem for problem in found}


def _quadratics() -> list[Any]:
    """The quadratics with bounds alone, which share their package with the constrained ones."""
    folder = _open_package("cutest", "_quadratic_problems")
    exported = re.findall(r"^from \.(\w+) import (\w+)", (folder / "__init__.py").read_text(), re.M)
    return [
        getattr(_module(f"_quadratic_problems.{module}"), name)()
        for module, name in exported
        if "AbstractBounded" in (folder / f"{module}.py").read_text()
    ]


def names_by_rule(*, bounded: bool) -> list[str]:
    """The rule behind ``large.txt`` and ``large-bounded.txt``: 100 < n ≤ 30,000 by default."""
    return sorted(name for name, p in definitions(bounded).items() if 100 < _size(p) <= 30_000)


def _size(source: Any) -> int:
    return _jax().eval_shape(lambda: source.y0).size


def load(name: str, *, bounded: bool = False) -> Problem:
    """A problem with a slightly moved start, compiled already so that no solver pays for that."""
    jax, source = _jax(), definitions(bounded)[name]
    arguments = source.args

    def objective(x: Any) -> Any:
        return source.objective(x, arguments)

    def product(x: Any, v: Any) -> Any:
        return jax.jvp(jax.grad(objective), (x,), (v,))[1]

    x0, bounds = np.array(source.y0, dtype=float), None
    x0 += _MOVE * np.maximum(abs(x0), 1) * np.random.default_rng(0).uniform(-1, 1, x0.size)
    if bounded:
        lower, upper = (np.array(side, dtype=float) for side in source.bounds)
        x0, bounds = x0.clip(lower, upper), (lower, upper)
    f, grad, hvp = map(jax.jit, (objective, jax.grad(objective), product))
    jax.block_until_ready((f(x0), grad(x0), hvp(x0, x0)))
    return Problem(
        f=lambda x: float(f(x)),
        grad=lambda x: np.array(grad(x)),
        hvp=lambda x, v: np.array(hvp(x, v)),
        x0=x0,
        rtol=1e-9,
        bounds=bounds,
    )
