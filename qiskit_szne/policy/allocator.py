"""Shot allocation: the shots that each basis and level takes to give some observables the accuracy they need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..execution.ledger import Cost
from ..execution.needs import Expectations
from ..execution.packing import LEAST_UNIT
from ..paulis import Observable, all_terms, positions, term_sizes, unit_coefficients
from ..shots.allocation import ShotTarget, Unit, neyman_shares
from ..shots.grouping import Grouping, grouping_by_size, overlapping
from ..shots.rule import AIM, TOLERANCE
from ..shots.variances import ShotVariances
from .call import Context

LEAST_SHOTS = 256
"""Shots stay equal if ZNE takes fewer than this per circuit, as too little is left to share out above the floor."""
MOST_SHOTS = 10**9
"""Above this many shots per circuit all stay equal, and no caller is followed: rounding errors exceed shot noise."""
_MOST_OBSERVABLES = 64
"""The bases' shots are shared out for up to this many observables. More leave few bases that could do with less."""
_HEDGE, _MOST_HEDGE = 0.03, 0.2
"""This share of a basis's largest variance is added to the one seen, to allow for a step away from an eigenstate, but
at most this share of the one seen. Core orbitals, which never scatter, would otherwise raise water's error by 25%."""
_REPEATS, _SPARE_CIRCUITS = 2.5, 24
"""These cap the mean circuits per basis and level, and the extra ones in all, as each is built, sent and loaded."""


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows and each row's index among them. The usual case, all equal, skips the slow sort."""
    if (rows == rows[:1]).all():
        return rows[:1], np.zeros(len(rows), dtype=int)
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    return distinct, places.ravel()


def copies_for(context: Context, shots: int) -> int:
    """Return how many copies of the family's circuit share conventional ZNE's ``shots``, given its twirls' scatter."""
    circuit = context.family.circuit
    if context.options.strategy == "zne" or not shots:
        return circuit.copies(shots, shots)
    return circuit.cheapest_copies(shots, context.family.scatter, LEAST_UNIT, context.device.circuit_worth)


