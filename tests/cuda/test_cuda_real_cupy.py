"""Holds the package and the stand-in to the real CuPy, which needs no driver to be imported."""

import ast
import functools
import importlib
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import trgpu
from tests.cuda.standin.keywords import KEYWORDS
from tests.cuda.standin.modules import build_modules
from tests.support import require

# What the package calls the modules that it takes from CuPy.
MODULE_OF = {"xp": "cupy", "cupy": "cupy", "cupyx": "cupyx", "device_sparse": "cupyx.scipy.sparse"}
PACKAGE = Path(trgpu.__file__).parent


@pytest.fixture(autouse=True)
def real_cupy():
    assert require("cupy").__file__


def look_up(module, names):
    try:
        return functools.reduce(getattr, names, importlib.import_module(module))
    except ModuleNotFoundError:  # Such as cupy.cuda.driver, which is only an attribute.
        parent, _, name = module.rpartition(".")
        return look_up(parent, [name, *names])


def keywords_of(function):
    """Compiled functions give their signature on the first line of their docstring."""
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return set(re.findall(r"\w+", function.__doc__.strip().splitlines()[0].partition("(")[2]))


def cupy_path(node):
    """For ``backend.xp.linalg.norm``, ("cupy", ["linalg", "norm"])."""
    if not isinstance(node, ast.Attribute):
        return None
    owner = getattr(node.value, "id", None) or getattr(node.value, "attr", None)
    if owner in MODULE_OF:
        return MODULE_OF[owner], [node.attr]
    path = cupy_path(node.value)
    return path and (path[0], [*path[1], node.attr])


def unknown_to_cupy(source):
    """The CuPy names and keywords in ``source`` that CuPy lacks, and how many names it uses."""
    unknown, used = [], 0
    for node in ast.walk(ast.parse(source)):
        path = cupy_path(node.func if isinstance(node, ast.Call) else node)
        if path is None:
            continue
        used += 1
        try:
            found = look_up(*path)
        except AttributeError:
            unknown.append(".".join(path[1]))
            continue
        keywords = [keyword.arg for keyword in getattr(node, "keywords", ()) if keyword.arg]
        unknown += [keyword for keyword in keywords if keyword not in keywords_of(found)]
    return set(unknown), used


def test_every_name_and_keyword_in_the_package_is_cupys():
    reports = {path: unknown_to_cupy(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
    assert {path.name: unknown for path, (unknown, _) in reports.items() if unknown} == {}
    assert sum(used for _, used in reports.values()) > 50


def test_a_name_or_keyword_that_only_numpy_has_is_caught():
    source = "backend.xp.errstate; xp.linalg.nothing(x); cupy.add(a, b, subok=True, out=a)"
    assert unknown_to_cupy(source)[0] == {"errstate", "linalg.nothing", "subok"}


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def test_the_stand_in_offers_nothing_that_cupy_lacks():
    """So whatever ran against the stand-in, methods and their keywords included, exists."""
    for module_name, module in build_modules().items():
        for name in public(module):
            assert_offers_no_more(getattr(module, name), look_up(module_name, [name]), name)


def assert_offers_no_more(own, real, label):
    if not getattr(own, "__module__", "").startswith("tests.cuda"):
        return
    if inspect.isfunction(own):
        parameters = inspect.signature(own).parameters.values()
        optional = {p.name for p in parameters if p.default is not p.empty}
        assert optional <= keywords_of(real), label
    elif inspect.isclass(own):
        for name in public(own):
            assert hasattr(real, name), f"{label}.{name}"
            if inspect.isfunction(getattr(own, name)):
                assert_offers_no_more(getattr(own, name), getattr(real, name), f"{label}.{name}")


@pytest.mark.parametrize("name", KEYWORDS)
def test_the_stand_in_takes_no_keyword_that_cupy_lacks(name):
    cupy = require("cupy")
    function = getattr(cupy.fft, name, None) or getattr(cupy, name, None) or cupy.linalg.norm
    if isinstance(function, cupy.ufunc):
        assert KEYWORDS[name] <= {"out", "casting"}
    else:
        assert KEYWORDS[name] <= keywords_of(function)


def test_the_attributes_that_the_back_end_reads_exist():
    cupy = require("cupy")
    assert hasattr(cupy.cuda.runtime, "cudaDevAttrMultiProcessorCount")
    assert hasattr(cupy._core.flags.Flags, "c_contiguous")
    error = cupy.cuda.memory.OutOfMemoryError(8, 0)
    error.args = ("amended",)
    assert isinstance(error, MemoryError) and str(error) == "amended"


@pytest.mark.parametrize(
    ("status", "name"),
    [
        (3, "InitializationError"),
        (34, "StubLibrary"),
        (35, "InsufficientDriver"),
        (100, "NoDevice"),
    ],
)
def test_the_statuses_that_the_fallback_explains_are_cudas(status, name):
    error = require("cupy").cuda.runtime.CUDARuntimeError(status)
    assert error.status == status and f"cudaError{name}" in str(error)


FALLBACK = """
import sys, numpy as np, trgpu
assert "cupy" not in sys.modules
x0 = np.ones(5)
trgpu.minimize(lambda x: x @ x, lambda x: 2 * x, lambda x, v: 2 * v, x0)
assert "cupy" not in sys.modules
result = trgpu.minimize(lambda x: x @ x, lambda x: 2 * x, lambda x, v: 2 * v, x0, device="cuda")
assert sys.modules["cupy"].__file__
print(result.success, result.device, type(result.x).__module__)
"""


def test_with_no_usable_gpu_a_solve_falls_back_and_warns_once():
    done = subprocess.run(
        [sys.executable, "-W", "always::UserWarning", "-c", FALLBACK],
        env={**os.environ, "CUDA_VISIBLE_DEVICES": ""},
        cwd=PACKAGE.parent,
        capture_output=True,
        text=True,
    )
    assert done.stdout == "True cpu numpy\n", done.stderr
    (warning,) = [line for line in done.stderr.splitlines() if "DeviceFallbackWarning" in line]
    assert re.match(r"<string>:7: .*(no NVIDIA driver|shows no GPU|too old)", warning)
