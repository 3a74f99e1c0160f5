"""Large smooth optimisation by matrix-free trust regions, on NumPy or CuPy."""

from ._api.least_squares import least_squares, root
from ._api.minimize import minimize
from ._api.subproblem import solve_subproblem
from ._backends.devices import DeviceFallbackWarning, namespace, to_device
from ._loop.options import TrustRegion
from ._loop.result import Result, Status

__version__ = "0.1.0"

__all__ = [
    "DeviceFallbackWarning",
    "Result",
    "Status",
    "TrustRegion",
    "least_squares",
    "minimize",
    "namespace",
    "root",
    "solve_subproblem",
    "to_device",
]
