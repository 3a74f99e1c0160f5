"""The ways a run can end, each with what happened and what to try."""

from typing import NamedTuple

from .._models.state import NumericalTrouble
from .result import Status


class Ending(NamedTuple):
    status: Status
    message: str


INTERRUPTED = Ending(Status.INTERRUPTED, "An exception ended the run at this accepted point.")
STOPPED = Ending(Status.STOPPED, "The callback asked to stop.")
AT_ROUND_OFF = Ending(Status.CONVERGED, "No step can improve x by more than round-off.")
NEWTON_STEP_NEGLIGIBLE = Ending(Status.CONVERGED, "The Newton step is negligible beside x.")
ROOT = Ending(Status.CONVERGED, "The residual is zero to tolerance.")
UNBOUNDED = Ending(
    Status.UNBOUNDED,
    "The objective seems to be unbounded below, or to keep falling as x runs off to infinity. "
    "Check its sign, or add bounds or a penalty.",
)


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
        f"Steps no longer lower the objective as the derivatives promise. {check} "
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


def trouble(cause: NumericalTrouble, where: str) -> Ending:
    status = Status.NON_FINITE if cause.is_non_finite else Status.STALLED
    advice = "Check it there, or keep x where it is defined with bounds or another x0"
    return Ending(status, f"{cause} {where}. {advice}.")
