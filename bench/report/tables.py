"""One Markdown section for each study. A study with no results gives an empty string."""

from collections.abc import Callable

from .. import store
from ..cutest import suites, summary
from ..markdown import table
from ..meter import Run
from ..problems import HEADLINE
from ..solvers import SCIPY_MATRIX_FREE
from ..speedups import Speedup, mean_speedup, speedup
from .records import contestants, contests, records


def size(n: int) -> str:
    mantissa, exponent = f"{n:.1e}".split("e")
    return f"{mantissa.removesuffix('.0')}e{int(exponent)}"


def duration(seconds: float) -> str:
    for unit, factor in (("µs", 1e6), ("ms", 1e3)):
        if seconds * factor < 999.5:
            return f"{seconds * factor:.3g} {unit}"
    return f"{seconds:.3g} s"


def time_taken(run: Run) -> str:
    return duration(run.seconds) if run.solved else f"> {duration(run.seconds)} ({run.outcome})"


def section(title: str, header: list[str], rows: list[list[object]], note: str = "") -> str:
    parts = [f"## {title}", note, table(header, rows)]
    return "\n\n".join(filter(None, parts)) if rows else ""


def machines() -> str:
    used = {tuple(record["machine"].values()) for record in store.load().values()}
    return section("Hardware and versions", ["hardware", "software"], [[*m] for m in sorted(used)])


def _by_solver(cell: Callable[[Run], str]) -> list[list[object]]:
    solvers = contestants()
    return [
        [name, *(cell(record["runs"][who]) if who in record["runs"] else "" for who in solvers)]
        for name, record in contests().items()
    ]


def times() -> str:
    note = "One run each. `auto` is trgpu with default options."
    header = ["problem", *contestants()]
    return section("Time to the same gradient norm", header, _by_solver(time_taken), note)


def speedups() -> str:
    rows: list[list[object]] = []
    gains: dict[str, tuple[Speedup, Speedup]] = {}
    for name, record in contests().items():
        runs, ours = record["runs"], record["runs"]["auto"]
        if all(peer in runs for peer in SCIPY_MATRIX_FREE):
            fastest = speedup(ours, [runs[peer] for peer in SCIPY_MATRIX_FREE])
            gains[name] = fastest, speedup(ours, [runs["trust-ncg"]])
            rows.append([name, size(record["n"]), ours.device, *gains[name]])
    if all(name in gains for name in HEADLINE):
        means = map(mean_speedup, zip(*(gains[name] for name in HEADLINE), strict=True))
        rows.append(["geometric mean of the first four", "", "", *means])
    header = ["problem", "n", "device", "over the fastest SciPy method", "over trust-ncg"]
    return section("Speed-up", header, rows, "`>` marks a bound, where the peer did not finish.")


def calls() -> str:
    def cell(run: Run) -> str:
        return f"{'' if run.solved else '> '}{run.values} / {run.gradients} / {run.products}"

    note = "Values / gradients / Hessian products, counted by the harness."
    return section("Calls", ["problem", *contestants()], _by_solver(cell), note)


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


def mpi() -> str:
    rows: list[list[object]] = [
        [size(record["n"]), ranks, time_taken(run), run.products, speedup(run, [serial])]
        for record in records("mpi")
        for serial in [record["runs"]["1"]]
        for ranks, run in record["runs"].items()
    ]
    header = ["n", "ranks", "time", "products", "speed-up"]
    return section("MPI", header, rows, "The double well in slabs, with one thread a rank.")


def cutest() -> str:
    return "\n\n".join(
        f"## CUTEst, {suite}\n\n{summary.markdown(suite, solvers, suites.names(suite))}"
        for suite in suites.BASELINES
        if (solvers := list(summary.stored_runs(suite)))
    )


SECTIONS = (
    *(machines, times, speedups, calls, own_time, scaling, bandwidth, threads),
    *(two_variables, pairs, mpi, cutest),
)
