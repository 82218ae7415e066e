"""Where the parameters may lie, and how fast each can change the observable."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.circuit import ParameterExpression

from ..circuits.angles import evaluate
from ..circuits.folded import FoldedCircuit
from ..execution.progress import tracked
from ..paulis import Term
from ..surrogates.domain import Domain
from .structure import domain_of

_BAND = 3.0
"""A shared parameter's frequencies are negligible beyond this many times the root of its summed squared slopes."""
_TRIALS = 64
"""An angle that is not affine is tried at this many points near the start, and at as many anywhere in the box."""
_UNKNOWN_BAND = 2.0
"""With a gate of unknown action, every parameter is taken to reach this frequency, which is that of exp(-ixP)."""


@dataclass(frozen=True)
class Space:
    """The range that a search may cover. Arrays are by parameter, in the family's order.

    Attributes:
        lows, highs: The limits; infinite where there is none, or where the bounds hold a whole period.
        box: Where to look for starts. A periodic parameter is brought into it before anything is measured.
    """

    lows: np.ndarray
    highs: np.ndarray
    box: Domain

    @classmethod
    def of(cls, circuit: FoldedCircuit, bounds: np.ndarray, centre: np.ndarray) -> Space:
        """Build a space from ``(parameters, 2)`` bounds, infinite where open. An open box lies about ``centre``."""
        angles, count = circuit.form.angles, len(bounds)
        whole = Domain.of([angle for angle in angles if isinstance(angle, tuple)], count)
        lows, highs = bounds.T
        if circuit.rzz_angles:
            own = domain_of(circuit, count, np.where(np.isfinite(bounds).all(axis=1)[:, None], bounds, np.nan))
            limited = (own.lows != whole.lows) | (own.highs != whole.highs)
            lows, highs = np.where(limited, [np.maximum(lows, own.lows), np.minimum(highs, own.highs)], bounds.T)
        width = whole.highs - whole.lows
        periodic = whole.periodic & (highs - lows >= width - 1e-9) & (not circuit.form.opaque)
        periodic[[p.index for angle in angles if not isinstance(angle, tuple) for p in angle.parameters]] = False
        width = np.where(periodic | np.isinf(highs - lows), width, highs - lows)
        first = np.maximum(np.minimum(centre - width / 2, highs - width), lows)
        box = Domain(first, np.minimum(first + width, highs), periodic)
        return cls(np.where(periodic, -np.inf, lows), np.where(periodic, np.inf, highs), box)

    def random_start(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a point in the box's middle third. Far from zero angles, deep circuits have hardly any gradient."""
        return self.box.lows + (self.box.highs - self.box.lows) * rng.uniform(1 / 3, 2 / 3, len(self.lows))

    def clipped(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.lows, self.highs)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """Return the points within the user's bounds, moving periodic parameters by whole periods."""
        return np.where(self.box.periodic, self.box.clipped(points), self.clipped(points))


@dataclass(frozen=True)
class Reach:
    """What each parameter does, by the light cones.

    Attributes:
        terms: ``(parameters, terms)`` marks the terms that it can change.
        band: Its highest frequency that matters; 0 if it is fixed or changes nothing.
        typical: Its usual frequency, which sets the length of a step.
        single: Whether it drives one rotation, so that ``band`` is its only frequency.
    """

    terms: np.ndarray
    band: np.ndarray
    typical: np.ndarray
    single: np.ndarray

    @classmethod
    def of(cls, circuit: FoldedCircuit, terms: tuple[Term, ...], space: Space, start: np.ndarray) -> Reach:
        form = circuit.form
        slopes, curved = _slopes(circuit, space, start)
        counts = np.zeros((len(terms), len(form.angles)))
        for row, term in zip(counts, tracked(terms, "Listing light cones", "term"), strict=True):
            cone = None if form.opaque else circuit.cone(term)
            factors = (
                [r.angle for r in form.rotations if r.angle is not None] if cone is None else cone.counts.elements()
            )
            np.add.at(row, list(factors), 1)
        highest, rotations = counts @ slopes, (counts @ (slopes > 0)).max(axis=0)
        typical = np.sqrt((counts @ slopes**2).max(axis=0))
        band, marks = np.minimum(highest.max(axis=0), _BAND * typical), highest.T > 0
        if form.opaque:
            band, marks = np.maximum(band, _UNKNOWN_BAND), np.ones(marks.shape, dtype=bool)
        free = (space.highs > space.lows) & (band > 0)
        typical = np.where(free, np.maximum(typical, band / 2), 1.0)
        return cls(marks & free[:, None], band * free, typical, (rotations == 1) & ~curved & (not form.opaque))

    @cached_property
    def colours(self) -> np.ndarray:
        """A colour for each parameter. Those of one colour change no common term, and -1 changes nothing."""
        found, kinds, taken = np.full(len(self.band), -1), list[bool](), list[int]()
        for i in np.argsort(-self.terms.sum(axis=1), kind="stable"):
            if mask := int.from_bytes(np.packbits(self.terms[i]).tobytes()):
                free = (c for c, kind in enumerate(kinds) if kind == self.single[i] and not taken[c] & mask)
                found[i] = next(free, len(kinds))
                if found[i] == len(kinds):
                    kinds.append(self.single[i])
                    taken.append(0)
                taken[found[i]] |= mask
        return found


def _slopes(circuit: FoldedCircuit, space: Space, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``(angles, parameters)`` sizes of the slopes, and which parameters enter a non-affine angle."""
    slopes, curved = np.zeros((len(circuit.form.angles), len(start))), np.zeros(len(start), dtype=bool)
    rng = np.random.default_rng(0)
    for row, angle in zip(slopes, circuit.form.angles, strict=True):
        if isinstance(angle, tuple):
            for index, slope in angle[0]:
                row[index] = abs(slope)
            continue
        points = space.clipped(start + rng.normal(0, 0.5, (_TRIALS, len(start))))
        anywhere = np.vstack([space.box.uniform(_TRIALS, rng), space.box.lows, space.box.highs])
        if not np.isfinite(evaluate([angle], np.vstack([points, anywhere]))).all():
            raise ValueError(
                f"Gate angles must be finite real numbers wherever the search may go, but {angle} is not. "
                "Pass bounds that keep it inside its domain."
            )
        for index in (parameter.index for parameter in angle.parameters):
            # The search may go anywhere within bounds, so there its steps must suit the steeper parts too.
            samples = (points, anywhere) if np.isfinite(space.highs[index] - space.lows[index]) else (points,)
            row[index], curved[index] = max(_steep_slope(angle, each, index, space) for each in samples), True
    return slopes, curved


def _steep_slope(angle: ParameterExpression, points: np.ndarray, index: int, space: Space) -> float:
    """Return the size of the angle's derivative by one parameter that a quarter of the points exceed."""
    moved = points.copy()
    moved[:, index] += np.where(points[:, index] + 1e-4 < space.highs[index], 1e-4, -1e-4)
    return float(np.quantile(np.abs(evaluate([angle], space.clipped(moved)) - evaluate([angle], points)), 0.75) / 1e-4)
