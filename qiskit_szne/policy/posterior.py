"""What a family's table says about some observables: one fit of all their terms, and a predictor for each."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from ..cache import Cache
from ..circuits.angles import evaluate
from ..circuits.folded import FoldedCircuit
from ..extrapolation.curves import Extrapolation
from ..extrapolation.factories import name_of
from ..extrapolation.level_prior import LevelPrior
from ..paulis import Observable, Term, all_terms, positions, term_sizes
from ..shots.rule import AIM, TOLERANCE, is_misfit
from ..shots.samples import Samples
from ..shots.table import RECENT_ROWS, Batch, Table
from ..surrogates.check import fresh_surprise, term_surprise
from ..surrogates.design import LEADING, TRIAL_POINTS
from ..surrogates.domain import Domain
from ..surrogates.fitting import Classes, choose_features, leaves_misfit, refitted
from ..surrogates.gaussian_process import FULL_ROWS, Kernel, Kriging, KrigingPredictor
from ..surrogates.prediction import RidgePredictor
from ..surrogates.residual import LEAST_FREEDOM
from ..surrogates.ridge import Block, Features, RidgeModel
from ..surrogates.spot_checks import Findings, decay_miss
from .family import WARM_UP, Family
from .structure import are_few, known_classes, whole_blocks

Predictor = RidgePredictor | KrigingPredictor

_CONE_WORK = 300_000
"""Light cones are listed up to this product of terms and rotations, which takes about a second."""
_LEAST_REACH = 0.01
"""Every angle has at least this weight in the kernel, as noise lets one outside every light cone act a little."""


class Fit(NamedTuple):
    """A ridge of some terms at all levels, and the curves that take those to zero noise."""

    model: RidgeModel
    curves: Extrapolation


def fit(family: Family, observables: Sequence[Observable], extrapolator: Any, shots: int) -> Posterior:
    """Return the posterior for values that are to match conventional ZNE with so many ``shots``."""
    key = name_of(extrapolator), shots, *(observable.key for observable in observables)
    return family.table.fits.get(key, lambda: Posterior(family, observables, extrapolator, shots))


def fit_ridge(
    family: Family,
    terms: tuple[Term, ...],
    samples: Samples,
    features: Features | Classes,
    extrapolator: Any,
    shots: int,
    penalty: float | None = None,
) -> Fit:
    """Fit the samples on these features, or on those that they call for if the terms have these classes."""
    decay_from_samples = samples.pooled_decay.count.min() >= WARM_UP or not family.decay.rows
    if decay_from_samples:
        curves = family.extrapolation_of(extrapolator, terms, samples, shots)
    else:  # The family's recent decay also holds what a related circuit has shown.
        curves = family.extrapolation(extrapolator, terms)
    prior = LevelPrior.of(family.factors, curves, samples.pooled_decay)
    features = features if isinstance(features, Features) else choose_features(samples, features)
    model = RidgeModel(terms, samples, features, prior, penalty).with_fitted_spread()
    if not (decay_from_samples and (wider := model.prior.spreads > prior.spreads).any()):
        return Fit(model, curves)
    # The variance of the paths' rates is also the bend of their sum, and the features show it long before the sum does.
    variety = np.divide(model.prior.spreads, prior.spreads, out=np.ones(len(terms)), where=wider) ** 2
    curves = family.extrapolation_of(extrapolator, terms, samples, shots, variety)
    return Fit(RidgeModel(terms, samples, features, replace(model.prior, bends=curves.bends), penalty), curves)


class Posterior:
    """The fit of the table as it is now, which is worked out as it is asked for.

    A term with features has a ridge, and the others have a Gaussian process.
    """

    def __init__(self, family: Family, observables: Sequence[Observable], extrapolator: Any, shots: int) -> None:
        self._family, self._extrapolator, self._shots = family, extrapolator, shots
        self.observables, self.terms = observables, all_terms(observables)
        self._place = {term: i for i, term in enumerate(self.terms)}
        self._table, self._selected = Table(family.table.holding(self.terms)), Cache[Fit](1)

    @cached_property
    def samples(self) -> Samples | None:
        """The rows that have any of the terms; None if there are none."""
        return self._table.samples(self.terms)

    @cached_property
    def _readout(self) -> np.ndarray:
        return self._table.readout(self.terms)

    @cached_property
    def predictors(self) -> list[Predictor | None]:
        """One for each observable, or None while its samples are too few."""
        if (samples := self.samples) is None:
            return [None] * len(self.observables)
        known = self._show_decay(samples)
        ready = [i for i, each in enumerate(self.observables) if known[self._columns(each.terms)].all()]
        found = self._fit_ridges(samples, [i for i in ready if self.has_features(self.observables[i])])
        rest = [i for i in ready if i not in found]
        for group in [[i] for i in rest] if len(rest) <= LEADING else [rest]:  # Many share a kernel, to save time.
            found |= self._fit_process(samples, group)
        return [found.get(i) for i in range(len(self.observables))]

    def selected(self, classes: Classes) -> Fit:
        """Return the ridge on the features that the rows call for. That is sound where the rows fill a box."""
        samples, rest = cast(Samples, self.samples), (self._extrapolator, self._shots)
        return self._selected.get((), lambda: fit_ridge(self._family, self.terms, samples, classes, *rest))

    def taken_at(self, terms: Sequence[Term]) -> float:
        """Return the time by which each of the terms was last measured; NaN if that is not known."""
        left = set(terms)
        for batch in reversed(self._table.batches):
            if not (left := {term for term in left if term not in batch.place}):
                return batch.taken_at
        return math.nan

    def check(self, fresh: Sequence[Batch]) -> Findings:
        """Compare fresh rows with their forecasts: each observable at the lowest level, and the decay from there."""
        rows, worst, miss = Samples.joined([batch.of_terms(self.terms) for batch in fresh]), 0.0, None
        pairs = [(each, own) for each, own in zip(self.observables, self.predictors, strict=True) if own is not None]
        for observable, predictor in pairs:
            seen, coeffs = rows.select(self._columns(observable.terms)), observable.coeffs
            if len(whole := np.flatnonzero(seen.shots[:, 0].all(axis=1))[:TRIAL_POINTS]):
                correlations = np.concatenate([batch.correlations(observable) for batch in fresh])[whole, 0, 0]
                seen = seen.take(whole)
                expected = predictor.predict(seen.points).levels[:, 0], predictor.lowest_covariance(seen.points)
                worst = max(worst, fresh_surprise(seen, coeffs, correlations, *expected, len(pairs)))
                if isinstance(predictor, RidgePredictor) and len(coeffs) > 1:
                    claimed = predictor.model.variances(seen.points)[:, 0] + predictor.misfit[0] / (coeffs @ coeffs)
                    by_term = predictor.model.values(seen.points)[:, 0], claimed
                    worst = max(worst, term_surprise(seen, coeffs, *by_term, len(pairs)))
        if pairs and self.samples is not None and len(self._family.factors) > 1:
            rates = pairs[0][1].extrapolation.rates if len(self.observables) == 1 else self.recent_fit.rates
            # A change is harmless if what it does to a value of ±1 fits between the aim and the tolerance.
            span = np.ptp(factors := self._family.factors)
            harmless = (TOLERANCE - AIM) * (span / factors[0]) ** 2 / self._shots
            miss = decay_miss(self.samples, rows, np.exp(-rates * span), harmless)
        return Findings(worst, miss, int(rows.complete.sum()))

    def _columns(self, terms: Sequence[Term]) -> np.ndarray:
        return np.array([self._place[term] for term in terms])

    def _show_decay(self, samples: Samples) -> np.ndarray:
        """Return a mask of the terms with a row of all levels, and enough besides to show how their decay varies."""
        seen = samples.shots > 0
        pairs = (seen[:, 0] & seen[:, min(1, seen.shape[1] - 1) :].any(axis=1)).sum(axis=0)
        borrowed = self._family.decay.data(self.terms, seen.shape[1]).count.round()
        enough = 1 if self._family.is_given else WARM_UP  # Given rows may be all that there will ever be.
        return np.asarray(seen.all(axis=1).any(axis=0) & (np.maximum(pairs, borrowed) >= enough))

    def _correlations(self, observable: Observable) -> np.ndarray:
        return np.concatenate([batch.correlations(observable) for batch in self._table.batches])

    def has_features(self, observable: Observable) -> bool:
        """Return whether few enough features hold the observable whole.

        There are none once training has shown that they miss, as a few further samples would pass that for noise.
        """
        family, terms = self._family, observable.terms
        trained = family.training.current([observable])
        if any(each.refutes_features(observable, self._shots**-0.5) for each in trained):
            return False
        circuit, analysis = family.preparation.circuit, family.analysis
        if circuit is not None and circuit.form.is_trigonometric and not all(term in analysis.set_of for term in terms):
            analysis.keep(terms, whole_blocks(known_classes(family, terms)) or ())
        return (blocks := analysis.blocks(terms)) is not None and are_few(blocks)

    @cached_property
    def recent_fit(self) -> Extrapolation:
        """The fit of the family's recent decay, which also holds what a related circuit has shown."""
        return self._family.extrapolation(self._extrapolator, self.terms)

    def _ridge(self, terms: tuple[Term, ...], samples: Samples) -> Fit:
        """Fit the features that were found so far. If the residuals call for it, search for offsets and more."""
        family, analysis, rest = self._family, self._family.analysis, (self._extrapolator, self._shots)
        key = "blocks", terms, *(analysis.set_of[term] for term in terms)
        blocks: list[Block] = family.training.notes.get(key, lambda: analysis.blocks(terms))
        parts = [each.restricted(part) for each in blocks for part in samples.by_shots(each.columns)]
        features, searchable = Features(parts, analysis.shifts), samples.complete.sum() >= LEAST_FREEDOM
        found = fit_ridge(
            family, terms, samples, refitted(features, samples) if searchable and features.shifts else features, *rest
        )
        if not searchable or family.preparation.circuit is None or not leaves_misfit(found.model):
            return found
        classes = known_classes(family, terms)
        if classes is None or not all(kind.dense for kind in classes):
            return found
        found = fit_ridge(family, terms, samples, classes, *rest)
        analysis.keep(terms, found.model.features.blocks)
        analysis.shifts = analysis.shifts | found.model.features.shifts
        return found

    def _fit_ridges(self, everything: Samples, numbers: list[int]) -> dict[int, Predictor]:
        """Fit the ridge. An observable does without once many rows show a misfit of over half of what it may have."""
        if not numbers:
            return {}
        family, shots, terms = self._family, self._shots, all_terms([self.observables[i] for i in numbers])
        model, curves = self._ridge(
            terms, everything if terms == self.terms else everything.select(self._columns(terms))
        )
        levels, found = np.ones(len(family.factors), dtype=bool), dict[int, Predictor]()
        domain = Domain.of(family.analysis.angles or (), family.num_parameters)
        place = {term: i for i, term in enumerate(terms)}
        shared = Cache[Any](LEADING) if len(numbers) > LEADING else None
        # Of many observables some always look misfitted by chance, so each gets a smaller share of the prior for that.
        strict = round(shots * max(len(numbers) / LEADING, 1))
        for number in numbers:
            observable = self.observables[number]
            columns = np.array([place[term] for term in observable.terms])
            own = model.restricted(columns, self._correlations(observable))
            ridge = RidgePredictor(
                own, observable, curves.select(columns), levels, self._readout, domain, 0, strict, shared
            )
            full = own.data.take(own.data.complete)
            if len(full) >= FULL_ROWS and full.shots[:, 0].max(axis=1).sum() >= FULL_ROWS * shots:
                zne = ridge.zne_variances(full.points[-FULL_ROWS:]).mean() / shots
                if is_misfit(ridge.misfit[-1], zne):
                    continue
            found[number] = ridge
        return found

    def _fit_process(self, everything: Samples, numbers: list[int]) -> dict[int, Predictor]:
        """Fit one Gaussian process, to the latest rows that have all terms of these observables and their noise."""
        family, observables = self._family, [self.observables[i] for i in numbers]
        terms, circuit = all_terms(observables), family.preparation.circuit
        samples, curves = everything.select(self._columns(terms)), self.recent_fit.select(self._columns(terms))
        correlations = np.stack([self._correlations(each) for each in observables], axis=2)
        if family.is_given:  # Nothing says how given terms are correlated, so they count as fully so.
            worst = [each.bound**2 / (each.coeffs @ each.coeffs) for each in observables]
            correlations = np.where(np.isnan(correlations), np.array(worst)[:, None], correlations)
        usable = samples.shots[:, 0].all(axis=1) & ~np.isnan(correlations[:, 0]).any(axis=(1, 2))
        (rows,), kernels = np.nonzero(usable), family.analysis.kernels
        if (new := [each for each in observables if each.direction not in kernels]) and circuit is not None:
            kernels.update(zip((each.direction for each in new), map(list, kernels_of(circuit, new)), strict=True))
        # With no circuit at hand, a new sum takes the kernels of its terms.
        by_term = (Observable((term,), np.ones(1)) for each in new if circuit is None for term in each.terms)
        own = [kernels.get(each.direction) for each in (*(o for o in observables if o.direction in kernels), *by_term)]
        if not samples.complete[rows].any() or None in own:
            return {}
        shares, powers = (np.max([each[i] for each in own if each], axis=0) for i in range(2))
        rows = np.union1d(rows[-RECENT_ROWS:], rows[samples.complete[rows]][-FULL_ROWS:])
        forms = family.circuit.form.angles if family.analysis.angles is None else family.analysis.angles
        seen_at = [evaluate(forms, b.samples.points) if b.angles is None else b.angles for b in self._table.batches]
        columns = [positions(each.terms, terms) for each in observables]
        entries = np.concatenate([each.coeffs for each in observables]), np.concatenate(columns)
        coeffs = sparse.csr_array((*entries, np.cumsum([0, *map(len, columns)])), (len(observables), len(terms)))
        sizes = term_sizes(self.observables, self.terms)
        usual = family.level_shares(self._extrapolator, self.terms, sizes, self._shots).zne.squares
        process = Kriging(
            terms,
            samples.take(rows),
            np.nan_to_num(correlations[rows], nan=1.0),
            np.vstack(seen_at)[rows],
            lambda points: evaluate(forms, points),
            Kernel(shares, powers),
            coeffs,
            curves,
            family.factors,
            usual,
            self._readout,
        )
        return {number: KrigingPredictor(process, i, curves.select(columns[i])) for i, number in enumerate(numbers)}


def kernels_of(circuit: FoldedCircuit, observables: Sequence[Observable]) -> Iterator[Kernel]:
    """Yield each observable's kernel, which weighs an angle by the share of the observable that it can reach."""
    form = circuit.form
    everything = Counter(rotation.angle for rotation in form.rotations if rotation.angle is not None)
    # Cones of a large circuit are slow to list; one too wide only costs shots.
    work = len(all_terms(observables)) * len(form.rotations)
    small = work <= _CONE_WORK or len(form.rotations) <= 4 * len(circuit.layout)
    for observable in observables:
        mean, most = np.zeros(len(form.angles)), np.ones(len(form.angles))
        for term, square in zip(observable.terms, observable.coeffs**2, strict=True):
            cone = circuit.cone(term) if small else None
            counts = everything if cone is None else cone.counts
            numbers, values = list(counts), np.array(list(counts.values()))
            mean[numbers] += square / (observable.coeffs @ observable.coeffs) * values
            most[numbers] = np.maximum(most[numbers], values)
        yield Kernel(np.maximum(0.5 * mean / most, _LEAST_REACH), most.astype(int))
