"""A program for mpiexec. Each rank runs every case, and pickles what came of each."""

import errno
import io
import os
import pickle
import sys
import time
import warnings
from contextlib import ExitStack, redirect_stderr, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from mpi4py import MPI

import trgpu
from tests.backends.mpi_solves import SIZES, SOLVES, WHOLE
from tests.cases.rosenbrock_chain import Chain, SlicedChain, failing
from trgpu._backends import cpu, mpi
from trgpu._backends.mpi_team import Team

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1
CHAIN = SlicedChain(WHOLE, WORLD, SIZES[WORLD.size])
solve = partial(CHAIN.minimize, method="steihaug")


def on_last(special, ordinary=None):
    return special if LAST else ordinary


def outcome(action):
    """What ``action`` returned or raised, in a form that pickles."""
    try:
        result = action()
    except BaseException as error:
        text = "\n".join([str(error), *getattr(error, "__notes__", [])])
        partial_result = getattr(error, "partial_result", None)
        return SimpleNamespace(
            type=type(error), text=text, nit=getattr(partial_result, "nit", None)
        )
    if isinstance(result, trgpu.Result):
        result.pop("jac")
    return result


# ---- Messages


class CountingComm(MPI.Intracomm):
    def __init__(self, comm):
        self.reductions = 0

    def Allreduce(self, *given):
        self.reductions += 1
        return super().Allreduce(*given)


def reductions(method, products):
    """The products and all-reduces of one step, held to so many inner iterations."""
    comm, weights = CountingComm(WORLD), np.logspace(0, 4, 200)[WORLD.rank :: WORLD.size]
    result = trgpu.minimize(
        lambda x: WORLD.allreduce(float(x @ (0.5 * weights * x - 1))),
        lambda x: weights * x - 1,
        lambda x, v: weights * v,
        np.zeros(weights.size),
        method=method,
        maxiter=1,
        gtol=0,
        trust_region=trgpu.TrustRegion(max_inner=products, initial_radius=100),
        comm=comm,
    )
    return result.nhev, comm.reductions


def with_the_users_messages_in_flight():
    inbox, one = np.zeros(1), np.ones(1)
    requests = [WORLD.Irecv(inbox, MPI.ANY_SOURCE, MPI.ANY_TAG)]
    result = solve()
    requests.append(WORLD.Isend(one, (WORLD.rank + 1) % WORLD.size))
    MPI.Request.Waitall(requests)
    return result.success, inbox[0]


def communicators_left_open():
    duplicates = []

    class Recording(MPI.Intracomm):
        def Dup(self):
            duplicates.append(super().Dup())
            return duplicates[-1]

    solve(comm=Recording(WORLD), maxiter=1)
    with suppress(ValueError):
        solve(comm=Recording(WORLD), gtol=-1)
    return [bool(duplicate) for duplicate in duplicates]


def progress_shown():
    with redirect_stderr(io.StringIO()) as shown:
        solve(progress=True, maxiter=2)
    return shown.getvalue()


def threads_and_cores():
    local = cpu.cpu_backend(1, "f8")
    with Team(WORLD) as team:
        mpi.MpiBackend(local, team)
    return getattr(local, "threads", 1), mpi._place()[1]


# ---- Decisions


def with_one_fast_clock(**options):
    ticks = iter(range(10**6))
    with mock.patch.object(time, "monotonic", lambda: on_last(next(ticks), 0)):
        return solve(**options)


def saddle():
    signs = np.where(np.arange(WHOLE.size) == 7, -1.0, 1.0)[CHAIN.own]
    return CHAIN.minimize(
        f=lambda x: WORLD.allreduce(float((0.5 * signs * x**2 + 0.25 * x**4).sum())),
        grad=lambda x: signs * x + x**3,
        hvp=lambda x, v: (signs + 3 * x**2) * v,
        x0=np.zeros(signs.size),
    )


def overwriting_grad(x):
    gradient = CHAIN.grad(x)
    if LAST:
        x[:] = 0
    return gradient


def on_emulated_gpu():
    from tests.cuda.emulated import emulated_gpu

    with ExitStack() as stack:
        if LAST:
            stack.enter_context(emulated_gpu())
        return solve(device=on_last("cuda:0", "cpu"))


