"""Which bases each term is read in."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..paulis import Group, Term, bits, first_fit, group_terms, letters, positions, support
from .allocation import ITERATIONS

_LEAST_WEIGHT = 0.05
"""A further basis reads a term only if it counts for this share of the term's best one. On water, 0.03 and 0.1
leave out three fifths and three quarters of the readings, for 1.5% and 6% more error."""


@dataclass(frozen=True, eq=False)
class Grouping:
    """The ``groups`` of ``terms`` that share a basis. ``usual`` is conventional ZNE's grouping, if that differs.

    A *reading* is a term in one basis, and readings are numbered basis by basis. A term may have several, and its value
    is then their mean, weighted by the bases' ``efforts``. These are fixed before any shot, so the mean is unbiased.
    """

    terms: tuple[Term, ...]
    groups: tuple[Group, ...]
    usual: Grouping | None = None
    efforts: np.ndarray | None = None

    @cached_property
    def term_of(self) -> np.ndarray:
        """For each reading, the position of its term."""
        return positions((term for group in self.groups for term in group.terms), self.terms)

    @cached_property
    def basis_of(self) -> np.ndarray:
        """For each reading, the number of its basis."""
        return np.repeat(np.arange(len(self.groups)), [len(group.terms) for group in self.groups])

    @cached_property
    def readings(self) -> list[slice]:
        """For each basis, its readings."""
        return [slice(start, start + len(group.terms)) for start, group in zip(self._starts, self.groups, strict=True)]

    @cached_property
    def first(self) -> np.ndarray:
        """For each term, its first reading."""
        return np.unique(self.term_of, return_index=True)[1]

    @cached_property
    def basis(self) -> np.ndarray:
        """For each term, the number of its first basis."""
        return self.basis_of[self.first]

    @cached_property
    def is_first(self) -> np.ndarray:
        """A mask of the readings that are their term's first."""
        return np.asarray(self.basis[self.term_of] == self.basis_of)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each reading's weight in its term's value."""
        return self.normalised(np.ones(len(self.term_of)) if self.efforts is None else self.efforts[self.basis_of])

    def normalised(self, weights: np.ndarray) -> np.ndarray:
        """Return ``(..., readings)`` weights scaled to a sum of 1 for each term that has any."""
        return weights / np.maximum(self.by_term(weights), 1e-300)[..., self.term_of]

    def by_term(self, values: np.ndarray) -> np.ndarray:
        """Return the ``(..., terms)`` sums of ``(..., readings)`` values."""
        return np.add.reduceat(values[..., self._sorted[0]], self._sorted[1], axis=-1)

    def by_basis(self, values: np.ndarray) -> np.ndarray:
        """Return the ``(..., bases)`` sums of ``(..., readings)`` values."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the ``(..., bases)`` sums of ``(..., terms)`` values, with each term in its first basis."""
        return self.by_basis(values[..., self.term_of] * self.is_first)

    def loads(self, variances: np.ndarray) -> np.ndarray:
        """Return the ``(..., bases)`` variances of one shot, if the terms are independent and have these variances."""
        return self.by_basis(variances[..., self.term_of] * self.weights**2)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.basis_of, np.arange(len(self.groups)))

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.term_of, kind="stable")
        return order, np.searchsorted(self.term_of[order], np.arange(len(self.terms)))


@lru_cache(maxsize=256)
def usual_grouping(terms: tuple[Term, ...], alone: bool = False) -> Grouping:
    """Return conventional ZNE's grouping. With ``alone`` the device measures every term by itself."""
    groups = group_terms(terms)
    return Grouping(terms, tuple(Group(term, (term,)) for g in groups for term in g.terms) if alone else groups)


def grouping_by_size(terms: tuple[Term, ...], sizes: Sequence[float]) -> Grouping:
    """Group the largest terms first, so that they share few bases and the many small ones have bases to themselves."""
    order = np.argsort(-np.round(np.divide(sizes, max(sizes)), 9), kind="stable")
    return Grouping(terms, first_fit(terms[i] for i in order), usual_grouping(terms))


def overlapping(grouping: Grouping, sizes: np.ndarray) -> Grouping:
    """Return the same bases, each of which also reads the other terms that it measures.

    A qubit that a basis leaves free is read in Z. The weights are best for random outcomes: in proportion to the
    bases' shots, which in turn follow Neyman's rule.
    """
    terms, groups, holding = grouping.terms, [], defaultdict[tuple[int, str], int](int)
    for number, term in enumerate(terms):  # The terms with each letter on each qubit are the bits of one integer.
        for key in zip(support(term), letters(term), strict=True):
            holding[key] |= 1 << number
    for number, group in enumerate(grouping.groups):
        read, ruled_out = dict(zip(support(group.basis), letters(group.basis), strict=True)), 0
        for (qubit, letter), members in holding.items():
            ruled_out |= members if letter != read.get(qubit, "Z") else 0
        others = (terms[i] for i in bits(~ruled_out & (1 << len(terms)) - 1) if grouping.basis[i] != number)
        groups.append(Group(group.basis, (*group.terms, *others)))
    every, efforts = Grouping(terms, tuple(groups)), np.ones(len(groups))
    for _ in range(ITERATIONS):  # Any weights give an unbiased mean, so they need not converge.
        weights = every.normalised(efforts[every.basis_of])
        efforts = np.sqrt(every.by_basis((sizes[every.term_of] * weights) ** 2)) + 1e-9
    best = np.zeros(len(terms))
    np.maximum.at(best, every.term_of, efforts[every.basis_of])
    own = grouping.basis[every.term_of] == every.basis_of
    kept = own | (efforts[every.basis_of] >= _LEAST_WEIGHT * best[every.term_of])
    held = ([terms[i] for i in every.term_of[each][kept[each]]] for each in every.readings)
    return Grouping(terms, tuple(map(Group.of, held)), grouping.usual, efforts)
