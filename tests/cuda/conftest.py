import pytest

from tests.cuda.emulated import emulated_machine


@pytest.fixture(params=["emulated", pytest.param("cuda", marks=pytest.mark.gpu)])
def gpu(request):
    """The name of a GPU: an emulated one, and then `first_gpu`."""
    if request.param == "emulated":
        with emulated_machine():
            yield "cuda:0"
        return
    yield request.getfixturevalue("first_gpu")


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
