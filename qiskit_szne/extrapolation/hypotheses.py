"""The curves that a term's levels might follow, and how likely each kind is.

A value is a sum over Pauli paths, each of which decays at a rate of its own. So it is close to an exponential, but
convex, and its rate differs from point to point. A hypothesis says by how much: it is a Gaussian process over the
noise factor, with a mean shape ``exp(-k x + bend x² / 2)`` about the middle of the factors. Two more stand for data
that are no such sum: a straight line, and an exponential with scatter that grows with the factor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, softmax

from .decay import DecayData
from .significance import MOST_INDEPENDENT

USUAL_BEND, _NO_BEND = 0.15, 0.3
"""The variance of the paths' rates over k² is log-normal about this value, or else 0 with this probability. Trotter and
hardware-efficient circuits under local noise gave 0 to 0.25. Global noise gives 0, and dephasing, which spares some
paths, 1 or more."""
_SPREADS = {0.0: 0.1, 0.12: 0.35, 0.3: 0.45, 0.7: 0.1}
"""Each key is how much the rate varies from point to point, over k, and each value its prior. Trotter and
hardware-efficient circuits gave 0 to 0.4."""
_UNSTEADY = 0.5
"""Where the rate varies from point to point, the bend does by this share of itself and of the rate's variance."""
_SATURATION = 0.9
"""From this much decay, as an exponent, the bend grows no further. Deep Trotter circuits gave about this."""
_LARGE_CORRECTION = 0.35
"""A bend that would change the value by more than this share is rather taken for a fault of the levels."""
_LINE, _SCATTER = 0.01, 0.03
"""These are the priors of the straight line and of scatter. They are low so that noise alone does not call them up."""
_GRID_ERROR = 1e-3
"""A rate has at least this relative error, from the grid that it is found on."""
_SHARED = 0.5
"""Another term's evidence counts for at most this share of a term's own. They share their shots, and they differ."""


def _grid() -> np.ndarray:
    """Return the bend, the spread and the spread's prior of each hypothesis of a sum of decays.

    Where all points have one curve, many of them fix its bend well, so the grid of bends is fine there.
    """
    rows = []
    for spread, prior in _SPREADS.items():
        logarithms = np.linspace(-0.8, 2, 4) if spread else np.linspace(-1.2, 3, 15)
        rows += [(bend, spread, prior) for bend in (0, *USUAL_BEND * np.exp(logarithms))]
    return np.array(rows).T


def _prior(variety: np.ndarray) -> np.ndarray:
    """Return the ``(terms, hypotheses)`` log prior, if the paths' rates have ``variety`` times the usual variance."""
    odds = _SPREAD_PRIOR * _NO_BEND / variety[:, None]
    for spread, prior in _SPREADS.items():
        bent = (spread == _SPREAD) & (_BEND > 0)
        logarithms = np.log(_BEND[bent] / (USUAL_BEND * variety[:, None]))
        odds[:, bent] = prior * (1 - _NO_BEND / variety[:, None]) * softmax(-(logarithms**2) / 2, axis=1)
    return np.log(np.hstack([odds, np.tile([_LINE, _SCATTER], (len(variety), 1))]))


_BEND, _SPREAD, _SPREAD_PRIOR = _grid()
LINE, SCATTER = len(_BEND), len(_BEND) + 1
BENT = np.array([*(_BEND > 0), False, False])


