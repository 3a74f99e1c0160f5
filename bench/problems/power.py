"""The voltages of an alternating-current network, estimated from its meters."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

from .base import Array, PointCache, Problem


def _lines(places: np.ndarray, rng: np.random.Generator) -> sparse.coo_matrix:
    """The lengths of a spanning tree's lines, and of some short ones that close loops."""
    starts, ends = Delaunay(places).vertex_neighbor_vertices
    pairs = sparse.triu(sparse.csr_matrix((np.ones(ends.size), ends, starts)), format="coo")
    pairs.data = np.linalg.norm(places[pairs.row] - places[pairs.col], axis=1)
    tree = minimum_spanning_tree(pairs)
    pairs.data *= (pairs.data < 2) & (rng.uniform(size=pairs.nnz) < 0.3)
    return tree.maximum(pairs).tocoo()


def power_grid(n: int) -> Problem:
    """Weighted squares of the errors in metered powers and voltages, from a flat start.

    x holds each bus's complex voltage. Every line's flow is metered, as are the injection and the
    voltage's size at half of the buses, and its phasor at one in fifty.
    """
    buses = n // 2
    rng = np.random.default_rng(0)
    lines = _lines(rng.uniform(0, buses**0.5, (buses, 2)), rng)
    at_bus = sparse.eye(buses, format="csr")
    drop = at_bus[lines.row] - at_bus[lines.col]
    reactance = 0.02 + 0.05 * lines.data
    flow = sparse.diags(1 / (reactance * (rng.uniform(0.1, 0.4, lines.nnz) + 1j))) @ drop
    admittance = (drop.T @ flow).tocsr()
    # Shunts stand for the generators that keep every region near its nominal voltage.
    demand = rng.normal(0, 0.4, buses) + 1j * rng.normal(0, 0.1, buses)
    swing = spsolve((admittance - 0.3j * at_bus).tocsc(), demand.conj())
    truth = (1 + 0.3 * swing.real) * np.exp(1j * swing.imag)
    metered = np.flatnonzero(rng.uniform(size=buses) < 0.5)
    # Every reading, divided by its error, is a voltage times the conjugate of a current.
    voltage = at_bus[np.concatenate([lines.row, metered, metered])].astype(complex)
    current = sparse.vstack(
        [flow / 0.01, admittance[metered] / 0.02, at_bus[metered] / 0.008]
    ).tocsr()
    from_voltage, from_current = voltage.T.tocsr(), current.conj().T.tocsr()
    readings = (voltage @ truth) * (current @ truth).conj()
    readings += rng.standard_normal(2 * readings.size).view(complex)
    phasors = truth.view(float) + 0.002 * rng.standard_normal(2 * buses)
    precision = (np.arange(buses) % 50 == 0).repeat(2) / 0.002**2

    def terms(x: Array) -> tuple[Array, ...]:
        volts, amps = voltage @ x.view(complex), current @ x.view(complex)
        return volts, amps, volts * amps.conj() - readings

    cache = PointCache(terms)

    def pull_back(by_volts: Array, by_amps: Array) -> Array:
        return (from_voltage @ by_volts + from_current @ by_amps).view(float)

    def f(x: Array) -> float:
        misfit = cache.shared(x)[2]
        return float(0.5 * (np.vdot(misfit, misfit).real + precision @ (x - phasors) ** 2))

    def grad(x: Array) -> Array:
        volts, amps, misfit = cache.shared(x)
        return pull_back(misfit * amps, misfit.conj() * volts) + precision * (x - phasors)

    def hvp(x: Array, v: Array) -> Array:
        volts, amps, misfit = cache.curvature(x)
        move = np.ascontiguousarray(v, dtype=float).view(complex)
        rise, surge = voltage @ move, current @ move
        change = rise * amps.conj() + volts * surge.conj()
        by_amps = change.conj() * volts + misfit.conj() * rise
        return pull_back(change * amps + misfit * surge, by_amps) + precision * v

    return Problem(f, grad, hvp, np.tile([1.0, 0.0], buses), forget=cache.forget)