def through_scipy(**options):
    given = {"jac": CHAIN.grad, "hessp": CHAIN.hvp, "method": "steihaug", "comm": WORLD}
    return trgpu.scipy_method(CHAIN.f, CHAIN.x0, **given, **options)


def with_a_warm_start():
    warm_start = trgpu.WarmStart()
    solve(method="auto", warm_start=warm_start)
    return solve(method="auto", warm_start=warm_start)


DECISIONS = {
    "warm start": with_a_warm_start,
    "plain": solve,
    "callback on one rank": partial(solve, callback=on_last(lambda state: state.nit == 3)),
    "one fast clock": partial(with_one_fast_clock, max_time=60),
    "max_calls": partial(solve, max_calls=15),
    "max_calls in a fit": partial(CHAIN.fit, max_calls=15),
    "maxfun": partial(through_scipy, maxfun=3),
    "ftol": partial(solve, ftol=0.1),
    "f differs by round-off": partial(solve, f=lambda x: CHAIN.f(x) * (1 + 1e-15 * WORLD.rank)),
    "f is NaN on one rank": partial(solve, f=lambda x: CHAIN.f(x) * on_last(np.nan, 1)),
    "bounds on one rank": partial(solve, bounds=on_last((None, 0.5))),
    "one rank overwrites x": partial(solve, grad=overwriting_grad),
    "saddle": saddle,
}


# ---- Failures


class Unpicklable(Exception):
    def __reduce__(self):
        raise TypeError("this holds a lock")


def broken(name, error=None, call=4):
    function = getattr(CHAIN, name, lambda *given: None)
    return on_last(failing(function, call, error or ZeroDivisionError("boom")), function)


def ctrl_c_as_a_failed_meeting_ends():
    """Signals are handled when MPI returns, so this is how Ctrl-C usually finds a waiting rank."""

    class Interrupted(MPI.Intracomm):
        pending = not LAST

        def Allreduce(self, sent, received):
            super().Allreduce(sent, received)
            if Interrupted.pending and received[0]:
                Interrupted.pending = False
                raise KeyboardInterrupt

    return solve(comm=Interrupted(WORLD), hvp=broken("hvp", KeyboardInterrupt()))


FAILURES = {
    **{name: lambda n=name: solve(**{n: broken(n)}) for name in ("f", "grad", "hvp", "callback")},
    "residual": lambda: CHAIN.fit(residual=broken("residual")),
    "jac": lambda: CHAIN.fit(jac=broken("operator")),
    "Ctrl-C": lambda: solve(hvp=broken("hvp", KeyboardInterrupt())),
    "Ctrl-C on all": ctrl_c_as_a_failed_meeting_ends,
    "unpicklable": lambda: solve(f=broken("f", Unpicklable("boom"))),
    "grad's shape": partial(solve, grad=lambda x: np.tile(CHAIN.grad(x), on_last(2, 1))),
    "x0 is NaN": partial(solve, x0=CHAIN.x0 * on_last(np.nan, 1)),
    "x0 is text": partial(solve, x0=on_last("text", CHAIN.x0)),
    "crossed bounds": partial(solve, bounds=on_last((1, 0), (0, 1))),
    "bounds' shape": partial(solve, bounds=on_last((np.zeros(99), 1), (0, 1))),
    "dtype": partial(solve, x0=CHAIN.x0.astype(on_last("f4", "f8"))),
    "warm_start": lambda: solve(warm_start=on_last(trgpu.WarmStart())),
    "constraints": partial(solve, constraints={"type": "eq", "fun": sum}),
    "gtol": partial(solve, gtol=on_last(1e-3, 1e-4)),
    "max_time": partial(solve, max_time=on_last(1e3)),
    "max_calls": partial(solve, max_calls=on_last(9)),
    "maxfun": partial(through_scipy, maxfun=on_last(9)),
    "ftol": partial(solve, ftol=on_last(1e-3)),
    "another model": partial(
        solve, hess=on_last("l-bfgs"), f=lambda x: 1.0, grad=np.cos, hvp=np.add
    ),
    "f is not reduced": partial(solve, f=lambda x: (x * x).sum()),
    "no variables": partial(solve, x0=[]),
    "null": partial(solve, comm=MPI.COMM_NULL),
    "exact": partial(solve, method="exact"),
    "bfgs": partial(solve, hess="bfgs"),
    "grad=None": partial(solve, grad=None),
    "dense hess": partial(solve, hess=lambda x: np.eye(x.size)),
    "loss": partial(CHAIN.fit, loss=on_last("huber", "linear")),
    "dense jac": partial(CHAIN.fit, jac=lambda x: np.eye(x.size)),
}


