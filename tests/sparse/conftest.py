import pytest

from tests.cuda.conftest import gpu  # noqa: F401
from tests.support import require
from trgpu._sparse import libraries


@pytest.fixture(params=["superlu", "cholmod"])
def library(request, monkeypatch):
    if request.param == "cholmod":
        require("cvxopt")
    else:
        monkeypatch.setattr(libraries, "cvxopt", lambda: None)
