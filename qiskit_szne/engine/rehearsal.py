"""A dry run: a copy of an engine whose jobs are priced, and answered with made-up numbers in place of being sent.

What a call buys depends on what it measures, so its price is found by letting the real policy run on values that are
typical of the circuit. Nothing of the copy is kept, and none of its values ever reaches a result.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..cache import Cache
from ..circuits.angles import evaluate
from ..devices.base import Device
from ..devices.requests import Record, Request
from ..execution.jobs import Dispatcher
from ..execution.ledger import Account, Cost, total_of
from ..execution.needs import Need
from ..execution.plan import MeasurementPlan, Order
from ..execution.rounds import jobs_for
from ..execution.splitting import Pieces
from ..extrapolation.decay import USUAL_RATE
from ..paulis import Observable, Term, positions
from ..policy.family import WARM_UP, Family
from ..policy.posterior import kernels_of
from ..policy.results_log import ResultsLog
from ..policy.series_fit import layers_of
from ..policy.structure import known_classes
from ..seeding import derive_seed
from ..shots.recent_decay import DecayPool
from ..shots.samples import EIGENSTATE_VARIANCE
from ..shots.table import Table
from ..surrogates.candidates import FEW_PATHS, Structure
from ..surrogates.features import FeatureSet
from ..surrogates.ridge import RidgeModel
from ..worker import Pausable
from .engine import Engine

Values = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A function from points and noise factors to one term's ``(points, levels)`` values."""


@dataclass(eq=False)
class _Order:
    number: int
    order: Order
    pieces: Pieces
    missing: list[int]


class Rehearsal(Dispatcher):
    """The dispatcher of a copy of an ``engine``, which has no store and no caps.

    Attributes:
        rounds: The cost of each round so far.
    """

    def __init__(self, real: Engine, seed: int = 0) -> None:
        options = real.options.updated(dict.fromkeys(("store", "executor", "max_shots", "max_qpu_seconds")))
        self.engine = engine = Engine(options, real.registry.seed)
        super().__init__(options, engine.ledger, engine.dispatcher.journal, real.registry.seed)
        self.rounds, self._seed_of_waves, self._rng = list[Cost](), seed, np.random.default_rng(seed)
        self._values = dict[tuple[str, Term], Values]()
        engine.dispatcher, engine.minimizations = self, real.minimizations
        engine.registry.device = device = real.require_device("A plan")
        engine.registry.families = {family.key: _copy_of(family) for family in real.registry.all()}
        engine.recovery = copy.deepcopy(real.recovery, {id(real.registry): engine.registry})
        engine.use(device, real.runner.calibration if real.runner else None)

    def make_up(self, family: Family, terms: tuple[Term, ...]) -> None:
        """Give the terms values, and rewrite the family's rows so that they agree with those."""
        circuit, rng = family.circuit, self._rng
        learns = self.engine.options.strategy != "zne" and family.num_parameters and circuit.form.is_trigonometric
        classes = known_classes(family, terms) if learns else None
        kinds = {terms[column]: kind for kind, columns in (classes or {}).items() for column in columns}
        known = family.decay.data(terms, len(family.factors)).count > 0
        depths = [layers_of(each).depth for each in self.engine.registry.series(family)]
        share = layers_of(family).depth / max(depths) if len(depths) >= WARM_UP else None
        rates = np.full(len(terms), circuit.expected_rate(terms) or USUAL_RATE * (2 * share if share else 1))
        if known.any() and len(family.factors) > 1:
            rates[known] = family.extrapolation("auto", terms).rates[known]
        kernels = kernels_of(circuit, [Observable((term,), np.ones(1)) for term in terms]) if learns else iter(())
        for term, rate in zip(terms, rates, strict=True):
            made_up = _typical(family, kinds.get(term), next(kernels, None), rate, rng)
            if share and not family.num_parameters:
                seed = derive_seed(self._seed_of_waves, layers_of(family).key, layers_of(family).as_written(term))
                made_up = _evolving(share * len(depths), rate, np.random.default_rng(seed))
            self._values.setdefault((family.key, term), _trained(family, term) or made_up)
        batches = []
        for batch in family.table.batches:
            samples, means = batch.samples, batch.samples.means.copy()
            for column, term in enumerate(batch.terms):
                if values := self._values.get((family.key, term)):
                    noise = np.sqrt(samples.variances[:, :, column]) * rng.normal(size=means.shape[:2])
                    means[:, :, column] = values(samples.points, family.factors) + noise
            batches.append(replace(batch, samples=replace(samples, means=means), known=dict(batch.known)))
        family.table.batches = batches

    def _costs(self, device: Device, orders: Sequence[Order]) -> list[Cost]:
        """Return what each order of a round costs, which is nothing for one that is left out."""
        split = [Pieces.of(device, self.job_limit, order.request) for order in orders]
        parts = [_Order(i, orders[i], each, list(range(len(each.request.runs)))) for i, each in enumerate(split)]
        costs = [Cost()] * len(orders)
        for job, own in jobs_for(parts, device, self.job_limit, exact=self._exact):
            for share, cost in zip(job.shares, own, strict=True):
                costs[share.owner.number] = costs[share.owner.number].plus(cost)
        return costs

    def price(self, needs: Sequence[tuple[Need, Account]]) -> Cost:
        """Return the cost of a round, without its readout calibration."""
        device = self.engine.require_device("A plan")
        return total_of(self._costs(device, MeasurementPlan.of(needs, device).orders))

    def run(self, device: Device, orders: Sequence[Order], readout: Any, *_: Any, **__: Any) -> Pausable[list[Any]]:
        yield from ()
        costs = self._costs(device, orders)
        self.rounds.append(total_of(costs))
        found = [self._records(order) if cost.circuits else None for order, cost in zip(orders, costs, strict=True)]
        for order, cost, records in zip(orders, costs, found, strict=True):
            self.ledger.charge(order.account, cost)
            if order.calibrates:
                readout.calibrated(order, records, cost)
        return found

    def _records(self, order: Order) -> list[Record]:
        request, now = order.request, {"taken_at": np.array(time.time())}
        if request.output == "bits":
            shape = request.shots, len(request.layout)
            return [{"bits": self._rng.integers(2, size=shape, dtype=np.uint8)} | now for _ in request.runs]
        means = (
            None
            if order.calibrates
            else (self._references if order.reference else self._means)(order.account.family, request)
        )
        records = []
        for number, run in enumerate(request.runs):
            own = np.full(len(request.layout), (-1.0) ** run.template) if means is None else means[number]
            variances = np.maximum(1 - own**2, EIGENSTATE_VARIANCE) / request.shots
            records.append({"means": self._rng.normal(own, np.sqrt(variances)), "variances": variances} | now)
        return records

    def _references(self, family: str, request: Request) -> list[np.ndarray]:
        """Return the values of each run's terms, as references without any bias have them."""
        circuit, found = self.engine.registry.families[family].circuit, dict[tuple[bytes, int], np.ndarray]()
        for run in request.runs:
            if (key := (run.values.tobytes(), run.group)) not in found:
                turns = np.rint(run.values / circuit.clifford.units)[None].astype(int)
                found[key] = circuit.clifford.trace(turns, request.groups[run.group].terms).values[0]
        rate = circuit.error_budget.rate(request.groups[0].terms) or USUAL_RATE
        return [
            found[run.values.tobytes(), run.group] * np.exp(-rate * request.factors[run.template])
            for run in request.runs
        ]

    def _means(self, family: str, request: Request) -> list[np.ndarray]:
        """Return the values of each run's terms."""
        points, which = np.unique(np.array([run.values for run in request.runs]), axis=0, return_inverse=True)
        factors, by_group = np.array(request.factors), dict[int, np.ndarray]()
        for group in {run.group for run in request.runs}:
            known = (self._values.get((family, term)) for term in request.groups[group].terms)
            by_group[group] = np.dstack(
                [f(points, factors) if f else np.zeros((len(points), len(factors))) for f in known]
            )
        return [
            by_group[run.group][point, run.template] for run, point in zip(request.runs, which.ravel(), strict=True)
        ]


