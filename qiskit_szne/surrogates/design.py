"""How many points and shots each round of training takes.

Sizes are in calls: one call is what conventional ZNE spends on one point. A surrogate with K features that
has seen n calls' worth of shots has, on average, K/n times the variance of ZNE.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..options import SurrogateOptions
from ..paulis import Observable, all_terms
from .fitting import Classes
from .ridge import RidgeModel

LEAST_CALLS = 4.5
"""No default training run takes fewer calls than this, if its bases have equal shots."""
FEW_PARAMETERS = 4
"""Up to this many parameters, a few hundred random points come near every point, so the worst can be trained for."""
_MAX_ROWS = 4096
"""Adaptive training grows to at most this many rows, as it refits after every round."""
_MAX_ENTRIES = 1 << 25
"""The design matrices together have at most this many entries, which keeps a fit under about 1.5 GB."""
LEAST_ROOM = 256
"""This many rows must fit in memory for training to be worth starting."""
_OPEN_TO_OPTIMISERS, _ON_A_PATH = 0.55, 0.35
"""Training aims for these shares of the allowed variance if an optimiser may seek out the errors, and if one does."""
_WORST_OVER_MEAN = 1.4
"""A plan expects the least certain points to have this multiple of the mean variance."""
_LEAST_SHOTS = 16
"""A circuit takes at least this many shots, as with fewer its variance cannot be estimated from them."""
_REPEATS = 6
"""The first round measures this many points twice: enough to see a scatter of a few times the shot noise."""
_SEVERAL_TERMS = 4
"""From this many terms on, a check needs fewer shots, as each term is another look at the error."""
_THRESHOLD_POINTS = 32
"""This many points are held out under a given threshold, which fixes a mean squared error to within a quarter."""
_THRESHOLD_MARGIN = 8
"""Held-out shot noise is kept this factor below a given threshold, so that it does not decide the verdict."""
_PAPER_POINTS = 200
"""The paper's regression surrogate trains on this many points by default, as in Liao et al."""
_LEAST_POINTS = 18
"""The first round takes at least this many points, as fewer leave too few residuals to show a misfit."""
_LEAST_TO_SELECT = 26
"""Selecting features takes at least this many points, which is enough to tell one frequency among hundreds."""
_LEAST_IN_MANY_DIMENSIONS = 128
"""With many parameters the first round takes at least this many points, as a long monomial shows at only a few."""
_MOST_OVER_EXPECTED = 8
"""Training stops at this multiple of its expected shots, as three doublings that find nothing are enough."""
_LONG_MONOMIALS = 0.5
"""With many parameters training starts at this many calls per feature, as most features are mostly near zero."""
_FIRST_CHECK = 0.58
"""The first check takes this share of a full check's shots, as the training data behind it show a misfit too."""
_JITTER_DOMINATES = 16
"""Where run-to-run scatter is this many times the shot noise, more shots are wasted."""


class RoundSize(NamedTuple):
    """The size of a round: ``points`` distinct points, ``repeats`` of them measured twice, ``shots`` per circuit."""

    points: int
    repeats: int
    shots: int

    @property
    def rows(self) -> int:
        return self.points + self.repeats


class Demand(NamedTuple):
    """What is known of the calls to be answered.

    Attributes:
        points: How many points they have; infinite if they are still to come.
        variance: The single-shot variance on an optimiser's path, over the largest possible; None if there is no path.
    """

    points: float = math.inf
    variance: float | None = None

    def margin(self, *, miscalibrated: bool = False) -> float:
        """Return the share of the allowed variance to train for.

        A ``miscalibrated`` device brings further features, which take more shots to find than to fit.
        """
        if self.variance is not None or miscalibrated:
            return _ON_A_PATH * (self.variance or 1)
        return _OPEN_TO_OPTIMISERS if self.points == math.inf else 1.0

    def share(self, parameters: int) -> float:
        """Return the share of the domain to be sure of. With many parameters, the worst is cheaper to measure."""
        return 1.0 if parameters <= FEW_PARAMETERS else 0.99 if self.points == math.inf else 0.9


@dataclass(frozen=True)
class Schedule:
    """The opening round and the check, and how far training may grow.

    Attributes:
        expected, most: Shots per basis and level over the whole run: a guess, and a limit.
        most_rows: How many measured points it may grow to.
        grows: Whether further rounds may follow the first.
    """

    first: RoundSize
    check: RoundSize
    expected: int
    most: int
    grows: bool
    most_rows: int = 0


def most_rows(classes: Classes | None, options: SurrogateOptions, terms: int, levels: int) -> int:
    """Return how many training points fit in memory."""
    features = options.surrogate.features if classes is None else sum(math.ceil(kind.size) for kind in classes)
    return _MAX_ENTRIES // (levels * max(features, terms))


