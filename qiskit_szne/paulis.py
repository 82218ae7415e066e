"""Pauli terms as pairs of bit masks, sums of them, and the bases they are measured in."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from operator import or_

import numpy as np

from .seeding import digest

Term = tuple[int, int]
"""``(x, z)``: bit q of ``x`` is set for X or Y on qubit q, and bit q of ``z`` for Z or Y."""


def bits(mask: int) -> Iterator[int]:
    """Return the positions of the set bits, lowest first."""
    while mask:
        low = mask & -mask
        yield low.bit_length() - 1
        mask ^= low


def support(term: Term) -> list[int]:
    """Return the qubits on which ``term`` is not the identity."""
    return list(bits(term[0] | term[1]))


def letters(term: Term) -> str:
    """Return the Pauli letters on ``support(term)``."""
    return "".join("IXZY"[(term[0] >> q & 1) + 2 * (term[1] >> q & 1)] for q in support(term))


def make_term(paulis: str, qubits: Iterable[int]) -> Term:
    """Return the term with these letters on these qubits."""
    x = z = 0
    for letter, qubit in zip(paulis, qubits, strict=True):
        x |= (letter in "XY") << int(qubit)
        z |= (letter in "ZY") << int(qubit)
    return x, z


def positions(terms: Iterable[Term], among: Sequence[Term]) -> np.ndarray:
    """Return where each of ``terms`` stands in ``among``."""
    index = {term: i for i, term in enumerate(among)}
    return np.array([index[term] for term in terms], dtype=int)


@dataclass(frozen=True, eq=False)
class Observable:
    """``constant + sum(coeffs * terms)``, with the terms sorted and none of them the identity."""

    terms: tuple[Term, ...]
    coeffs: np.ndarray
    constant: float = 0.0

    @cached_property
    def key(self) -> str:
        """A hash that is equal for observables that differ by their constant at most."""
        return digest(hash_terms(self.terms), self.coeffs)

    @cached_property
    def direction(self) -> str:
        """A hash that is equal for observables that differ by a factor and a constant at most."""
        return digest(hash_terms(self.terms), (self.coeffs / self.coeffs[np.abs(self.coeffs).argmax()]).round(9) + 0.0)

    @cached_property
    def bound(self) -> float:
        """The furthest that any state can take the observable from its constant."""
        return float(np.abs(self.coeffs).sum())

    def restricted(self, keep: Sequence[bool] | np.ndarray) -> Observable:
        """Return the sum of the terms marked in ``keep``."""
        terms = tuple(term for term, kept in zip(self.terms, keep, strict=True) if kept)
        return Observable(terms, self.coeffs[np.asarray(keep, dtype=bool)])


@lru_cache(maxsize=256)
def hash_terms(terms: tuple[Term, ...]) -> str:
    """Return a stable hash of a list of terms."""
    return digest([(hex(x), hex(z)) for x, z in terms])


def term_sizes(observables: Iterable[Observable], terms: Sequence[Term]) -> np.ndarray:
    """Return how much each of ``terms`` counts in the observables together, with each scaled to unit norm."""
    squares, place = np.zeros(len(terms)), {term: i for i, term in enumerate(terms)}
    for each in observables:
        squares[[place[term] for term in each.terms]] += each.coeffs**2 / (each.coeffs @ each.coeffs)
    return np.sqrt(squares)


def unit_coefficients(observables: Sequence[Observable], terms: Sequence[Term]) -> np.ndarray:
    """Return the ``(observables, terms)`` coefficients, with each row scaled to unit length."""
    coeffs = np.zeros((len(observables), len(terms)))
    for row, observable in zip(coeffs, observables, strict=True):
        row[positions(observable.terms, terms)] = observable.coeffs / np.linalg.norm(observable.coeffs)
    return coeffs


def all_terms(observables: Sequence[Observable]) -> tuple[Term, ...]:
    """Return the sorted union of the observables' terms."""
    if len(observables) == 1:
        return observables[0].terms
    return tuple(sorted({term for observable in observables for term in observable.terms}))


@dataclass(frozen=True, eq=False)
class Group:
    """Terms that one circuit measures together, in ``basis``."""

    basis: Term
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, terms: Iterable[Term]) -> Group:
        """Return the group of terms that commute qubit by qubit."""
        xs, zs = zip(*(members := tuple(terms)), strict=True)
        return cls((reduce(or_, xs), reduce(or_, zs)), members)

    @cached_property
    def qubits(self) -> list[int]:
        return support(self.basis)

    @cached_property
    def factors(self) -> np.ndarray:
        """``(terms, weight)`` positions in ``qubits`` of each term's support, padded with ``len(qubits)``."""
        place = {qubit: i for i, qubit in enumerate(self.qubits)}
        return padded([[place[q] for q in support(term)] for term in self.terms], len(place))


def measured_qubits(groups: Iterable[Group]) -> list[int]:
    return sorted({qubit for group in groups for qubit in group.qubits})


def padded(rows: Sequence[Sequence[float]], fill: float) -> np.ndarray:
    """Return ragged rows as a matrix with at least one column, of the type of ``fill``."""
    matrix = np.full((len(rows), max(1, max(map(len, rows), default=1))), fill)
    for i, row in enumerate(rows):
        matrix[i, : len(row)] = row
    return matrix


@lru_cache(maxsize=256)
def group_terms(terms: tuple[Term, ...]) -> tuple[Group, ...]:
    """Split terms into groups that commute qubit by qubit.

    First fit, heaviest terms first. Unlike graph colouring it is linear in the number of terms for a
    fixed number of bases. Like terms are placed together, so a Heisenberg chain takes three bases.
    """
    return first_fit(sorted(terms, key=lambda term: (-(term[0] | term[1]).bit_count(), letters(term), term)))


def first_fit(terms: Iterable[Term]) -> tuple[Group, ...]:
    """Each term in turn joins the first group that it commutes with qubit by qubit."""
    bases: list[Term] = []
    members: list[list[Term]] = []
    for x, z in terms:
        for i, (bx, bz) in enumerate(bases):
            if not ((x ^ bx) | (z ^ bz)) & (x | z) & (bx | bz):
                bases[i] = (bx | x, bz | z)
                members[i].append((x, z))
                break
        else:
            bases.append((x, z))
            members.append([(x, z)])
    return tuple(Group(basis, tuple(group)) for basis, group in zip(bases, members, strict=True))
