"""A PyTorch function's derivatives at one point, by backward passes through its graph."""

import math
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from .._backends.devices import namespace
from .._problems.trouble import MissingDerivative
from .arrays import array_from_tensor, tensor_from_array
from .expansion import (
    Expander,
    Expansion,
    Site,
    check_number,
    check_precision,
    not_a_number,
    residual_layout,
)
from .layout import Layout
from .torch_settings import FULL_PRECISION, WITHOUT_CUDNN
from .trees import mapped

_NO_DERIVATIVE = re.compile(r"not implemented|double backward|differentiate twice", re.IGNORECASE)
_OPERATION = re.compile(r"derivative for '?([\w:]+)")


class TorchExpander(Expander):
    """A PyTorch function, with what has been learned about its second derivatives."""

    # Why there are no second derivatives, if there are none.
    missing = ""
    # Whether its custom autograd functions have been tested.
    is_checked = False
    # Only the plain form of attention has a second derivative.
    has_plain_attention = False
    # cuDNN's recurrent layers have no second derivative, and outside training mode no first.
    is_searched = avoids_cudnn = False


class Graph(Expansion):
    """The autograd graph of fn with respect to ``tensors``, which here is x as a single tensor."""

    expander: TorchExpander

    def __init__(
        self, expander: TorchExpander, site: Site, x: Any, tensors: list[Any], device: Any
    ) -> None:
        super().__init__(expander, site, x)
        self._torch, self._tensors, self.device = sys.modules["torch"], tensors, device
        self._evaluate()

    def _call(self) -> Any:
        layout, (x,) = self.site.layout, self._tensors
        argument = x if layout.is_plain else layout.built(leaf_tensors(layout, x))
        return self.expander.fn(argument, *self.site.args)

    def _grad(self, output: Any, seed: Any, create_graph: bool) -> Any:
        """One backward pass. The result is a tensor in x's shape, or None if x is not reached."""
        (gradient,) = self._torch.autograd.grad(
            output, self._tensors, seed, True, create_graph, allow_unused=True
        )
        return None if gradient is None else gradient.to_dense()

    def _evaluate(self) -> None:
        torch = self._torch
        # The gradient; or for a residual Jᵀu, as a function of u.
        self._adjoint = self._u = None
        with self._recording():
            output, aux = self.expander.split(self._call())
            self._output = self._flat_residual(output) if self.expander.is_residual else output
        if self._is_first_with_cudnn_rnn():
            self.expander.avoids_cudnn = True
            return self._evaluate()
        self.aux = mapped(
            lambda leaf: leaf.detach().clone() if torch.is_tensor(leaf) else leaf, aux
        )
        if self.expander.is_residual:
            self.value = array_from_tensor(self._output, self.site.device)
        elif isinstance(output, float) and not math.isfinite(output):
            self.value = output  # A way to say that x is outside the domain.
            return
        elif torch.is_tensor(output) and output.is_floating_point():
            check_number(tuple(output.shape))
            self.value = float(output.detach())
        else:
            found = output.dtype if torch.is_tensor(output) else type(output).__name__
            raise not_a_number(found, output, "Autograd cannot follow .item(), float() or NumPy.")
        if self._output.requires_grad:
            check_precision(self._output.element_size(), self.x.itemsize)

    def _is_first_with_cudnn_rnn(self) -> bool:
        is_first, self.expander.is_searched = not self.expander.is_searched, True
        return is_first and any("CudnnRnn" in node.name() for node in self._nodes())

    def _flat_residual(self, output: Any) -> Any:
        torch = self._torch
        layout, tensors = residual_layout(output, "tensors", torch.is_tensor, torch.is_complex)
        self.site.residual = layout
        return output if layout.is_plain else flat_tensor(layout, tensors)

    # ---- Derivatives

    def gradient(self) -> Any:
        return array_from_tensor(self._gradient(), self.site.device)

    def recorded_gradient(self) -> Any:
        """As a tensor that autograd can follow. It raises if that would leave anything out."""
        self._gradient()
        self.product(namespace(self.x).zeros_like(self.x))
        return self._gradient()

    def depends_on_more_than_x(self) -> bool:
        """Whether fn has read any other tensor that requires grad."""
        leaves = (getattr(node, "variable", None) for node in self._nodes())
        return any(leaf is not None and leaf is not self._tensors[0] for leaf in leaves)

    def product(self, v: Any) -> Any:
        if not self.site.has_products:
            # The solve could not tell that ``hvp`` is this one, so the gradient kept no graph.
            self.site.has_products, self._adjoint = True, None
        return self._checked(self._product, self._agrees_with_differences, v)

    def forward(self, v: Any) -> Any:
        return self._checked(self._forward, self._agrees_with_transpose, v)

    def backward(self, u: Any) -> Any:
        if (result := self._batched(self._output, self._tensors[0], u)) is None:
            raise _disconnected()
        return result

    def _product(self, v: Any) -> Any:
        product = self._backward(self._gradient(), self._tensor(v))
        # The gradient of a linear function does not depend on x.
        if product is None:
            return namespace(v).zeros_like(v)
        return array_from_tensor(product.contiguous(), self.site.device)

    def _forward(self, v: Any) -> Any:
        """J v, as the backward pass of Jᵀu with respect to u."""
        if self._u is None:
            with self._recording():
                self._u = self._torch.zeros_like(self._output, requires_grad=True)
            self._adjoint = self._recorded_backward(self._u)
        if self.expander.missing or (product := self._batched(self._adjoint, self._u, v)) is None:
            return namespace(v).zeros((*v.shape[:-1], self.value.size), v.dtype)
        return product

    def _gradient(self) -> Any:
        if self._adjoint is None and not math.isfinite(self.value):
            return self._tensor(self.x) * math.nan
        if self._adjoint is None:
            self._adjoint = self._recorded_backward(None)
        return self._adjoint

    def _recorded_backward(self, seed: Any) -> Any:
        expander = self.expander
        is_wanted = (self.site.has_products or seed is not None) and not expander.missing
        try:
            result = self._backward(self._output, seed, create_graph=is_wanted)
        except RuntimeError as error:
            if "a second time" in str(error):
                raise ValueError(
                    "the function must not call backward, which frees its graph, and must compute "
                    "afresh whatever depends on the variables. It only has to return the loss."
                ) from error
            if not is_wanted or isinstance(error, self._torch.cuda.OutOfMemoryError):
                raise
            # A backward pass that works only when it is not being recorded.
            result = self._backward(self._output, seed, create_graph=False)
            expander.missing = _lacks(", ".join(self._custom_functions()) or _first_line(error))
        if result is None:
            raise _disconnected()
        return result

    def _backward(self, output: Any, seed: Any, create_graph: bool = False) -> Any:
        if not getattr(output, "requires_grad", False):
            return None
        with self._recording():
            return self._grad(output, seed, create_graph)

    def _batched(self, output: Any, leaf: Any, seeds: Any) -> Any:
        """Flat gradients of ``output`` in ``leaf``, for a seed vector or each row of a matrix."""
        if not output.requires_grad:
            return None
        table = self._tensor(seeds).reshape(-1, *output.shape)

        def grad(seed: Any, **how: bool) -> Any:
            keep = {"retain_graph": True, "allow_unused": True}
            return self._torch.autograd.grad(output, leaf, seed, **keep, **how)[0]

        with self._recording():
            try:
                result = grad(table, is_grads_batched=True) if len(table) > 1 else grad(table[0])
            except RuntimeError:
                if len(table) == 1:
                    raise
                # Some operations cannot be batched.
                rows = [grad(seed) for seed in table]
                result = None if rows[0] is None else self._torch.stack(rows)
        if result is None:
            return None
        return array_from_tensor(result, self.site.device).reshape(*seeds.shape[:-1], -1)

    # ---- Operations that have no second derivative

    def _checked(self, multiply: Callable[[Any], Any], agrees: Callable[[], bool], v: Any) -> Any:
        expander = self.expander
        try:
            if not (expander.is_checked or expander.missing):
                self._check_custom_functions(agrees)
            product = None if expander.missing else multiply(v)
        except RuntimeError as error:
            if not _NO_DERIVATIVE.search(str(error)):
                raise
            named = _OPERATION.search(str(error))
            operation = (
                named[1] if named else ", ".join(self._custom_functions()) or _first_line(error)
            )
            if "scaled_dot_product" in operation and not expander.has_plain_attention:
                expander.has_plain_attention = True
                self._evaluate()
                product = self._checked(multiply, agrees, v)
                expander.warn_once(f"{_lacks(operation)}, so attention runs in its plain form.")
                return product
            expander.missing = _lacks(operation)
        if expander.missing:
            raise MissingDerivative(expander.missing)
        return product

    def _check_custom_functions(self, agrees: Callable[[], bool]) -> None:
        """Test custom functions: autograd silently drops backward steps that it cannot trace."""
        functions = self._custom_functions()
        marked = [name for name, function in functions.items() if _is_once_differentiable(function)]
        if marked or (functions and not agrees()):
            self.expander.missing = _lacks(", ".join(marked or functions))
        self.expander.is_checked = True

    def _custom_functions(self) -> dict[str, Any]:
        functions = (getattr(node, "_forward_cls", None) for node in self._nodes())
        return {function.__name__: function for function in functions if function}

    def _nodes(self) -> Iterator[Any]:
        seen, waiting = set(), [getattr(self._output, "grad_fn", None)]
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                waiting += [following for following, _ in node.next_functions]
                yield node

    def _agrees_with_differences(self) -> bool:
        x, eps = self.x, float(np.finfo(self.x.dtype).eps)
        nearby = self.site.confined(x + eps**0.37 * (float(abs(x).max()) or 1.0) * self._noise(x))
        gradient, product = self.gradient(), self._product(nearby - x).copy()
        change = self.expander.expand(self.site, nearby).gradient() - gradient
        error, size, noise = (
            float(abs(each).max()) for each in (change - product, change, gradient)
        )
        return not error > eps**0.15 * size + 16 * eps * noise

    def _agrees_with_transpose(self) -> bool:
        v, u = self._noise(self.x).reshape(-1), self._noise(self.value).reshape(-1)
        one, other = u * self._forward(v), v * self.backward(u)
        slack = float(np.finfo(v.dtype).eps) ** 0.6 * float(abs(one).sum() + abs(other).sum())
        return not abs(float(one.sum() - other.sum())) > slack

    def _noise(self, like: Any) -> Any:
        values = np.random.default_rng(0).uniform(-1, 1, like.shape)
        return namespace(self.x).asarray(np.asarray(values, self.x.dtype))

    def _tensor(self, array: Any) -> Any:
        return tensor_from_array(namespace(array).asarray(array), self.device)

    @contextmanager
    def _recording(self) -> Iterator[None]:
        torch = self._torch
        with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
            stack.enter_context(FULL_PRECISION)
            if self.expander.avoids_cudnn:
                stack.enter_context(WITHOUT_CUDNN)
            if self.expander.has_plain_attention:
                from torch.nn import attention

                stack.enter_context(attention.sdpa_kernel(attention.SDPBackend.MATH))
            yield