def _copy_of(family: Family) -> Family:
    """Return a family that can learn without changing this one. It shares what never changes."""
    circuit, notes = copy.copy(family.preparation.circuit), Cache[Any](len(family.training.notes.items()) + 256)
    if circuit is not None:
        circuit.mitigation, circuit.path_search = copy.deepcopy((circuit.mitigation, circuit.path_search))
    for key, value in family.training.notes.items():
        notes.get(key, lambda value=value: value)  # type: ignore[misc]
    return replace(
        family,
        preparation=replace(family.preparation, circuit=circuit),
        training=replace(family.training, runs=[replace(run) for run in family.training.runs], notes=notes),
        table=Table(family.table.batches),
        decay=DecayPool(dict(family.decay.rows)),
        log=ResultsLog(family.log.calls),
        stored=[],
        analysis=replace(family.analysis, **{name: copy.copy(value) for name, value in vars(family.analysis).items()}),
        **{
            name: copy.copy(getattr(family, name))
            for name in ("checks", "trail", "tracks", "spending", "shot_variances", "references")
        },
    )


def _trained(family: Family, term: Term) -> Values | None:
    """Return the values of the ridge that was trained for the term, if there is one."""
    for model in (each.model for each in family.training.surrogates):
        if isinstance(model, RidgeModel) and model.covers(term):
            own = model.restricted(positions([term], model.terms), model.data.known_correlations)
            return lambda points, factors: own.values(points)[:, :, 0]
    return None


def _evolving(steps: float, rate: float, rng: np.random.Generator) -> Values:
    """Return a sum of waves that turn by up to a radian in each step. All depths of a series draw the same waves."""
    speeds, phases, rates = rng.uniform([0, 0, 0.75 * rate], [1, 2 * np.pi, 1.25 * rate], (FEW_PATHS, 3)).T
    waves = np.cos(speeds * steps + phases) / np.sqrt(2 * FEW_PATHS)
    return lambda points, factors: np.tile(waves @ np.exp(-np.outer(rates, factors)), (len(points), 1))


def _typical(family: Family, kind: Structure | None, kernel: Any, rate: float, rng: np.random.Generator) -> Values:
    """Return a sum of Pauli paths with random signs: the term's own if they are known, or else its kernel's."""
    forms = family.circuit.form.angles
    if kind is not None and kind.dense:
        features, count = FeatureSet(kind.paths or ((),)), len(kind.paths or ((),))
        waves, sizes = features.at, rng.choice([-1.0, 1.0], count) * bool(kind.paths)
    else:
        shares, powers = kernel or (np.zeros(len(forms)), np.zeros(len(forms), dtype=int))
        branches = rng.binomial(powers, shares, (count := FEW_PATHS, len(forms)))
        frequencies, phases = 2 * rng.binomial(branches, 0.5) - branches, rng.uniform(0, 2 * np.pi, count)
        sizes = np.full(count, 1 / np.sqrt(2 * count))  # Their sum then has a deviation of one half.

        def waves(points: np.ndarray) -> np.ndarray:  # type: ignore[misc]
            angles = evaluate(forms, points) if kernel else np.zeros((len(points), len(forms)))
            return np.cos(angles @ frequencies.T + phases)

    rates = rate * rng.uniform(0.75, 1.25, count)
    return lambda points, factors: (waves(points) * sizes) @ np.exp(-np.outer(rates, factors))
