"""PyTorch beside CuPy: on a real GPU where there is one, and in the set-ups that go wrong."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trgpu
from tests.cuda.emulated import cupy_replaced_by, is_stand_in, quick_machine
from tests.cuda.standin.libraries import torch_with_gpus
from tests.support import require

torch = require("torch")
CENTRE = np.linspace(-1, 1, 300)


@pytest.fixture(params=[pytest.param("cuda", marks=pytest.mark.gpu)])
def gpu(first_gpu):
    if is_stand_in():
        with torch_with_gpus():
            yield first_gpu
    elif torch.cuda.is_available():
        yield first_gpu
    else:
        pytest.skip("this PyTorch has no CUDA")


def on(device, data):
    return torch.tensor(data).to(device)


def loss(x, centre):
    return torch.cosh(x - centre).sum()


def solve(home, **options):
    """With x0 and the loss's data on ``home``, where the result must be too."""
    centre = on(home, CENTRE)
    result = trgpu.minimize(*trgpu.from_torch(lambda x: loss(x, centre)), 0 * centre, **options)
    assert result.success and result.x.device == result.jac.device == centre.device
    assert_allclose(result.x.cpu(), CENTRE, atol=1e-6)
    return result


def test_a_cuda_tensor_is_solved_where_it_is(gpu):
    assert solve(gpu).device == gpu


def test_a_loss_stays_with_its_data_wherever_the_solver_is(gpu):
    assert solve(gpu, device="cpu").device == "cpu"
    assert solve("cpu", device=gpu).device == gpu


@pytest.mark.parametrize("data_is_on_gpu", [True, False])
def test_with_a_numpy_start_the_loss_runs_where_its_data_is(gpu, data_is_on_gpu):
    centre = on(gpu if data_is_on_gpu else "cpu", CENTRE)
    result = trgpu.minimize(*trgpu.from_torch(loss), np.zeros(300), args=(centre,), device=gpu)
    assert_allclose(result.x, CENTRE, atol=1e-6)


def test_numpy_args_arrive_as_they_are(gpu):
    def fn(x, centre):
        assert centre is CENTRE
        return loss(x, on(x.device, centre))

    assert trgpu.minimize(*trgpu.from_torch(fn), on(gpu, 0 * CENTRE), args=(CENTRE,)).success


@pytest.mark.parametrize("solver", ["cpu", "cuda"])
def test_matrices_may_be_cuda_tensors(gpu, solver):
    matrix, x0 = on(gpu, 2 * np.eye(3)), np.ones(3)
    results = [
        trgpu.minimize(
            lambda x: x @ x, lambda x: 2 * x, None, x0, hess=lambda x: matrix, device=solver
        ),
        trgpu.least_squares(lambda x: 2 * x, lambda x: matrix, x0, device=solver),
    ]
    assert all(result.success and abs(result.x).max() < 1e-9 for result in results)
    step = trgpu.solve_subproblem(matrix, on(gpu, x0), 5.0, device=solver).step
    assert_allclose(step.cpu(), -0.5)


@pytest.mark.parametrize("size", [3, 2000], ids=["dense", "operator"])
def test_a_residual(gpu, size):
    target = on(gpu, np.linspace(1, 2, size))
    residual, jac = trgpu.from_torch(lambda x: x.exp() - target, residual=True)
    result = trgpu.least_squares(residual, jac, 0 * target)
    assert result.success and result.device == gpu and result.fun.device == target.device
    assert_allclose(result.x.exp().cpu(), target.cpu(), rtol=1e-7)


def test_nested_and_complex_variables_and_parameters(gpu):
    start = {"z": on(gpu, [0j, 1j]), "w": [on(gpu, [[1.0, 2.0]])]}

    def fn(x):
        return (x["z"] - (1 + 2j)).abs().square().sum() + (x["w"][0] - 3).square().sum()

    result = trgpu.minimize(*trgpu.from_torch(fn), start)
    leaves = [start["z"].requires_grad_(), start["w"][0].requires_grad_()]
    assert result.success and trgpu.minimize_parameters(lambda: fn(start), leaves).device == gpu
    for found in (result.x, start):
        assert_allclose(found["z"].detach().cpu(), 1 + 2j, atol=1e-4)
        assert_allclose(found["w"][0].detach().cpu(), 3, atol=1e-4)


# ---- Set-ups that only a stand-in can give


def test_cupy_beside_a_torch_without_cuda(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with quick_machine():
        assert solve("cpu", device="auto").device == "cuda:0"
        callables = trgpu.from_torch(loss)
        args = (torch.tensor(CENTRE),)
        assert trgpu.minimize(*callables, np.zeros(300), args=args, device="auto").success


def test_a_cuda_tensor_without_cupy_is_solved_on_the_host():
    with cupy_replaced_by({"cupy": None}), torch_with_gpus():
        with pytest.warns(trgpu.DeviceFallbackWarning, match="CuPy is not installed") as caught:
            assert solve("cuda:0").device == "cpu"
        assert len(caught) == 1
        with warnings.catch_warnings(action="error"):
            assert solve("cuda:0", device="cpu").device == "cpu"


@pytest.mark.parametrize(("home", "hip"), [("mps", None), ("cuda:0", "6.2")], ids=["mps", "rocm"])
def test_a_loss_on_another_makers_gpu(home, hip):
    with quick_machine(), torch_with_gpus(hip), warnings.catch_warnings(action="error"):
        assert solve(home).device == "cpu"


def test_a_tensor_on_the_second_gpu_leaves_the_first_alone():
    with quick_machine(devices=2) as machine, torch_with_gpus():
        machine.taken.add(0)
        assert solve("cuda:1").device == "cuda:1" and machine.contexts == {1}


def test_a_product_costs_no_comparison_no_wait_and_no_transfer():
    with quick_machine() as machine, torch_with_gpus():
        weights = on("cuda:0", np.geomspace(1, 1e4, 300))
        callables = trgpu.from_torch(lambda x: (weights * x * x).sum())

        def cost(products):
            before, region = machine.counters.snapshot(), trgpu.TrustRegion(max_inner=products)
            options = {"method": "steihaug", "maxiter": 1, "rtol": 1e-2, "trust_region": region}
            result = trgpu.minimize(*callables, 1 / weights, **options)
            assert result.nhev == products
            return machine.counters - before

        cost(4)
        more = cost(10) - cost(4)
        assert (more.synchronisations, more.array_operations, more.bytes_to_device) == (6, 0, 0)
