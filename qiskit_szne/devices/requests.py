"""What a device is asked to run, and what it gives back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.partial_folds import folds_at
from ..circuits.tape import Levels, Tape
from ..paulis import Group, measured_qubits
from ..seeding import digest

BYTES_PER_NUMBER = 11
"""A number takes this many bytes to send: its eight bytes in base 64."""

Record = dict[str, np.ndarray]
"""The result of one run: ``means`` and ``variances`` per term and, on request, ``covariance`` or ``bits``.

``ran`` holds the shots taken, if the device takes more than it was asked for."""


class Run(NamedTuple):
    """One circuit to execute: a template, bound to ``values`` and measured in a group's basis."""

    template: int
    group: int
    values: np.ndarray
    copy: int = 0


@dataclass(frozen=True)
class Request:
    """Runs of one circuit family with equal shots. Runs that differ only by noise level are next to each other.

    Attributes:
        name: Identifies the templates and their layout.
        layout: The device's qubit for each qubit that the groups mention.
        output: ``"moments"``, ``"covariance"`` (moments and covariance), ``"bits"`` (every outcome) or ``"noise"``
            (the noise map of each template, which is one layer of gates).
        reference_shots: The shots that the precision stands for; readout calibration is sized by it.
        training: Whether it is for training, so that the ``executor`` option may spread it over workers on a simulator.
        pairs: For a device that ``needs_pairs``: per group, the pairs of its terms that may be correlated, or
            None if there are too many to measure.
        signs: The readout correction: per qubit of the device, the values of the outcomes 0 and 1.
        copies: How many circuits share each run's shots. With 0 the run is one circuit, and its readout not twirled.
        variants: Further lists of templates, which the copies take in turn.
        twirled: Whether each copy's gates are twirled.
        durations: Seconds of each template's gates, where the device lists them.
        injected: For each template, how many times the device's own noise is to be added to it.
        factors: The noise factor of each template.
        settings: For a device that ``draws_bases``: per group, ``(shots, qubits)`` with 0, 1, 2 for X, Y, Z. They stand
            in place of the group's basis.
    """

    name: str
    templates: Sequence[QuantumCircuit]
    layout: Sequence[int]
    groups: Sequence[Group]
    runs: Sequence[Run]
    shots: int
    reference_shots: int
    output: str = "moments"
    training: bool = False
    pairs: Sequence[list[tuple[int, int]] | None] | None = None
    signs: Mapping[int, np.ndarray] | None = None
    copies: int = 0
    variants: Sequence[Sequence[QuantumCircuit]] = ()
    twirled: bool = False
    durations: Sequence[float] = ()
    injected: Sequence[float] = ()
    factors: Sequence[float] = ()
    settings: Sequence[np.ndarray] | None = None

    @cached_property
    def measured(self) -> list[int]:
        """The qubits that the groups mention."""
        return measured_qubits(self.groups)

    @cached_property
    def qubits(self) -> list[int]:
        """The qubits that the groups mention, by their indices on the device."""
        return [self.layout[q] for q in self.measured]

    @cached_property
    def tapes(self) -> Sequence[Tape]:
        """The templates, in the form that is quick to read."""
        return self.templates.tapes if isinstance(self.templates, Levels) else list(map(Tape.of, self.templates))

    def basis_folds(self, qubit: int, level: int, version: int = 0) -> int:
        """Return how often the change of basis is folded on the device's ``qubit``, in one version of a level."""
        turn = (version + 0.5) / (1 + len(self.variants))
        return folds_at(self.factors[level], qubit, turn) if self.factors else 0

    def duration(self, runs: Sequence[Run]) -> float:
        """Return the mean duration of the gates of ``runs`` in seconds, or 0 if the device lists no durations."""
        return sum(self.durations[run.template] for run in runs) / len(runs) if self.durations else 0.0

    def content_hash(self, variant: tuple[Any, ...] = ()) -> str:
        which = np.array([run[:2] for run in self.runs])
        values = np.concatenate([run.values for run in self.runs])
        terms = [[(hex(x), hex(z)) for x, z in group.terms] for group in self.groups]
        if self.twirled or self.variants:
            variant = (*variant, self.twirled, len(self.variants))
        if self.settings is not None:
            variant = (*variant, *self.settings)
        return digest(self.name, terms, which, values, self.shots, self.output, *variant)


class Slice(NamedTuple):
    """The part of one request that one job runs. The slices of a job have equal shots."""

    request: Request
    runs: Sequence[Run]
