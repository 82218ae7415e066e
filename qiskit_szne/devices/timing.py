"""How long shots and jobs take, by IBM's way of counting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

JOB_OVERHEAD = 2.0
"""IBM bills this many seconds for a job on top of its shots."""
PARAMETER_SET = 2.3e-3
"""Loading one set of parameter values takes this many seconds. In Metriq's CLOPS runs on six Heron devices (February
2026), 1,000 sets of 100 shots took 27.1 to 28.9 s, of which 26.6 s were shots. The rest allows this much per set."""
_REPETITION_DELAY = 250e-6
"""This many seconds are assumed between shots if the backend states no delay. It is the delay of most IBM devices."""
_LONGEST_JOB = 3 * 3600
"""IBM's service cancels a job after this many seconds."""
FILL = 2 / 3
"""A job is planned to fill at most this share of its time limit, as its duration is only an estimate."""


@dataclass(frozen=True)
class Timing:
    """The times that decide how long a device's jobs take and may take, in seconds.

    Attributes:
        pause: The time that every shot takes besides its gates: the readout and the repetition delay.
        time_limit: The time after which the service cancels a job.
    """

    pause: float = _REPETITION_DELAY
    time_limit: float = _LONGEST_JOB

    @classmethod
    def of(cls, backend: Any, rep_delay: float | None, time_limit: float | None) -> Timing:
        """Return the timing of ``backend``. ``rep_delay`` and ``time_limit`` are the user's, or None if not set."""
        readout = 0.0
        if backend is not None and "measure" in (target := backend.target):
            readout = max((getattr(e, "duration", None) or 0.0 for e in target["measure"].values()), default=0)
        if rep_delay is None:
            configuration = backend.configuration() if hasattr(backend, "configuration") else None
            rep_delay = getattr(configuration, "default_rep_delay", None) or _REPETITION_DELAY
        return cls(readout + rep_delay, min(time_limit or _LONGEST_JOB, _LONGEST_JOB))

    @property
    def longest_job(self) -> float:
        """The most seconds that a job is planned to take."""
        return FILL * self.time_limit

    def seconds(self, shots: int, duration: float, jobs: int = 0) -> float:
        """Return the seconds for ``shots`` and ``jobs``. ``duration`` is a shot's gate time and share of loading."""
        return shots * (self.pause + duration) + jobs * JOB_OVERHEAD

    def shots_in(self, seconds: float, duration: float = 0.0) -> float:
        return seconds / max(self.pause + duration, 1e-9)
