import pytest

from tests.support import unavailable
from trgpu._backends import cpu, devices


@pytest.fixture(params=["fused", "array", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    """The ``device=`` argument under which a solve runs on each back end in turn."""
    if request.param == "cuda":
        found, reason = devices.available_devices()
        if len(found) == 1:
            pytest.skip(f"no GPU: {reason}")
        return "cuda"
    if request.param == "array":
        monkeypatch.setattr(cpu, "extension", None)
    elif cpu.extension is None:
        unavailable("the fused CPU kernels were not built")
    return "cpu"