class Allocator:
    """The shot allocation for some observables of one family. ``shots`` are conventional ZNE's per circuit.

    With ``overlap`` a term may be read in several bases. With ``even`` all circuits of a round take equal shots.

    Attributes:
        shared_out: False if every basis takes the same shots.
        shot_variances: The single-shot variances to allocate by; None to give all needed bases the same shots.
    """

    def __init__(
        self,
        context: Context,
        observables: Sequence[Observable],
        shots: int,
        *,
        overlap: bool = True,
        even: bool = False,
    ) -> None:
        self.context, self.observables, self.shots = context, observables, shots
        self.family, self.prices, self.terms = context.family, context.device, all_terms(observables)
        twirls = self.family.circuit.gates.twirls
        self.uneven = LEAST_SHOTS <= shots <= MOST_SHOTS and not (even or (twirls and twirls.number))
        self.shared_out = self.uneven and len(observables) <= _MOST_OBSERVABLES
        self.key = " ".join(observable.direction for observable in observables)
        self.grouping = usual = self.prices.grouping(self.terms)
        if self.shared_out and len(usual.groups) > 2 and self.prices.groups_terms:
            self.grouping = self.family.training.notes.get(
                ("grouping", self.key, overlap), lambda: self._best_grouping(overlap)
            )
        self.shot_variances: ShotVariances | None = None

    @cached_property
    def coeffs(self) -> np.ndarray:
        return unit_coefficients(self.observables, self.terms)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The ``(terms,)`` weight of each term in the observables together, each scaled to unit norm."""
        return term_sizes(self.observables, self.terms)

    def _best_grouping(self, overlap: bool) -> Grouping:
        by_size = grouping_by_size(self.terms, self.sizes.tolist())
        both = self.grouping, overlapping(by_size, self.sizes) if overlap else by_size
        usual, own = (neyman_shares(each.loads(self.coeffs**2)).sum() for each in both)
        # ZNE's variance is known less well from other bases, so they must save more than the aim leaves room for.
        return both[bool(own * TOLERANCE < AIM * usual)]

    @cached_property
    def _random(self) -> np.ndarray:
        return self.grouping.loads(self.coeffs**2)

    @property
    def gain(self) -> float:
        """The factor by which the allocation cuts conventional ZNE's shots, if outcomes are random."""
        usual = self.grouping.usual or self.grouping
        return len(usual.groups) / neyman_shares(self._random).sum() if self.shared_out else 1.0

    def prior_variances(self) -> ShotVariances:
        return ShotVariances.unknown(self.grouping, self.coeffs, len(self.family.factors))

    @cached_property
    def _bases(self) -> list[np.ndarray]:
        asked = (np.isin(self.grouping.term_of, positions(each.terms, self.terms)) for each in self.observables)
        return [np.unique(self.grouping.basis_of[each]) for each in asked]

    def _shares(self, asked: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the shares and loads of a :class:`ShotTarget` for the ``asked`` observables at one level."""
        even = np.zeros(len(self.grouping.groups))
        even[np.concatenate([self._bases[i] for i in np.flatnonzero(asked)])] = 1
        if self.shot_variances is None:
            return even, None
        reference = self.shot_variances.reference[asked, level, None]
        loads = self.shot_variances.own[asked, level] / reference
        shares = neyman_shares(loads + np.minimum(_HEDGE * self._random[asked] / reference, _MOST_HEDGE * loads))
        shares *= (loads @ (even / np.maximum(shares, 1e-300))).max()
        return (even if self.grouping.usual is None and even.sum() < shares.sum() else shares), loads

    def need(
        self, points: np.ndarray, asked: np.ndarray, equivalents: np.ndarray, have: np.ndarray | None = None
    ) -> Expectations:
        """Return the request that brings each of the points to its ``(points, levels)`` equivalent shots.

        Args:
            asked: ``(points, observables)`` marks the values that are wanted.
            have: ``(points, levels, bases)`` shots that were taken already.
        """
        shape = (*equivalents.shape, len(self.grouping.groups))
        have = np.zeros(shape) if have is None else have
        sets, which = _distinct(np.packbits(asked, axis=1))
        targets = []
        for number, level in np.ndindex(len(sets), shape[1]):
            (rows,) = np.nonzero((which == number) & (equivalents[:, level] > 0))
            if len(rows) and sets[number].any():
                cases = np.column_stack([equivalents[rows, level], have[rows, level]])
                cases, case = _distinct(cases)
                target = ShotTarget(cases[:, 0], cases[:, 1:], *self._shares(asked[rows[0]], level))
                targets.append((rows, level, case, target))
        largest = max((target.missing.max() for *_, target in targets), default=0)
        circuit = self.family.circuit
        wanted = np.zeros(shape, dtype=bool)
        for rows, level, case, target in targets:
            wanted[rows, level] = target.missing[case] > 0
        shots = math.ceil(max(equivalents.max() if self.uneven else largest, min(self.shots, LEAST_UNIT)))
        even = Expectations(circuit, self.terms, points, shots, self.shots, wanted.mT, grouping=self.grouping)
        if not self.uneven:
            return even
        unit, counts = self._best_unit(
            [(np.bincount(case), target) for _, _, case, target in targets], even.runs, largest
        )
        by_basis = np.zeros(shape, dtype=int)
        for (rows, level, case, _), circuits in zip(targets, counts, strict=True):
            by_basis[rows, level] = circuits[case] * unit
        usual = self.grouping.usual is None and not have.any() and shots == self.shots
        usual = usual and copies_for(self.context, shots) == circuit.copies(shots, shots)
        if usual and even.runs * shots <= AIM * by_basis.sum():
            return even
        return replace(even, shots=by_basis.mT, wanted=by_basis.mT > 0, unit=unit)

    def _best_unit(
        self, targets: list[tuple[np.ndarray, ShotTarget]], runs: int, largest: float
    ) -> tuple[int, list[np.ndarray]]:
        """Return the best shots per circuit, and each target's circuits. Targets come with their runs' counts."""
        circuit, prices, tried = self.family.circuit, self.prices, list[tuple[float, int, list[np.ndarray]]]()
        usual = copies_for(self.context, self.shots) * circuit.twirls
        most = runs * max(_REPEATS * circuit.fewest_copies[0], usual) + _SPARE_CIRCUITS
        for unit in self._units(largest):
            counts = [target.circuits(unit) for _, target in targets]
            total = sum(int(times @ each.sum(axis=1)) for (times, _), each in zip(targets, counts, strict=True))
            if tried and total > most:
                break
            cost = prices.in_units(circuit, total, unit.shots, self.shots)
            # Circuits and jobs count at their worth even where they are free, so that a rehearsal is like the real run.
            overhead = max(cost.jobs - 1, 0) * prices.job_worth + total * prices.circuit_worth
            tried.append((cost.shots + overhead, unit.shots, counts))
        least = min(weight for weight, _, _ in tried)
        return next((shots, counts) for weight, shots, counts in tried if weight <= AIM * least)

    def _units(self, largest: float) -> list[Unit]:
        """Return the circuit sizes to try, largest first. A shared job takes powers of two, which divide each other."""
        circuit = self.family.circuit
        least, step = circuit.fewest_copies
        if fixed := circuit.fixed_unit(self.shots):
            return [Unit(fixed, least, step)]
        most = max(largest / least, LEAST_UNIT)
        if circuit.twirls:  # no more than ZNE's, or the scatter between twirls would weigh more than it does there
            most = min(most, self.shots / copies_for(self.context, self.shots))
        most = min(most, self.prices.shots_per_circuit or most)
        sizes = {2**power for power in range(1, 64)}
        if self.context.shares_jobs:
            most = min(most, max(self.shots / 8, LEAST_UNIT))
        else:
            sizes |= {3 * size // 2 for size in sizes} | {math.ceil(largest / parts) for parts in range(1, 5)}
        usable = [size for size in sizes if min(LEAST_UNIT, most / 2) <= size <= math.ceil(most)] or [1]
        floor = min(LEAST_UNIT, max(usable))
        return [Unit(size, least, step) for size in sorted(usable, reverse=True) if size >= floor]

    def cost(self, need: Expectations) -> Cost:
        """Return the cost of ``need``, without the readout calibration."""
        circuit, levels, training = self.family.circuit, len(self.family.factors), need.training
        if need.unit:
            return self.prices.in_units(circuit, int(np.sum(need.shots)) // need.unit, need.unit, self.shots, training)
        return self.prices.cost(circuit, need.runs, levels, int(need.shots), self.shots, training=training)
