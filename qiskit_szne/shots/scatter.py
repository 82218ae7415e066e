"""How much a circuit's twirls scatter beyond their shot noise, and the shots per twirl that are cheapest for that."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..extrapolation.significance import SUSPECT
from .rule import AIM


class TwirlScatter(NamedTuple):
    """Sums over circuits that were run in several twirls. A twirl of n shots has the variance ``between + single / n``.

    A circuit counts with its degrees of freedom times n², which is how well it shows a small ``between``.

    Attributes:
        weight: The sum of those weights.
        between: The weighted sum of the variances of a twirl's exact value, averaged over the terms.
        single: That of the variances of a single shot.
    """

    weight: float = 0.0
    between: float = 0.0
    single: float = 0.0

    @classmethod
    def of(cls, twirls: Sequence[Mapping[str, np.ndarray]], shots: int) -> TwirlScatter:
        """Return what the records of one circuit's twirls show, each of so many ``shots``."""
        if len(twirls) < 2:
            return cls()
        seen = np.var([twirl["means"] for twirl in twirls], axis=0, ddof=1).mean()
        noise, weight = np.mean([twirl["variances"] for twirl in twirls]), (len(twirls) - 1) * shots**2
        return cls(weight, float(weight * (seen - noise)), float(weight * noise * shots))

    @classmethod
    def total(cls, parts: Iterable[Iterable[float]]) -> TwirlScatter:
        return cls(*map(math.fsum, zip(*parts, strict=True)))

    def cheapest_shots(self, usual: float, least: float, loading: float) -> float:
        """Return the shots per twirl, from ``least`` to ``usual``, that give a variance in the least time.

        ``loading`` is the time that a twirl takes to load, in shots. The usual number stays unless the scatter is more
        than chance gives, and the saving more than the aim leaves room for.
        """
        if usual <= least or self.between <= 0 or (self.between / self.single) ** 2 * self.weight < 2 * SUSPECT**2:
            return usual
        ratio = self.between / self.single
        best = min(max(math.sqrt(loading / ratio), least), usual)
        now, then = ((ratio + 1 / shots) * (shots + loading) for shots in (usual, best))
        return best if now > AIM * then else usual
