import pytest


@pytest.fixture
def path(tmp_path):
    """Where a test's checkpoint goes, in a directory of its own."""
    return tmp_path / "run.npz"
