"""Where and at what size the studies run, how long a solver may take, and what is a failure."""

from dataclasses import dataclass, field

from .meter import Limits, Run
from .targets import MET, MISSED, NOT_JUDGED, Ledger

FULL_SIZE = 10**6


@dataclass(frozen=True)
class Settings:
    device: str = "cpu"
    size: int = FULL_SIZE
    cap_multiple: float | None = None
    cap_floor: float = 10.0
    own_limits: Limits = field(default=Limits(seconds=90.0))
    ledger: Ledger = field(default_factory=Ledger, compare=False)

    @property
    def has_targets(self) -> bool:
        return self.size == FULL_SIZE and self.device == "cpu"

    def cap(self, ours: Run, multiple: float) -> Limits:
        """A peer's time cap, given trgpu's run and the study's own multiple."""
        multiple = (self.cap_multiple or multiple) if ours.solved else 1
        return Limits(seconds=max(self.cap_floor, multiple * ours.seconds))

    def require(self, met: bool, measured: str) -> None:
        """Note a speed or memory target for the closing summary. A miss fails nothing."""
        verdict = MET if met else MISSED
        self.ledger.record(verdict if self.has_targets else NOT_JUDGED, measured)

    def finished(self, run: Run) -> bool:
        """Whether a run is solved. An honest failure is a missed target; a false claim raises."""
        if run.wrong:
            raise AssertionError(f"success was claimed short of the tolerance: {run}")
        if not run.solved:
            self.require(False, f"not solved after {run.seconds:.3g} s ({run.outcome})")
        return run.solved
