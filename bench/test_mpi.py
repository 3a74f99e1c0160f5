"""Two MPI ranks against a serial run, with one thread each, at ten times the full size."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

from . import store
from .meter import Run
from .settings import Settings


def test_two_ranks(settings: Settings, once: Callable[..., Any]) -> None:
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None or settings.device != "cpu":
        pytest.skip("this study needs mpiexec, and runs on the CPU")
    # Through mpi4py, an exception on one rank ends them all.
    program = [sys.executable, "-m", "mpi4py", "-m", "bench.mpi_double_well"]
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # mpiexec's own limit ends the ranks too, should they ever wait for each other for good.
    deadline = {"MPIEXEC_TIMEOUT": str(30 + settings.size // 3000)}

    def launch(ranks: int) -> dict[str, Any]:
        output = subprocess.check_output(
            [mpiexec, "-n", str(ranks), *program, str(10 * settings.size)],
            cwd=Path(__file__).parent.parent,
            env=os.environ | one_thread | deadline,
        )
        return json.loads(output.splitlines()[-1])

    one, two = once(lambda: (launch(1), launch(2)))
    # An mpiexec from another MPI than mpi4py's starts separate one-rank jobs.
    assert two["ranks"] == 2
    store.save("mpi", "double-well", n=one["n"], runs={"1": one["run"], "2": two["run"]})
    if all(settings.finished(Run(**job["run"])) for job in (one, two)):
        assert two["f"] == pytest.approx(one["f"], rel=1e-8)
