"""What the package imports, and in which direction."""

import ast
import subprocess
import sys
from pathlib import Path

import trgpu

PACKAGE = Path(trgpu.__file__).parent
LAYERS = [
    "_api",
    "_tools",
    "_interop",
    "_constraints",
    "_loop",
    "_strategies",
    "_termination",
    "_checkpoint",
    "_subproblems",
    "_krylov",
    "_preconditioners",
    "_problems",
    "_sparse",
    "_backends",
]
OPTIONAL = ["cupy", "cupyx", "torch", "jax", "matplotlib", "mpi4py", "tqdm", "cvxopt"]

# Attempts are recorded, so the check means the same whether or not a library is installed.
IMPORT_AND_SOLVE = """
import sys
class Recorder:
    def find_spec(self, name, path=None, target=None):
        print(name)
sys.meta_path.insert(0, Recorder())
import trgpu
assert trgpu.minimize(lambda x: x * x, lambda x: 2 * x, None, 1.0).success
"""


def imports_of(layer):
    """Each file of a layer with each absolute name that it imports, at any depth."""
    for path in sorted((PACKAGE / layer).rglob("*.py")):
        package = ["trgpu", *path.relative_to(PACKAGE).parent.parts]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) + 1 - node.level] if node.level else []
                module = base + (node.module.split(".") if node.module else [])
                yield from ((path.name, [*module, alias.name]) for alias in node.names)


def test_importing_and_solving_on_the_cpu_loads_no_optional_library():
    command = [sys.executable, "-c", IMPORT_AND_SOLVE]
    tried = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert "trgpu" in tried.split()
    assert not set(OPTIONAL) & set(tried.split())


def test_imports_point_down_the_layers():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} - {"_kernels"} == {*LAYERS}
    upward = [
        (layer, file, ".".join(name))
        for depth, layer in enumerate(LAYERS)
        for file, name in imports_of(layer)
        if name[0] == "trgpu" and name[1:2] and name[1] in LAYERS[:depth]
    ]
    assert not upward


def test_only_the_back_ends_import_cupy_or_mpi():
    found = [
        (layer, file)
        for layer in LAYERS[:-1]
        for file, name in imports_of(layer)
        if name[0] in ("cupy", "cupyx", "mpi4py") or "_cpu_kernels" in name
    ]
    assert not found


def test_public_names_are_exactly_those_listed():
    assert {name for name in dir(trgpu) if not name.startswith("_")} == set(trgpu.__all__)