def leaf_tensors(layout: Layout, flat: Any) -> list[Any]:
    """Views of a flat tensor. One split has a cheaper backward pass than a slice for each leaf."""
    torch, leaves = sys.modules["torch"], layout.leaves
    parts = flat.reshape(-1).split([leaves[k].size for k in layout.order])
    by_number = dict(zip(layout.order, parts, strict=True))
    return [
        torch.view_as_complex(by_number[k].reshape(*leaf.shape, 2))
        if leaf.is_complex
        else by_number[k].reshape(leaf.shape)
        for k, leaf in enumerate(leaves)
    ]


def flat_tensor(layout: Layout, tensors: list[Any]) -> Any:
    torch, ordered = sys.modules["torch"], (tensors[k] for k in layout.order)
    parts = (torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in ordered)
    return torch.cat([part.reshape(-1) for part in parts])


def _is_once_differentiable(function: Any) -> bool:
    backward = function.backward
    while backward is not None:
        if getattr(getattr(backward, "__code__", None), "co_qualname", "").startswith("once_diff"):
            return True
        backward = getattr(backward, "__wrapped__", None)
    return False


def _lacks(operation: str) -> str:
    return f"PyTorch has no second derivative for {operation}"


def _first_line(error: Exception) -> str:
    return f"an operation ({str(error).strip().splitlines()[0][:200]})"


def _disconnected() -> ValueError:
    """The error for a result that is detached from x, whose zero gradient would mean success."""
    return ValueError(
        "fn's result does not depend on x in a way that autograd can follow. Look for detach(), "
        "no_grad(), torch.tensor(...) or a copy into a module's parameters (for a module, use "
        "trgpu.minimize_parameters)."
    )
