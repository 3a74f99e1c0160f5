"""Runs the GPU tests and a short comparison with the CPU, and writes one report to send in."""

import argparse
import contextlib
import importlib.metadata
import math
import platform
import subprocess
import sys
import time
import traceback
from pathlib import Path

import numpy as np

import trgpu
from tests.cuda.emulated import quick_machine
from trgpu._backends.devices import available_devices, make_backend

ROOT = Path(__file__).parents[2]
PACKAGES = ("trgpu", "numpy", "scipy", "cupy", "torch", "jax", "nvidia-cuda")


def _output_of(*command):
    try:
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, errors="replace")
    except OSError as error:
        return False, f"{command[0]}: {error.strerror}"
    return done.returncode == 0, (done.stdout + done.stderr).strip()


def machine():
    fields = "name,compute_cap,memory.total,driver_version"
    versions = {f"{each.name} {each.version}" for each in importlib.metadata.distributions()}
    return True, "\n".join(
        [
            f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
            _output_of("git", "describe", "--always", "--dirty")[1],
            _output_of("nvidia-smi", f"--query-gpu={fields}", "--format=csv")[1],
            *sorted(version for version in versions if version.lower().startswith(PACKAGES)),
        ]
    )


def _springs(x):
    pull, stretch = trgpu.namespace(x).zeros_like(x), x[1:] - x[:-1]
    pull[1:] += stretch
    pull[:-1] -= stretch
    return pull


def _solve(device, size, dtype, options):
    """A stiff chain in tilted double wells, with its data already on the device."""
    force = np.random.default_rng(0).uniform(1, 3, size).astype(dtype)
    x0, force = trgpu.to_device((np.full(size, 0.1, dtype), force), device)
    began = time.perf_counter()
    result = trgpu.minimize(
        lambda x: (0.25 * (x * x - 1) ** 2 - force * x + 25 * x * _springs(x)).sum(),
        lambda x: x * (x * x - 1) - force + 50 * _springs(x),
        lambda x, v: (3 * x * x - 1) * v + 50 * _springs(v),
        x0,
        gtol=1e-4 * size**0.5,
        **options,
    )
    return result, trgpu.to_device(result.x, "cpu"), time.perf_counter() - began


def compare(gpu, size):
    cases = {"auto": {}, "steihaug": {"method": "steihaug"}, "bounds": {"bounds": (0, 1.52)}}
    lines, is_right = [f"{size:,} variables; seconds and products on the CPU, then on {gpu}"], True
    for dtype in ("float64", "float32"):
        for name, options in cases.items():
            _solve(gpu, 1000, dtype, options)  # Compiles.
            (cpu, x, cpu_time), (result, y, seconds) = (
                _solve(device, size, dtype, options) for device in ("cpu", gpu)
            )
            agrees = result.success and result.kernels == "fused" and abs(x - y).max() < 1e-2
            is_right, verdict = is_right and agrees, "agree" if agrees else "DIFFER"
            lines.append(
                f"{dtype} {name:9}{cpu_time:8.3f} {cpu.products:4} {seconds:8.3f} "
                f"{result.products:4}  {cpu_time / seconds:6.1f}x  {verdict}"
            )
        lines.append(f"{dtype} CG's two passes: {_bandwidth(gpu, 10 * size, dtype):.0f} GB/s")
    return is_right, "\n".join(lines)


def _laplacian(x):
    total = trgpu.namespace(x).zeros_like(x)
    for axis in range(x.ndim):
        ahead, behind = ((slice(None),) * axis + (part,) for part in (slice(1, None), slice(-1)))
        stretch = x[ahead] - x[behind]
        total[ahead] += stretch
        total[behind] -= stretch
    return total


def _solve_stiff(device, shape, is_coupled, options):
    """Wells that are joined by stiff springs, or else have very unequal stiffnesses."""
    rng = np.random.default_rng(0)
    weights = np.ones(shape) if is_coupled else 10 ** rng.uniform(0, 4, shape)
    x0, w, force = trgpu.to_device((np.zeros(shape), weights, rng.uniform(1, 3, shape)), device)

    def springs(x):
        return 1e4 * _laplacian(x) if is_coupled else 0.0

    began = time.perf_counter()
    result = trgpu.minimize(
        lambda x: (w * (x * x / 2 + x**4 / 4 - force * x) + x * springs(x) / 2).sum(),
        lambda x: w * (x + x**3 - force) + springs(x),
        lambda x, v: w * (1 + 3 * x * x) * v + springs(v),
        x0,
        rtol=1e-6,
        **options,
    )
    return result, trgpu.to_device(result.x, "cpu"), time.perf_counter() - began


