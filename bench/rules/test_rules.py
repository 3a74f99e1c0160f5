"""The measurement of rules, on stand-in suites and switches."""

from pathlib import Path

import pytest

from . import saved
from .__main__ import main
from .comparison import change
from .running import BASELINE, Plan, measure
from .suites import SUITES, Attempt, Score, Suite
from .switchboard import DEFAULT_FILE, switchboard

off: dict[str, bool] = {}
listeners: dict = {}
attempts: list[str] = []

SWITCHES = f"""
from unittest.mock import patch
from {__name__} import listeners, off

SWITCHES = {{rule: patch.dict(off, {{rule: True}}) for rule in ("watched", "unwatched")}}
WITNESSES = {{"watched": lambda fired: patch.dict(listeners, watched=fired)}}
"""


def prepare(name: str) -> Attempt:
    def attempt() -> Score:
        attempts.append(name)
        if name == "hopeless":
            return Score(False, 1000, 0.0, exhausted=True)
        if name == "needy" and "watched" in listeners:
            listeners["watched"]()
        solved = not (name == "needy" and "watched" in off)
        return Score(solved, 20 if "unwatched" in off else 10, 0.0)

    return attempt


@pytest.fixture
def switches(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Path:
    monkeypatch.setitem(SUITES, "toy", Suite(lambda: ["easy", "needy", "hopeless"], prepare))
    attempts.clear()
    file = tmp_path / "switches.py"
    file.write_text(SWITCHES)
    return file


def test_only_runs_that_could_differ_are_repeated(switches: Path) -> None:
    scores = measure(Plan(switches, ["watched"], 1.0), "toy")
    assert attempts == ["easy", "needy", "needy", "hopeless"]
    assert change(scores[BASELINE], scores["watched"]) == (["needy"], [], {"easy": 1.0})


def test_rules_go_off_together(switches: Path) -> None:
    scores = measure(Plan(switches, ["watched+unwatched"], 1.0), "toy")
    assert change(scores[BASELINE], scores["watched+unwatched"]) == (["needy"], [], {"easy": 2.0})
    assert not off


def test_comparison_with_a_saved_baseline(
    switches: Path, tmp_path: Path, capsys: pytest.CaptureFixture[str]
) -> None:
    file = tmp_path / "baseline.json"
    saved.save(file, "other", {})
    main(["--suites", "toy", "--save", str(file)])
    with switchboard(switches).off("watched+unwatched"):
        main(["--suites", "toy", "--compare", str(file)])
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("| now"))
    assert row.replace("|", " ").split() == ["now", "-1", "2.000", "1", "easy", "2.00", "needy"]
    assert list(saved.load(file)) == ["other", "toy"]


def test_unknown_rule_is_refused(switches: Path) -> None:
    with pytest.raises(SystemExit):
        main(["--suites", "toy", "--switches", str(switches), "--rules", "watched+missing"])
    assert not attempts


def test_every_switch_finds_what_it_patches() -> None:
    board = switchboard(DEFAULT_FILE)
    with board.watching(), board.off("+".join(board.rules)):
        pass
