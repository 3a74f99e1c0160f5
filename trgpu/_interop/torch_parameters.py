"""A module's parameters as the variables of a solve."""

import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from .arrays import tensor_from_array
from .expansion import Expander, Site
from .layout import Layout
from .torch_graphs import Findings, Graph, flat_tensor, leaf_tensors
from .trees import leaves_of
from .variables import Variables


class Parameters(Expander):
    """Those that are trainable, each once. Their storage stays, so all views of it do too."""

    def __init__(self, closure: Callable[..., Any], given: Any) -> None:
        if not callable(closure):
            raise TypeError(f"closure must be callable, not {type(closure).__name__}")
        super().__init__(closure, False, False)
        self._torch, self._findings = sys.modules["torch"], Findings()
        named = self._trainable(given)
        self.tensors = list(named.values())
        self._originals = [tensor.detach().clone() for tensor in self.tensors]
        # A wider x would promise digits that the narrowest parameter cannot hold.
        is_single = any(tensor.real.element_size() == 4 for tensor in self._originals)
        is_named = all(isinstance(name, str) for name in named)
        start = (
            dict(zip(named, self._originals, strict=True)) if is_named else iter(self._originals)
        )
        self.start = Variables("parameters", start, "float32" if is_single else "float64")
        # Which have ever had a gradient, and the x that they hold.
        self.used = [False] * len(self.tensors)
        self._held: Any = None

    def expand(self, site: Site, x: Any) -> Graph:
        return Graph(self, site, x, _AtPoint(self, site.layout, x), self._findings)

    def load(self, x: Any) -> None:
        """Through ``data``, so that the graph of an earlier point is good again once it is back."""
        if self._held is not x:
            self._held, flat = None, tensor_from_array(x, self.tensors[0].device)
            for tensor, value in zip(
                self.tensors, leaf_tensors(self.start.layout, flat), strict=True
            ):
                tensor.data.copy_(value)
            self._held = x

    def settle(self, point: Any) -> None:
        """Leave them at a result's x, or at the start for None. Unused ones are as they were."""
        self._held, values = None, self._originals if point is None else leaves_of(point)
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


class _AtPoint:
    def __init__(self, parameters: Parameters, layout: Layout, x: Any) -> None:
        self._parameters, self._layout, self._x = parameters, layout, x
        self.tensors, self.device = parameters.tensors, parameters.tensors[0].device

    def call(self, fn: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        self.enter()
        return fn(*args)

    def enter(self) -> None:
        self._parameters.load(self._x)

    def joined(self, gradients: tuple[Any, ...]) -> Any:
        torch, used, parts = sys.modules["torch"], self._parameters.used, []
        for k, (tensor, gradient) in enumerate(zip(self.tensors, gradients, strict=True)):
            used[k] |= gradient is not None
            part = torch.zeros_like(tensor) if gradient is None else gradient.to_dense()
            parts.append(part.to(self.device))
        return flat_tensor(self._layout, parts).to(getattr(torch, self._x.dtype.name))
