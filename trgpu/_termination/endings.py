"""The ways a run can end, each with what happened and what to try."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._backends.base import Backend, Vector
from .._problems.trouble import NumericalTrouble

_MOST_NAMED = 4


class Status(IntEnum):
    """Why a solve ended. Only ``CONVERGED`` is a success.

    Attributes
    ----------
    CONVERGED
        The stopping test holds at ``x``.
    MAX_ITERATIONS, MAX_TIME, MAX_CALLS
        ``maxiter``, ``max_time`` or ``max_calls`` ran out.
    STALLED
        Steps do not lower f as the derivatives predict.
    PRECISION_LIMIT
        ``x`` is as good as round-off allows, but the tolerance asks for more.
    NON_FINITE
        A callable returned NaN or infinity, and no way round it was found.
    UNBOUNDED
        f seems to fall without limit, or to have no minimiser as x runs off.
    STOPPED
        The callback asked to stop.
    NOT_A_ROOT
        `root` reached a local minimum of ‖r‖ where r is not zero.
    INFEASIBLE
        The constraints cannot be met, at least near ``x``, which violates them least.
    INTERRUPTED
        The status of an exception's ``partial_result``.

    Examples
    --------
    >>> import trgpu
    >>> trgpu.minimize(lambda x: x, lambda x: 1.0, lambda x, v: 0 * v, 0.0).status
    <Status.UNBOUNDED: 6>
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    MAX_TIME = 2
    STALLED = 3
    PRECISION_LIMIT = 4
    NON_FINITE = 5
    UNBOUNDED = 6
    STOPPED = 7
    NOT_A_ROOT = 8
    INTERRUPTED = 9
    MAX_CALLS = 10
    INFEASIBLE = 11


Status.__module__ = "trgpu"


class Ending(NamedTuple):
    status: Status
    message: str

    @property
    def is_breakdown(self) -> bool:
        return self.status in (Status.STALLED, Status.NON_FINITE)


INTERRUPTED = Ending(Status.INTERRUPTED, "An exception ended the run at this accepted point.")
STOPPED = Ending(Status.STOPPED, "The callback asked to stop.")
MAX_CALLS = Ending(
    Status.MAX_CALLS,
    "Reached max_calls, the limit on calls of all functions together. Raise it, or go on from "
    "result.x.",
)
RUNNING_OFF = Ending(
    Status.STALLED,
    "Round-off hides whether steps still lower the objective, and x has grown: some variables may "
    "be running off to infinity. Check that there is a minimiser, and bound or centre them.",
)
FTOL_MET = Ending(Status.CONVERGED, "Steps no longer lower f by more than ftol times its size.")
ROOT = Ending(Status.CONVERGED, "The residual is zero to tolerance.")


def minimiser(noise: float) -> Ending:
    """``noise`` is that measured in f, if it is more than round-off."""
    if not noise:
        return Ending(Status.CONVERGED, "x is a minimiser to the precision of the arithmetic.")
    return Ending(
        Status.CONVERGED,
        f"x is a minimiser as nearly as noise allows: f has noise of about {noise:.1e}.",
    )


def unbounded(backend: Backend, shape: tuple[int, ...], direction: Vector | None = None) -> Ending:
    which = "" if direction is None else f" ({', '.join(_limits(backend, shape, direction))})"
    return Ending(
        Status.UNBOUNDED,
        f"There seems to be no minimiser: the objective keeps falling as variables are running off"
        f"{which}. Check its sign, add bounds or a penalty, or try another x0.",
    )


def _limits(backend: Backend, shape: tuple[int, ...], direction: Vector) -> list[str]:
    """The variables that move most, each with its limit. Under MPI, by their global index."""
    moves = backend.to_host(direction)
    chosen = np.flatnonzero((abs(moves) >= 0.1 * backend.largest(direction)) & (moves != 0))
    signed = ((chosen + backend.offset + 1) * np.sign(moves[chosen])).tolist()
    padded = [*signed, *[0.0] * _MOST_NAMED][:_MOST_NAMED]
    shared = sorted((code for mine in padded for code in backend.gather(mine) if code), key=abs)
    shape = (backend.global_size,) if backend.distributed else shape or (1,)
    names = []
    for code in shared[:_MOST_NAMED]:
        index = ", ".join(map(str, np.unravel_index(int(abs(code)) - 1, shape)))
        names.append(f"x[{index}] to {'+' if code > 0 else '-'}inf")
    others = int(sum(backend.gather(float(chosen.size)))) - len(names)
    return [*names, f"{others} more"] if others else names


def tolerance_met(grad_norm: float) -> Ending:
    return Ending(Status.CONVERGED, f"The gradient norm, {grad_norm:.3g}, meets the tolerance.")


def max_iterations(maxiter: int) -> Ending:
    return Ending(
        Status.MAX_ITERATIONS,
        f"Reached maxiter={maxiter}. Raise it, or go on from result.x. If progress is slow, "
        "try scale or precond, and check the derivatives with trgpu.check_derivatives.",
    )


def max_time(seconds: float) -> Ending:
    return Ending(
        Status.MAX_TIME, f"Reached max_time={seconds:g} s. Raise it, or go on from result.x."
    )


def stalled(value_source: str, *derivative_sources: str) -> Ending:
    derivatives = [name for name in dict.fromkeys(derivative_sources) if name != value_source]
    check = (
        f"Check {' and '.join(derivatives)} (see trgpu.check_derivatives), and"
        if derivatives
        else "Check"
    )
    return Ending(
        Status.STALLED,
        f"Steps no longer lower the objective as the derivatives predict. {check} "
        f"that {value_source} is smooth and free of noise near x.",
    )


def precision_limit(error: float, dtype: str) -> Ending:
    advice = ", or use float64" if dtype == "float32" else ""
    return Ending(
        Status.PRECISION_LIMIT,
        f"The tolerance is beyond the precision of {dtype}: round-off stopped progress at a norm "
        f"of {error:.3g}. Loosen gtol or rtol, or leave both out{advice}.",
    )


def not_a_root(norm: float) -> Ending:
    return Ending(
        Status.NOT_A_ROOT,
        f"x is a local minimum of the residual's norm, {norm:.3g}, but not a root. "
        "Try another x0, check that a solution exists, and give the equations similar sizes.",
    )


def no_way_on(norm: float) -> Ending:
    return Ending(
        Status.STALLED,
        f"Jacobian-free steps no longer lower the residual's norm, {norm:.3g}. Try another x0, or "
        "give jac_sparsity or a jac with its transpose, which can get past a singular Jacobian.",
    )


def trouble(cause: NumericalTrouble, where: str) -> Ending:
    status = Status.NON_FINITE if cause.is_non_finite else Status.STALLED
    advice = "Check it there, or keep x where it is defined with bounds or another x0"
    return Ending(status, f"{cause} {where}. {advice}.")
