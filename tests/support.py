"""Optional tools: a test skips without them on a laptop, and fails without them in CI."""

import importlib
import os

import pytest


def unavailable(reason):
    if os.environ.get("CI"):
        pytest.fail(f"{reason}, and CI must run every test", pytrace=False)
    pytest.skip(reason, allow_module_level=True)


def require(module):
    try:
        return importlib.import_module(module)
    except ImportError as error:
        reason = f"{module} is not installed ({error})"
    unavailable(reason)
