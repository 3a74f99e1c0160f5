"""The commands that a GPU's owner runs: ``make demo`` and ``make gpu-report``."""

import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

from tests.cuda import report
from tests.support import unavailable
from trgpu._backends.devices import available_devices

NVIDIA_SMI = """#!/bin/sh
[ $# = 0 ] && echo "| NVIDIA-SMI 580.65  Driver Version: 580.65  CUDA Version: {cuda}  |" && exit
printf '{capabilities}'
"""


@pytest.mark.parametrize(
    ("cuda", "capabilities", "extras"),
    [
        ("13.0", r"8.9\n", ["cuda13"]),
        ("13.1", r"12.0\n7.5\n", ["cuda13"]),
        ("13.0", r"8.0\n7.0\n", ["cuda12"]),
        ("12.4", r"9.0\n", ["cuda12"]),
        ("11.8", r"8.0\n", []),
        ("N/A", "No devices were found", []),
    ],
)
def test_the_demo_installs_the_cupy_that_suits(tmp_path, cuda, capabilities, extras):
    if not shutil.which("make"):
        unavailable("make is not installed")
    (tmp_path / "nvidia-smi").write_text(NVIDIA_SMI.format(cuda=cuda, capabilities=capabilities))
    (tmp_path / "nvidia-smi").chmod(0o755)
    commands = subprocess.check_output(
        ["make", "--dry-run", "demo", f"VENV={tmp_path}/venv"],
        cwd=report.ROOT,
        env={"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"},
        text=True,
    )
    assert re.findall(r'"\.\[(\w+)\]"', commands) == ["examples", *extras]


def test_the_report_has_every_section_and_says_where_it_ran(tmp_path):
    path, one_test = tmp_path / "report.txt", "tests/cuda/test_cuda_surroundings.py"
    for_pytest = ["-rp", f"--junitxml={tmp_path / 'tests.xml'}", one_test]
    assert report.main(["--stand-in", "--size", "3000", "--output", str(path), *for_pytest]) == 0
    (ran,) = ElementTree.parse(tmp_path / "tests.xml").iter("testcase")
    assert ran.find("skipped") is None
    text = path.read_text("utf-8")
    assert re.findall("== (.*): ok", text) == [
        "Machine",
        "Self-check",
        "Comparison",
        "Learning",
        "Tests",
    ]
    assert text.count("agree") == 9 and ran.get("name") in text and str(report.ROOT) not in text
    assert re.findall(r"agree  (\w+);", text) == ["multigrid", "band", "band"]
    assert text.startswith("NO GPU") == bool(available_devices()[1])


def test_with_no_gpu_the_report_fails_and_gives_the_reason(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "available_devices", lambda: (["cpu"], "no driver"))
    monkeypatch.setattr(report, "_output_of", lambda *command: (True, ""))
    assert report.main(["--output", str(tmp_path / "report.txt")]) == 1
    assert "== GPU: FAILED\nno driver" in (tmp_path / "report.txt").read_text("utf-8")
