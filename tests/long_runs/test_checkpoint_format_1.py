"""Files of format 1, from every front end, method and Hessian model, go on where they stopped."""

import shutil

import numpy as np
import pytest

from tests.long_runs.make_version_1 import FOLDER, NEXT_POINTS, SOLVES, stop_after


@pytest.fixture
def stored(name, path):
    shutil.copy(FOLDER / f"{name}.npz", path)
    with np.load(path) as file:
        assert file["trgpu_checkpoint"] == 1
        return dict(file)


@pytest.mark.parametrize("name", SOLVES)
def test_the_point_history_counts_and_radius_are_kept(name, path, stored):
    nit, radius = int(stored["state.nit"]), float(stored["state.radius"])
    same = SOLVES[name](checkpoint=path, resume=True, maxiter=nit)
    np.testing.assert_array_equal(same.x, stored["x"])
    for column in stored["history"].dtype.names:
        np.testing.assert_array_equal(same.history[column][1:], stored["history"][column][1:])
    assert same.history["radius"][0] == stored["state.first_radius"]
    assert same.nfev > stored["counts"][0] and same.nhev >= stored["counts"][2]

    result = SOLVES[name](checkpoint=path, resume=True)
    assert result.success, result
    np.testing.assert_allclose(result.x, 1, atol=1e-3 if name == "float32" else 1e-6)
    assert result.history["step_norm"][nit + 1] <= radius * (1 + 1e-6)


@pytest.mark.parametrize(
    "name",
    [name for name in SOLVES if "bfgs" in name or "sr1" in name]
    + ["hessian-every", "hook", "fit", "fit-sparse", "root"],
)
def test_the_next_step_is_the_one_that_the_writer_took(name, path, stored):
    """It depends on the radius and on all the memory: secant pairs, a held B, column norms."""
    result = SOLVES[name](checkpoint=path, resume=True, callback=stop_after(1))
    with np.load(NEXT_POINTS) as following:
        expected = following[name] - stored["x"]
    taken = result.x - stored["x"]
    # A step along which f proves straight is now carried further.
    multiple = max(taken @ expected / (expected @ expected), 1) if name == "l-bfgs-scale" else 1
    assert np.linalg.norm(taken - multiple * expected) < 1e-6 * np.linalg.norm(taken)
