"""The stand-in is only a witness if it is as strict as CuPy, and counts truly."""

import numpy as np
import pytest

REFUSED = {
    "np.asarray": lambda x: np.asarray(x),
    "np.array of a list": lambda x: np.array([x, x]),
    "NumPy on the right": lambda x: x + np.ones(3),
    "NumPy on the left": lambda x: np.ones(3) * x,
    "NumPy matrix": lambda x: np.eye(3) @ x,
    "NumPy in a function": lambda x: np.dot(x, np.ones(3)),
    "NumPy in a method": lambda x: x.dot(np.ones(3)),
    "NumPy assigned": lambda x: x.__setitem__(slice(None), np.ones(3)),
    "assigned to NumPy": lambda x: np.ones(3).__setitem__(slice(None), x),
    "list operand": lambda x: x * [1, 2, 3],
    "function that CuPy lacks": lambda x: np.einsum_path("i,i", x, x),
}


@pytest.mark.parametrize("use", REFUSED.values(), ids=REFUSED)
def test_host_and_device_do_not_mix(cupy, use):
    with pytest.raises(TypeError):
        use(cupy.ones(3))


def test_an_array_is_not_numpys(cupy):
    x = cupy.ones(3)
    assert not isinstance(x, np.ndarray)
    assert not hasattr(x.flags, "aligned") and not hasattr(x.flags, "writeable")
    assert isinstance(np.sin(x), cupy.ndarray) and isinstance(np.float64(2) * x, cupy.ndarray)


def test_another_devices_array_is_refused(cupy):
    x = cupy.ones(3)
    with cupy.cuda.Device(1), pytest.raises(ValueError, match="different from the current device"):
        x + 1


def test_new_memory_is_dirty(cupy):
    assert np.isnan(cupy.empty((2, 3), dtype="float32").get()).all()


def test_counters(machine, cupy):
    counters = machine.counters
    x = cupy.asarray(np.ones(10))
    view = x[2:].reshape(2, 4).T
    assert (counters.bytes_to_device, counters.allocations, counters.array_operations) == (80, 1, 0)
    view *= 2
    total = x.sum()
    assert (counters.allocations, counters.array_operations, counters.synchronisations) == (2, 2, 0)
    assert float(total) == 18 and total > 0
    assert (counters.synchronisations, counters.bytes_to_host) == (2, 9)
    del x, total
    assert machine.bytes_in_use == 80
    del view
    assert machine.bytes_in_use == 0


def test_keywords_and_values_that_cupy_refuses_are_refused(cupy):
    x = cupy.ones(4)
    for refused in (lambda: cupy.fft.ifft(x, overwrite_x=True), lambda: x.take(x, mode="clip")):
        with pytest.raises(TypeError, match="keyword"):
            refused()
    with pytest.raises(ValueError, match="kind"):
        cupy.argsort(x, kind="mergesort")
    assert cupy.argsort(x, kind="stable").tolist() == [0, 1, 2, 3]
