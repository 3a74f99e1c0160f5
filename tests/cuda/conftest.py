import pytest

from tests.cuda.emulated import emulated_machine
from trgpu._backends.devices import available_devices


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    """The name of a GPU: an emulated one, and then a real one where there is one."""
    if request.param == "emulated":
        with emulated_machine():
            yield "cuda:0"
        return
    devices, problem = available_devices()
    if problem:
        pytest.skip(problem)
    yield devices[1]


@pytest.fixture
def machine():
    """An emulated machine with two GPUs."""
    with emulated_machine(devices=2) as emulated:
        yield emulated


@pytest.fixture
def cupy(machine):
    """The stand-in."""
    import cupy

    return cupy
