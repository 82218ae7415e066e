"""What the estimator tells its user. Each report prints as a short table, in a terminal or a notebook."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

Rows = list[tuple[str, ...]]


class _Tabular:
    def _tables(self) -> list[tuple[tuple[str, ...], Rows]]:
        """Each table's header, which may be empty, and its rows."""
        raise NotImplementedError

    def _render(self, style: str) -> list[str]:
        from tabulate import tabulate

        return [
            tabulate(rows, header, tablefmt=style if header or style == "html" else "plain", disable_numparse=True)
            for header, rows in self._tables()
            if rows
        ]

    def __repr__(self) -> str:
        return "\n\n".join(self._render("simple"))

    def _repr_html_(self) -> str:
        return f"<b>{html.escape(type(self).__name__)}</b>" + "".join(map(str, self._render("html")))


@dataclass(frozen=True, repr=False)
class Usage(_Tabular):
    """What the device has run for one estimator, calibration and validation included.

    Attributes:
        zne_shots, zne_circuits, zne_jobs: What conventional ZNE would have taken for the same calls. With a single
            noise factor that is a direct call of the mode.
        reused_shots: Shots found in the store, which an earlier run paid for. They are not in ``shots``.
        qpu_seconds, zne_qpu_seconds, reused_qpu_seconds: Estimates, with each job's overhead and the repetition delay.
        reported_qpu_seconds: What the service reports for the jobs that it has settled; None if it has none.
        history: ``(values answered, shots, zne_shots)`` over time, thinned to about a thousand rows.
    """

    shots: int
    circuits: int
    jobs: int
    zne_shots: int
    zne_circuits: int
    zne_jobs: int
    reused_shots: int
    history: tuple[tuple[int, int, int], ...] = field(compare=False)
    qpu_seconds: float = 0.0
    zne_qpu_seconds: float = 0.0
    reused_qpu_seconds: float = 0.0
    reported_qpu_seconds: float | None = None

    @property
    def saving(self) -> float:
        """Conventional ZNE's shots over all those behind our answers; NaN if there are none."""
        spent = self.shots + self.reused_shots
        return self.zne_shots / spent if spent else float("nan")

    @property
    def qpu_saving(self) -> float:
        """The saving in estimated QPU seconds. A job costs time too, so it is usually less than that in shots."""
        spent = self.qpu_seconds + self.reused_qpu_seconds
        return self.zne_qpu_seconds / spent if spent else float("nan")

    def _tables(self) -> list[tuple[tuple[str, ...], Rows]]:
        counts = {
            "device": (self.shots, self.circuits, self.jobs, self.qpu_seconds),
            "conventional ZNE": (self.zne_shots, self.zne_circuits, self.zne_jobs, self.zne_qpu_seconds),
        }
        rows: Rows = [(name, *(f"{count:,}" for count in row[:3]), f"{row[3]:,.1f}") for name, row in counts.items()]
        if self.reused_shots:
            rows.insert(1, ("from the store", f"{self.reused_shots:,}", "", "", f"{self.reused_qpu_seconds:,.1f}"))
        if self.reported_qpu_seconds is not None:
            rows.insert(1, ("the service reports", "", "", "", f"{self.reported_qpu_seconds:,.1f}"))
        if self.zne_shots and self.shots + self.reused_shots:
            rows.append(("saving", f"{self.saving:,.1f}×", "", "", f"{self.qpu_saving:,.1f}×"))
        return [(("", "shots", "circuits", "jobs", "QPU time (s)"), rows)]


class Level(NamedTuple):
    """One noise factor's held-out mean squared error, the most that is allowed, and the verdict."""

    noise_factor: float
    error: float
    threshold: float
    passed: bool


