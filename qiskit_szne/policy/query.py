"""The values asked of one family in one call, and what conventional ZNE takes for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..execution.ledger import Cost
from ..execution.prices import Prices, price, work_size
from ..execution.splitting import Size
from ..options import shots_for
from ..paulis import Observable, Term, all_terms, group_terms, term_sizes
from .family import Family

if TYPE_CHECKING:
    from .series import Series


class Item(NamedTuple):
    """An observable, the points where it is wanted, and the places of those values among the answers."""

    observable: Observable
    points: np.ndarray
    rows: np.ndarray

    def where(self, keep: np.ndarray) -> Item:
        return self if keep.all() else Item(self.observable, self.points[keep], self.rows[keep])


@dataclass(frozen=True)
class Query:
    """A request for ``size`` values at ``(points, parameters)`` points, with parameters in the family's order.

    ``relatives`` are families to learn from. ``before``, if any, is the one that this family replaces, and is first.
    With ``one_round`` all that it needs is measured at once. ``targets`` has the error bars that take the place of the
    precision, by the observable's key, and ``limits`` the variance that each value may have on the way there.
    ``series`` is shared with the queries of other depths.
    """

    points: np.ndarray
    items: list[Item]
    size: int
    precision: float
    relatives: Sequence[Family] = ()
    before: Family | None = None
    one_round: bool = False
    targets: Mapping[str, float] = field(default_factory=dict)
    limits: np.ndarray | None = None
    series: Series | None = None

    @property
    def kin(self) -> Sequence[Family]:
        """The families of its series, which share their references."""
        return self.series.members if self.series else ()

    @property
    def shots(self) -> int:
        return shots_for(self.precision)

    @property
    def wanted(self) -> list[Item]:
        """The items that are more than a constant."""
        return [item for item in self.items if item.observable.terms and len(item.rows)]


def terms_of(items: Sequence[Item]) -> tuple[Term, ...]:
    return all_terms([item.observable for item in items])


def sizes_of(items: Sequence[Item], terms: tuple[Term, ...]) -> np.ndarray:
    """Return how much each of ``terms`` counts in the items, with each observable scaled to the same norm."""
    return term_sizes([item.observable for item in items], terms)


def bases_of(observable: Observable, terms: tuple[Term, ...]) -> list[int]:
    """Return the indices of the bases that the observable needs, among those that measure ``terms``."""
    groups = group_terms(terms)
    if len(observable.terms) == len(terms):
        return list(range(len(groups)))
    own = set(observable.terms)
    return [i for i, group in enumerate(groups) if not own.isdisjoint(group.terms)]


def _points_per_basis(items: Sequence[Item], terms: tuple[Term, ...], points: int) -> np.ndarray:
    """Return the number of points at which conventional ZNE would measure each basis."""
    if all(len(item.points) == points for item in items):
        return np.full(len(group_terms(terms)), points)
    needed = np.zeros((points, len(group_terms(terms))), dtype=bool)
    for item in items:
        needed[item.points[:, None], bases_of(item.observable, terms)] = True
    return needed.sum(axis=0)


def zne_size(query: Query, items: Sequence[Item], family: Family, prices: Prices | None) -> Size:
    """Return the circuits that conventional ZNE runs for ``items``."""
    terms, levels = terms_of(items), len(family.factors)
    repeats = _points_per_basis(items, terms, len(query.points)) * levels
    circuits = int(repeats.sum()) if prices is None else prices.circuits(terms, repeats)
    return work_size(family.preparation.circuit, circuits, levels, query.shots, query.shots)


def price_of(query: Query, items: Sequence[Item], family: Family, prices: Prices | None) -> Cost:
    """Return what conventional ZNE takes for ``items``."""
    return price(prices, zne_size(query, items, family, prices))
