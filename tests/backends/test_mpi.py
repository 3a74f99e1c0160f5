"""Judges what each rank reports of the cases in mpi_cases.py, which run in one job a size."""

import errno
import os
import pickle
import re
import shutil
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest

from tests.backends.mpi_solves import SOLVES, WHOLE
from tests.cases.rosenbrock_chain import assert_same_run
from tests.launching import output_of
from tests.support import require, system_error, unavailable
from trgpu import Status
from trgpu._backends.mpi import share_of_cores

# Only the jobs import it, since that starts MPI in the importing process.
if find_spec("mpi4py") is None:
    unavailable("mpi4py is not installed")


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """``job(ranks)`` gives each rank's outcomes by name."""

    @cache
    def run(ranks):
        directory = tmp_path_factory.mktemp("mpi")
        (directory / "checkpoints").mkdir()
        flags = ["--emulated-gpu"] if ranks == 2 and shutil.which("g++") else []
        try:
            output_of("-m", "tests.backends.mpi_cases", directory, *flags, ranks=ranks)
        except (AssertionError, pytest.fail.Exception) as failure:
            return failure
        return [pickle.loads((directory / f"{k}.pickle").read_bytes()) for k in range(ranks)]

    def reports(ranks):
        # A job that has failed or hung is not started again for every test.
        if isinstance(run(ranks), BaseException):
            pytest.fail(str(run(ranks)), pytrace=False)
        return run(ranks)

    return reports


@pytest.fixture(params=[2, 3])
def case(request, job):
    """``case(name)`` gives each rank's outcome."""
    return lambda name: [report[name] for report in job(request.param)]


def joined(results):
    """The whole x, after checking that the ranks agree on every scalar to the bit."""
    for result in results:
        assert isinstance(result, dict), result
        assert (result.status, result.message) == (results[0].status, results[0].message)
        assert result.history.tobytes() == results[0].history.tobytes()
    return np.concatenate([result.x for result in results])


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("name", SOLVES)
def test_ranks_agree_with_the_serial_solution(job, name, ranks):
    serial, results = SOLVES[name](WHOLE), [report[name] for report in job(ranks)]
    tolerance = 2e-3 if name == "float32" else 2e-6
    np.testing.assert_allclose(joined(results), serial.x, atol=tolerance)
    assert serial.success
    assert results[0].success
    # Alone, a small problem may get a dense method, which takes other steps.
    if name != "auto" and results[0].method == serial.method:
        np.testing.assert_allclose(results[0].history["fun"][:3], serial.history["fun"][:3], 1e-4)


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("method", ["steihaug", "gltr"])
def test_one_all_reduce_a_cg_iteration(job, method, ranks):
    for report in job(ranks):
        (few_products, few), (products, reductions) = report[f"reductions, {method}"]
        assert reductions - few == products - few_products == 6


def test_the_users_messages_are_left_alone(case):
    assert set(case("messages in flight")) == {(True, 1.0)}


def test_only_rank_0_shows_progress(case):
    require("tqdm")
    first, *others = case("progress")
    assert first
    assert not any(others)


def test_the_private_communicator_is_freed(case):
    assert all(is_open == [False, False] for is_open in case("left open"))


def test_one_rank_on_an_emulated_gpu_and_one_on_the_cpu(job):
    if "emulated GPU" not in job(2)[0]:
        unavailable("the CUDA emulator needs g++")
    results = [report["emulated GPU"] for report in job(2)]
    np.testing.assert_allclose(joined(results), SOLVES["steihaug"](WHOLE).x, atol=1e-6)
    assert [result.device for result in results] == ["cpu", "cuda:0"]


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("callback on one rank", Status.STOPPED),
        ("one fast clock", Status.MAX_TIME),
        ("f is NaN on one rank", Status.NON_FINITE),
    ],
)
def test_what_one_rank_sees_ends_the_run_on_all(case, name, status):
    joined(case(name))
    assert case(name)[0].status == status


@pytest.mark.parametrize("name", ["max_calls", "max_calls in a fit", "maxfun", "ftol"])
def test_ranks_reach_a_limit_or_a_tolerance_together(case, name):
    joined(case(name))
    result = case(name)[0]
    assert name.split()[0] in result.message and result.success == (name == "ftol")


@pytest.mark.parametrize("name", ["f differs by round-off", "one rank overwrites x"])
def test_one_ranks_habits_do_not_change_the_run(case, name):
    np.testing.assert_array_equal(joined(case(name)), joined(case("plain")))


def test_bounds_on_one_rank(case):
    results = case("bounds on one rank")
    upper = np.where(np.arange(WHOLE.size) < WHOLE.size - results[-1].x.size, np.inf, 0.5)
    np.testing.assert_allclose(joined(results), WHOLE.minimize(bounds=(None, upper)).x, atol=1e-6)


