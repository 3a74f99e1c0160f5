"""Imports an optional dependency when it is first needed."""

import importlib
from typing import Any


def import_extra(module: str, needed_by: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{needed_by} needs {package}, which could not be imported ({error}). "
            f'Run pip install {package}, or install trgpu from its clone with ".[{extra}]".',
            name=package,
        ) from error
