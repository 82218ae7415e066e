"""How long shots and jobs take, by IBM's way of counting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

JOB_OVERHEAD = 2.0
"""Seconds that IBM bills for a job on top of its shots."""
_REPETITION_DELAY = 250e-6
"""Seconds between shots where the backend does not say: that of most IBM devices."""
_LONGEST_JOB = 3 * 3600
"""Seconds, after which IBM's service cancels a job."""
_MARGIN = 2 / 3
"""Of a job's time limit that is planned for, as its duration is only an estimate."""


@dataclass(frozen=True)
class Timing:
    """Seconds.

    Attributes:
        pause: What every shot takes beside its gates: the readout and the repetition delay.
        longest_job: The most that a job is planned to take.
    """

    pause: float = _REPETITION_DELAY
    longest_job: float = _MARGIN * _LONGEST_JOB

    @classmethod
    def of(cls, backend: Any, rep_delay: float | None, time_limit: float | None) -> Timing:
        """``rep_delay`` and ``time_limit`` are the user's, if any."""
        readout = 0.0
        if backend is not None and "measure" in backend.target:
            readout = max((getattr(e, "duration", None) or 0.0 for e in backend.target["measure"].values()), default=0)
        if rep_delay is None:
            configuration = backend.configuration() if hasattr(backend, "configuration") else None
            rep_delay = getattr(configuration, "default_rep_delay", None) or _REPETITION_DELAY
        return cls(readout + rep_delay, _MARGIN * min(time_limit or _LONGEST_JOB, _LONGEST_JOB))

    def seconds(self, shots: int, duration: float, jobs: int = 0) -> float:
        """For shots whose gates take ``duration``."""
        return shots * (self.pause + duration) + jobs * JOB_OVERHEAD

    def shots_in(self, seconds: float, duration: float = 0.0) -> float:
        return seconds / max(self.pause + duration, 1e-9)
