"""Problems as PyTorch and JAX users hold them, against each library's own L-BFGS."""

import math
from collections.abc import Callable
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
import pytest

import trgpu

from . import store
from .settings import Settings
from .solvers import with_one_blas_thread

_LOSS, _SECONDS = 1e-5, 75


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = perf_counter()
    outcome = action()
    return perf_counter() - began, outcome


# ---- A physics-informed network


def poisson_network(dimensions: int, seed: int) -> tuple[Any, Callable[[Any], Any]]:
    """Two hidden layers of 20, and their residuals for −Δu = π² d Π sin πxᵢ on a unit interval or
    square, with u = 0 on its edge."""
    torch = pytest.importorskip("torch")
    nn, (count, ends) = torch.nn, {1: (100, 2), 2: (400, 80)}[dimensions]
    torch.manual_seed(seed)
    layers = [nn.Linear(dimensions, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)]
    inside = torch.rand(count, dimensions).double().requires_grad_()
    edge, places = torch.rand(ends, dimensions).double(), torch.arange(ends)
    edge[places, places * dimensions // ends] = (places % 2).double()
    source = dimensions * math.pi**2 * (math.pi * inside.detach()).sin().prod(dim=1)

    def slope(u: Any) -> Any:
        return torch.autograd.grad(u.sum(), inside, create_graph=True)[0]

    def residual(u: Callable[[Any], Any]) -> Any:
        first = slope(u(inside))
        laplacian = sum(slope(first[:, k])[:, k] for k in range(dimensions))
        return torch.cat([(laplacian + source) / count**0.5, u(edge)[:, 0] / ends**0.5])

    return nn.Sequential(*layers).double(), residual


def by_levenberg_marquardt(model: Any, residual: Callable[[Any], Any]) -> float:
    import torch

    callables = trgpu.from_torch(
        lambda p: residual(lambda x: torch.func.functional_call(model, p, x)), residual=True
    )
    limits = {"callback": lambda state: 2 * state.cost <= _LOSS, "max_time": _SECONDS}
    return 2 * trgpu.least_squares(*callables, dict(model.named_parameters()), **limits).cost


def by_minimize_parameters(model: Any, residual: Callable[[Any], Any]) -> float:
    limits = {"callback": lambda state: state.fun <= _LOSS, "max_time": _SECONDS, "maxiter": 10**6}
    return trgpu.minimize_parameters(lambda: residual(model).square().sum(), model, **limits).fun


def by_torch_lbfgs(model: Any, residual: Callable[[Any], Any]) -> float:
    import torch

    never = {"max_iter": 10**6, "tolerance_grad": 0, "tolerance_change": 0}
    optimiser = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe", **never)
    least, deadline = math.inf, perf_counter() + _SECONDS

    def closure() -> Any:
        nonlocal least
        optimiser.zero_grad()
        loss = residual(model).square().sum()
        least = min(least, loss.item())
        if least <= _LOSS or perf_counter() > deadline:
            raise TimeoutError
        loss.backward()
        return loss

    with pytest.raises(TimeoutError):
        optimiser.step(closure)
    return least


@pytest.mark.parametrize(("dimensions", "seeds"), [(1, 3), (2, 1)], ids=["1-D", "2-D"])
@with_one_blas_thread
def test_physics_informed_network(dimensions: int, seeds: int, settings: Settings) -> None:
    solvers = {
        "least_squares": by_levenberg_marquardt,
        "minimize_parameters": by_minimize_parameters,
        "torch.optim.LBFGS": by_torch_lbfgs,
    }
    by_levenberg_marquardt(*poisson_network(1, seeds))  # First-use costs belong to no one.
    runs = {
        name: [timed(partial(solve, *poisson_network(dimensions, seed))) for seed in range(seeds)]
        for name, solve in solvers.items()
    }
    store.save("front-ends", f"network-{dimensions}", runs=runs)
    times = {name: median(seconds for seconds, _ in each) for name, each in runs.items()}
    ours = [name for name in solvers if "." not in name and max(r[1] for r in runs[name]) <= _LOSS]
    listed = "; ".join(
        f"{name} " + ", ".join(f"{seconds:.1f} s to {loss:.1e}" for seconds, loss in each)
        for name, each in runs.items()
    )
    settings.require(any(times[name] < times["torch.optim.LBFGS"] for name in ours), listed)


# ---- Large problems in JAX


def jax_problem(name: str, side: int) -> tuple[Callable[..., Any], Any, Any]:
    import jax.numpy as jnp
    from skimage import data, transform

    def squared_slopes(x: Any) -> Any:
        return sum(
            jnp.diff(x, axis=axis, append=x.take(jnp.array([-1]), axis)) ** 2 for axis in (0, 1)
        )

    def denoising(x: Any, noisy: Any) -> Any:
        return 0.5 * ((x - noisy) ** 2).sum() + 0.1 * jnp.sqrt(squared_slopes(x) + 1e-4).sum()

    def membrane(x: Any, load: Any) -> Any:
        return (jnp.sqrt(1 + 100 * squared_slopes(x)) + 0.01 * jnp.cosh(x) - 0.1 * load * x).sum()

    image = transform.resize(data.camera() / 255, (side, side))
    noisy = jnp.asarray(image + 0.1 * np.random.default_rng(0).standard_normal(image.shape))
    return (denoising, noisy, noisy) if name == "denoising" else (membrane, 0 * noisy, noisy - 0.5)


def by_optax(fn: Callable[..., Any], x0: Any, given: Any, gtol: float) -> Any:
    """The whole loop is one compiled program."""
    import jax
    import optax

    def solve(x0: Any, given: Any) -> Any:
        solver, value_fn = optax.lbfgs(), lambda x: fn(x, given)

        def step(carry: Any) -> Any:
            x, state = carry
            value, grad = optax.value_and_grad_from_state(value_fn)(x, state=state)
            update, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=value_fn)
            return optax.apply_updates(x, update), state

        def goes_on(carry: Any) -> Any:
            count, grad = (optax.tree.get(carry[1], key) for key in ("count", "grad"))
            return (count == 0) | ((count < 3000) & (optax.tree.norm(grad) > gtol))

        return jax.lax.while_loop(goes_on, step, (x0, solver.init(x0)))[0]

    return jax.jit(solve)(x0, given).block_until_ready()