@dataclass(frozen=True, repr=False)
class TrainingReport(_Tabular):
    """The state of a circuit's global surrogates after ``train`` or ``validate``.

    Attributes:
        levels: A level that passed is predicted; one that did not is measured at each call.
        shots, circuits, jobs: What this call took.
        points: Measured points behind the surrogates.
        features: The most that a term has; 0 for the kernel surrogate, which lists none.
        extrapolator: The curves in use.
        amplification: L, the norm of the extrapolation weights; the largest over terms.
        shot_error_bound: Liao et al.'s bound on the mean squared error from shots, ``4 L² u B² ln(40) / M``.
        note: Why nothing was trained, if so.
    """

    levels: tuple[Level, ...]
    shots: int
    circuits: int
    jobs: int
    points: int = 0
    features: int = 0
    extrapolator: str = ""
    amplification: float = float("nan")
    shot_error_bound: float = float("nan")
    backend: str = ""
    calibrated_at: datetime | None = None
    trained_at: datetime | None = None
    note: str = ""

    @property
    def passed(self) -> bool:
        """Whether every level can be predicted."""
        return all(level.passed for level in self.levels)

    @property
    def age(self) -> timedelta | None:
        return None if self.trained_at is None else datetime.now(UTC) - self.trained_at

    def _tables(self) -> list[tuple[tuple[str, ...], Rows]]:
        levels: Rows = [
            (f"{factor:.4g}", f"{error:.2e}", f"{threshold:.2e}", "passed: predicted" if ok else "failed: measured")
            for factor, error, threshold, ok in self.levels
        ]
        facts: Rows = [("cost", f"{self.shots:,} shots, {self.circuits:,} circuits, {self.jobs:,} jobs")]
        if self.age is not None:
            calibrated = f", calibrated {self.calibrated_at:%Y-%m-%d %H:%M} UTC" if self.calibrated_at else ""
            features = f", up to {self.features} features per term" if self.features else ""
            facts += [
                (
                    "model",
                    f"{self.points:,} points{features}, age {timedelta(seconds=round(self.age.total_seconds()))}",
                ),
                ("backend", self.backend + calibrated),
                ("extrapolation", f"{self.extrapolator}, noise amplification L = {self.amplification:.2f}"),
                ("shot error bound", f"{self.shot_error_bound:.2e} (mean squared)"),
            ]
        if self.note:
            facts.append(("note", self.note))
        return [(("noise factor", "error (MSE)", "threshold", "verdict"), levels * (self.age is not None)), ((), facts)]


class Range(NamedTuple):
    """The least, the expected and the most. They are equal where training is not adaptive."""

    least: Any
    expected: Any
    most: Any


@dataclass(frozen=True, repr=False)
class Plan(_Tabular):
    """What ``train`` would take.

    Attributes:
        shots: ``most`` is a limit that training keeps to; circuits and jobs at that size are estimates.
        qpu_seconds: From the target's durations, the repetition delay and each job's overhead;
            None if it has no durations.
        break_even_calls: The number of points at which conventional ZNE has cost as much.
        zne_shots_per_call, zne_qpu_seconds_per_call: What conventional ZNE takes for one point.
        note: Why there is nothing to train, if so.
    """

    shots: Range
    circuits: Range
    jobs: Range
    qpu_seconds: Range | None
    break_even_calls: Range
    zne_shots_per_call: int
    note: str = ""
    zne_qpu_seconds_per_call: float | None = None

    def _tables(self) -> list[tuple[tuple[str, ...], Rows]]:
        counts = {"shots": self.shots, "circuits": self.circuits, "jobs": self.jobs}
        rows: Rows = [(name, *(f"{count:,}" for count in row)) for name, row in counts.items()]
        rows.append(("QPU time (s)", *(f"{s:,.1f}" for s in self.qpu_seconds or ()), *["unknown"] * 3)[:4])
        rows.append(("pays off after (calls)", *(f"{count:,}" for count in self.break_even_calls)))
        time = "" if self.zne_qpu_seconds_per_call is None else f" and {self.zne_qpu_seconds_per_call:,.1f} s"
        facts: Rows = [("conventional ZNE", f"{self.zne_shots_per_call:,} shots{time} per call")]
        if self.note:
            return [((), [*facts, ("note", self.note)])]
        return [(("training", *Range._fields), rows), ((), facts)]
