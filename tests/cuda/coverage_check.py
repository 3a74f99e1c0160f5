"""Lists the solver's statements that touch a vector and have not run on the stand-in.

It runs the tests in ``mirrored.txt``, which between them reach every such statement. Arguments go
to pytest in their place; ``tests/loop`` and the like can be mirrored too, but take long. With
--append, it adds to the last run's record.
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
LAYERS = (
    "_constraints",
    "_loop",
    "_strategies",
    "_termination",
    "_checkpoint",
    "_subproblems",
    "_krylov",
    "_preconditioners",
    "_problems",
)
# The search below errs on the side of finding a vector. These hold none, or run only on a CPU.
EXCUSED = re.compile(
    r"backend\.(rank|distributed)|with comm|\braise\b|LinearOperator\(|frombuffer|dict\(self\)"
    r"|^dtype =|os\.strerror|trouble\.culprit|EPS \* matrix|^return \(move, 0\.0|flags\.aligned"
    r"|^if not learns|selector\.drop|fields\.pop|^(learned|pairs)\.array|^return ending$"
)


def _is_vector(annotation):
    return annotation is not None and re.search(r"\b(Vector|Table)\b", ast.unparse(annotation))


def vector_attributes(trees):
    """The fields and methods that are annotated as giving a vector or a table on the device."""
    names = {"backend", "xp"}
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef) and _is_vector(node.returns):
            names.add(node.name)
        elif isinstance(node, ast.AnnAssign) and _is_vector(node.annotation):
            names.add(ast.unparse(node.target).rpartition(".")[2])
    return {name.lstrip("_") for name in names}


def touching_statements(function, attributes):
    """Those that use such an attribute or parameter, or a variable that was made from one."""
    parameters = (node for node in ast.walk(function) if isinstance(node, ast.arg))
    variables = {"backend", "xp", *(each.arg for each in parameters if _is_vector(each.annotation))}
    inner = (node for part in function.body for node in ast.walk(part))
    for statement in sorted((s for s in inner if isinstance(s, ast.stmt)), key=lambda s: s.lineno):
        parts = (part for part in ast.iter_child_nodes(statement) if not isinstance(part, ast.stmt))
        nodes = [node for part in parts for node in ast.walk(part)]
        names = [node for node in nodes if isinstance(node, ast.Name)]
        if any(name.id in variables for name in names if isinstance(name.ctx, ast.Load)) or any(
            node.attr.lstrip("_") in attributes for node in nodes if isinstance(node, ast.Attribute)
        ):
            variables |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
            yield statement


def main(arguments):
    if "--append" in arguments:
        arguments.remove("--append")
    else:
        RECORD.unlink(missing_ok=True)
    chosen = arguments or ["@tests/cuda/mirrored.txt"]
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
    attributes, total, missed = vector_attributes(trees.values()), 0, 0
    for path, tree in trees.items():
        not_run = set(record.analysis2(str(path))[3])
        functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
        touching = {
            statement.lineno: statement
            for function in functions
            for statement in touching_statements(function, attributes)
            if not EXCUSED.search(ast.unparse(statement).splitlines()[0])
        }
        total, missed = total + len(touching), missed + len(not_run & touching.keys())
        for line in sorted(not_run & touching.keys()):
            print(f"{path.relative_to(ROOT)}:{line}: {ast.unparse(touching[line]).splitlines()[0]}")
    print(f"{total - missed} of {total} statements that may touch a vector ran on the stand-in.")
    return status or missed > 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
