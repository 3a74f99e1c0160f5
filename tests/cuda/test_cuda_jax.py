"""JAX beside CuPy: on a real GPU where there is one, and in the set-ups that go wrong."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trgpu
from tests.cuda.emulated import cupy_replaced_by, is_stand_in, quick_machine
from tests.cuda.standin.libraries import jax_with_a_gpu
from tests.support import require
from trgpu._interop import arrays

jax = require("jax")
jnp = jax.numpy
CENTRE = np.linspace(-1, 1, 300) / 3


@pytest.fixture(params=[pytest.param("cuda", marks=pytest.mark.gpu)])
def gpu(first_gpu):
    if is_stand_in():
        with jax_with_a_gpu():
            yield first_gpu
    elif jax.default_backend() == "gpu":
        yield first_gpu
    else:
        pytest.skip("this JAX has no CUDA")


def energy(x, centre):
    return jnp.cosh(x - centre).sum()


def solve(**options):
    x0 = jnp.zeros(300)
    result = trgpu.minimize(*trgpu.from_jax(energy), x0, args=(jnp.asarray(CENTRE),), **options)
    assert result.success and result.x.devices() == result.jac.devices() == x0.devices()
    assert_allclose(result.x, CENTRE, atol=1e-3)
    return result


@pytest.mark.parametrize("device", [None, "cpu"])
def test_an_array_on_the_gpu(gpu, device):
    assert solve(device=device).device == (device or gpu)


@pytest.mark.parametrize("where", ["cpu", "cuda"])
def test_float64_args_keep_their_digits(gpu, where):
    args = (trgpu.to_device(CENTRE, where),)
    result = trgpu.minimize(*trgpu.from_jax(energy), 0 * CENTRE, args=args, gtol=1e-13, device=gpu)
    assert result.success and result.device == gpu
    assert_allclose(result.x, CENTRE, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "view", [lambda a: a[1:, 0], lambda a: a[:, 0].copy()[1:]], ids=["strided", "unaligned"]
)
def test_a_view_in_args(gpu, view):
    table = trgpu.to_device(np.outer([0, *CENTRE], [1, 2]), gpu)
    result = trgpu.minimize(*trgpu.from_jax(energy), 0 * CENTRE, args=(view(table),), device=gpu)
    assert_allclose(result.x, CENTRE, atol=1e-7)


@pytest.mark.parametrize("size", [3, 2000], ids=["dense", "operator"])
def test_a_residual_of_a_pytree(gpu, size):
    target = jnp.linspace(1, 2, size)
    residual, jac = trgpu.from_jax(lambda p: jnp.exp(p["x"]) - target, residual=True)
    result = trgpu.least_squares(residual, jac, {"x": 0 * target})
    assert result.success and result.device == gpu
    assert_allclose(jnp.exp(result.x["x"]), target, rtol=1e-3)


# ---- Set-ups that only a stand-in can give


def test_cupy_beside_a_jax_without_cuda(monkeypatch):
    monkeypatch.setattr(arrays, "jax_gpu", lambda device: None)
    monkeypatch.setattr(jnp, "from_dlpack", None)
    with quick_machine():
        assert solve(device="auto").device == "cuda:0"
        by_hand = trgpu.minimize(lambda x: x @ x, lambda x: 2 * x, None, jnp.ones(3), device="auto")
        assert by_hand.success and isinstance(by_hand.x, jax.Array)


def test_an_array_on_a_gpu_without_cupy_is_solved_on_the_host():
    with cupy_replaced_by({"cupy": None}), jax_with_a_gpu():
        with pytest.warns(trgpu.DeviceFallbackWarning, match="CuPy is not installed"):
            assert solve().device == "cpu"
        with warnings.catch_warnings(action="error", category=trgpu.DeviceFallbackWarning):
            assert solve(device="cpu").device == "cpu"


def test_a_product_costs_no_comparison_no_wait_and_no_transfer():
    with quick_machine() as machine, jax_with_a_gpu():
        weights = jnp.geomspace(1, 1e4, 300)
        callables = trgpu.from_jax(lambda x: (weights * x * x).sum())

        def cost(products):
            before, region = machine.counters.snapshot(), trgpu.TrustRegion(max_inner=products)
            options = {"method": "steihaug", "maxiter": 1, "rtol": 1e-2, "trust_region": region}
            assert trgpu.minimize(*callables, 1 / weights, **options).nhev == products
            return machine.counters - before

        cost(4)
        more = cost(10) - cost(4)
        assert (more.synchronisations, more.array_operations, more.bytes_to_device) == (6, 0, 0)
