"""Training and validation that the user asks for, outside the policy's budget."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.expansion import NeedsValues
from ..circuits.folded import Amplification
from ..inputs.bounds import read_bounds
from ..inputs.observables import read_observables
from ..inputs.pubs import check_circuit
from ..options import check_precision
from ..paulis import Observable, all_terms
from ..policy.call import Context
from ..policy.family import Family, Preparation
from ..policy.noise_factors import may_tune, tune_to_errors
from ..policy.recording import with_stored_rows
from ..policy.revalidation import recheck
from ..policy.trainer_choice import TRAINED, AnyTrainer, find_trainer, run_training
from ..reports import Plan, TrainingReport
from .engine import Engine
from .marking import foresee
from .reporting import make_plan, make_report


class Training(NamedTuple):
    """A training that the user asked for. If there is nothing to train, ``trainer`` is a string with the reason."""

    engine: Engine
    context: Context
    observables: list[Observable]
    precision: float
    trainer: AnyTrainer | str

    @classmethod
    def of(
        cls, engine: Engine, circuit: QuantumCircuit, observables: Any, bounds: Any, precision: float | None
    ) -> Training:
        engine.require_device("Training")
        precision = engine.options.default_precision if precision is None else check_precision(precision)
        if not precision:
            raise ValueError("precision must be above 0 to train, got 0. Pass 1/sqrt(shots).")
        wanted, _ = read_observables(observables, check_circuit(circuit).num_qubits)
        wanted = list({observable.key: observable for observable in wanted if observable.terms}.values())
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
        foresee(family, wanted, engine.device)
        context = engine.context(family)
        trainer: AnyTrainer | str = "the observables are constants"
        if engine.options.strategy == "zne":
            trainer = "strategy 'zne' always measures"
        elif wanted:
            if may_tune(context):
                tune_to_errors(context, all_terms(wanted))
            trainer = find_trainer(context, wanted, precision, None if limits is None else limits[order])
        return cls(engine, context, wanted, precision, trainer)

    def plan(self) -> Plan:
        return make_plan(self.context, self.trainer, self.observables, self.precision)

    def run(self) -> TrainingReport:
        family, trainer, note = self.context.family, self.trainer, ""
        family.training.requested = True
        if isinstance(trainer, str):
            note = trainer if trainer == TRAINED else f"nothing was trained: {trainer}"
        else:
            # The steps begin again if the store hands over rows, or if the first round calls for other noise factors.
            self.engine.run(with_stored_rows(self.context, lambda: run_training(replace(trainer))), self.context)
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
        if run.surrogate in current:
            engine.run(recheck(context, run, replayable=False), context)
    engine.ledger.mark()
    precision = max(surrogate.precision for surrogate in current)
    return make_report(family, family.training.current(), precision, context.account.total)
