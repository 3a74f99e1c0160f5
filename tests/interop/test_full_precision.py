"""TF32 and cuDNN's recurrent layers, which no CPU has. Stand-ins obey the same settings."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import trgpu
from tests.support import require

rng = np.random.default_rng(0)
MATRIX, TRUTH = rng.standard_normal((400, 150), "float32"), rng.standard_normal(150, "float32")
DATA = MATRIX @ TRUTH


def test_jax_is_asked_for_full_precision_only_inside_a_solve():
    jax, seen = require("jax"), []

    def loss(x):
        seen.append(str(jax.make_jaxpr(lambda y: MATRIX @ y)(TRUTH)))
        return ((MATRIX @ x - DATA) ** 2).sum()

    assert trgpu.minimize(*trgpu.from_jax(loss), 0 * TRUTH).success
    inside = len(seen)
    loss(TRUTH)
    assert ["HIGHEST" in each for each in seen] == [True] * inside + [False]


def tf32_loss(torch):
    """A product whose factor has ten bits, unless cuDNN has been told otherwise."""
    matrix, data = torch.tensor(MATRIX), torch.tensor(DATA)

    def loss(x):
        if torch.backends.cudnn.allow_tf32:
            x = x + (x.half().float() - x).detach()
        return ((matrix @ x - data) ** 2).sum()

    return loss


def test_pytorch_has_full_precision_only_inside_a_solve_even_in_threads():
    torch = require("torch")

    def error(_):
        result = trgpu.minimize(*trgpu.from_torch(tf32_loss(torch)), torch.zeros(150))
        assert result.success
        return abs(result.x.numpy() - TRUTH).max()

    with ThreadPoolExecutor(3) as pool:
        assert max(pool.map(error, range(6))) < 2e-5
    assert torch.backends.cudnn.allow_tf32


SETTINGS = """
import torch, trgpu
backends = torch.backends
if not hasattr(backends.cudnn, "conv"):
    raise SystemExit
def now():
    return [each.fp32_precision for each in (backends.cudnn.conv, backends.cuda.matmul)]
def loss(x):
    assert "tf32" not in now(), now()
    return (x * x).sum()
for change in {}:
    exec(change)
    before = now()
    assert trgpu.minimize(*trgpu.from_torch(loss), torch.ones(2)).success
    assert now() == before and torch.{}
"""


def test_pytorchs_settings_are_kept_however_they_were_made():
    require("torch")
    changes = [
        "torch.set_float32_matmul_precision('medium')",
        "backends.cudnn.conv.fp32_precision = 'ieee'",
        "backends.cudnn.conv.fp32_precision = 'tf32'",
    ]
    script = SETTINGS.format(changes, "get_float32_matmul_precision() == 'medium'")
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("is_training", [False, True])
def test_a_recurrent_layer_runs_without_cudnn(is_training):
    torch = require("torch")
    torch.manual_seed(0)
    layer, series = torch.nn.GRU(1, 2).double().train(is_training), torch.ones(3, 1).double()

    class CudnnRnn(torch.autograd.Function):
        forward = staticmethod(lambda context, output: output.clone())

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, gradient):
            if not layer.training:
                raise RuntimeError("cudnn RNN backward can only be called in training mode")
            return gradient

    def loss():
        output = layer(series)[0]
        output = CudnnRnn.apply(output) if torch.backends.cudnn.enabled else output
        return (output - 0.3).square().sum() + 0.01 * sum(
            p.square().sum() for p in layer.parameters()
        )

    result = trgpu.minimize_parameters(loss, layer)
    assert result.success and result.nhev > 0 and torch.backends.cudnn.enabled