def test_a_saddle_is_left_along_a_direction_that_one_rank_holds(case):
    np.testing.assert_allclose(abs(joined(case("saddle"))), np.arange(WHOLE.size) == 7, atol=1e-6)


@pytest.mark.parametrize("name", ["f", "grad", "hvp", "callback", "residual", "jac"])
def test_a_callables_error_is_raised_on_every_rank(case, name):
    *others, last = case(f"failure: {name}")
    assert (last.type, last.text) == (ZeroDivisionError, "boom")
    for error in others:
        assert (error.type, error.nit) == (ZeroDivisionError, last.nit)
        assert error.text == f"boom\nRaised on rank {len(others)}."
    assert last.nit is not None


def test_an_error_that_cannot_be_pickled_is_described(case):
    error = case("failure: unpicklable")[0]
    assert error.type is RuntimeError
    assert re.fullmatch("rank . raised .*Unpicklable: boom", error.text)


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("Ctrl-C", KeyboardInterrupt, ""),
        ("Ctrl-C on all", KeyboardInterrupt, ""),
        ("grad's shape", ValueError, "grad must return an array of shape"),
        ("x0 is NaN", ValueError, "x0 must be finite"),
        ("x0 is text", TypeError, "x0 must hold numbers"),
        ("crossed bounds", ValueError, "lower <= upper"),
        ("bounds' shape", ValueError, "bounds must be a number or have"),
        ("dtype", ValueError, "dtype must be the same on every rank, but is float64 on rank 0"),
        ("gtol", ValueError, "gtol must be the same"),
        ("warm_start", ValueError, "warm_start must be the same"),
        ("constraints", ValueError, "refuse comm"),
        ("max_time", ValueError, "max_time must be the same"),
        ("max_calls", ValueError, "max_calls must be the same"),
        ("maxfun", ValueError, "maxfun must be the same"),
        ("ftol", ValueError, "ftol must be the same"),
        ("loss", ValueError, "loss and f_scale must be the same"),
        ("another model", RuntimeError, "out of step"),
        ("f is not reduced", ValueError, "f must return the global value"),
        ("no variables", ValueError, "x0 must hold at least one number"),
        ("null", ValueError, "COMM_NULL"),
        ("exact", ValueError, "refuses comm"),
        ("bfgs", ValueError, "refuses comm"),
        ("grad=None", ValueError, "refuses comm"),
        ("dense hess", ValueError, "with comm, hess must return an operator"),
        ("dense jac", ValueError, "with comm, jac must return an operator"),
    ],
)
def test_every_rank_raises(case, name, kind, words):
    for error in case(f"failure: {name}"):
        assert error.type is kind
        assert words in error.text


def test_an_error_on_one_rank_saves_the_run_on_all(case):
    ranks = case("after an error")
    for (error, saved_nit, resumed, files), unbroken in zip(ranks, case("unsaved"), strict=True):
        assert error.type is ZeroDivisionError
        assert 0 < saved_nit <= error.nit
        assert_same_run(resumed, unbroken)
        assert len(files) == len(ranks)


def test_a_full_disk_on_one_rank_keeps_the_whole_old_set(case):
    ranks = case("full disk")
    for (result, _, files_are_intact), unbroken in zip(ranks, case("unsaved"), strict=True):
        assert_same_run(result, unbroken)
        assert files_are_intact
    assert [len(warnings) for _, warnings, _ in ranks] == [1] + [0] * (len(ranks) - 1)
    assert f"{os.strerror(errno.ENOSPC)} on rank {len(ranks) - 1}" in ranks[0][1][0]


def test_one_ranks_clock_times_the_writes_of_all(case):
    names_seen = case("timed by one rank")
    assert min(names_seen) > 2 * len(names_seen)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("no resume", "already exists"),
        ("lost part", f"needs the part .*{system_error(errno.ENOENT)}"),
        ("no comm", r"written by . rank\(s\), and cannot be resumed by 1"),
        ("other slices", "its shape is"),
        ("other problem", "objective at its x"),
        ("unwritable", "cannot be written"),
    ],
)
def test_a_checkpoint_is_refused_on_every_rank(case, name, words):
    for error, files_are_intact in case(name):
        assert error.type is ValueError
        assert re.search(words, error.text)
        assert files_are_intact


def test_ranks_do_not_start_more_threads_than_there_are_cores(case):
    threads, cores = zip(*case("threads"), strict=True)
    assert sum(threads) <= max(len(frozenset().union(*cores)), len(threads))


def test_ranks_share_out_the_cores_of_their_machine():
    eight, low, high = frozenset(range(8)), frozenset(range(4)), frozenset(range(4, 8))
    places = [("a", eight)] * 4 + [("b", eight), ("c", low), ("c", high)] + [("d", low)] * 5
    shares = [share_of_cores(places, rank) for rank in range(len(places))]
    assert shares == [2] * 4 + [8, 4, 4] + [1] * 5
