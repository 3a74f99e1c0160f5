"""Models of sequences: labelled sentences and streams of events."""

from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from .base import Array, PointCache, Problem

_LABELS, _LENGTH = 9, 20


def _corpus(vocabulary: int, sentences: int) -> tuple[sparse.csr_matrix, Array]:
    """Indicators of the word at, before and after each position, and the labels, by position."""
    rng = np.random.default_rng(0)
    successors = rng.dirichlet(np.full(_LABELS, 0.5), _LABELS).cumsum(axis=1)
    labels = rng.integers(_LABELS, size=(_LENGTH, sentences))
    for t in range(1, _LENGTH):
        labels[t] = (successors[labels[t - 1]] > rng.uniform(size=(sentences, 1))).argmax(axis=1)
    words = np.empty_like(labels)
    for label in range(_LABELS):
        usage = rng.gamma(0.2, size=vocabulary) / np.arange(1, vocabulary + 1)
        here = labels == label
        words[here] = rng.choice(vocabulary, here.sum(), p=usage / usage.sum())
    columns = np.ravel([np.roll(words, k - 1, axis=0) + k * vocabulary for k in range(3)])
    where = np.tile(np.arange(words.size), 3), columns
    return sparse.csr_matrix((np.ones(columns.size), where), (words.size, 3 * vocabulary)), labels


def _pair_sums(earlier: Array, later: Array) -> Array:
    return earlier[:-1].reshape(-1, _LABELS).T @ later[1:].reshape(-1, _LABELS)


class _Lattice:
    """The forward–backward recursions, rescaled at each position so that nothing overflows."""

    def __init__(self, scores: Array, transitions: Array) -> None:
        peaks = scores.max(axis=2, keepdims=True)
        self._emit, self._step = np.exp(scores - peaks), np.exp(transitions - transitions.max())
        self._forward = np.empty_like(scores)
        self.log_partition = peaks.sum() + peaks[1:].size * transitions.max()
        for t in range(_LENGTH):
            reach = self._emit[t] * (self._forward[t - 1] @ self._step if t else 1)
            total = reach.sum(axis=1, keepdims=True)
            self._forward[t] = reach / total
            self._emit[t] /= total
            self.log_partition += np.log(total).sum()

    @cached_property
    def _backward(self) -> tuple[Array, Array, Array]:
        backward = np.ones_like(self._forward)
        for t in range(_LENGTH - 1, 0, -1):
            backward[t - 1] = (self._emit[t] * backward[t]) @ self._step.T
        onward = self._emit * backward
        return backward, onward, _pair_sums(self._forward, onward)

    def marginals(self) -> tuple[Array, Array]:
        backward, _, pairs = self._backward
        return self._forward * backward, self._step * pairs

    def marginal_changes(self, scores: Array, transitions: Array) -> tuple[Array, Array]:
        forward, emit, step = self._forward, self._emit, self._step
        backward, onward, pairs = self._backward
        d_step, d_forward, d_onward = step * transitions, forward * scores, onward * scores
        d_backward = np.zeros_like(backward)
        for t in range(1, _LENGTH):
            d_forward[t] += emit[t] * (d_forward[t - 1] @ step + forward[t - 1] @ d_step)
        for t in range(_LENGTH - 1, 0, -1):
            d_backward[t - 1] = d_onward[t] @ step.T + onward[t] @ d_step.T
            d_onward[t - 1] += emit[t - 1] * d_backward[t - 1]
        d_forward -= forward * d_forward[-1].sum(axis=1, keepdims=True)
        d_pairs = _pair_sums(d_forward, onward) + _pair_sums(forward, d_onward)
        return d_forward * backward + forward * d_backward, d_step * pairs + step * d_pairs


