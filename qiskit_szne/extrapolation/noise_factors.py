"""Which noise factors suit a rate of decay."""

from __future__ import annotations

ODD = (1.0, 3.0, 5.0)
GENTLE = 0.33
"""Up to this rate the odd factors are as good as any, and they amplify every gate alike."""
_STEEP = 0.5
"""Once the odd factors are in use they stay up to this rate: the gain is slight below it, and a change forgets much."""
_REACH = 0.75
"""The highest level adds this much decay to the lowest, as an exponent. More adds bias, and less adds noise."""
_LEAST_SPAN = 0.4
"""The factors span at least this much, as closer ones multiply the shot noise by tens."""
_LEAST_FOLDS = 2
"""The middle level folds at least this many of a term's gates. With fewer it matters which happen to be folded."""
_MISMATCH = 1.9
"""The span is changed only if it is off by this ratio. The error is flat within that, and a change forgets much."""


def span_for(rate: float, gates_per_term: float) -> float:
    """Return the highest noise factor less the lowest that suits this rate of decay."""
    widest = ODD[-1] - 1
    span = max(_REACH / max(rate, 1e-9), _LEAST_SPAN, 4 * _LEAST_FOLDS / max(gates_per_term, 1e-9))
    return widest if rate <= GENTLE or span > 0.75 * widest else span


def factors_for(rate: float, gates_per_term: float, gates: int) -> tuple[float, ...]:
    """Return three noise factors that suit the rate, and that so many foldable ``gates`` achieve exactly."""
    span = span_for(rate, gates_per_term)
    if span == ODD[-1] - 1:
        return ODD
    folds = max(round(span * gates / 4), 1)
    return 1.0, 1 + 2 * folds / gates, 1 + 4 * folds / gates


def is_deep(factors: tuple[float, ...], rate: float) -> bool:
    """Return whether the bias of the extrapolation may be larger than its shot noise."""
    return rate > (_STEEP if factors == ODD else GENTLE)


def mismatched(span: float, low: float, high: float, gates_per_term: float) -> bool:
    """Return whether ``span`` is far off for every rate from ``low`` to ``high``."""
    if span == ODD[-1] - 1 and low <= _STEEP:
        return False
    return span > _MISMATCH * span_for(low, gates_per_term) or _MISMATCH * span < span_for(high, gates_per_term)