def race(gpu, size):
    """Whether learning a preconditioner pays on this GPU, as counts of launches say it should."""
    side = math.isqrt(size)
    cases = {"grid": ((side, side), True), "chain": ((size,), True), "separable": ((size,), False)}
    lines = [f"{size:,} variables; seconds and products with precond=False, then by default"]
    is_right = True
    for name, case in cases.items():
        first_time = _solve_stiff(gpu, *case, {})[2]  # Compiles.
        (plain, x, plain_time), (result, y, seconds) = (
            _solve_stiff(gpu, *case, options) for options in ({"precond": False}, {})
        )
        agrees = plain.success and result.success and abs(x - y).mean() < 1e-2
        is_right, verdict = is_right and agrees, "agree" if agrees else "DIFFER"
        lines.append(
            f"{name:10}{plain_time:8.3f} {plain.products:5} {seconds:8.3f} {result.products:5}  "
            f"{plain_time / seconds:6.1f}x  {verdict}  {result.preconditioner}; "
            f"{first_time:.1f} s the first time"
        )
    return is_right, "\n".join(lines)


def _bandwidth(gpu, size, dtype, rounds=10):
    backend = make_backend(gpu, size, dtype)
    with backend.activate():
        z, d, r, h = (backend.noise(backend.empty(), seed) for seed in range(4))
        backend.dot(z, z)
        began = time.perf_counter()
        for _ in range(rounds):
            backend.run("cg_update", (r, z, d, r, h), (0.5, 0.5, 0.5))
            backend.run("cg_sums", (r, d, h), (1.0,))
        # The update reads four vectors and writes three, and the sums read three.
        return 10 * rounds * z.nbytes / (time.perf_counter() - began) / 1e9


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to pytest.")
    parser.add_argument("--output", type=Path, default=Path("gpu-report.txt"))
    parser.add_argument("--size", type=int, default=2_000_000, help="variables in the comparison")
    parser.add_argument("--stand-in", action="store_true", help="try this where there is no GPU")
    options, for_pytest = parser.parse_known_args(argv)
    devices, no_gpu = available_devices()
    is_stand_in = bool(no_gpu and options.stand_in)

    def tests():
        chosen = ["-m", "gpu", *["--stand-in"] * is_stand_in, *for_pytest]
        return _output_of(sys.executable, "-m", "pytest", "-q", "--tb=short", "-rfEs", *chosen)

    def on_the_gpu(section):
        with quick_machine() if is_stand_in else contextlib.nullcontext():
            return section("cuda:0" if is_stand_in else devices[1], options.size)

    sections = {"Machine": machine, "Self-check": lambda: _output_of(sys.executable, "-m", "trgpu")}
    if no_gpu and not is_stand_in:
        sections["GPU"] = lambda: (False, no_gpu)
    else:
        sections |= {
            "Comparison": lambda: on_the_gpu(compare),
            "Learning": lambda: on_the_gpu(race),
            "Tests": tests,
        }
    text, has_passed = "NO GPU: this ran on the stand-in, so its times mean nothing.\n\n", True
    text *= is_stand_in
    for title, section in sections.items():
        print(f"{title} ...", flush=True)
        try:
            passed, body = section()
        except Exception:
            passed, body = False, traceback.format_exc()
        has_passed = has_passed and passed
        text += f"== {title}: {'ok' if passed else 'FAILED'}\n{body}\n\n"
        # After each section, since a driver can take the process down; and with no private paths.
        shown = text.replace(str(ROOT), ".").replace(f"{Path.home()}/", "~/")
        options.output.write_text(shown, encoding="utf-8")
    print(f"{'All passed' if has_passed else 'Something FAILED'}. The report is {options.output}")
    return 0 if has_passed else 1


if __name__ == "__main__":
    sys.exit(main())
