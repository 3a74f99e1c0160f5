"""The training of a neural network, on the full batch."""

import numpy as np
from scipy import special

from .base import Array, PointCache, Problem
from .datasets import digits


def neural_network(n: int) -> Problem:
    """The cross-entropy of softmax(tanh(AU)V) + ½‖x‖², from random weights.

    A holds 1000 handwritten digits and a column of ones, and the hidden layer has n/75 units.
    """
    decay = 1.0
    pixels, labels = digits(1000)
    inputs = np.column_stack([pixels - pixels.mean(axis=0), np.ones(len(pixels))])
    targets, units = np.eye(10)[labels], max(2, n // 75)

    def split(x: Array) -> tuple[Array, Array]:
        return x[: 65 * units].reshape(65, units), x[65 * units :].reshape(units, 10)

    def join(first: Array, second: Array) -> Array:
        return np.concatenate([first.ravel(), second.ravel()])

    def forward(x: Array) -> tuple[Array, ...]:
        first, second = split(x)
        hidden = np.tanh(inputs @ first)
        return second, hidden, special.log_softmax(hidden @ second, axis=1)

    def backward(x: Array, shared: tuple[Array, ...]) -> tuple[Array, ...]:
        second, hidden, logs = shared
        chances, gain = np.exp(logs), 1 - hidden * hidden
        errors = chances - targets
        return second, hidden, chances, errors, gain, -2 * hidden * (errors @ second.T)

    cache = PointCache(forward, backward)

    def f(x: Array) -> float:
        return float(0.5 * decay * (x @ x) - np.vdot(targets, cache.shared(x)[2]))

    def grad(x: Array) -> Array:
        second, hidden, logs = cache.shared(x)
        errors = np.exp(logs) - targets
        blame = (errors @ second.T) * (1 - hidden * hidden)
        return join(inputs.T @ blame, hidden.T @ errors) + decay * x

    def hvp(x: Array, v: Array) -> Array:
        second, hidden, chances, errors, gain, bend = cache.curvature(x)
        first_move, second_move = split(v)
        hidden_move = gain * (inputs @ first_move)
        error_move = chances * (hidden_move @ second + hidden @ second_move)
        error_move -= chances * error_move.sum(axis=1, keepdims=True)
        blame_move = gain * (error_move @ second.T + errors @ second_move.T) + bend * hidden_move
        return (
            join(inputs.T @ blame_move, hidden.T @ error_move + hidden_move.T @ errors) + decay * v
        )

    rng = np.random.default_rng(0)
    x0 = join(rng.normal(0, 65**-0.5, 65 * units), rng.normal(0, units**-0.5, 10 * units))
    return Problem(f, grad, hvp, x0, 1e-4, cache.forget)
