"""Plots of the studies that have results."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..cutest import suites, summary
from .records import contestants, contests, records

DTYPES = ("float64", "float32")


def time_to_solution() -> Figure:
    problems, solvers = contests(), contestants()
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.subplots()
    width = 0.84 / len(solvers)
    for place, record in enumerate(problems.values()):
        for name, run in record["runs"].items():
            k = solvers.index(name)
            look = {} if run.solved else {"fill": False, "hatch": "////"}
            middle = place + (k - (len(solvers) - 1) / 2) * width
            axes.bar(middle, run.seconds, 0.9 * width, color=f"C{k}", edgecolor=f"C{k}", **look)
    labels = ["trgpu" if name == "auto" else name for name in solvers]
    key = [Patch(color=f"C{k}", label=label) for k, label in enumerate(labels)]
    key.append(Patch(fill=False, hatch="////", label="did not finish"))
    figure.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False)
    axes.set_xticks(range(len(problems)), list(problems))
    axes.set(yscale="log", ylabel="seconds", title="Time to the same gradient norm")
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
    studies = {"time-to-solution": time_to_solution, "scaling": scaling, "bandwidth": bandwidth}
    for study, draw in studies.items():
        if records(study):
            draw().savefig(folder / f"{study}.png", dpi=110)
    for suite in suites.BASELINES:
        if solvers := list(summary.stored_runs(suite)):
            picture = folder / f"cutest-{suite}.png"
            summary.draw_profiles(suite, solvers, suites.names(suite), picture)
