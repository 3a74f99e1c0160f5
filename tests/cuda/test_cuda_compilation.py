"""Compiles the shipped source with NVRTC as CuPy would, and reads the machine code."""

import functools
import importlib.metadata
import io
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

from tests.support import require, unavailable
from trgpu._backends import cuda_kernels
from trgpu._backends.operations import SIGNATURES
from trgpu._backends.own_type import SUFFIX, TWINS

ARCHITECTURES = [75, 80, 90, 120]
# Division is a sequence of fused multiply-adds, and rounds correctly all the same.
DIVIDING = {"metric_dot", "metric_dot_own", "diagonal_sums", "diagonal_update"}


@functools.cache
def find_tool(name):
    try:
        files = importlib.metadata.files(f"nvidia-cuda-{name}")
    except importlib.metadata.PackageNotFoundError:
        files = []
    for file in files:
        if file.stem == name and file.parent.name == "bin":
            return file.locate()
    unavailable(f"nvidia-cuda-{name} is not installed")


def compile_to_cubin(source, options, architecture):
    """`cupy.RawModule`'s own steps, less the one that asks a GPU for its architecture."""
    cupy = require("cupy")
    try:
        options = cupy._core.core.assemble_cupy_compiler_options(options)
        program = cupy.cuda.compiler._NVRTCProgram(source, method="cubin")
    except RuntimeError as error:
        unavailable(f"NVRTC or the CUDA headers are not installed ({error})")
    options += ("-ftz=true", f"-arch=sm_{architecture}", "--device-as-default-execution-space")
    log = io.StringIO()
    cubin, _ = program.compile(options, log_stream=log)
    # CuPy drops the last byte, a zero, which the disassembler needs.
    return cubin + b"\0", log.getvalue()


def describe_kernels(cubin):
    """Each kernel's resource usage and machine code, as one text."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "kernels.cubin"
        path.write_bytes(cubin)
        listing = "".join(
            subprocess.check_output([find_tool(tool), *options, path], text=True)
            for tool, *options in (("cuobjdump", "-res-usage"), ("nvdisasm", "-c", "-ndf"))
        )
    kernels = {}
    _, *parts = re.split(r"(?:Function |\.text\.)trgpu_(\w+):", listing)
    for name, text in zip(parts[::2], parts[1::2], strict=True):
        kernels[name] = kernels.get(name, "") + text
    return kernels


@functools.cache
def kernels_for(architecture, dtype):
    options = cuda_kernels.compiler_options(np.dtype(dtype))
    cubin, log = compile_to_cubin(cuda_kernels.kernel_source(), options, architecture)
    assert log.strip() == ""
    return describe_kernels(cubin)


def resource(text, name):
    return int(re.search(rf"\b{name}:(\d+)", text)[1])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_machine_code(architecture, dtype):
    kernels = kernels_for(architecture, dtype)
    assert kernels.keys() == set(cuda_kernels.KERNELS)

    packets = cuda_kernels.GROUP * np.dtype(dtype).itemsize // 16
    resident_threads = cuda_kernels.THREADS * cuda_kernels.BLOCKS_PER_MULTIPROCESSOR
    for name, text in kernels.items():
        assert resource(text, "STACK") == resource(text, "LOCAL") == 0, f"{name} spills"
        assert not re.search(r"\b(LDL|STL)\b", text), f"{name} spills"
        assert resource(text, "REG") * resident_threads <= 65536, f"{name} leaves blocks waiting"
        assert not re.search(r"\b(ATOM[GS]?|REDG?)\b", text), f"{name} uses atomics"
        if (signature := SIGNATURES.get(name)) is None:
            continue
        loads = len(re.findall(r"\bLDG\.\S*128", text))
        stores = len(re.findall(r"\bSTG\.\S*128", text))
        assert loads >= packets * (signature.updated + signature.inputs), name
        assert stores >= packets * signature.written, name
        assert not re.search(r"\bLDG\S*\.CONSTANT", text), f"{name} assumes distinct vectors"
        assert bool(re.search(r"\bSHFL\.DOWN", text)) == bool(signature.sums), name
        assert bool(re.search(r"\b[DF]FMA\b", text)) == (name in DIVIDING), name


def doubles_an_element(text, elements):
    """Double-precision instructions and conversions in the loop that loads whole packets."""
    loops = (
        text[text.index(f"{jump[1]}:") : jump.end()]
        for jump in re.finditer(r"BRA `\((\S+)\)", text)
    )
    loop = max((loop for loop in loops if re.search(r"LDG\.\S*128", loop)), key=len)
    return len(re.findall(r"\b(?:D(?:ADD|MUL|FMA|SETP|MNMX)\b|\w2\w\S*\.F64)", loop)) / elements


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_float32_passes_of_an_inner_iteration_hardly_use_double_precision(architecture):
    kernels = kernels_for(architecture, "float32")
    assert "kTermsInFloat = 8;" in cuda_kernels.kernel_source()
    counts = {
        name: doubles_an_element(
            kernels[name], 8 if s.sums and SUFFIX in name and s.vectors < 9 else 4
        )
        for name, s in SIGNATURES.items()
        if name.removesuffix(SUFFIX) in TWINS
    }
    # That one reads nine vectors, and has no registers to take two packets of each.
    assert {name for name in TWINS if counts[name + SUFFIX] > 3} == {"dot_narrow"}
    assert counts["dot_narrow" + SUFFIX] == 4
    assert counts["cg_sums"] > 10 and counts["cg_update"] > 10


def test_a_spill_would_be_seen():
    source = cuda_kernels.kernel_source().replace(
        "__launch_bounds__(kThreads, kBlocksPerMultiprocessor)", "__launch_bounds__(kThreads, 8)"
    )
    source = source.replace("\nTRGPU_OPERATIONS(TRGPU_KERNEL)", "\nTRGPU_KERNEL(k, CgSumsWeighted)")
    cubin, _ = compile_to_cubin(source, cuda_kernels.compiler_options(np.dtype(float)), 80)
    assert resource(describe_kernels(cubin)["k"], "STACK") > 0


def test_source_stands_alone_in_any_locale():
    source = cuda_kernels.kernel_source()
    assert source.isascii()
    assert "#include" not in source


@pytest.mark.parametrize(
    ("constant", "value"),
    [
        ("kThreads", cuda_kernels.THREADS),
        ("kBlocksPerMultiprocessor", cuda_kernels.BLOCKS_PER_MULTIPROCESSOR),
        ("kOneBlockThreads", cuda_kernels.ONE_BLOCK_THREADS),
        ("kGroup", cuda_kernels.GROUP),
        ("kVectorSlots", cuda_kernels.VECTOR_SLOTS),
        ("kNarrowSlots", cuda_kernels.NARROW_SLOTS),
        ("kArraySlots", cuda_kernels.ARRAY_SLOTS),
        ("kRowScalarSlots", cuda_kernels.ROW_SCALAR_SLOTS),
        ("kScalarSlots", cuda_kernels.SCALAR_SLOTS),
    ],
)
def test_launcher_and_driver_share_their_constants(constant, value):
    assert re.search(rf"\b{constant} = {value}\b", cuda_kernels.kernel_source())
