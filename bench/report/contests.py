"""The tables of the contest against SciPy."""

from ..contest import MEAN_TARGET, WORST_TARGET, Contest
from ..meter import Run
from ..problems import HELD_OUT, PROBLEMS, TUNING
from ..speedups import fastest, mean_speedup
from .formats import calls, duration, section, size, time_taken

# A minimum is worse than another if it forgoes more than this share of the decrease from f(x₀).
_WORSE = 1e-3


def _times(contests: list[Contest]) -> str:
    header = ["problem", "n", "held out", "trgpu", "calls"]
    if any(contest.peers for contest in contests):
        header += ["fastest SciPy method", "its time", "its calls", "ratio"]
    rows: list[list[object]] = []
    for contest in sorted(contests, key=lambda contest: contest.name not in HELD_OUT):
        ours, held_out = contest.ours, "yes" if contest.name in HELD_OUT else ""
        rows.append([contest.name, size(contest.n), held_out, time_taken(ours), calls(ours)])
        if contest.peers:
            best = fastest(contest.peers.values())
            peer = next(name for name, run in contest.peers.items() if run is best)
            if best.solved:
                rows[-1] += [peer, duration(best.seconds), calls(best), contest.speedup]
            else:
                rows[-1] += ["none finished", f"> {duration(best.seconds)}", "", contest.speedup]
    note = (
        "One run each, with default options. Calls are values / gradients / products. The ratio is"
        " SciPy's time over trgpu's, and `>` marks a bound, where no SciPy method finished."
    )
    return section("Time to the same gradient norm", header, rows, note)


def _means(contests: list[Contest]) -> str:
    gains = {contest.name: contest.speedup for contest in contests if contest.peers}
    unsolved = [contest.name for contest in contests if not contest.ours.solved]
    rows: list[list[object]] = []
    for title, names, target in (
        ("held-out", HELD_OUT, f"{MEAN_TARGET:g}×"),
        ("tuning", TUNING, ""),
    ):
        if found := [gains[name] for name in names if name in gains]:
            label = f"geometric mean, {len(found)} of {len(names)} {title} problems"
            rows.append([label, mean_speedup(found), target])
    if gains:
        worst = min(gains, key=lambda name: 0 if name in unsolved else gains[name].factor)
        rows.append([f"worst: {worst}", gains[worst], f"{WORST_TARGET:g}×"])
    return section("Speed-up over the fastest SciPy method", ["", "ratio", "target"], rows)


def _minimum(run: Run | None, contest: Contest) -> str:
    if run is None or run.value is None:
        return ""
    if not run.solved:
        return f"({run.value:.7g})"
    best = min(other.value for other in (contest.ours, *contest.peers.values()) if other.solved)
    worse = run.value - best > _WORSE * (contest.start_value - best)
    return f"**{run.value:.7g}**" if worse else f"{run.value:.7g}"


def _minima(contests: list[Contest]) -> str:
    contests = [contest for contest in contests if not PROBLEMS[contest.name].convex]
    peers = sorted({peer for contest in contests for peer in contest.peers})
    rows: list[list[object]] = [
        [
            *(contest.name, f"{contest.start_value:.7g}"),
            *(_minimum(run, contest) for run in (contest.ours, *map(contest.peers.get, peers))),
        ]
        for contest in contests
    ]
    note = (
        "Brackets mark a run that did not finish. Bold marks a minimum that is above the best by"
        f" more than {_WORSE:.1%} of the decrease from the start."
    )
    header = ["problem", "start", "trgpu", *peers]
    return section("Final f on the non-convex problems", header, rows, note)


def markdown(contests: list[Contest]) -> str:
    return "\n\n".join(filter(None, (part(contests) for part in (_times, _means, _minima))))
