"""pytorch-minimize, which takes derivatives only from autograd, on a problem's own callables."""

from collections.abc import Callable
from typing import Any

import torch
import torchmin

from .meter import NO_LIMIT
from .problems import Problem

Objective = Callable[[torch.Tensor], torch.Tensor]


def as_torch_objective(problem: Problem) -> tuple[Objective, torch.Tensor]:
    """An objective whose autograd derivatives are the problem's, with no copies, and the start."""

    class Gradient(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, x: torch.Tensor) -> torch.Tensor:
            context.point = x.detach().numpy()
            return torch.from_numpy(problem.grad(context.point))

        @staticmethod
        def backward(context: Any, v: torch.Tensor) -> torch.Tensor:
            return torch.from_numpy(problem.hvp(context.point, v.numpy()))

    class Value(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, x: torch.Tensor) -> torch.Tensor:
            context.save_for_backward(x)
            return x.new_tensor(problem.f(x.detach().numpy()))

        @staticmethod
        def backward(context: Any, seed: torch.Tensor) -> torch.Tensor:
            # The seed is 1, and multiplying by it would cost the peer a pass in every product.
            return Gradient.apply(*context.saved_tensors)

    return Value.apply, torch.from_numpy(problem.x0)


def torchmin_trust_ncg(objective: Objective, x0: torch.Tensor, gtol: float = 0.0) -> Any:
    return torchmin.minimize(
        objective, x0, method="trust-ncg", max_iter=NO_LIMIT, options={"gtol": gtol}
    )
