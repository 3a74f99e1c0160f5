"""Device names, moving data, and every cause of a fallback to the CPU."""

import re
import sys
import warnings
from collections import namedtuple

import numpy as np
import pytest
import scipy.sparse

from tests.cuda.emulated import cupy_replaced_by, emulated_machine
from trgpu._backends.devices import (
    DeviceFallbackWarning,
    available_devices,
    device_of,
    is_sparse,
    move,
    namespace,
    resolve_device,
    to_device,
    to_host,
)

# ---- Names


@pytest.mark.parametrize("device", ["gpu", "CUDA", "cuda:", "cuda:-1", "cuda:x", "cpu:0", ""])
def test_an_unknown_name_lists_the_choices(device):
    with pytest.raises(ValueError, match=f'device must be "cpu", "cuda".* not {device!r}'):
        resolve_device(device)


def test_a_device_is_a_string():
    with pytest.raises(TypeError, match=r"device must be .* not int 0"):
        resolve_device(0)


def test_cuda_means_the_gpu_of_the_data_or_else_the_current_one(cupy):
    with cupy.cuda.Device(1):
        x = cupy.ones(1)
        assert resolve_device("cuda", np.ones(1)) == resolve_device("auto") == "cuda:1"
    assert resolve_device("cuda") == resolve_device("cuda:0", x) == "cuda:0"
    assert resolve_device("cuda", x) == resolve_device(None, x) == "cuda:1"
    assert resolve_device("cpu", x) == resolve_device(None, [1.0]) == "cpu"
    assert available_devices() == (["cpu", "cuda:0", "cuda:1"], None)


def test_a_gpu_that_does_not_exist_is_an_error(machine):
    with pytest.raises(ValueError, match=r'"cuda:3" does not exist: the GPUs are cuda:0, cuda:1'):
        resolve_device("cuda:3")


def test_choosing_one_gpu_gives_no_work_to_another(machine):
    resolve_device("cuda:1")
    assert {device for device, _ in machine.queues} == {1}


def test_a_gpu_that_cannot_compute_is_passed_over(cupy, monkeypatch):
    def arange_except_on_the_first(stop, arange=cupy.arange):
        if cupy.cuda.runtime.getDevice() == 0:
            raise RuntimeError("busy")
        return arange(stop)

    monkeypatch.setattr(cupy, "arange", arange_except_on_the_first)
    assert resolve_device("cuda") == "cuda:1"
    assert available_devices() == (["cpu", "cuda:1"], None)
    with pytest.raises(ValueError, match=r'"cuda:0" is not usable, unlike cuda:1.*busy'):
        resolve_device("cuda:0")


# ---- The fallback


def assert_falls_back(cause):
    x = np.ones(2)
    for device in ("cuda", "cuda:1"):
        with pytest.warns(DeviceFallbackWarning, match=cause) as caught:
            assert to_device(x, device) is x
        assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert resolve_device("auto") == "cpu"
    devices, reason = available_devices()
    assert devices == ["cpu"] and re.search(cause, reason)


def failing_with(error):
    def fail(*args):
        raise error

    return fail


def test_no_cupy():
    with cupy_replaced_by({"cupy": None}):
        assert_falls_back(r'CuPy is not installed \(pip install "cupy-cuda13x\[ctk\]"')


