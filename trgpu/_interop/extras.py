"""Imports an optional dependency when it is first needed."""

import importlib
from typing import Any


def import_extra(module: str, needed_by: str, *extras: str) -> Any:
    """``extras`` are those of the package that would each supply the module."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        choices = " or ".join(f"trgpu[{extra}]" for extra in extras)
        raise ImportError(
            f"{needed_by} needs {package}, which could not be imported ({error}). "
            f"Install it with the extra {choices}.",
            name=package,
        ) from error
