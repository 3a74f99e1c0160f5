"""Makes a minimiser differentiable in PyTorch, by the implicit function theorem.

At a minimiser, dx = −B⁻¹ dg for the change dg that fn's data make in its gradient. So x is given g
as its one input, and autograd follows g back to ``args`` and to whatever else fn has read.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from .arrays import array_from_tensor, tensor_from_array
from .implicit import FIXED_BOUNDS, NO_SECOND_DERIVATIVES, Solution
from .torch_derivatives import TorchFunction
from .torch_graphs import Graph, leaf_tensors
from .trees import leaves_of


def torch_argmin(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    bounds: Any,
    solve: Callable[..., Solution],
) -> Any:
    torch = sys.modules["torch"]
    _refuse_transforms(torch, (x0, args))
    is_recorded = torch.is_grad_enabled()
    if is_recorded and any(torch.is_tensor(b) and b.requires_grad for b in leaves_of(bounds)):
        raise ValueError(FIXED_BOUNDS)
    solution = solve(TorchFunction(fn, False, False), x0, args)
    graph, layout = solution.expansion, solution.expansion.site.layout
    assert isinstance(graph, Graph)
    x = tensor_from_array(graph.x.copy(), graph.device)
    if is_recorded and graph.depends_on_more_than_x():
        x = _minimiser_function().apply(graph.recorded_gradient(), x, solution)
    return x if layout.is_plain else layout.built(leaf_tensors(layout, x))


def _refuse_transforms(torch: Any, given: Any) -> None:
    for tensor in filter(torch.is_tensor, leaves_of(given)):
        is_wrapped = torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        if is_wrapped or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None:
            raise TypeError(
                "trgpu.argmin cannot run under torch.func's transforms or in forward mode, since "
                "its loop needs actual values. Use backward() or torch.autograd.grad."
            )


@cache
def _minimiser_function() -> Any:
    torch = sys.modules["torch"]

    class Minimiser(torch.autograd.Function):  # type: ignore[name-defined]
        @staticmethod
        def forward(context: Any, gradient: Any, x: Any, solution: Solution) -> Any:
            context.solution = solution
            return x.clone()

        @staticmethod
        def backward(context: Any, incoming: Any) -> Any:
            if torch.is_grad_enabled():
                raise RuntimeError(f"{NO_SECOND_DERIVATIVES}, so it refuses create_graph=True")
            graph, solve = context.solution
            u = array_from_tensor(incoming.contiguous(), graph.site.device)
            return -tensor_from_array(solve(u), graph.device), None, None

    return Minimiser
