"""A module's parameters as the variables of a solve."""

import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from .._problems.callables import check_callable
from .arrays import tensor_from_array
from .expansion import Site
from .layout import taken_apart
from .torch_graphs import Graph, TorchExpander, flat_tensor, leaf_tensors
from .variables import Variables


class Parameters(TorchExpander):
    """The distinct trainable parameters. They are updated in place, so views stay valid."""

    def __init__(self, closure: Callable[..., Any], given: Any) -> None:
        check_callable("closure", closure)
        super().__init__(closure, False, False)
        self._torch = sys.modules["torch"]
        named = self._trainable(given)
        self.tensors = list(named.values())
        self._originals = [tensor.detach().clone() for tensor in self.tensors]
        # x takes the lowest precision of any parameter, since that limits the accuracy.
        is_single = any(tensor.real.element_size() == 4 for tensor in self._originals)
        is_named = all(isinstance(name, str) for name in named)
        start = (
            dict(zip(named, self._originals, strict=True)) if is_named else iter(self._originals)
        )
        self.start = Variables("parameters", start, "float32" if is_single else "float64")
        # Which parameters have ever had a gradient, and the x that they now hold.
        self.used = [False] * len(self.tensors)
        self._loaded: Any = None

    def expand(self, site: Site, x: Any) -> Graph:
        return _ParameterGraph(self, site, x, self.tensors, self.tensors[0].device)

    def load(self, x: Any) -> None:
        """Set the parameters to x, through ``data`` so that earlier graphs stay usable."""
        if self._loaded is not x:
            self._loaded, flat = None, tensor_from_array(x, self.tensors[0].device)
            for tensor, value in zip(
                self.tensors, leaf_tensors(self.start.layout, flat), strict=True
            ):
                tensor.data.copy_(value)
            self._loaded = x

    def settle(self, point: Any) -> None:
        """Set the parameters to a result's x, or the start for None. Unused ones are restored."""
        self._loaded = None
        values = self._originals if point is None else taken_apart(point)[1].values()
        is_fresh = not any(self.used)
        with self._torch.no_grad():
            for tensor, value, original, used in zip(
                self.tensors, values, self._originals, self.used, strict=True
            ):
                tensor.data.copy_(value if used or is_fresh else original)

    def _trainable(self, given: Any) -> dict[Any, Any]:
        torch = self._torch
        if isinstance(given, torch.nn.Module):
            given = given.named_parameters()
        elif isinstance(given, Mapping):
            given = given.items()
        elif torch.is_tensor(given) or not isinstance(given, Iterable):
            given = [given]
        pairs = [item if isinstance(item, tuple) else (k, item) for k, item in enumerate(given)]
        found: dict[int, tuple[Any, Any]] = {}
        for name, tensor in pairs:
            label = f"parameters[{name!r}]"
            if not torch.is_tensor(tensor):
                raise TypeError(f"{label} must be a tensor, not {type(tensor).__name__}")
            if not tensor.requires_grad:
                continue
            if not tensor.is_leaf:
                raise ValueError(f"{label} must be a leaf, and not computed from other tensors")
            if tensor.detach().real.element_size() < 4:
                raise TypeError(f"{label} must have at least 32 bits, not be {tensor.dtype}")
            found.setdefault(id(tensor), (name, tensor))
        if not found:
            raise ValueError(
                "parameters must include a tensor that requires grad. They may all be frozen, or "
                "be an iterator that has already been used."
            )
        return dict(found.values())


class _ParameterGraph(Graph):
    """The graph with respect to the parameters, which are set to x before each pass."""

    expander: Parameters

    def _call(self) -> Any:
        self.expander.load(self.x)
        return self.expander.fn(*self.site.args)

    def _grad(self, output: Any, seed: Any, create_graph: bool) -> Any:
        torch, parts = self._torch, []
        self.expander.load(self.x)
        gradients = torch.autograd.grad(
            output, self._tensors, seed, True, create_graph, allow_unused=True
        )
        if all(gradient is None for gradient in gradients):
            return None
        for k, (tensor, gradient) in enumerate(zip(self._tensors, gradients, strict=True)):
            self.expander.used[k] |= gradient is not None
            part = torch.zeros_like(tensor) if gradient is None else gradient.to_dense()
            parts.append(part.to(self.device))
        return flat_tensor(self.site.layout, parts).to(getattr(torch, self.x.dtype.name))