def test_cupy_that_does_not_import(tmp_path, monkeypatch):
    (tmp_path / "cupy.py").write_text("raise OSError('a library is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    with cupy_replaced_by({}):
        assert_falls_back("could not be imported.*a library is missing.*reinstall")


def test_no_gpu():
    with emulated_machine(devices=0):
        assert_falls_back("shows no GPU.*CUDA_VISIBLE_DEVICES")


@pytest.mark.parametrize(
    ("status", "driver", "cause"),
    [
        (35, 0, "no NVIDIA driver was found"),
        (34, 0, "no NVIDIA driver was found"),
        (35, 12040, r"supports CUDA 12\.4, which is too old.*cupy-cuda12x"),
        (35, 11080, r"supports CUDA 11\.8, which is too old.*\(update the driver\)"),
        (3, 13000, 'forked.*"spawn"'),
        (999, 13000, "could not start.*999"),
    ],
)
def test_driver_trouble(cupy, monkeypatch, status, driver, cause):
    runtime = cupy.cuda.runtime
    monkeypatch.setattr(runtime, "getDeviceCount", failing_with(runtime.CUDARuntimeError(status)))
    monkeypatch.setattr(runtime, "driverGetVersion", lambda: driver)
    assert_falls_back(cause)


def test_a_gpu_without_the_cuda_libraries(cupy, monkeypatch):
    monkeypatch.setattr(cupy, "arange", failing_with(RuntimeError("libnvrtc.so was not found")))
    assert_falls_back("cannot run a kernel on cuda:.*libnvrtc.so was not found.*pip install")
    monkeypatch.undo()
    assert resolve_device("cuda") == "cuda:0"


def test_host_data_needs_no_cupy():
    with cupy_replaced_by({}):
        x, matrix = np.ones(2), scipy.sparse.identity(2)
        assert resolve_device(None, x) == resolve_device("cpu") == device_of(matrix) == "cpu"
        assert namespace(x) is np and to_host(x) is x and move(matrix, "cpu") is matrix
        assert is_sparse(matrix) and not is_sparse(x)
        assert "cupy" not in sys.modules


# ---- Moving data


def test_containers_are_moved_and_keep_their_types(gpu):
    Pair = namedtuple("Pair", "first second")
    x = np.arange(6, dtype="float32").reshape(2, 3)
    there = to_device({"a": [x, 1.5], "b": (Pair(x, "name"),)}, gpu)
    assert device_of(there["a"][0]) == device_of(there["b"][0].first) == gpu
    assert namespace(there["a"][0]) is sys.modules["cupy"]
    assert to_device(there, gpu) is there and to_device(there, None) is there
    back = to_device(there, "cpu")
    assert (type(back["a"]), type(back["b"]), back["a"][1]) == (list, tuple, 1.5)
    np.testing.assert_array_equal(back["b"][0].first, x, strict=True)


@pytest.mark.parametrize(
    "data",
    [
        None,
        np.float64(1),
        [1.0, (2, "three")],
        np.array(["text"]),
        np.array([None]),
        np.zeros(1, "datetime64[s]"),
        np.ma.masked_array([1.0], mask=[True]),
    ],
    ids=repr,
)
def test_what_a_gpu_cannot_hold_is_passed_on(gpu, data):
    assert to_device(data, gpu) is data


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "lil", "bsr"])
def test_sparse_matrices_multiply_on_the_gpu_and_come_back(gpu, layout, kind):
    dense = np.array([[1, 0, 2], [0, 3, 0]])
    matrix, x = to_device((getattr(scipy.sparse, f"{layout}_{kind}")(dense), np.ones(3)), gpu)
    assert is_sparse(matrix) and device_of(matrix) == gpu and matrix.dtype == np.float64
    assert to_host(matrix @ x).tolist() == [3, 3]
    np.testing.assert_array_equal(to_device(matrix, "cpu").toarray(), dense)


@pytest.mark.parametrize("kind", ["csr_array", "csc_matrix"])
def test_sparse_data_keeps_its_kind_and_so_the_meaning_of_its_operators(machine, kind):
    matrix = getattr(scipy.sparse, kind)(np.eye(2, dtype="float32"))
    there = to_device(to_device(matrix, "cuda:1"), "cuda:0")
    assert (type(there).__name__, there.dtype, device_of(there)) == (kind, np.float32, "cuda:0")


def test_to_host_takes_arrays_from_any_gpu_and_inside_lists(cupy):
    with cupy.cuda.Device(1):
        x = cupy.arange(2.0)
    assert to_host(x).tolist() == [0, 1]
    assert to_host([x, (2, x[1])]).tolist() == [[0, 1], [2, 1]]
