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
from ..paulis import Observable, all_terms, positions
from ..surrogates.fitting import Classes
from ..surrogates.ridge import RidgeModel

LEAST_CALLS = 10
"""No default training run is cheaper than this."""
FEW_PARAMETERS = 4
"""Up to here a few hundred random points come near every point, so the worst case can be trained for."""
_MAX_ROWS = 4096
"""Of adaptive training, which refits after every round."""
_MAX_ENTRIES = 1 << 25
"""Of the design matrices together, which keeps a fit under about 1.5 GB."""
LEAST_ROOM = 256
"""Rows that must fit in memory for training to be worth starting."""
_MEAN_RISK = 0.3
"""The mean variance to reach, over ZNE's. Lower than 1, so that nearly all points are within ZNE's."""
_LEAST_SHOTS = 16
"""With fewer, a circuit's variance cannot be estimated from its own shots."""
_REPEATS = 6
"""Points measured twice in the first round: enough to see a scatter of a few times the shot noise."""
_SEVERAL_TERMS = 4
"""From here on, the terms of one check are so many looks at its error that it needs fewer shots."""
_THRESHOLD_POINTS = 32
"""Held-out points under a given threshold: they fix a mean squared error to a quarter."""
_THRESHOLD_MARGIN = 8
"""Their shot noise is this far below the threshold, so that it does not decide the verdict."""
_PAPER_POINTS = 200
"""The training size of Liao et al."""
_LEAST_POINTS = 18
"""In the first round: fewer leave too few residuals to show a misfit."""
_LEAST_TO_SELECT = 26
"""Where features are selected: enough to tell one frequency among hundreds."""
_LEAST_IN_MANY_DIMENSIONS = 128
"""With many parameters, a long monomial is seen at only a few of the points."""
_MOST_OVER_EXPECTED = 8
"""Training stops at this multiple of its guess; three doublings that find nothing are enough."""
_RISK_TO_CHECK = 0.55
"""The mean variance, over ZNE's, from which a check is likely to pass. Its shots then train too."""
_WORST_SUM = 0.8
"""The observable's variance at its worst point, over ZNE's, with room for what the probes miss."""
_WORST_TERM = 0.9
"""The same for one term, which is asked for alone less often."""
_OVERSHOOT = 1.2
"""A round aims this far beyond the shortfall, as another round would cost a job."""
_JITTER_DOMINATES = 16
"""Where run-to-run scatter is this many times the shot noise, more shots are wasted."""


class Round(NamedTuple):
    """``points`` distinct points, of which ``repeats`` are measured twice, with ``shots`` per circuit."""

    points: int
    repeats: int
    shots: int

    @property
    def rows(self) -> int:
        return self.points + self.repeats


@dataclass(frozen=True)
class Schedule:
    """The opening round and the check, and how far training may grow.

    Attributes:
        expected, most: Shots per basis and level over the whole run: a guess, and a limit.
        most_rows: How many measured points it may grow to.
        reliable: Whether ``expected`` is more than a guess.
        grows: Whether further rounds may follow the first.
    """

    first: Round
    check: Round
    expected: int
    most: int
    grows: bool
    most_rows: int = 0
    reliable: bool = True


def most_rows(classes: Classes | None, options: SurrogateOptions, terms: int, levels: int) -> int:
    """How many training points fit in memory."""
    features = options.surrogate.features if classes is None else sum(math.ceil(kind.size) for kind in classes)
    return _MAX_ENTRIES // (levels * max(features, terms))


def check_size(options: SurrogateOptions, observables: list[Observable], shots: int, *, once: bool) -> Round:
    """The held-out round. It is larger if it is taken ``once``, as no second check can undo bad luck."""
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
        each = shots * min(math.sqrt((3 if several else 10) * (1 + 7 * once) / points), 2 - once) / 2
    return Round(points, points, max(math.ceil(each), _LEAST_SHOTS))


