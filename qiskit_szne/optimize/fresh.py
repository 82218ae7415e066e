"""The value that is reported: measured anew at every level, with no surrogate and no shot of the search."""

from __future__ import annotations

import math

import numpy as np
from qiskit.primitives import PubResult

from ..engine.marking import warn_of_faults
from ..engine.pub_groups import PubGroup
from ..execution.needs import Steps
from ..policy import deep_circuits, measuring
from ..policy.call import Call, Context, Pending
from ..policy.query import Answers, price_of
from ..policy.sampling import AdaptiveSampler
from .probes import Search
from .problem import Problem

_TOP_UP = 3.0
"""An estimate may take this many times its first job's shots once its variances show, as a molecule's can."""
_FEWEST = 16
"""A circuit takes at least this many shots. With fewer, the error bar itself would be a guess."""


class FreshEstimate:
    """The final zero-noise estimate at one point, whose parameters are in the family's order."""

    def __init__(self, context: Context, problem: Problem, point: np.ndarray) -> None:
        family, self._group = context.family, PubGroup(context.family, problem.precision)
        self._group.add(0, problem.pub, point[None])
        query = self._group.query()
        answers, price = Answers(1, len(family.factors)), price_of(query, query.wanted, family, context.device)
        self._call = Call(family, context.options, context.prices, context.account, query, answers, price)

    def shots(self) -> tuple[int, int]:
        """Return the least and the most shots that the estimate takes, without the readout calibration."""
        call = self._call
        if call.options.strategy == "zne":
            return call.price.shots, call.price.shots
        sampler = AdaptiveSampler(call, call.query.points, call.query.wanted)
        first = sampler.allocator.cost(sampler.need(sampler.full()[None])).shots
        most = first if sampler.allocator.shot_variances is None else min(_TOP_UP * first, call.price.shots)
        return first, max(first, math.ceil(most))

    def measure(self, room: int, search: Search | None) -> Steps[PubResult]:
        """Measure the value within ``room`` shots. If those are too few for the precision, the error bar is wider."""
        call, pending = self._call, Pending(self._call.query.wanted, [], [])
        call.limit = call.account.charged + room
        room -= call.device.calibration(
            call.family.circuit, pending.unknown[0].observable.terms, call.query.shots
        ).shots
        if self.shots()[0] <= room:
            yield from measuring.measure(call, pending)
        else:
            each = max(math.floor(call.query.shots * room / call.price.shots), _FEWEST)
            yield from measuring.measure_evenly(call, pending, call.family.circuit.whole_copies(each, call.query.shots))
        yield from deep_circuits.reconsider(call, pending)
        self._allow_for_bend(search)
        call.account.ledger.answered(1, call.price)
        result = self._group.results(call.answers, call.account.total.shots, call.options.extrapolator)[0]
        warn_of_faults([call.answers])
        return result

    def _allow_for_bend(self, search: Search | None) -> None:
        """Add what the weights miss of the search's curves, if any, to the error. Three levels hardly show a curve."""
        call, observable = self._call, self._call.query.wanted[0].observable
        if search is None or (curves := search.curves(np.append(0, call.family.factors))) is None:
            return
        weights = call.family.extrapolation(call.options.extrapolator, observable.terms).weights
        call.answers.uncertainty[0, 1] += (((weights * curves[1:]).sum(axis=0) - curves[0]) @ observable.coeffs) ** 2