# ---- Checkpoints


def checkpoint_cases(directory):
    path = directory / "run.npz"
    unsaved = partial(solve, hess="l-bfgs", maxiter=8)
    saving = partial(unsaved, checkpoint=path, resume=True)

    def files():
        WORLD.Barrier()
        found = {entry.name: entry.read_bytes() for entry in directory.iterdir()}
        WORLD.Barrier()
        return found

    def start_with(maxiter):
        if WORLD.rank == 0:
            path.unlink(missing_ok=True)
        saving(maxiter=maxiter)
        return files()

    def after_an_error():
        start_with(0)
        error = outcome(lambda: saving(grad=broken("grad", call=7)))
        return error, saving(maxiter=0).nit, saving(), sorted(files())

    def full_disk():
        before = start_with(2)
        full = mock.patch.object(os, "fsync", side_effect=OSError(errno.ENOSPC, "full"))
        with on_last(full, ExitStack()), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = saving(checkpoint_every=0)
        return result, [str(warning.message) for warning in caught], files() == before

    def refusal(action, spoil=lambda: None):
        start_with(2)
        if LAST:
            spoil()
        before = files()
        return outcome(action), files() == before

    def timed_by_one_rank():
        start_with(0)
        stored = set()
        with_one_fast_clock(
            checkpoint=path,
            resume=True,
            checkpoint_every=10,
            callback=lambda state: stored.update(files()),
        )
        return len(stored)

    def lose_part():
        next(directory.glob(f"*.part{WORLD.rank}")).unlink()

    other_slices = SlicedChain(WHOLE, WORLD, SIZES[WORLD.size][::-1])
    other_problem = SlicedChain(Chain(WHOLE.size, 5.0), WORLD, SIZES[WORLD.size])
    again = {"checkpoint": path, "resume": True}
    return {
        "unsaved": unsaved,
        "after an error": after_an_error,
        "full disk": full_disk,
        "timed by one rank": timed_by_one_rank,
        "no resume": partial(refusal, partial(saving, resume=False)),
        "lost part": partial(refusal, saving, lose_part),
        "no comm": partial(refusal, partial(WHOLE.minimize, **again)),
        "other slices": partial(refusal, partial(other_slices.minimize, **again)),
        "other problem": partial(refusal, partial(other_problem.minimize, **again)),
        "unwritable": partial(refusal, partial(saving, checkpoint=on_last(path / "no", path))),
    }


def main(directory):
    cases = {name: partial(run, CHAIN) for name, run in SOLVES.items()}
    for method in ("steihaug", "gltr"):
        cases[f"reductions, {method}"] = lambda m=method: [reductions(m, k) for k in (3, 9)]
    if WORLD.size > 1:
        cases |= DECISIONS | {f"failure: {name}": run for name, run in FAILURES.items()}
        cases |= checkpoint_cases(directory / "checkpoints")
        cases["messages in flight"] = with_the_users_messages_in_flight
        cases |= {"progress": progress_shown, "threads": threads_and_cores}
        cases["left open"] = communicators_left_open
    if "--emulated-gpu" in sys.argv:
        cases["emulated GPU"] = on_emulated_gpu
    outcomes = {}
    for name, action in cases.items():
        # The last line shows where a job hung.
        print(f"rank {WORLD.rank}: {name}", flush=True)
        outcomes[name] = outcome(action)
        if getattr(outcomes[name], "type", None) is Unpicklable:
            outcomes[name].type = Exception
    (directory / f"{WORLD.rank}.pickle").write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
