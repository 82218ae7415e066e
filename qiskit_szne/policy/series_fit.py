"""What the tables of a series of depths say together about some observables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from ..cache import Cache
from ..circuits.layers import Layers
from ..extrapolation.curves import SIGNAL_LOST
from ..extrapolation.decay import USUAL_RATE
from ..extrapolation.significance import ALARM
from ..extrapolation.uncertainty import Fault, Uncertainty
from ..paulis import Observable, all_terms
from ..shots.readout_error import readout_variance
from ..shots.rule import TOLERANCE
from ..shots.samples import EIGENSTATE_VARIANCE
from ..shots.table import GIVEN, Batch
from ..surrogates.joint import symmetric_root
from ..surrogates.prediction import Prediction
from ..surrogates.sensitivity import Response, Sensitivity
from ..surrogates.series import SeriesPosterior
from ..surrogates.series_evidence import SeriesEvidence
from ..surrogates.series_kernel import Places, Rows, SeriesKernel, usual_kernel
from .answers import Answer, Method, Origin
from .family import Family
from .query import Item
from .results_log import names_of


def layers_of(family: Family) -> Layers:
    return cast(Layers, family.layers)


def renamed(observable: Observable, family: Family, *, back: bool = False) -> Observable:
    """Return the observable on the qubits that the user wrote it for or, going ``back``, on those of the family."""
    if (layers := layers_of(family)).qubits is None:
        return observable
    pairs = sorted(
        zip(map(layers.as_run if back else layers.as_written, observable.terms), observable.coeffs, strict=True)
    )
    return Observable(tuple(term for term, _ in pairs), np.array([coeff for _, coeff in pairs]))


class Frame(NamedTuple):
    """The layers of a series' ``deepest`` circuit and the ``extent`` of each parameter, by which places are scaled."""

    deepest: Layers
    extent: np.ndarray

    def places(self, family: Family, points: np.ndarray, factors: np.ndarray) -> Places:
        """Return the places of all points at all factors, with the factors changing fastest."""
        depths = np.full(len(points) * len(factors), layers_of(family).depth / self.deepest.depth)
        factors = factors * layers_of(family).load / self.deepest.load
        return Places(depths, np.repeat(points / self.extent, len(factors), axis=0), np.tile(factors, len(points)))


class DepthRows(NamedTuple):
    """A family's measurements of the observables, pooled by point.

    Attributes:
        values, variances: ``(points, levels, observables)``, for observables with a bound of 1.
        shots: The ``(points, levels)`` shots, on average over the terms.
        rows: For each row of the ``batches``, the number of its point.
    """

    family: Family
    batches: list[Batch]
    points: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    shots: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, family: Family, observables: Sequence[Observable]) -> DepthRows | None:
        """Return what the family's table has of all the observables together; None if that is nothing."""
        own = [renamed(each, family, back=True) for each in observables]
        terms = all_terms(own)
        if not (batches := [batch for batch in family.table.batches if all(term in batch.place for term in terms)]):
            return None
        place = {term: i for i, term in enumerate(terms)}
        cells = [(place[term], i) for i, each in enumerate(own) for term in each.terms]
        entries = np.concatenate([each.coeffs / each.bound for each in own])
        coeffs, parts = sparse.csc_array((entries, np.transpose(cells)), (len(terms), len(own))), []
        for batch in batches:
            samples = batch.of_terms(terms)
            shots = samples.shots.mean(axis=2) * samples.shots.all(axis=2)
            # Shots that all agree do not prove a variance of 0.
            noise = np.maximum(samples.noise, EIGENSTATE_VARIANCE / np.maximum(samples.shots, 1))
            means, apart = (
                np.nan_to_num(a).reshape(-1, len(terms)) @ c for a, c in ((samples.means, coeffs), (noise, coeffs**2))
            )
            factors = np.dstack([batch.correlations(each)[:, :, 0] for each in own]).reshape(apart.shape)
            variances = np.where(
                np.isnan(factors), (np.sqrt(noise).reshape(-1, len(terms)) @ abs(coeffs)) ** 2, apart * factors
            )
            parts.append((samples.points, means.reshape(*shots.shape, -1), variances.reshape(*shots.shape, -1), shots))
        points, means, variances, shots = map(np.concatenate, zip(*parts, strict=True))
        number: dict[bytes, int] = {}
        rows = np.array([number.setdefault(name, len(number)) for name in names_of(points)])
        sums = np.zeros((3, len(number), *means.shape[1:]))
        for total, each in zip(sums, (np.ones(means.shape), means, variances * shots[:, :, None]), strict=True):
            np.add.at(total, rows, each * shots[:, :, None])
        weights, first = np.maximum(sums[0], 1e-100), np.unique(rows, return_index=True)[1]
        return cls(family, batches, points[first], sums[1] / weights, sums[2] / weights**2, sums[0, :, :, 0], rows)

    @property
    def is_given(self) -> bool:
        return any(batch.purpose == GIVEN for batch in self.batches)