@dataclass(frozen=True)
class Hypotheses:
    """The candidate curves, by term and hypothesis. Along an axis of ``1 + levels``, zero noise comes first.

    Attributes:
        shapes: ``(terms, hypotheses, 1 + levels)`` mean curves, of unit length over the levels.
        tilts: Their derivatives by the rate, of unit length too.
        deviations: The covariance of a point's curve about its multiple of the shape, with two axes of ``1 + levels``.
        power: ``(terms,)`` the mean square of that multiple. ``deviations`` holds it already.
        scatter: ``(terms, hypotheses, levels)`` variance of the levels beyond shot noise.
        roughness: ``(terms, levels)`` that variance if it grew only as a fluctuating angle's does, which puts more of
            it on the lowest level. Error bars take this one.
    """

    shapes: np.ndarray
    tilts: np.ndarray
    deviations: np.ndarray
    power: np.ndarray
    scatter: np.ndarray
    roughness: np.ndarray

    @classmethod
    def of(cls, factors: np.ndarray, data: DecayData, rates: np.ndarray, rate_stds: np.ndarray) -> Hypotheses:
        squares = np.exp(-2 * rates[:, None] * factors) / data.profile
        middle = squares @ factors / squares.sum(axis=1)
        x = (np.concatenate([[0.0], factors]) - middle[:, None])[:, None, :]
        k, bend, spread = rates[:, None, None], np.append(_BEND, [0, 0])[:, None], np.append(_SPREAD, [0, 0.3])[:, None]
        # The faster a term decays, the more gates its paths have met, and the more alike their rates are.
        scale = k**2 / (1 + (k * middle[:, None, None] / _SATURATION) ** 2)
        bend = bend * scale
        # The rates are those of the best exponential. A bent curve that has the same best one is steeper in the middle.
        skew = (squares * x[:, 0, 1:] ** 3).sum(axis=1) / (squares * x[:, 0, 1:] ** 2).sum(axis=1)
        slope = k + bend * skew[:, None, None] / 2
        # A bend stops at the level where it has used up the decay: no sum of decays rises again.
        reach = np.minimum(x, slope / np.maximum(bend, 1e-300))
        shapes = np.exp(-slope * reach + bend * reach**2 / 2)
        shapes[:, LINE] = 1
        shapes /= np.linalg.norm(shapes[:, :, 1:], axis=2, keepdims=True)

        moments = data.gram / np.maximum(data.weight, 1e-300)[:, None, None]
        along = shapes[:, 0, 1:] / data.profile
        along /= (along * shapes[:, 0, 1:]).sum(axis=1, keepdims=True)
        noise = (along**2 * data.noise).sum(axis=1)
        signal = np.einsum("tl,tlm,tm->t", along, moments, along) - noise
        power = np.maximum(signal, noise / np.sqrt(np.maximum(data.count, 1)) / 2)
        tilt = (spread * k) ** 2 + (rate_stds**2 + (_GRID_ERROR * (rates + 0.01)) ** 2)[:, None, None]
        wobble = _UNSTEADY * (bend * (spread > 0) + tilt)
        # The modes are the first terms of exp(δx) for a Gaussian δ. The skew of the paths' rates adds a cubic one, of
        # which three levels show nothing, as a bend and a rate can take up all but its part that is zero there.
        unseen = (np.append(0, factors)[:, None] - factors[[0, len(factors) // 2, -1]]).prod(axis=1)
        # Rates are positive, so widely spread ones are skewed: about half as much as in a gamma distribution.
        cubic = np.hypot(2 * (_UNSTEADY * (bend + tilt)) ** 1.5, bend**2 / np.maximum(slope, 1e-300)) * unseen / 6
        modes = np.stack([np.sqrt(tilt) * x, np.hypot(wobble, tilt) * x**2 / 2, cubic], axis=3)
        shapes[:, :LINE] *= (1 + (spread**2 * scale * np.minimum(x, -x[:, :, :1]) ** 2 / 2))[:, :LINE]
        shapes /= np.linalg.norm(shapes[:, :, 1:], axis=2, keepdims=True)
        modes = modes * shapes[..., None] * np.sqrt(power)[:, None, None, None]
        size = np.sqrt(np.trace(moments, axis1=1, axis2=2) + noise)
        modes[:, LINE] = 0
        modes[:, LINE, :, 0] = size[:, None] * x[:, 0] / np.linalg.norm(x[:, 0, 1:], axis=1, keepdims=True)

        # Coherent errors add up in amplitude, and show in the square of that.
        growth, contrasts = (factors / factors[-1]) ** 4, misfit_contrasts(factors, rates, tilted=len(factors) > 2)
        chance = np.einsum("tlc,tl->t", contrasts**2, data.noise)
        misfit = np.einsum("tlc,tlm,tmc->t", contrasts, moments, contrasts) - chance
        scatter = np.zeros((*shapes.shape[:2], len(factors)))
        least = chance / contrasts.shape[2]
        scatter[:, SCATTER] = np.outer(np.maximum(misfit, least) / np.einsum("tlc,l->t", contrasts**2, growth), growth)
        tilts = shapes * x / np.linalg.norm((shapes * x)[:, :, 1:], axis=2, keepdims=True)
        roughness = (np.maximum(misfit, 0) / np.einsum("tlc,l->t", contrasts**2, factors**2))[:, None] * factors**2
        return cls(shapes, tilts, modes @ modes.mT, power, scatter, roughness)

    def covariances(self, noise: np.ndarray) -> np.ndarray:
        """Return the ``(terms, hypotheses, levels, levels)`` covariances of the levels about the scaled shape.

        ``noise`` is ``(terms, levels)``.
        """
        diagonal = self.scatter + noise[:, None]
        return self.deviations[:, :, 1:, 1:] + diagonal[..., None] * np.eye(diagonal.shape[2])

    def best_weights(self, noise: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Return the ``(terms, hypotheses, levels)`` weights of least error among all that are exact for the shape.

        They allow for a further variance ``slope`` in the direction in which the rate moves the levels.
        """
        shape, tilt = self.shapes[:, :, 1:], self.tilts * np.sqrt(slope)[:, None, None]
        covariances = self.covariances(noise) + tilt[:, :, 1:, None] * tilt[:, :, None, 1:]
        with_zero = self.deviations[:, :, 1:, 0] + tilt[:, :, 1:] * tilt[:, :, :1]
        solved = np.linalg.solve(covariances, np.stack([shape, with_zero], axis=3))
        along, towards = solved[..., 0], solved[..., 1]
        missing = self.shapes[:, :, 0] - (towards * shape).sum(axis=2)
        return towards + along * (missing / (along * shape).sum(axis=2))[..., None]

    def errors(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the relative bias of weights, and the variance that the points' own curves add to it.

        Both are ``(terms, hypotheses)``, for ``(terms, 1 or hypotheses, levels)`` weights.
        """
        miss = np.concatenate([-np.ones((*weights.shape[:2], 1)), weights], axis=2)
        relative = (miss * self.shapes).sum(axis=2) / self.shapes[:, :, 0]
        return relative, np.maximum((miss[:, :, None] @ self.deviations @ miss[..., None])[:, :, 0, 0], 0)

    def probabilities(self, data: DecayData, weights: np.ndarray, independent: float) -> np.ndarray:
        """Return ``(terms, hypotheses)`` probabilities, given the data and that a Pauli term lies in [-1, 1]."""
        shape, noise = self.shapes[:, :, 1:], data.noise
        total = self.covariances(noise) + self.power[:, None, None, None] * shape[..., None] * shape[:, :, None]
        total /= data.variance[:, None, None, None]
        total += 1e-15 * np.trace(total, axis1=2, axis2=3)[..., None, None] * np.eye(shape.shape[2])
        fit = np.einsum("thlm,tml->th", np.linalg.inv(total), data.gram)
        evidence = -(fit + data.count[:, None] * np.linalg.slogdet(total)[1]) / 2

        peak = np.abs(np.einsum("thl,tl->th", weights, data.peak))
        leeway = 4 * (weights**2 * (self.scatter + noise[:, None])).sum(axis=2) + self.errors(weights)[1]
        evidence += np.maximum(log_ndtr(1 + (1 - peak) / np.sqrt(leeway + 1e-6)), -1e4)
        correction = np.log(self.shapes[:, :, 0] / self.shapes[:, :1, 0])
        prior = _prior(data.variety) - np.where(
            np.arange(SCATTER + 1) < LINE, (correction / _LARGE_CORRECTION) ** 2 / 2, 0
        )

        # The terms share their kind of curve more often than not. No term may outvote the rest.
        votes = np.maximum(evidence - evidence.max(axis=1, keepdims=True), -12)
        others = min(_SHARED, max(MOST_INDEPENDENT / len(votes), independent)) * (votes.sum(axis=0) - votes)
        return softmax(
            evidence + np.log(0.9 * softmax(prior + others, axis=1) + 0.1 * softmax(prior, axis=1) + 1e-300), axis=1
        )


def misfit_contrasts(factors: np.ndarray, rates: np.ndarray, *, tilted: bool = True) -> np.ndarray:
    """Return orthonormal ``(terms, levels, contrasts)`` weights that cancel a decay at (``tilted``: near) the rate."""
    design = np.exp(-rates[:, None, None] * factors[:, None]) * np.vander(factors, 1 + tilted, increasing=True)
    return np.linalg.qr(design, mode="complete")[0][:, :, 1 + tilted :]
