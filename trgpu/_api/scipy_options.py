"""Translates the ``options`` of SciPy's methods into the keywords of `minimize`."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._loop.options import TrustRegion, check_count, check_number
from . import arguments
from .minimize import minimize

_OWN = {
    name
    for name, parameter in inspect.signature(minimize).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
} - {"args", "hess", "bounds", "callback", "constraints"}
_TRANSLATED = {
    "tol",
    "maxfun",
    "initial_trust_radius",
    "max_trust_radius",
    "initial_tr_radius",
    "verbose",
    "eta",
    "inexact",
    "disp",
    "iprint",
    "return_all",
    "eps",
    "finite_diff_rel_step",
}
_IGNORED = {
    # A short step is no sign of a solution where a trust region may have cut it short.
    "xtol",
    "xrtol",
    # These tune parts that only SciPy's own methods have.
    "maxls",
    "c1",
    "c2",
    "maxcor",
    "hess_inv0",
    "subproblem_maxiter",
    "workers",
    "barrier_tol",
    "initial_barrier_parameter",
    "initial_barrier_tolerance",
    "initial_constr_penalty",
    "factorization_method",
    "sparse_jacobian",
}
# The most variables for which inexact=False is worth a factorisation at every point.
_EXACT_ON_REQUEST = 1000


def refuse_unknown(options: dict[str, Any]) -> None:
    known = _OWN | _TRANSLATED | _IGNORED
    if unknown := sorted(options.keys() - known):
        raise TypeError(
            f"options has {', '.join(map(repr, unknown))}, which trgpu.scipy_method does not know. "
            f"It takes {', '.join(sorted(known))}."
        )


def keywords_from(options: dict[str, Any], size: int) -> dict[str, Any]:
    keywords = {name: value for name, value in options.items() if name in _OWN}
    if keywords.get("gtol") is None and options.get("tol") is not None:
        keywords["gtol"] = _tolerance("tol", options["tol"])
    # Zero is how SciPy's users turn the test off.
    if options.get("ftol") is not None and _tolerance("ftol", options["ftol"]) == 0:
        del keywords["ftol"]
    if "norm" in options and options.get("comm") is None:
        _replace_norm(keywords, size)
    if options.get("subproblem_maxiter") is not None:
        check_count("subproblem_maxiter", options["subproblem_maxiter"], 0)
    could_factorise = not callable(keywords.get("precond")) and keywords.get("comm") is None
    if not options.get("inexact", True) and size <= _EXACT_ON_REQUEST and could_factorise:
        keywords.setdefault("method", "exact")
    keywords["trust_region"] = _region_from(options)
    return keywords


def print_interval(options: dict[str, Any]) -> int:
    """L-BFGS-B's ``iprint``: iterations between lines, 0 for only a summary, or −1 for nothing."""
    if (given := options.get("iprint")) is None:
        # trust-constr's ``verbose`` is 1 for a summary, and more for each iteration.
        return min(check_count("verbose", int(options.get("verbose") or 0), 0), 2) - 1
    given = int(given) if isinstance(given, bool) else given
    level = int(check_number("iprint", given, float.is_integer, "a whole number"))
    if level < 0 or not (options.get("disp") is None or options["disp"]):
        return -1
    return level if level < 99 else 1


def _tolerance(name: str, given: Any) -> float:
    return check_number(name, given, lambda v: v >= 0, "at least 0")


def _replace_norm(keywords: dict[str, Any], size: int) -> None:
    """BFGS takes a norm of any order p. Test the 2-norm, as strictly as it takes to imply that."""
    order = check_number("norm", keywords["norm"], lambda v: abs(v) > 0, "a non-zero number")
    if order == math.inf:
        return
    keywords["norm"] = 2
    if 0 < order < 2 and keywords.get("gtol") is not None:
        # By Hölder's inequality, ‖g‖ₚ ≤ n^(1/p − 1/2) ‖g‖₂.
        keywords["gtol"] = _tolerance("gtol", keywords["gtol"]) * max(size, 1) ** (0.5 - 1 / order)


def _region_from(options: dict[str, Any]) -> TrustRegion:
    region = arguments.region_from(options.get("trust_region"))

    def option(name: str, default: Any, holds: Callable[[float], bool], expected: str) -> Any:
        given = options.get(name)
        return default if given is None else check_number(name, given, holds, expected)

    largest = option("max_trust_radius", region.max_radius, lambda v: v > 0, "a positive number")
    first = option(
        "initial_tr_radius" if "initial_tr_radius" in options else "initial_trust_radius",
        region.initial_radius,
        lambda v: 0 < v <= largest and v < math.inf,
        f"positive, finite and at most max_trust_radius ({largest})",
    )
    limit = region.shrink_below
    eta = option("eta", region.accept_above, lambda v: 0 <= v < limit, f"in [0, {limit})")
    return replace(region, initial_radius=first, max_radius=largest, accept_above=eta)
