"""Large smooth optimisation by matrix-free trust regions, on NumPy or CuPy."""

from ._api.argmin import argmin
from ._api.least_squares import least_squares, root
from ._api.minimize import minimize
from ._api.parameters import minimize_parameters
from ._api.scipy_method import scipy_method
from ._api.subproblem import solve_subproblem
from ._api.warm_start import WarmStart
from ._backends.devices import DeviceFallbackWarning, namespace, to_device
from ._interop.jax_derivatives import from_jax
from ._interop.torch_derivatives import from_torch
from ._loop.options import TrustRegion
from ._loop.result import Result
from ._termination.endings import Status
from ._tools.check_derivatives import check_derivatives
from ._tools.plot_history import plot_history

__version__ = "0.3.0"

__all__ = [
    "DeviceFallbackWarning",
    "Result",
    "Status",
    "TrustRegion",
    "WarmStart",
    "argmin",
    "check_derivatives",
    "from_jax",
    "from_torch",
    "least_squares",
    "minimize",
    "minimize_parameters",
    "namespace",
    "plot_history",
    "root",
    "scipy_method",
    "solve_subproblem",
    "to_device",
]
