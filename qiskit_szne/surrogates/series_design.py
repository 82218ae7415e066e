"""Where more shots tell a series' posterior the most."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve

from .series_kernel import Places, SeriesKernel


def cheapest_shots(
    kinds: Sequence[tuple[SeriesKernel, np.ndarray]],
    rows: Places,
    shots: np.ndarray,
    free: np.ndarray,
    targets: Places,
    aims: np.ndarray,
    most: float,
) -> np.ndarray:
    """Return more shots for each row, with which the targets keep about the share ``aims`` of their variance.

    The ``kinds`` of observable count equally. Each has a kernel, and the variance of one shot in each row for an
    amplitude of 1. The rows have ``shots`` so far, only the ``free`` ones can get more, and those come to ``most`` at
    most. Shots go by Neyman's rule, with more weight on the targets that lag.
    """
    models = [(own.of_rows(rows), own.between(rows, targets), own.at(targets), unit) for own, unit in kinds]

    def solved(total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(kinds, rows, targets)`` variances that one shot in a row gives, and the targets' own."""
        single, variances = [], []
        for seen, cross, prior, unit in models:
            weights = solve(seen + np.diag(unit / np.maximum(total, 1e-3)), cross, assume_a="pos", check_finite=False)
            single.append(weights**2 * unit[:, None])
            variances.append(np.maximum(prior - (weights * cross).sum(axis=0), 1e-300))
        return np.array(single), np.array(variances)

    now, before = solved(shots)[1], shots[free].sum()
    shares = 1 / now.mean(axis=1, keepdims=True)
    wanted, stress = aims * (shares * now).sum(axis=0), np.ones(len(aims))
    budget = min(max(before, most / 8), most)
    more = budget * free / free.sum()
    for _ in range(12):
        single, variances = solved(shots + more)
        lag = (shares * variances).sum(axis=0) / wanted
        stress *= np.sqrt(lag / lag.mean())
        stress = (stress / stress.mean()).clip(1 / 4, 4)
        # The error falls about as the root of the shots, as a part of it is the model's.
        budget = float(np.clip((before + budget) * np.mean(np.maximum(lag, 0.8)) ** 1.5 - before, 0, most))
        needs = np.sqrt((shares * (single @ (stress / wanted))).sum(axis=0)) * free
        more = np.maximum((before + budget) * needs / needs.sum() - shots, 0)
        more *= budget / max(more.sum(), 1e-300)
    return more