class SeriesFit:
    """The posterior of some ``observables``, as the user wrote them, from the ``pools`` of a series' families."""

    def __init__(
        self,
        pools: list[DepthRows],
        observables: Sequence[Observable],
        frame: Frame,
        usual: SeriesKernel,
        start: SeriesKernel | None,
    ) -> None:
        self.pools, self.frame, self.observables = pools, frame, observables
        self._errors = Cache[tuple[int, np.ndarray]](len(observables))
        self.column = {observable.key: i for i, observable in enumerate(observables)}
        self._seen = seen = np.concatenate([pool.shots.ravel() > 0 for pool in pools])
        places = Places.joined(*(frame.places(each.family, each.points, each.family.factors) for each in pools))
        values, variances = (
            np.vstack([getattr(each, name).reshape(-1, len(observables)) for each in pools])[seen]
            for name in ("values", "variances")
        )
        # A row's own variances are rough, and favour values near ±1. So it counts by its shots and its level's mean.
        scales, profiles = variances.mean(axis=0), []
        for pool in pools:
            own, there = (pool.variances / scales).mean(axis=2), pool.shots > 0
            counts = there * (np.ones(own.shape) if pool.is_given else pool.shots)
            usual_noise = (own * counts).sum(axis=0) / np.maximum(there.sum(axis=0), 1) / np.maximum(counts, 1e-100)
            profiles.append((own + 3 * usual_noise) / 4 if pool.is_given else usual_noise)
        self.shots = np.concatenate([pool.shots.ravel() for pool in pools])[seen]
        profile = np.concatenate([each.ravel() for each in profiles])[seen]
        variances = np.maximum(variances, np.outer(profile, scales) / 2) if pools[0].is_given else variances
        self.posterior = SeriesPosterior(Rows(places.take(seen), values, variances, profile), usual, start)

    @property
    def is_contradicted(self) -> bool:
        """Whether the rows scatter about the model by more than their own noise again, as under coherent errors."""
        rows, posterior = self.posterior.rows, self.posterior
        return bool(np.mean(posterior.kernel.jitter * posterior.amplitudes**2 / rows.scales) > np.median(rows.profile))

    def has_drifted(self, before: SeriesKernel, earlier: list[Family]) -> bool:
        """Return whether the rows have far more or less noise than ``before``, the kernel of the earlier families.

        A change by less than ``TOLERANCE`` may be that kernel's own error, and is left to the fit.
        """
        rows, sizes = self.posterior.rows, [pool.shots.size for pool in self.pools]
        fresh = np.repeat([pool.family not in earlier for pool in self.pools], sizes)[self._seen]
        if fresh.all():
            return False

        def evidence(ratio: float) -> float:
            places = rows.places._replace(factors=rows.places.factors * ratio**fresh)
            return SeriesEvidence(rows._replace(places=places)).total(before)

        found = [evidence(TOLERANCE**power) for power in (-2, -1, 0, 1, 2)]
        return max(found[0], found[-1]) > max(found[2] + ALARM**2 / 2, *found[1:-1])

    def unit_variances(self, family: Family) -> np.ndarray:
        """Return the ``(levels, observables)`` variance of a shot: the family's own, or that of the nearest depth."""
        depth = layers_of(family).depth
        pool = min(self.pools, key=lambda each: abs(layers_of(each.family).depth - depth))
        total, count = (pool.variances * pool.shots[:, :, None]).sum(axis=0), (pool.shots > 0).sum(axis=0)[:, None]
        return np.where(count > 0, total / np.maximum(count, 1), total.sum(axis=0) / count.sum())

    @property
    def widest_variances(self) -> np.ndarray:
        """The variance of a shot of random outcomes, for each observable with a bound of 1."""
        return np.array([each.coeffs @ each.coeffs / each.bound**2 for each in self.observables])

    def answers(self, asked: Sequence[tuple[Family, np.ndarray, list[Item]]]) -> list[list[Answer]]:
        """Return the answers for each family's items at its points. They are marked as measured at no level."""
        parts = [self.frame.places(family, points, np.append(0, family.factors)) for family, points, _ in asked]
        ends = np.cumsum([len(each.depths) for each in parts])[:-1]
        estimates = np.split(np.array(self.posterior.at(Places.joined(*parts))), ends, axis=1)
        zero = Places.joined(*(each.take(each.factors == 0) for each in parts))
        found, start, times = [], 0, [batch.taken_at for pool in self.pools for batch in pool.batches]
        for (family, points, items), own in zip(asked, estimates, strict=True):
            own, answers = own.reshape(3, len(points), -1, len(self.observables)), []
            lowest = self.frame.places(family, points, family.factors).factors[0]
            readout = family.table.readout(all_terms([item.observable for item in items]))
            for item in items:
                observable, column = item.observable, self.column[renamed(item.observable, family).key]
                values, noise, model = (
                    own[..., column][:, item.points] * observable.bound ** np.array([1, 2, 2])[:, None, None]
                )
                exponents = self.posterior.kernels[column].exponents(zero.take(start + item.points)) * lowest
                shares = np.outer(values[:, 0], np.abs(observable.coeffs) / observable.bound)
                offsets = np.outer(np.exp(np.minimum(exponents, SIGNAL_LOST)), observable.coeffs)
                misread = np.zeros(len(values)) + readout_variance(observable.terms, shares, offsets, readout)
                estimate = Prediction(values[:, 0], noise[:, 0], misread, values[:, 1:], (noise + model)[:, 1:])
                uncertainty = Uncertainty(0.0, model[:, 0], Fault.LOST * (exponents > SIGNAL_LOST))
                source = SeriesPredictor(self, column, zero, start + item.points, shares, readout)
                weights = np.outer(np.arange(len(family.factors)) == 0, np.ones(len(observable.terms)))
                origin = Origin(observable, points, item.points, weights, source)
                rest = frozenset({"series"}), family.factors, max(times), origin
                answers.append(Answer(item.rows, Method.LOCAL, estimate, uncertainty, *rest))
            found.append(answers)
            start += len(points)
        return found

    def joint_errors(self, places: Places, column: int) -> tuple[int, np.ndarray]:
        """Return the batches' number of rows, and the errors that those and further sources give an observable."""

        def work_out() -> tuple[int, np.ndarray]:
            weights, unseen = self.posterior.errors(places, column)
            by_row = self._by_batch_rows(weights, column)
            whole = unseen + weights * self.posterior.rows.variances[:, column] @ weights.T
            return by_row.shape[1], np.hstack([by_row, symmetric_root(whole - by_row @ by_row.T)])

        return self._errors.get((id(places), column), work_out)

    def _by_batch_rows(self, weights: np.ndarray, column: int) -> np.ndarray:
        """Return the error that each row of the batches gives values that have these weights of the pooled rows."""
        loadings = np.zeros((len(weights), len(self._seen)))
        loadings[:, self._seen] = weights * np.sqrt(self.posterior.rows.variances[:, column])
        found = []
        for pool, own in zip(
            self.pools, np.hsplit(loadings, np.cumsum([s.shots.size for s in self.pools])), strict=False
        ):
            own = own.reshape(len(weights), *pool.shots.shape)
            whole = np.linalg.norm(own, axis=2) * np.sign(own[:, :, 0])
            found.append(whole[:, pool.rows] / np.sqrt(np.bincount(pool.rows))[pool.rows])
        return np.hstack(found)


