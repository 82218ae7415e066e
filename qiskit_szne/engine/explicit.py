"""Training and validation that the user asks for, outside the policy's budget."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.expansion import NeedsValues
from ..circuits.folded import Amplification
from ..execution.ledger import Cost, check_call_size
from ..execution.work import side_by_side
from ..inputs.bounds import read_bounds
from ..inputs.observables import read_observables
from ..inputs.pubs import check_circuit
from ..inputs.targets import read_goal, spread_targets
from ..options import precision_for, shots_for
from ..paulis import Observable, all_terms
from ..policy.call import Context
from ..policy.family import Family, Preparation
from ..policy.noise_factors import may_tune, tune_to_errors
from ..policy.recording import with_stored_rows
from ..policy.references import Subject, with_references
from ..policy.revalidation import recheck
from ..policy.targets import Headway, box_shortfall, first_shots, likely_shots
from ..policy.trainer_choice import MOSTLY, TRAINED, AnyTrainer, find_trainer, run_training
from ..reports import Plan, TrainingReport
from ..shots.rule import TOLERANCE
from .engine import Engine
from .marking import foresee, warn_of_missed_targets
from .rehearsal import Rehearsal
from .reporting import make_plan, make_report


class Training(NamedTuple):
    """A training that the user asked for. If there is nothing to train, ``trainer`` is a string with the reason."""

    engine: Engine
    context: Context
    observables: list[Observable]
    precision: float
    trainer: AnyTrainer | str
    bounds: np.ndarray | None = None
    targets: Mapping[str, float] = {}

    @classmethod
    def of(
        cls, engine: Engine, circuit: QuantumCircuit, observables: Any, bounds: Any, precision: Any, target_std: Any
    ) -> Training:
        engine.require_device("Training")
        precision, target = read_goal(engine.options, precision, target_std)
        if not precision:
            raise ValueError("precision must be above 0 to train, got 0. Pass 1/sqrt(shots).")
        wanted, _ = read_observables(observables, check_circuit(circuit).num_qubits)
        targets = dict[str, float]()
        for observable, std in zip(
            wanted, () if target is None else spread_targets(target, [len(wanted)])[0], strict=False
        ):
            targets[observable.key] = min(float(std), targets.get(observable.key, math.inf))
        wanted = list({observable.key: observable for observable in wanted if observable.terms}.values())
        if targets and wanted:
            check_call_size(math.ceil(likely := max(likely_shots(each, targets[each.key]) for each in wanted)))
            precision = precision_for(first_shots(likely))
        limits = read_bounds(bounds, circuit)
        try:
            family, order = engine.registry.find(circuit)
        except NeedsValues as error:
            family = Family(
                "",
                circuit.num_parameters,
                0,
                Preparation(
                    np.array(engine.options.noise_factors), Amplification(engine.options.noise_factors, "global")
                ),
            )
            reason = f"the gate '{error}' is defined only once it is bound"
            return cls(engine, engine.context(family), wanted, precision, reason)
        foresee(family, wanted, engine.device, engine.options)
        context = engine.context(family)
        trainer: AnyTrainer | str = "the observables are constants"
        if engine.options.strategy == "zne":
            trainer = "strategy 'zne' always measures"
        elif wanted:
            if may_tune(context):
                tune_to_errors(context, all_terms(wanted))
            limits = None if limits is None else limits[order]
            trainer = find_trainer(context, wanted, precision, limits)
        return cls(engine, context, wanted, precision, trainer, limits, targets)

    def _at(self, shots: float) -> Training:
        """Return the training at the precision that so many shots per circuit stand for."""
        precision = precision_for(math.ceil(shots))
        return self._replace(
            precision=precision, trainer=find_trainer(self.context, self.observables, precision, self.bounds)
        )

    @property
    def _subject(self) -> Subject:
        return Subject(self.context, self.observables, shots_for(self.precision), once=self._is_fixed)

    @property
    def _is_fixed(self) -> bool:
        """Whether the training has a size that no result changes."""
        return not isinstance(self.trainer, str) and len(set(self.trainer.costs())) == 1

    def _references(self) -> Cost:
        """Return what the references of the first round add to its cost, by a dry run up to that round."""
        engine = (rehearsal := Rehearsal(self.engine)).engine
        dry = self._replace(context=engine.context(engine.registry.families[self.context.family.key]))
        trainer = cast(AnyTrainer, find_trainer(dry.context, self.observables, self.precision, self.bounds))
        steps = side_by_side([(trainer.train(math.inf), dry.context.account)])
        with closing(with_references([dry._subject], steps)) as rounds:
            needs = next(rounds).needs
        return rehearsal.price(needs).plus(rehearsal.price(needs[:1]), -1)

    def plan(self) -> Plan:
        last = self
        if self.targets and (not isinstance(self.trainer, str) or self.trainer == TRAINED):
            last = self._at(max(likely_shots(each, self.targets[each.key]) for each in self.observables))
        subject = last._subject
        return make_plan(subject, last.trainer, last._references() if subject.once and subject.mode != "off" else None)

    def run(self) -> TrainingReport:
        """Train, and with targets go on at ever finer precisions until those are met or ruled out."""
        report, now, headway = self._run(), self, Headway(self.context.account)
        while now.targets and (found := box_shortfall(now.context, now.observables, now.precision, now.targets)):
            shortfall, values = found
            if np.mean(shortfall.is_open) <= MOSTLY or not headway.holds(shortfall):
                if np.mean(shortfall.missed) > MOSTLY:
                    warn_of_missed_targets(shortfall.targets, values, online=True)
                break
            growth = np.quantile(shortfall.growth * shortfall.is_open, 1 - MOSTLY)
            now = now._at(shots_for(now.precision) * max(growth, TOLERANCE))
            report = now._run()
        return report

    def _run(self) -> TrainingReport:
        family, trainer, note = self.context.family, self.trainer, ""
        family.training.requested = True
        if isinstance(trainer, str):
            note = trainer if trainer == TRAINED else f"nothing was trained: {trainer}"
        else:
            # The steps begin again if the store hands over rows, or if the first round calls for other noise factors.
            steps = with_stored_rows(self.context, lambda: run_training(replace(trainer)))
            self.engine.run(steps, self.context, self._subject)
            self.engine.ledger.mark()
        current = family.training.current(self.observables)
        return make_report(family, current, self.precision, self.context.account.total, note)


def validate(engine: Engine, circuit: QuantumCircuit) -> TrainingReport:
    engine.require_device("Validation")
    family, _ = engine.registry.find(circuit)
    context, current = engine.context(family), family.training.current()
    if not current:
        raise ValueError("validate needs a trained circuit, and this one is not. Call train first.")
    for run in family.training.runs:
        if (surrogate := run.surrogate) is not None and surrogate in current:
            subject = Subject(context, surrogate.observables, shots_for(surrogate.precision))
            engine.run(recheck(context, run, replayable=False), context, subject)
    engine.ledger.mark()
    precision = max(surrogate.precision for surrogate in current)
    return make_report(family, family.training.current(), precision, context.account.total)
