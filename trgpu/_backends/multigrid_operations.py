"""The operations of ``kernels/multigrid.h`` in array code, as a reference and a fallback."""

from typing import Any

import numpy as np

from .sliced_layout import SLICE, Array, Register, clear, scrambled, slots_of, times

operation = MULTIGRID_OPERATIONS = Register()


# ---- Aggregation


@operation("FIiif")
def weigh_rows(xp: Any, rows: int, smoother: Array, choices: Array, *rest: Any) -> None:
    starts, _, values, most, share = rest
    slots = slots_of(xp, starts, xp.arange(rows))
    diagonal, others = abs(values[slots[0][0]]), xp.zeros(rows, dtype="float32")
    for places, is_there in slots[1:]:
        others += xp.where(is_there, abs(values[places]), 0)
    weight = xp.maximum(diagonal, (diagonal + others) / np.float32(most))
    smoother[:] = xp.where(weight > 0, 1 / weight, 1)
    choices[:] = xp.where(others > np.float32(share) * diagonal, xp.arange(rows), -1)


def _are_paired(xp: Any, choices: Array) -> Array:
    i = xp.arange(choices.size)
    return (choices >= 0) & (choices != i) & (choices[choices] == i)


def _preference(xp: Any, strength: Array, i: Array, j: Array) -> Array:
    low, gap = xp.minimum(i, j), xp.maximum(abs(i - j), 1)
    tie = xp.where(gap < 4, 0xFFFFFFFF - gap, scrambled(xp, low * 31 + gap) >> 1)
    bucket = (strength.view("int32").astype("int64") + 0x100000) >> 22
    return bucket << 33 | (1 - low // gap % 2) << 32 | tie


@operation("Iifiif")
def propose(xp: Any, rows: int, out: Array, choices: Array, smoother: Array, *rest: Any) -> None:
    starts, columns, values, share, least = rest
    i, is_open = xp.arange(rows), (choices >= 0) & ~_are_paired(xp, choices)
    strongest = chosen = xp.zeros(rows, dtype="float32")
    best, choice = xp.zeros(rows, dtype="int64"), i
    for places, is_there in slots_of(xp, starts, i)[1:]:
        j = columns[places]
        strength = -values[places] * (smoother + smoother[j])
        is_there = is_there & (strength > 0)
        strongest = xp.where(is_there & (strength > strongest), strength, strongest)
        key = _preference(xp, strength, i, j)
        wins = is_there & is_open[j] & (key > best)
        best, choice = xp.where(wins, key, best), xp.where(wins, j, choice)
        chosen = xp.where(wins, strength, chosen)
    is_strong = chosen > np.float32(share) * strongest + np.float32(least)
    out[:] = xp.where(is_open, xp.where(is_strong, choice, i), choices)


def _leaders(xp: Any, choices: Array) -> Array:
    i = xp.arange(choices.size)
    return xp.where(_are_paired(xp, choices) | (choices < 0), xp.minimum(i, choices), i)


@operation("Ii")
def find_leaders(xp: Any, rows: int, leads: Array, choices: Array) -> None:
    leads[:] = _leaders(xp, choices) == xp.arange(rows)


@operation("IIFIfii")
def number_pairs(xp: Any, rows: int, groups: Array, members: Array, *rest: Array) -> None:
    merged, everyone, smoother, choices, counts = rest
    leaders = _leaders(xp, choices)
    groups[:] = xp.where(leaders < 0, -1, counts[leaders] - 1)
    members[:, 0] = firsts = xp.flatnonzero(leaders == xp.arange(rows))
    members[:, 1] = partners = xp.where(_are_paired(xp, choices), choices, -1)[firsts]
    merged[:] = 1 / (1 / smoother[firsts] + xp.where(partners < 0, 0, 1 / smoother[partners]))
    everyone[:] = xp.arange(firsts.size)


@operation("IIiiii")
def join_pairs(xp: Any, rows: int, groups: Array, members: Array, *rest: Array) -> None:
    pairs, in_pairs, fours, in_fours = rest
    groups[:] = xp.where(pairs < 0, -1, fours[pairs])
    members[:] = xp.where(in_fours[:, :, None] < 0, -1, in_pairs[in_fours]).reshape(-1, 4)


@operation("Iii")
def sum_lengths(xp: Any, rows: int, out: Array, starts: Array, members: Array, _: float) -> None:
    lengths = (starts[1:] - starts[:-1]) // SLICE
    out[:] = xp.where(members < 0, 0, lengths[members // SLICE]).sum(axis=1)


@operation("iIFiifiIiI")
def merge_columns(xp: Any, rows: int, starts: Array, columns: Array, *rest: Any) -> None:
    values, fine_starts, fine_columns, _, members, places, groups, lengths, _ = rest
    first = clear(xp, rows, starts, columns, values)
    lengths[:] = 1
    for member in members.T:
        for entries, is_there in slots_of(xp, fine_starts, xp.maximum(member, 0)):
            group, is_there = groups[fine_columns[entries]], is_there & (member >= 0)
            found = lengths
            for k in range(int(lengths.max())):
                known = columns[first + SLICE * xp.minimum(k, lengths - 1)]
                found = xp.where((k < lengths) & (known == group), k, found)
            is_new, place = is_there & (group >= 0) & (found == lengths), first + SLICE * found
            columns[place[is_new]] = group[is_new]
            places[entries[is_there]] = xp.where(group < 0, -1, place)[is_there]
            lengths += is_new


@operation("iiFiifii")
def merge_values(xp: Any, rows: int, starts: Array, _: Array, values: Array, *rest: Any) -> None:
    fine_starts, _, fine_values, members, places, _ = rest
    for entries, _ in slots_of(xp, starts, xp.arange(rows)):
        values[entries] = 0
    for member in members.T:
        for entries, is_there in slots_of(xp, fine_starts, xp.maximum(member, 0)):
            added = entries[is_there & (member >= 0) & (places[entries] >= 0)]
            values[places[added]] += fine_values[added]


# ---- A cycle


@operation("FFtf")
def enter_cycle(xp: Any, rows: int, r: Array, x: Array, *rest: Any) -> None:
    given, smoother, factor = rest
    r[:] = factor * given.astype("float64")
    x[:] = smoother * r


@operation("Ffiiff")
def residual(xp: Any, rows: int, out: Array, x: Array, *rest: Array) -> None:
    *matrix, r = rest
    out[:] = r - times(xp, x, *matrix)


@operation("FFfif")
def restrict(xp: Any, rows: int, coarse_r: Array, coarse_x: Array, *rest: Array) -> None:
    smoother, members, residuals = rest
    coarse_r[:] = sum(residuals[member + 1] for member in members.T)
    coarse_x[:] = smoother * coarse_r


def _prolong(fine: Array, members: Array, corrections: Array) -> None:
    for member in members.T:
        fine[member[member >= 0]] += corrections[member >= 0]


def _swept(xp: Any, x: Array, *rest: Array) -> Array:
    *matrix, r, smoother = rest
    return x + smoother * (r - times(xp, x, *matrix))


@operation("Ffiifffi")
def correct(xp: Any, rows: int, fine: Array, *rest: Any) -> None:
    *level, members, factor = rest
    _prolong(fine, members, np.float32(factor) * _swept(xp, *level))


@operation("Fffi")
def solve_coarsest(xp: Any, rows: int, fine: Array, inverse: Array, r: Array, *rest: Any) -> None:
    members, factor = rest
    _prolong(fine, members, np.float32(factor) * (inverse * r[:, None]).cumsum(axis=0)[-1])


@operation("Tfiifff")
def leave_cycle(xp: Any, rows: int, out: Array, *level: Array) -> None:
    out[:] = _swept(xp, *level)
