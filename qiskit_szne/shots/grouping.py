"""Which basis each term is read in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..paulis import Group, Term, first_fit, group_terms, positions


@dataclass(frozen=True, eq=False)
class Grouping:
    """A division of ``terms`` into ``groups`` that share a basis. ``usual`` is conventional ZNE's, if that differs."""

    terms: tuple[Term, ...]
    groups: tuple[Group, ...]
    usual: Grouping | None = None

    @cached_property
    def columns(self) -> list[np.ndarray]:
        """For each basis, the positions of its terms."""
        flat = positions((term for group in self.groups for term in group.terms), self.terms)
        return np.split(flat, np.cumsum([len(group.terms) for group in self.groups])[:-1])

    @cached_property
    def basis(self) -> np.ndarray:
        """For each term, the number of its group."""
        found = np.empty(len(self.terms), dtype=int)
        for number, columns in enumerate(self.columns):
            found[columns] = number
        return found

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the ``(..., bases)`` sums of ``(..., terms)`` values."""
        return np.add.reduceat(values[..., self._order], self._starts, axis=-1)

    @cached_property
    def _order(self) -> np.ndarray:
        return np.concatenate(self.columns)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *map(len, self.columns[:-1])])


@lru_cache(maxsize=256)
def usual_grouping(terms: tuple[Term, ...], alone: bool = False) -> Grouping:
    """Return conventional ZNE's grouping. With ``alone`` the device measures every term by itself."""
    groups = group_terms(terms)
    return Grouping(terms, tuple(Group(term, (term,)) for g in groups for term in g.terms) if alone else groups)


def grouping_by_size(terms: tuple[Term, ...], sizes: Sequence[float]) -> Grouping:
    """Group the largest terms first, so that they share few bases and the many small ones have bases to themselves."""
    order = np.argsort(-np.round(np.divide(sizes, max(sizes)), 9), kind="stable")
    return Grouping(terms, first_fit(terms[i] for i in order), usual_grouping(terms))
