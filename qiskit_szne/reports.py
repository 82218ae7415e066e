"""What the estimator tells its user. Each report prints as a short table, in a terminal or a notebook."""

from __future__ import annotations

import html
from collections.abc import Sequence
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


class MinimizeUsage(NamedTuple):
    """The part of a :class:`Usage` that is due to ``minimize``. Each cost is ``(shots, circuits, jobs, seconds)``.

    Attributes:
        spent: What it ran, or reused from the store.
        zne: What conventional ZNE would have taken for its final estimates.
        final_estimates: How many of those there were.
    """

    spent: tuple[int, int, int, float] = (0, 0, 0, 0.0)
    zne: tuple[int, int, int, float] = (0, 0, 0, 0.0)
    final_estimates: int = 0

    @property
    def shots(self) -> int:
        return self.spent[0]


def _cells(cost: Sequence[float]) -> tuple[str, ...]:
    return *(f"{count:,}" for count in cost[:3]), f"{cost[3]:,.1f}"


@dataclass(frozen=True, repr=False)
class Usage(_Tabular):
    """What the device has run for one estimator, calibration, validation and references included.

    The printed table keeps ``minimize`` apart, and gives its cost in values of conventional ZNE.

    Attributes:
        shots, circuits, jobs: What the device has run.
        zne_shots, zne_circuits, zne_jobs: What conventional ZNE would have taken for the same values, which for
            ``minimize`` is its final one. With a single noise factor, that is a direct call of the mode.
        reused_shots: The shots found in the store, which an earlier run paid for. They are not in ``shots``.
        qpu_seconds, zne_qpu_seconds, reused_qpu_seconds: The estimated QPU time of each, with the overhead of jobs.
        reported_qpu_seconds: What the service reports for the jobs that it has settled, failed and cancelled ones
            included, or None if there are none.
        history: ``(values answered, shots, zne_shots)`` over time, thinned to about a thousand rows.

    Example:
        >>> _ = estimator.run([(circuit, "XX", np.linspace(0, 3, 100))]).result()
        >>> estimator.usage.zne_shots, estimator.usage.saving > 10
        (1228800, True)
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
    _minimize: MinimizeUsage = MinimizeUsage()

    @property
    def saving(self) -> float:
        """``zne_shots`` over the shots that were run or reused, or NaN if there are none."""
        spent = self.shots + self.reused_shots
        return self.zne_shots / spent if spent else float("nan")

    @property
    def qpu_saving(self) -> float:
        """The same in estimated QPU seconds. It is usually smaller, because each job takes time too."""
        spent = self.qpu_seconds + self.reused_qpu_seconds
        return self.zne_qpu_seconds / spent if spent else float("nan")

    def _tables(self) -> list[tuple[tuple[str, ...], Rows]]:
        rows: Rows = [("device", *_cells((self.shots, self.circuits, self.jobs, self.qpu_seconds)))]
        if self.reported_qpu_seconds is not None:
            rows.append(("the service reports", "", "", "", f"{self.reported_qpu_seconds:,.1f}"))
        if self.reused_shots:
            rows.append(("from the store", f"{self.reused_shots:,}", "", "", f"{self.reused_qpu_seconds:,.1f}"))
        facts: Rows = []
        if final_shots := self._minimize.zne[0]:
            values = self._minimize.shots * self._minimize.final_estimates / final_shots
            facts.append((f"minimize took as many shots as {values:,.1f} values by conventional ZNE.",))
        return [(("", "shots", "circuits", "jobs", "QPU time (s)"), rows + self._comparison()), ((), facts)]

    def _comparison(self) -> Rows:
        """Return the rows that compare all but ``minimize`` with conventional ZNE.

        Nobody knows how many calls an optimiser would have made, so ``minimize`` has no rival to compare with.
        """
        own_shots, _, _, own_seconds = self._minimize.spent
        shots = self.shots + self.reused_shots - own_shots
        seconds = self.qpu_seconds + self.reused_qpu_seconds - own_seconds
        whole = self.zne_shots, self.zne_circuits, self.zne_jobs, self.zne_qpu_seconds
        zne = [total - own for total, own in zip(whole, self._minimize.zne, strict=True)]
        zne_shots, _, _, zne_seconds = zne
        suffix = " for the rest" if own_shots else ""
        rows: Rows = []
        if own_shots and (zne_shots or shots > 0):
            rows.append(("of that, minimize", *_cells(self._minimize.spent)))
        if zne_shots or not own_shots:
            rows.append((f"conventional ZNE{suffix}", *_cells(zne)))
        if zne_shots and shots > 0:
            in_seconds = f"{zne_seconds / seconds:,.1f}×" if seconds > 0 else ""
            rows.append((f"saving{suffix}", f"{zne_shots / shots:,.1f}×", "", "", in_seconds))
        return rows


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
        levels: Each noise level's ``noise_factor``, held-out mean squared ``error``, ``threshold`` and whether it
            ``passed``. A level that did not pass no longer answers.
        shots, circuits, jobs: What this call took.
        points: The number of measured points behind the surrogates.
        features: The most features that a term has, or 0 for the kernel surrogate.
        extrapolator: The curves in use.
        amplification: L, the largest norm of a term's extrapolation weights.
        shot_error_bound: Liao et al.'s bound on the mean squared error from shots, 4 L² u B² ln(40) / M, for u noise
            factors, M shots and B the sum of the coefficients' sizes.
        backend, calibrated_at, trained_at: The device's name, and the times of its calibration and of the training.
        note: Why nothing was trained, or that the device has drifted.

    Example:
        >>> [level.noise_factor for level in estimator.train(circuit, "XX").levels if level.passed]
        [1.0, 3.0, 5.0]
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
        """The time since training, or None if nothing was trained."""
        return None if self.trained_at is None else datetime.now(UTC) - self.trained_at

    def _tables(self) -> list[tuple[tuple[str, ...], Rows]]:
        levels: Rows = [
            (
                f"{factor:.4g}",
                f"{error:.2e}" if error else "within noise",
                f"{threshold:.2e}",
                "passed: predicted" if ok else "failed: measured",
            )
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

    Training grows until it validates, so each cost has ``least``, ``expected`` and ``most``.

    Attributes:
        shots, circuits, jobs: Training keeps to ``shots.most``. The other upper figures are estimates.
        qpu_seconds: The estimated QPU time, or None if the target lists no durations.
        break_even_calls: The number of points at which conventional ZNE has cost as much.
        zne_shots_per_call, zne_qpu_seconds_per_call: What conventional ZNE takes for one point.
        note: Why there is nothing to train, if so.

    Example:
        >>> plan = estimator.plan(circuit, "XX")
        >>> plan.shots.least <= estimator.train(circuit, "XX").shots <= plan.shots.most
        True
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


class Price(NamedTuple):
    """What a rival takes for the same values."""

    shots: int
    circuits: int
    jobs: int
    qpu_seconds: float


@dataclass(frozen=True, repr=False)
class Quote(_Tabular):
    """What a call of ``run`` or ``minimize`` would take, with its readout calibration.

    A call buys what its first results show to be missing, so each cost has ``least``, ``expected`` and ``most``.

    Attributes:
        shots, circuits, jobs: ``shots.most`` is the limit of ``"auto"`` or the budget of ``minimize``. With a
            ``target_std`` or under ``"surrogate"`` it is an estimate, as the other upper figures are.
        qpu_seconds: The estimated QPU time. A target that lists no durations counts with a usual repetition delay.
        zne, runtime_default: The ``shots``, ``circuits``, ``jobs`` and ``qpu_seconds`` of conventional ZNE, and of
            Runtime's default estimator, which corrects the readout alone.
        note: How to read those, for ``minimize``.

    Example:
        >>> pubs = [(circuit, "XX", np.linspace(0, 3, 100))]
        >>> quote = estimator.plan(pubs)
        >>> quote.shots.least <= estimator.run(pubs).result()[0].metadata["shots"] <= quote.shots.most
        True
    """

    shots: Range
    circuits: Range
    jobs: Range
    qpu_seconds: Range
    zne: Price
    runtime_default: Price
    note: str = ""

    def _tables(self) -> list[tuple[tuple[str, ...], Rows]]:
        own = zip(Range._fields, self.shots, self.circuits, self.jobs, self.qpu_seconds, strict=True)
        rivals = ("conventional ZNE", *self.zne), ("Runtime's default", *self.runtime_default)
        rows: Rows = [(name, *_cells(cost)) for name, *cost in (*own, *rivals)]
        return [(("", "shots", "circuits", "jobs", "QPU time (s)"), rows), ((), [(self.note,)] * bool(self.note))]
