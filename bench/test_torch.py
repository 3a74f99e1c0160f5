"""An objective written in PyTorch, against pytorch-minimize's trust-ncg.

Each solver takes its own derivatives, so the harness can count only calls of the objective.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import pytest

import trgpu

from . import store
from .meter import UNLIMITED, Limits, Meter, Run
from .problems.denoising import denoising
from .problems.grids import side_for
from .settings import Settings
from .speedups import speedup


def run_denoising(n: int, device: str, *, peer: bool, limits: Limits = UNLIMITED) -> Run:
    import torch
    from torch.nn.functional import pad

    from .torch_peer import torchmin_trust_ncg

    problem = denoising(n)
    noisy = torch.from_numpy(problem.x0).reshape(side_for(n, 2), -1).to(device)

    def loss(x: Any) -> Any:
        down, across = pad(x.diff(dim=0), (0, 0, 0, 1)), pad(x.diff(dim=1), (0, 1))
        return 0.5 * ((x - noisy) ** 2).sum() + 0.1 * (down**2 + across**2 + 0.01**2).sqrt().sum()

    def gradient_norm(x: Any) -> float:
        x = x.detach().requires_grad_()
        return float(torch.autograd.grad(loss(x), x)[0].norm())

    tolerance = problem.rtol * gradient_norm(noisy)
    wait = torch.cuda.synchronize if noisy.is_cuda else lambda: None
    meter = Meter(tolerance, limits, stop_at_tolerance=False, synchronise=wait)
    objective, start = meter.counted("values", loss), noisy.clone()
    if peer:
        # Its own test is of the same norm, and is made on every new gradient.
        result = meter.time(lambda: torchmin_trust_ncg(objective, start, tolerance))
    else:
        result = meter.time(
            lambda: trgpu.minimize(*trgpu.from_torch(objective), start, gtol=tolerance)
        )
    if result is None:
        return meter.finish(device=str(noisy.device))
    return meter.finish(gradient_norm(result.x), str(noisy.device), bool(result.success))


def test_torch(settings: Settings, once: Callable[..., Any]) -> None:
    pytest.importorskip("torchmin")
    if settings.device != "cpu" and not pytest.importorskip("torch").cuda.is_available():
        pytest.skip("PyTorch has no GPU here")
    n, device = settings.size, settings.device.replace("auto", "cuda")
    for peer in (False, True):  # to get first-use costs out of the way
        run_denoising(2500, device, peer=peer)
    ours = once(lambda: run_denoising(n, device, peer=False, limits=settings.own_limits))
    if not settings.finished(ours):
        return
    theirs = run_denoising(n, device, peer=True, limits=settings.cap(ours, 8))
    runs = {"auto": asdict(ours), "pytorch-minimize": asdict(theirs)}
    store.save("pairs", "torch", n=side_for(n, 2) ** 2, title="denoising in PyTorch", runs=runs)
    gain = speedup(ours, [theirs])
    settings.require(gain.factor > 1, f"{gain} over pytorch-minimize; the target is 1×")