def make_schedule(
    options: SurrogateOptions,
    classes: Classes | None,
    observables: list[Observable],
    parameters: int,
    levels: int,
    shots: int,
) -> Schedule:
    """For ridge surrogates. Without ``classes`` the features are the paper's, and so is the default size."""
    training = options.training
    room = most_rows(classes, options, len(all_terms(observables)), levels)
    if (training.points or 0) > room:
        raise ValueError(
            f"training.points must be at most {room:,} for these features and terms, to fit in memory, "
            f"got {training.points:,}. Take fewer points with more shots each."
        )
    room = min(room, _MAX_ROWS)
    check = check_size(options, observables, shots, once=classes is None or training.points is not None)
    if classes is None:
        first = Round(training.points or _PAPER_POINTS, 0, training.shots or shots)
        total = first.rows * first.shots + check.rows * check.shots
        return Schedule(first, check, total, total, grows=False)

    counts = [len(columns) for columns in classes.values()]
    kept = float(np.average([len(kind.kept) for kind in classes], weights=counts))
    size = float(np.average([kind.size for kind in classes], weights=counts))
    calls = max(4.0, 2 * kept)
    # Selected features take shots to find, and long monomials are poorly seen at most points.
    needed = size / _MEAN_RISK * (1 if parameters <= 2 else 2)
    if training.points is not None:
        each = max(math.ceil(max(calls, needed) * shots / training.points), _LEAST_SHOTS)
        first = Round(training.points, 0, training.shots or each)
    else:
        widest = max(len(kind.kept) for kind in classes)
        # The worst of many differently shaped terms needs more points, though no more shots.
        few = max(4 * widest, _LEAST_POINTS, min(3 * len(classes), 96))
        points = few if parameters <= FEW_PARAMETERS else max(9 * widest, _LEAST_IN_MANY_DIMENSIONS)
        points = min(points if all(kind.dense for kind in classes) else max(points, _LEAST_TO_SELECT), room // 2)
        each = max(math.ceil(calls * shots / (points + _REPEATS)), _LEAST_SHOTS)
        first = Round(points, _REPEATS, training.shots or each)
    least = first.rows * first.shots + check.rows * check.shots
    if training.points is not None:
        return Schedule(first, check, least, least, grows=False)
    expected = max(least, math.ceil(needed * shots))
    reliable = parameters <= FEW_PARAMETERS and all(kind.dense for kind in classes)
    return Schedule(
        first, check, expected, _MOST_OVER_EXPECTED * expected, grows=True, most_rows=room, reliable=reliable
    )


class Shortfall(NamedTuple):
    """How a draft compares with conventional ZNE, in variance.

    Attributes:
        now: By what factor the data must grow before a check is worth its shots.
        finally_: By what factor they must grow, the check's included, to answer anywhere.
        misfits: ``(levels,)`` mean squared misfit, over what the precision allows.
    """

    now: float
    finally_: float
    misfits: np.ndarray


def shortfall(model: RidgeModel, observables: list[Observable], probes: np.ndarray, shots: int) -> Shortfall:
    data = model.data
    squares = np.zeros(len(model.terms))
    for observable in observables:
        squares[positions(observable.terms, model.terms)] += observable.coeffs**2 / (
            observable.coeffs @ observable.coeffs
        )
    allowed = 1 / shots + data.jitter
    variances = model.predict_terms(probes)[1] - model.floor
    whole = (variances @ squares).sum(axis=1) / (allowed @ squares).sum()
    by_term = variances.sum(axis=1) / allowed.sum(axis=0)
    typical = max(((data.unit_variance / shots + data.jitter) @ squares).sum() / (allowed @ squares).sum(), 0.3)
    # With many parameters, or many kinds of term, the rare worst case is cheaper to measure when it is asked
    # for than to train for.
    few = probes.shape[1] <= FEW_PARAMETERS
    worst_sum = np.quantile(whole, 1.0 if few else 0.99)
    worst_term = np.quantile(by_term, 1.0 if few and len(model.blocks) <= 12 else 0.9, axis=0).max()
    worst = max(worst_sum / _WORST_SUM, worst_term / _WORST_TERM)
    return Shortfall(
        now=whole.mean() / _RISK_TO_CHECK,
        finally_=max(whole.mean() / (_MEAN_RISK * typical), worst),
        misfits=(model.floor @ squares) / (allowed @ squares),
    )


def _noise(model: RidgeModel) -> tuple[float, float]:
    return float(model.data.unit_variance.mean()), float(model.data.jitter.mean())


def adapted_check(check: Round, model: RidgeModel) -> Round:
    """Where jitter swamps shot noise, a check gains from more points and loses nothing by fewer shots."""
    unit, jitter = _noise(model)
    if _JITTER_DOMINATES * unit >= jitter * check.shots:
        return check
    return Round(2 * check.points, 2 * check.points, max(math.ceil(8 * unit / jitter), _LEAST_SHOTS))


def next_round(
    model: RidgeModel, short: Shortfall, check: Round, shots: int, fixed_shots: int | None, *, search: bool
) -> Round | None:
    """The round that would make up the shortfall; None if the check will. A ``search`` at least doubles the data."""
    unit, jitter = _noise(model)
    rows = len(model.data.shots)
    have = (1 / (unit / model.data.shots + jitter)).sum()
    coming = check.rows / (unit / check.shots + jitter)
    missing = max((short.now - 1) * have, (short.finally_ - 1) * have - coming, search * have / _OVERSHOOT)
    if missing <= 0:
        return None
    # With many parameters the worst points improve much faster than 1/n, so small steps waste less.
    missing = min(_OVERSHOOT * missing, have * (3 if model.data.points.shape[1] <= FEW_PARAMETERS else 1))
    points = np.clip(rows * missing / have, 8, rows)
    each = math.ceil(unit / max(points / missing - jitter, jitter / 4, unit / shots))
    each = fixed_shots or max(each, _LEAST_SHOTS)
    return Round(max(math.ceil(missing * (unit / each + jitter)), 4), 0, each)
