"""The value that is reported: measured anew at every level, with no surrogate and no shot of the search."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from qiskit.primitives import PubResult

from ..engine.marking import warn_of_faults, warn_of_missed_targets
from ..engine.pub_groups import PubGroup
from ..execution.needs import Steps
from ..execution.work import Rounds, side_by_side
from ..options import precision_for
from ..policy import deep_circuits, measuring, recall, targets
from ..policy.answers import Answer, Answers
from ..policy.call import Call, Context, Pending
from ..policy.correction import concluded, with_room_to_correct
from ..policy.query import price_of
from ..policy.references import Subject, with_references
from ..policy.sampling import AdaptiveSampler
from ..policy.strategies import subject_of
from ..shots.samples import FEWEST_SHOTS
from .probes import Search
from .problem import Problem

_TOP_UP = 3.0
"""An estimate may take this many times its first job's shots once its variances show, as a molecule's can."""


class FreshEstimate:
    """The final zero-noise estimate at one point, whose parameters are in the family's order."""

    def __init__(self, context: Context, problem: Problem, point: np.ndarray) -> None:
        family, self._group = context.family, PubGroup(context.family, problem.precision)
        self._bounds = problem.limits
        self._group.add(0, problem.pub, point[None])
        self.query = query = self._group.query()
        price = price_of(query, query.wanted, family, context.device)
        self._call = Call(
            family, context.options, context.prices, context.account, with_room_to_correct(query, context), price
        )

    def shots(self) -> tuple[int, int]:
        """Return the least and the most shots that the estimate takes, without the readout calibration."""
        call = self._call
        if call.options.strategy == "zne":
            return call.price.shots, round(call.price.shots * _TOP_UP ** bool(call.query.targets))
        sampler = AdaptiveSampler(call, call.query.points, call.query.wanted)
        first = sampler.allocator.cost(sampler.need(sampler.full()[None])).shots
        most = first if sampler.allocator.shot_variances is None else min(_TOP_UP * first, call.price.shots)
        return first, max(first, math.ceil(_TOP_UP * first if call.query.targets else most))

    def references(self, room: float = math.inf) -> Subject:
        """Return what the references are to vouch for, within ``room`` further shots."""
        call = self._call
        subject, account = subject_of(call, self.query), call.account
        ceiling = account.charged - account.calibration.shots + room - self._calibration_shots()
        return replace(subject, ceiling=ceiling, price=account.worked, bounds=self._bounds)

    def measure(self, room: int, search: Search | None) -> Rounds[PubResult]:
        """Measure the value within ``room`` shots. If those are too few for the precision, the error bar is wider."""
        call, subject = self._call, self.references(room)
        ((found, precision),) = yield from with_references([subject], side_by_side([(self._steps(room), call.account)]))
        (found,) = yield from concluded([subject], [found])
        answers = Answers(1, call.family.factors, found, precision=precision)
        answers.uncertainty[0, 1] += self._missed_bend(search) ** 2
        call.account.ledger.answered(1, call.price)
        recall.log(call.family, self.query, answers)
        values = self._group.values(self.query, answers, call.options.extrapolator)
        warn_of_faults([values])
        warn_of_missed_targets(targets.targets_of(self.query), values, online=True)
        return self._group.results(self.query, answers, values, call.account.total.shots, call.options)[0]

    def _calibration_shots(self) -> int:
        """Return the shots of the readout calibration that the estimate still lacks."""
        call = self._call
        return call.device.calibration(
            call.family.circuit, call.query.wanted[0].observable.terms, call.query.shots
        ).shots

    def _steps(self, room: int) -> Steps[tuple[list[Answer], float | None]]:
        """Return the answers, and the precision that they came to if there is a target."""
        call, pending = self._call, Pending(self._call.query.wanted, [], [])
        call.limit = call.account.charged + room
        room -= self._calibration_shots()
        precision = None
        if call.query.targets and self.shots()[0] <= room:
            found, shots = yield from targets.reach_by_measuring(call)
            precision = precision_for(shots)
            call.price = price_of(replace(call.query, precision=precision), call.query.wanted, call.family, call.device)
        elif self.shots()[0] <= room:
            found, _ = yield from measuring.measure(call, pending)
        else:
            each = max(math.floor(call.query.shots * room / call.price.shots), FEWEST_SHOTS)
            found, _ = yield from measuring.measure_evenly(
                call, pending, call.family.circuit.whole_copies(each, call.query.shots)
            )
        return found if precision else (yield from deep_circuits.reconsider(call, found)), precision

    def _missed_bend(self, search: Search | None) -> float:
        """Return the error of the extrapolation on the search's own curves, which show a bend better than one point."""
        call, observable = self._call, self._call.query.wanted[0].observable
        if search is None or (curves := search.curves(np.append(0, call.family.factors))) is None:
            return 0.0
        weights = call.family.extrapolation(call.options.extrapolator, observable.terms).weights
        return float(((weights * curves[1:]).sum(axis=0) - curves[0]) @ observable.coeffs)
