"""Plots of the studies that have results."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..contest import Contest, stored_contests
from ..cutest import suites, summary
from ..problems import HELD_OUT, TUNING, VALIDATION
from ..speedups import mean_speedup
from .records import records

DTYPES = ("float64", "float32")


def _draw_speedups(axes: Axes, title: str, contests: list[Contest]) -> None:
    contests = sorted(contests, key=lambda contest: np.nan_to_num(contest.speedup.factor))
    for row, contest in enumerate(contests):
        gain = contest.speedup
        end = gain.factor if contest.ours.solved else 1
        if contest.ours.solved:
            colour, marker = "C0" if end >= 1 else "C3", ">" if gain.is_lower_bound else "o"
            axes.plot([1, end], [row, row], color=colour, marker=marker, markevery=[1])
        offset, side = (8, "left") if end >= 1 else (-8, "right")
        axes.annotate(
            str(gain), (end, row), (offset, 0), textcoords="offset points", ha=side, va="center"
        )
    axes.axvline(1, color="k", linewidth=0.8)
    axes.set_yticks(range(len(contests)), [contest.name for contest in contests])
    axes.set_ylim(-0.7, len(contests) - 0.3)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.margins(x=0.2)
    axes.grid(axis="x", alpha=0.3)
    mean = mean_speedup(contest.speedup for contest in contests)
    axes.set_title(f"{title}: geometric mean {mean}", loc="left")


def time_to_solution() -> Figure:
    contests = stored_contests()
    groups = {
        title: group
        for title, names in (("Held out", HELD_OUT), ("Tuning", TUNING + VALIDATION))
        if (group := [contest for contest in contests if contest.name in names])
    }
    figure = Figure(figsize=(8, 1.8 + 0.24 * len(contests)), layout="constrained")
    heights = [len(group) for group in groups.values()]
    panels = figure.subplots(len(groups), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, (title, group) in zip(panels, groups.items(), strict=True):
        _draw_speedups(axes, title, group)
    panels[-1].set_xlabel("the fastest SciPy method's time over trgpu's")
    bound = Line2D([], [], marker=">", label="a bound: no SciPy method finished")
    figure.legend(handles=[bound], loc="outside lower right", frameon=False)
    return figure


def scaling() -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    time, memory = figure.subplots(1, 2)
    for k, dtype in enumerate(DTYPES):
        found = [r for r in records("scaling") if (r["method"], r["dtype"]) == ("auto", dtype)]
        sizes = np.array([record["n"] for record in found])
        own = np.array([record["run"].own_seconds_per_product for record in found])
        copy = np.array([record["copy_seconds"] for record in found])
        vectors = np.array([record["peak_vectors"] for record in found], dtype=float)
        time.loglog(sizes, 1e9 * own / sizes, f"C{k}o-", label=f"own time a product, {dtype}")
        time.loglog(sizes, 1e9 * copy / sizes, f"C{k}.:", label=f"plain copy, {dtype}")
        memory.semilogx(sizes, vectors, f"C{k}o-", label=dtype)
    time.set(xlabel="n", ylabel="nanoseconds a variable", title="Time")
    time.set_ylim(top=4 * time.get_ylim()[1])  # room for the legend
    memory.set(xlabel="n", ylabel="vectors of length n", title="Peak memory", ylim=(0, None))
    for axes in (time, memory):
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def bandwidth() -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, dtype in zip(figure.subplots(1, 2, sharey=True), DTYPES, strict=True):
        found = [record for record in records("bandwidth") if record["dtype"] == dtype]
        styles = {"copy": "k.--", "cg_sums": "C0o-", "cg_update": "C1o-"}
        for name in found[0]["bytes_per_second"] if found else ():
            rates = [record["bytes_per_second"].get(name, np.nan) / 1e9 for record in found]
            line = [record["n"] for record in found], rates
            if name in styles:
                axes.loglog(*line, styles[name], label=name, zorder=3)
            else:
                axes.loglog(*line, color="0.82", linewidth=0.8)
        axes.plot([], [], color="0.82", label="other kernels")
        axes.set(xlabel="n", ylabel="GB/s read and written", title=f"CPU kernels, {dtype}")
        axes.legend()
    return figure


def draw_all(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if stored_contests():
        time_to_solution().savefig(folder / "time-to-solution.png", dpi=110)
    for study, draw in {"scaling": scaling, "bandwidth": bandwidth}.items():
        if records(study):
            draw().savefig(folder / f"{study}.png", dpi=110)
    for suite in suites.BASELINES:
        if solvers := list(summary.stored_runs(suite)):
            picture = folder / f"cutest-{suite}.png"
            summary.draw_profiles(suite, solvers, suites.names(suite), picture)
