"""Checks of how runs are capped, judged and reported. Nothing here is timed."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

import trgpu

from . import contest, counts, timing
from .meter import SOLVED, STOPPED_SHORT, TIME_CAP, Limits, Run
from .problems import HELD_OUT, build
from .report import contests
from .settings import Settings
from .solvers import solve, tolerance_of
from .targets import Ledger


@pytest.fixture(autouse=True)
def scratch_results(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("TRGPU_BENCH_RESULTS", str(tmp_path))


def run_of(seconds: float, outcome: str = SOLVED, value: float = 0.0) -> Run:
    return Run(outcome, seconds, 0.0, 1, 2, 3, 0.0, None, "cpu", value)


def test_a_missed_target_is_reported_and_fails_nothing() -> None:
    settings = Settings()
    settings.require(True, "fast")
    settings.require(False, "slow")
    assert not settings.finished(run_of(1, TIME_CAP))
    assert settings.ledger.summary().endswith("1 met, 2 missed.")
    assert Ledger.stored().summary() == settings.ledger.summary()


def test_a_false_claim_of_success_fails(monkeypatch: pytest.MonkeyPatch) -> None:
    problem = build("double-well", reduced=True)
    claim = SimpleNamespace(x=problem.x0, success=True, device="cpu")
    monkeypatch.setattr(trgpu, "minimize", lambda *arguments, **keywords: claim)
    with pytest.raises(AssertionError, match="success was claimed"):
        Settings().finished(solve("auto", problem, tolerance_of(problem)))


def test_only_a_peer_that_finishes_lowers_the_cap(monkeypatch: pytest.MonkeyPatch) -> None:
    runs = {"a": run_of(1, STOPPED_SHORT), "b": run_of(5), "c": run_of(3), "d": run_of(3, TIME_CAP)}
    caps = []

    def scripted(peer: str, problem: object, tolerance: float, limits: Limits) -> Run:
        caps.append(limits.seconds)
        return runs[peer]

    monkeypatch.setattr(contest, "solve", scripted)
    contest.race(build("springs", reduced=True), runs, 8)
    assert caps == [8, 8, 5, 3]


def test_the_tables_show_bounds_means_and_worse_minima() -> None:
    peers = {"TNC": run_of(1, STOPPED_SHORT), "L-BFGS-B": run_of(2, TIME_CAP)}
    contest.Contest("springs", 10, 1.0, run_of(1), peers).save()
    peers = {"TNC": run_of(9, TIME_CAP), "L-BFGS-B": run_of(8)}
    contest.Contest("rosenbrock", 10, 1.0, run_of(1, value=0.5), peers).save()
    text = contests.markdown(contest.stored_contests())
    for expected in ("| 8.00×", "| > 2.00×", "| > 4.00×", "worst: springs", "**0.5**"):
        assert expected in text


def test_timing_trgpu_alone_stores_nothing(capsys: pytest.CaptureFixture[str]) -> None:
    timing.main(["double-well", "--reduced", "--no-peers"])
    assert "double-well" in capsys.readouterr().out
    assert not contest.stored_contests()


def test_counts_repeat(tmp_path: Path, capsys: pytest.CaptureFixture[str]) -> None:
    saved = str(tmp_path / "counts.json")
    counts.main(["double-well", "--save", saved])
    counts.main(["double-well", "rosenbrock", "--compare", saved])
    assert "| 1.000 |" in capsys.readouterr().out.splitlines()[-1]


def test_counts_compare_only_what_both_solve() -> None:
    ours = {"a": replace(run_of(1), products=8), "b": run_of(1, STOPPED_SHORT)}
    _, ratios = counts.comparison(ours, {"a": run_of(1), "b": run_of(1)})
    assert ratios == ["2.00", "", "2.000"]


def test_counts_refuse_a_held_out_problem() -> None:
    with pytest.raises(SystemExit):
        counts.main([HELD_OUT[0]])