class SeriesPredictor(NamedTuple):
    """The source of one observable's values at some ``rows`` of a call's ``places``."""

    fit: SeriesFit
    column: int
    places: Places
    rows: np.ndarray
    shares: np.ndarray
    readout: np.ndarray

    def term_values(self, points: np.ndarray) -> None:
        return None

    def sensitivity(self, points: np.ndarray) -> Sensitivity:
        """Return how the errors come about: from the rows of all depths, and from what the model leaves open."""
        count, right = self.fit.joint_errors(self.places, self.column)
        every, terms = np.arange(len(self.rows)), np.arange(len(self.fit.observables[self.column].terms))
        unseen = [("series", id(self.fit), number) for number in range(right.shape[1] - count)]
        response = Response(every, terms, sparse.eye_array(len(every)), right[self.rows], unseen)
        batches = [(pool.family.key, batch) for pool in self.fit.pools for batch in pool.batches]
        return Sensitivity(None, [response], self.shares, self.readout, batches=batches)


def usual_for(families: Sequence[Family], observables: Sequence[Observable]) -> SeriesKernel:
    """Return the kernel to expect of a series, with the decay that the device's errors suggest for its deepest."""
    deepest = max(families, key=lambda family: layers_of(family).depth)
    terms, circuit = all_terms([renamed(each, deepest, back=True) for each in observables]), deepest.preparation.circuit
    rate = (circuit and circuit.expected_rate(terms)) or 2 * USUAL_RATE
    return usual_kernel(rate, len(families), given=any(family.is_given for family in families))
