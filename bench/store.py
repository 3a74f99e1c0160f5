"""Results on disk: one JSON file for each measurement, with the machine that made it."""

import json
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

_PACKAGES = (
    "trgpu",
    "numpy",
    "scipy",
    "torch",
    "pytorch-minimize",
    "jax",
    "optax",
    "mpi4py",
    "optiprofiler",
    "casadi",
)


def directory() -> Path:
    """``bench/results``, unless ``TRGPU_BENCH_RESULTS`` names another place."""
    return Path(os.environ.get("TRGPU_BENCH_RESULTS") or Path(__file__).parent / "results")


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def memory_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def machine() -> dict[str, str]:
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            continue
    return {
        "hardware": f"{_processor()}, {os.cpu_count()} cores, {memory_bytes() / 2**30:.0f} GiB, "
        + platform.system(),
        "software": ", ".join(versions),
    }


def save(study: str, key: str, **record: Any) -> None:
    """Store one measurement of a study, in place of any earlier one with the same key."""
    directory().mkdir(parents=True, exist_ok=True)
    text = json.dumps({**record, "machine": machine()}, indent=1)
    (directory() / f"{study}.{key}.json").write_text(text + "\n")


def load(study: str = "*") -> dict[str, dict[str, Any]]:
    """A study's measurements by key."""
    paths = sorted(directory().glob(f"{study}.*.json"))
    return {path.stem.partition(".")[2]: json.loads(path.read_text()) for path in paths}
