"""One Markdown section for each study. A study with no results gives an empty string."""

from .. import store
from ..contest import stored_contests
from ..cutest import suites, summary
from ..speedups import speedup
from ..targets import Ledger
from . import contests
from .formats import duration, section, size, time_taken
from .records import records


def machines() -> str:
    used = {tuple(record["machine"].values()) for record in store.load().values()}
    return section("Hardware and versions", ["hardware", "software"], [[*m] for m in sorted(used)])


def contest() -> str:
    return contests.markdown(stored_contests())


def own_time() -> str:
    rows: list[list[object]] = []
    for record in records("own-time"):
        theirs = record["runs"]["trust-ncg"].own_seconds_per_product
        for name, run in record["runs"].items():
            own = run.own_seconds_per_product
            cells = [run.device, run.products, duration(own), f"{own / theirs:.3f}"]
            rows.append([size(record["n"]), name, *cells])
    header = ["n", "solver", "device", "products", "own time a product", "share of trust-ncg's"]
    return section("The solver's own time", header, rows, "Wall time less the callables' time.")


def scaling() -> str:
    rows: list[list[object]] = []
    for record in records("scaling"):
        run, vectors = record["run"], record["peak_vectors"]
        own = run.own_seconds_per_product
        rows.append(
            [
                *(record["dtype"], size(record["n"]), record["method"], run.device),
                *(time_taken(run), run.products, duration(own)),
                f"{own / record['copy_seconds']:.1f}",
                "" if vectors is None else f"{vectors:.1f}",
                f"{record['peak_resident_bytes'] / 1e9:.2f} GB",
            ]
        )
    header = ["dtype", "n", "method", "device", "time", "products", "own time a product"]
    header += ["in plain copies", "peak vectors", "peak resident"]
    note = (
        "Peak vectors counts all that the solve allocates, the callables' results included; at"
        " small n, Python's own objects dominate it. Peak resident is the whole process."
    )
    return section("Scaling", header, rows, note)


def bandwidth() -> str:
    sections = []
    for dtype in ("float64", "float32"):
        found = [record for record in records("bandwidth") if record["dtype"] == dtype]
        columns = [record["bytes_per_second"] for record in found]
        kernels = dict.fromkeys(name for column in columns for name in column)
        rows: list[list[object]] = [
            [name, *(f"{column[name] / 1e9:.1f}" if name in column else "" for column in columns)]
            for name in kernels
        ]
        header = ["kernel", *(size(record["n"]) for record in found)]
        note = "GB/s read and written. `copy` is NumPy's, on one thread."
        sections.append(section(f"CPU kernel bandwidth, {dtype}", header, rows, note))
    return "\n\n".join(filter(None, sections))


def threads() -> str:
    rows: list[list[object]] = []
    for record in records("threads"):
        one, two = (run.own_seconds_per_product for run in record["runs"].values())
        rows.append([size(record["n"]), duration(one), duration(two), f"{one / two:.2f}×"])
    header = ["n", "one thread", "two threads allowed", "speed-up"]
    return section("Threads", header, rows, "Own time a product, in float64.")


def two_variables() -> str:
    rows: list[list[object]] = [
        [name, duration(seconds)]
        for record in records("two-variables")
        for name, seconds in record["seconds"].items()
    ]
    return section("Rosenbrock in two variables", ["solver", "median time"], rows)


def pairs() -> str:
    rows: list[list[object]] = []
    for record in records("pairs"):
        (_, ours), (peer, theirs) = record["runs"].items()
        cells = [time_taken(ours), peer, time_taken(theirs), speedup(ours, [theirs])]
        rows.append([record["title"], size(record["n"]), ours.device, *cells])
    header = ["problem", "n", "device", "trgpu", "peer", "its time", "speed-up"]
    return section("Least squares, bounds and PyTorch", header, rows)


def sparse() -> str:
    rows: list[list[object]] = [
        [
            record["title"],
            size(record["n"]),
            f"{record['goal']:.7g}",
            name,
            duration(seconds),
            f"{reached:.7g}",
        ]
        for record in records("sparse")
        for name, (seconds, reached) in record["finishes"].items()
    ]
    return section("Sparse matrices", ["problem", "n", "goal", "solver", "time", "reached"], rows)


def mpi() -> str:
    rows: list[list[object]] = [
        [size(record["n"]), ranks, time_taken(run), run.products, speedup(run, [serial])]
        for record in records("mpi")
        for serial in [record["runs"]["1"]]
        for ranks, run in record["runs"].items()
    ]
    header = ["n", "ranks", "time", "products", "speed-up"]
    return section("MPI", header, rows, "The double well in slabs, with one thread a rank.")


def verdicts() -> str:
    rows: list[list[object]] = [
        [
            *(record[name] for name in ("sample", "cases", "false", "failed", "solvable")),
            f"{record['after']:.3f}",
        ]
        for record in records("verdicts")
    ]
    header = ["sample", "problems", "false successes", "failures", "of solvable", "calls after"]
    return section("Verdicts", header, rows)


def cutest() -> str:
    return "\n\n".join(
        f"## CUTEst, {suite}\n\n{summary.markdown(suite, solvers, suites.names(suite))}"
        for suite in suites.BASELINES
        if (solvers := list(summary.stored_runs(suite)))
    )


def targets() -> str:
    ledger = Ledger.stored()
    return f"## Targets\n\n{ledger.summary()}" if ledger.verdicts else ""


SECTIONS = (
    *(machines, contest, own_time, scaling, bandwidth, threads),
    *(two_variables, pairs, sparse, mpi, verdicts, cutest, targets),
)