def sequence_tagging(n: int) -> Problem:
    """The negative log-likelihood of a linear-chain conditional random field + ½‖x‖², from 0.

    Nine labels are predicted from a window of three words, whose frequencies follow Zipf's law.
    """
    vocabulary = max(2, (n // _LABELS - _LABELS) // 3)
    features, labels = _corpus(vocabulary, max(5, vocabulary // 2))

    def potentials(x: Array) -> tuple[Array, Array]:
        weights = x.reshape(-1, _LABELS)
        return (features @ weights[_LABELS:]).reshape(_LENGTH, -1, _LABELS), weights[:_LABELS]

    def counts(singles: Array, pairs: Array) -> Array:
        return np.concatenate([pairs, features.T @ singles.reshape(-1, _LABELS)]).ravel()

    truth = np.eye(_LABELS)[labels]
    observed = counts(truth, _pair_sums(truth, truth))
    cache = PointCache(lambda x: _Lattice(*potentials(x)))

    def f(x: Array) -> float:
        return float(cache.shared(x).log_partition - observed @ x + 0.5 * (x @ x))

    def grad(x: Array) -> Array:
        return counts(*cache.shared(x).marginals()) - observed + x

    def hvp(x: Array, v: Array) -> Array:
        return counts(*cache.curvature(x).marginal_changes(*potentials(v))) + v

    return Problem(f, grad, hvp, np.zeros(observed.size), forget=cache.forget)


def _cascades(influence: Array, rates: Array, span: float, rng: np.random.Generator) -> list[Array]:
    """Each node's event times. An event at j sets off ``influence[j, i]`` at i, on average."""
    nodes = np.arange(len(rates)).repeat(rng.poisson(rates * span))
    times = rng.uniform(0, span, nodes.size)
    generations = []
    while nodes.size:
        generations.append((nodes, times))
        links = influence[nodes].tocoo()
        children = rng.poisson(links.data)
        times = times[links.row.repeat(children)] + rng.exponential(size=children.sum())
        nodes, times = links.col.repeat(children)[times < span], times[times < span]
    nodes, times = map(np.concatenate, zip(*generations, strict=True))
    return [np.sort(times[nodes == node]) for node in range(len(rates))]


def hawkes(n: int) -> Problem:
    """The negative log-likelihood of a network of Hawkes processes + Σ influences, from a guess.

    A node has a base rate ≥ 0.001 and an influence ≥ 0, which decays as exp(−t), from each of 24
    candidates. A fifth of those are real.
    """
    width, span = 25, 1000.0
    nodes = max(2, n // width)
    fan_in = min(width - 1, nodes)
    rng = np.random.default_rng(0)
    sources = np.array([rng.choice(nodes, fan_in, replace=False) for _ in range(nodes)])
    real = rng.uniform(size=sources.size) < 0.2
    where = sources.ravel()[real], np.arange(nodes).repeat(fan_in)[real]
    influence = sparse.csr_matrix((rng.uniform(0.05, 0.2, real.sum()), where), (nodes, nodes))
    events = _cascades(influence, 0.1 * rng.lognormal(0, 0.7, nodes), span, rng)
    log_sums = [np.logaddexp.accumulate(np.append(-np.inf, times)) for times in events]
    blocks = []
    for times, candidates in zip(events, sources, strict=True):
        echoes = [np.exp(log_sums[j][events[j].searchsorted(times)] - times) for j in candidates]
        block = np.column_stack([np.ones_like(times), *echoes])
        blocks.append(sparse.csr_matrix(block * (block > 1e-6)))
    excitation = sparse.block_diag(blocks, format="csr")
    exposure = np.array([-np.expm1(times - span).sum() for times in events])
    cost = np.column_stack([np.full(nodes, span), exposure[sources] + 1]).ravel()
    cache = PointCache(lambda x: excitation @ x, lambda x, intensity: 1 / (intensity * intensity))

    def f(x: Array) -> float:
        return float(cost @ x - np.log(cache.shared(x)).sum())

    def grad(x: Array) -> Array:
        return cost - excitation.T @ (1 / cache.shared(x))

    def hvp(x: Array, v: Array) -> Array:
        return excitation.T @ (cache.curvature(x) * (excitation @ v))

    is_rate = np.arange(cost.size) % (fan_in + 1) == 0
    x0, bounds = np.where(is_rate, 0.1, 0.02), (0.001 * is_rate, np.inf)
    return Problem(f, grad, hvp, x0, forget=cache.forget, bounds=bounds)