def check_size(
    options: SurrogateOptions, observables: list[Observable], shots: int, *, once: bool, share: float = 1
) -> RoundSize:
    """Return the size of the held-out round. It is larger if taken ``once``, as no second check can undo bad luck."""
    validation = options.validation
    if validation.threshold is not None:  # the check only has to resolve the threshold
        norm = max(observable.coeffs @ observable.coeffs for observable in observables)
        points, each = (
            validation.points or _THRESHOLD_POINTS,
            min(_THRESHOLD_MARGIN * norm / validation.threshold, shots / 2),
        )
    else:
        # Held-out shots must resolve errors as small as ZNE's. Several terms are several looks at them.
        several = max(len(observable.terms) for observable in observables) >= _SEVERAL_TERMS
        points = validation.points or (12 if several else 8) * (1 + once)
        each = shots * min(math.sqrt((3 if several else 10) * (1 + 7 * once) / points), 2 - once) / 2 * share
    return RoundSize(points, points, max(math.ceil(each), _LEAST_SHOTS))


def make_schedule(
    options: SurrogateOptions,
    classes: Classes | None,
    observables: list[Observable],
    parameters: int,
    levels: int,
    shots: int,
    demand: Demand,
) -> Schedule:
    """Return a ridge surrogate's schedule. Without ``classes``, the features and the default size are the paper's."""
    training = options.training
    room = most_rows(classes, options, len(all_terms(observables)), levels)
    if (training.points or 0) > room:
        raise ValueError(
            f"training.points must be at most {room:,} for these features and terms, to fit in memory, "
            f"got {training.points:,}. Take fewer points with more shots each."
        )
    room = min(room, _MAX_ROWS)
    once = classes is None or training.points is not None
    check = check_size(options, observables, shots, once=once, share=1 if once else _FIRST_CHECK)
    if classes is None:
        first = RoundSize(training.points or _PAPER_POINTS, 0, training.shots or shots)
        total = first.rows * first.shots + check.rows * check.shots
        return Schedule(first, check, total, total, grows=False)

    counts = [len(columns) for columns in classes.values()]
    kept = float(np.average([len(kind.kept) for kind in classes], weights=counts))
    size = float(np.average([kind.size for kind in classes], weights=counts))
    margin, few = demand.margin(), parameters <= FEW_PARAMETERS
    calls = max(3.0, kept if once or few else kept * _LONG_MONOMIALS) * (2 if once else 1)
    # Selected features take shots to find, and long monomials are poorly seen at most points.
    needed = size * (2 if few and parameters > 2 else 1) * (6 if once else _WORST_OVER_MEAN / margin)
    if training.points is not None:
        each = max(math.ceil(max(calls, needed) * shots / training.points), _LEAST_SHOTS)
        first = RoundSize(training.points, 0, training.shots or each)
    else:
        widest = max(len(kind.kept) for kind in classes)
        # The worst of many differently shaped terms needs more points, though no more shots.
        enough = max(4 * widest, _LEAST_POINTS, min(3 * len(classes), 96))
        points = enough if few else max(9 * widest, _LEAST_IN_MANY_DIMENSIONS)
        points = min(points if all(kind.dense for kind in classes) else max(points, _LEAST_TO_SELECT), room // 2)
        each = max(math.ceil(calls * shots / (points + _REPEATS)), _LEAST_SHOTS)
        first = RoundSize(points, _REPEATS, training.shots or each)
    least = first.rows * first.shots + check.rows * check.shots
    if training.points is not None:
        return Schedule(first, check, least, least, grows=False)
    expected = max(least, math.ceil(needed * shots))
    return Schedule(first, check, expected, _MOST_OVER_EXPECTED * expected, grows=True, most_rows=room)


def _noise(model: RidgeModel) -> tuple[float, float]:
    return float(model.data.unit_variance.mean()), float(model.data.jitter.mean())


def adapted_check(check: RoundSize, model: RidgeModel) -> RoundSize:
    """Return ``check``, with more points and fewer shots if jitter swamps shot noise, so that shots gain nothing."""
    unit, jitter = _noise(model)
    if _JITTER_DOMINATES * unit >= jitter * check.shots:
        return check
    return RoundSize(2 * check.points, 2 * check.points, max(math.ceil(8 * unit / jitter), _LEAST_SHOTS))


def round_of(calls: float, points: int, model: RidgeModel, shots: int, fixed_shots: int | None) -> RoundSize:
    """Return a round that is worth so many ``calls``, on about so many ``points``. Jitter calls for more of those."""
    unit, jitter = _noise(model)
    information = calls / (unit / shots + jitter)
    each = math.ceil(unit / max(points / information - jitter, jitter / 4, unit / shots))
    each = fixed_shots or max(each, _LEAST_SHOTS)
    return RoundSize(max(math.ceil(information * (unit / each + jitter)), 4), 0, each)


def worth(step: RoundSize, model: RidgeModel, shots: int) -> float:
    """Return how many calls a round is worth."""
    unit, jitter = _noise(model)
    return step.rows * (unit / shots + jitter) / (unit / step.shots + jitter)