@pytest.mark.parametrize(("name", "part"), [("denoising", 1), ("membrane", 10)])
@with_one_blas_thread
def test_jax(name: str, part: int, settings: Settings) -> None:
    jax, _ = pytest.importorskip("jax"), pytest.importorskip("optax")
    with jax.enable_x64(True):
        fn, x0, given = jax_problem(name, math.isqrt(settings.size // part))

        def slope(x: Any) -> float:
            return float(np.linalg.norm(jax.grad(fn)(x, given)))

        gtol = 1e-6 * slope(x0)
        ours, result = timed(lambda: trgpu.minimize(*trgpu.from_jax(fn), x0, args=given, gtol=gtol))
        theirs, x = timed(lambda: by_optax(fn, x0, given, gtol))
        assert result.success and slope(result.x) <= 1.001 * gtol
        unfinished = " unfinished" * (slope(x) > 1.001 * gtol)
    store.save("front-ends", name, ours=ours, optax=theirs)
    settings.require(ours < theirs, f"{ours:.1f} s, and optax.lbfgs{unfinished} {theirs:.1f} s")


# ---- The price of nesting


@pytest.mark.parametrize("library", ["numpy", "torch", "jax"])
@with_one_blas_thread
def test_nested_start(library: str, settings: Settings) -> None:
    """The same separable sum, over one array and over a dict of four."""
    xp = pytest.importorskip({"jax": "jax.numpy"}.get(library, library))
    weights = np.geomspace(1, 100, settings.size)
    as_array = xp.asarray if library == "torch" else np.asarray
    terms = (
        lambda x, w: (w * (xp.cosh(x - 1) + 0.1 * x * x)).sum(),
        lambda x, w: w * (np.sinh(x - 1) + 0.2 * x),
        lambda x, v, w: w * (np.cosh(x - 1) + 0.2) * v,
    )
    by_leaf = (
        lambda x, w: sum(terms[0](x[k], w[k]) for k in x),
        lambda x, w: {k: terms[1](x[k], w[k]) for k in x},
        lambda x, v, w: {k: terms[2](x[k], v[k], w[k]) for k in x},
    )

    def solver(callables: Any, split: Callable[[Any], Any]) -> Callable[[], Any]:
        if library != "numpy":
            callables = getattr(trgpu, f"from_{library}")(callables[0])
        x0, args = split(0 * weights), (split(weights),)
        return lambda: trgpu.minimize(*callables, x0, args=args, rtol=1e-8)

    flat = solver(terms, as_array)
    nested = solver(by_leaf, lambda a: dict(enumerate(map(as_array, np.array_split(a, 4)))))
    assert flat().products == nested().products
    ratio = median(timed(nested)[0] / timed(flat)[0] for _ in range(9))
    store.save("front-ends", f"nested-{library}", ratio=ratio)
    settings.require(ratio < 1.1, f"{ratio:.2f} of a flat start's time; the target is 1.1")
