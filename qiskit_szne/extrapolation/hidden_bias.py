"""The bias that no noise level shows, as the references of some terms reveal it.

A reference's relative bias is a part common to all terms, plus one of its term, plus one of its Pauli path. All three
may grow as a power of the depth. The power and the three sizes are unknown, so the estimate is averaged over a grid of
them by their evidence.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logsumexp, softmax

_SIZES = np.geomspace(0.001, 0.3, 6)
"""These are the sizes that the common part may have, from below any usual precision to the most seen on hardware."""


class HiddenBias(NamedTuple):
    """The share by which each term's zero-noise value is too large. The last entry is for a term with no reference.

    Attributes:
        common: The deviation by which the errors of the means move together.
        own: The variance of the rest of their error.
        spread: The variance between a term's Pauli paths, which makes its bias differ from point to point.
    """

    means: np.ndarray
    common: np.ndarray
    own: np.ndarray
    spread: np.ndarray


def hidden_bias(
    columns: np.ndarray, misses: np.ndarray, variances: np.ndarray, shares: np.ndarray, depths: np.ndarray, checks: bool
) -> HiddenBias:
    """Return the bias of the terms whose numbers are in ``columns``. All arrays have an entry for each path.

    Args:
        misses, variances: How far each path's limit is from 1, and the variance of that.
        shares: Each path's share of its term's value.
        depths: The depth of each path's circuit, over that of the circuit whose bias is wanted.
        checks: Whether a bias has to be shown before it counts. Otherwise it is being measured.
    """
    powers, ratios, count = (0, 0.5, 1) if (depths != 1).any() else (0,), (0, 1 / 3, 1), columns.max() + 2
    grid = np.array([(0, 0, 0, 0), *product(powers, _SIZES, ratios, ratios)])
    power, size, by_term, by_path = grid.T[:, :, None]
    by_term, by_path, scales = (size * by_term) ** 2, (size * by_path) ** 2, depths**power
    members = sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), count))

    values, noise = misses / scales, variances / scales**2 + by_path
    precisions = (1 / noise) @ members
    means = (values / noise) @ members / np.maximum(precisions, 1e-300)
    weights = precisions / (1 + by_term * precisions)
    total = weights.sum(axis=1, keepdims=True)
    centre = (weights * means).sum(axis=1, keepdims=True) * size**2 / (1 + size**2 * total)
    evidence = -((values - means[:, columns]) ** 2 / noise + np.log(noise * scales**2)).sum(axis=1)
    evidence -= (weights * (means - centre) ** 2 + np.log1p(by_term * precisions)).sum(axis=1)
    evidence -= ((centre / np.maximum(size, 1e-300)) ** 2 + np.log1p(size**2 * total))[:, 0]
    odds = softmax(evidence[1:] / 2)
    # A check begins with even odds that there is no bias beyond the foretold one.
    shown = expit(logsumexp(evidence[1:] / 2, b=1 / len(odds)) - evidence[0] / 2)

    # A term's bias is that of its paths by their shares. A path counts with its own reading as far as that is sure.
    shares = shares * (depths == 1)
    shares = shares / np.maximum(shares @ members, 1)[columns]
    direct, pooled = shares * by_path / noise, 1 - by_term * weights
    rest = 1 - direct @ members
    found = (rest * (means + pooled * (centre - means)) + (direct * values) @ members)[1:]
    mean = odds @ found
    # Few readings leave the sizes a long tail, which no error bar can express. They count up to their geometric mean.
    typical = np.exp(odds @ np.log(size[1:, 0] ** 2))
    damped = typical / np.maximum(size**2, typical)
    unsure = (rest * pooled * size) ** 2 / (1 + size**2 * total)
    common = odds @ (np.minimum(unsure, typical)[1:] + (found - mean) ** 2)
    own = rest**2 * by_term * pooled + by_path * ((shares * (shares - direct)) @ members)
    own = odds @ np.minimum(own, damped * (by_term + by_path))[1:]
    # The paths that were not read are unknown, and the shares of the others change with the point.
    spread = odds @ (damped * by_path)[1:, 0] * ((1 - shares @ members) ** 2 + (shares**2 * (1 - shares)) @ members)
    if not checks:
        return HiddenBias(mean, np.sqrt(common), own, spread)
    likely = max(2 * shown - 1, 0)  # Its uncertainty counts once a bias is more likely than not.
    return HiddenBias(shown * mean, np.sqrt(likely * common), likely * own, likely * spread)
