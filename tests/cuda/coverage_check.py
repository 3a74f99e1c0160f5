"""Lists the solver's statements that touch a vector and have not run on the stand-in.

Arguments go to pytest. To add to the last run's record, and not start afresh, give --append.
"""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import coverage

ROOT = Path(__file__).parents[2]
RECORD = ROOT / ".coverage"
LAYERS = ("_loop", "_stopping", "_checkpoint", "_steps", "_preconditioners", "_models")
TESTS = "core learning sparse verdicts/test_reported_faults.py cuda/test_cuda_solves.py"
RESUMED = "tests/long_runs/test_checkpoint_resume.py tests/long_runs/test_checkpoint_old_formats.py"


def vector_names(trees):
    """Whatever is anywhere annotated as a vector or a table on the device, and what makes those."""
    names = {"backend", "xp"}
    for node in (node for tree in trees for node in ast.walk(tree)):
        kind = getattr(node, "annotation", None) or getattr(node, "returns", None)
        if kind and re.search(r"\b(Vector|Table)\b", ast.unparse(kind)):
            target = getattr(node, "target", node)
            names |= {getattr(target, key, "") for key in ("arg", "name", "id", "attr")}
    return {name.lstrip("_") for name in names if name}


def own_names(statement):
    """Those in a statement, less the statements that it holds."""
    parts = (part for part in ast.iter_child_nodes(statement) if not isinstance(part, ast.stmt))
    nodes = (node for part in parts for node in ast.walk(part))
    return {(getattr(node, "id", "") or getattr(node, "attr", "")).lstrip("_") for node in nodes}


def statements_of(tree):
    functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
    inner = {node for each in functions for part in each.body for node in ast.walk(part)}
    return sorted((node for node in inner if isinstance(node, ast.stmt)), key=lambda s: s.lineno)


def main(arguments):
    if "--append" in arguments:
        arguments.remove("--append")
    else:
        RECORD.unlink(missing_ok=True)
    chosen = arguments or [*(f"tests/{name}" for name in TESTS.split()), *RESUMED.split()]
    options = ["-q", "-n", "auto", "--tb=short", "--stand-in", "-p", "tests.cuda.mirror"]
    environment = os.environ | {"COVERAGE_FILE": str(RECORD)}
    command = [sys.executable, "-m", "pytest", *options, *chosen]
    status = subprocess.call(command, cwd=ROOT, env=environment)

    record = coverage.Coverage(RECORD)
    record.load()
    record.combine()
    record.save()
    paths = [path for layer in LAYERS for path in sorted((ROOT / "trgpu" / layer).glob("*.py"))]
    trees = {path: ast.parse(path.read_text("utf-8")) for path in paths}
    vectors, total, missed = vector_names(trees.values()), 0, 0
    for path, tree in trees.items():
        not_run = set(record.analysis2(str(path))[3])
        for statement in statements_of(tree):
            if own_names(statement) & vectors:
                total += 1
                if statement.lineno in not_run:
                    missed += 1
                    text = ast.unparse(statement).splitlines()[0]
                    print(f"{path.relative_to(ROOT)}:{statement.lineno}: {text}")
    print(f"{total - missed} of {total} statements that may touch a vector ran on the stand-in.")
    return status or missed > 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
