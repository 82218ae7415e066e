"""Choosing references: Clifford circuits that hold the Pauli paths which count most at the caller's points.

A term has the value ±1 in a Clifford circuit if its one path there ends in I and Z. Circuits are drawn at random, each
rotation with the odds cos² to sin² of its real angle, so a path turns up about as often as the square of its weight.
Paths that ask the same of all rotations that they share are then put into one circuit.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..options import DEFAULT_PRECISION
from ..paulis import Term
from ..shots.samples import MOST_ENTRIES
from ..surrogates.design import LEADING, TRIAL_POINTS
from .clifford import CliffordForm


class Reference(NamedTuple):
    """A Clifford circuit to measure in one ``basis``. Its ``gain`` sums its paths' weights times their terms' sizes."""

    turns: np.ndarray
    basis: int
    gain: float


def name_of(turns: np.ndarray) -> int:
    """Return a number that tells a Clifford circuit, or with its odd turns alone a path, from the others of a form."""
    return zlib.crc32((turns % 4).astype(np.uint8).tobytes())


def clifford_names(turns: np.ndarray) -> np.ndarray:
    """Return the name of the Clifford circuit that each row of real ``turns`` is, or -1 if it is none."""
    names, whole = np.full(len(turns), -1), np.rint(turns)
    for row in np.flatnonzero((np.abs(turns - whole) < 1e-6).all(axis=1)):
        names[row] = name_of(whole[row].astype(int))
    return names


def _nearest(turns: np.ndarray, odd: np.ndarray) -> np.ndarray:
    """Return the whole turns nearest to these that are ``odd`` or even, so that sines and cosines keep their signs."""
    return (2 * np.rint((turns - odd) / 2 - 1e-9 * np.sign(turns - odd)) + odd).astype(int)


class LargePaths:
    """The Pauli paths of some terms that a search has found to count near some points.

    Attributes:
        totals: For each term, the sum of the weights of its paths.
    """

    def __init__(self, form: CliffordForm, terms: Sequence[Term], points: np.ndarray, rng: np.random.Generator) -> None:
        self._turns = form.turns_at(points[np.linspace(0, len(points) - 1, min(len(points), LEADING)).astype(int)])
        # An optimiser moves on, so no factor counts as quite zero.
        self._logs = np.log(
            np.abs([np.cos(np.pi / 2 * self._turns), np.sin(np.pi / 2 * self._turns)]).clip(DEFAULT_PRECISION)
        )
        count = int(np.clip(4 * MOST_ENTRIES // (len(terms) * max(form.size, 1)), LEADING, TRIAL_POINTS))
        odd = np.unique(self._drawn(count, rng), axis=0)
        traced = form.trace(odd, terms)
        draws, columns = np.nonzero(traced.values)
        branches = traced.branches[:, draws, columns].T
        names = np.column_stack([columns, list(map(name_of, branches & odd[draws]))])
        _, first, path_of = np.unique(names, axis=0, return_index=True, return_inverse=True)
        self._columns, self._branches, self._odd = columns[first], branches[first], (branches & odd[draws])[first]
        self._names, self._weights = names[first, 1], self.weights_of(self._branches, self._odd)
        self._draws, self._path_of = draws, path_of.ravel()
        self.totals = dict(zip(terms, np.bincount(self._columns, self._weights, len(terms)).tolist(), strict=True))

    def _drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return which slots have an odd number of turns, in some random circuits and that with none.

        The odds are sharpened or flattened from draw to draw. In every other draw equal angles turn alike, as the
        Clifford points of a lattice model serve all of its sites at once.
        """
        cosines, sines = self._logs[:, np.arange(count) % len(self._turns)]
        powers = np.exp(rng.normal(np.log(2), 1, (count, 1)))
        powers[:1] = 1e9  # This draw has the nearest Clifford angles.
        chances = rng.random(sines.shape)
        _, first, alike = np.unique(np.sin(np.pi / 2 * self._turns[0]).round(9) ** 2, True, True)
        chances[1::2] = chances[1::2, first[alike]]
        odd = np.log(chances / (1 - chances)) < powers * (sines - cosines)
        return np.vstack([odd, np.zeros_like(odd[:1])])

    def weights_of(self, branches: np.ndarray, odd: np.ndarray) -> np.ndarray:
        """Return the mean sizes of the paths that meet these ``(paths, slots)``, and turn at the ``odd`` ones."""
        logs = (branches & ~odd).astype(np.float32) @ self._logs[0].T + odd.astype(np.float32) @ self._logs[1].T
        return np.exp(logs).mean(axis=1) + 1e-300

    def references(self, sizes: np.ndarray, bases: np.ndarray, seen: Sequence[Sequence[int]]) -> Iterator[Reference]:
        """Yield references, the most useful first, for terms of these ``sizes`` that are read in these ``bases``.

        ``seen`` has the names of each term's paths, once for each time that they have been read already.
        """
        times = [list(seen[column]).count(name) for column, name in zip(self._columns, self._names, strict=True)]
        gains, bases = sizes[self._columns] * self._weights / (1 + np.array(times)), bases[self._columns]
        branches, odd = ([int.from_bytes(row) for row in np.packbits(each, 1)] for each in (self._branches, self._odd))
        cells = self._draws * (bases.max(initial=0) + 1) + bases[self._path_of]
        for number in range(len(gains)):
            if not gains.any():
                return
            # The best draw is filled up with the largest paths of other terms that agree with it.
            seed = self._path_of[cells == np.bincount(cells, gains[self._path_of]).argmax()]
            (others,) = np.nonzero(gains * (bases == bases[seed[0]]))
            met, turned, taken = 0, 0, dict[int, int]()
            for path in (*seed[gains[seed] > 0], *others[np.argsort(-gains[others], kind="stable")]):
                if self._columns[path] not in taken and not met & branches[path] & (turned ^ odd[path]):
                    met, turned, taken[self._columns[path]] = met | branches[path], turned | odd[path], path
            paths, near = list(taken.values()), self._turns[number % len(self._turns)]
            is_odd = np.where(self._branches[paths].any(axis=0), self._odd[paths].any(axis=0), np.rint(near) % 2)
            yield Reference(_nearest(near, is_odd), int(bases[seed[0]]), float(gains[paths].sum()))
            gains[paths] = 0
