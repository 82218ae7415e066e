"""The one loop, with goals that are simple enough to follow by hand."""

import numpy as np
import pytest

from qiskit_szne import SurrogateEstimator
from qiskit_szne.execution.needs import Expectations
from qiskit_szne.paulis import Observable, make_term
from qiskit_szne.policy.acquisition import Purchase, acquire
from qiskit_szne.policy.posterior import fit
from qiskit_szne.policy.recording import batch_of
from qiskit_szne.shots.table import CALL

from ..fakes import Damped
from ..problems import pair, uniform

Z, XX = (Observable((make_term(*term),), np.ones(1)) for term in (("Z", [0]), ("XX", [0, 1])))
TARGETS, SHOTS = uniform(20, 1, seed=9), 1000


class Work:
    """Measures four points at a time, until the posterior is sure of the targets."""

    def __init__(self, device):
        self.engine = SurrogateEstimator(device, {"seed": 0})._engine
        self.context = self.engine.context(self.engine.registry.find(pair())[0])
        self.family, self.rounds = self.context.family, 0

    def predictor(self, observable=Z):
        return fit(self.family, [observable], "auto", SHOTS).predictors[0]

    def until(self, variance, observable=Z):
        def goal(posterior):
            (predictor,) = posterior.predictors
            if predictor and predictor.predict(TARGETS).variances.max() < variance:
                return None
            self.rounds += 1
            samples = yield Expectations(
                self.family.circuit, observable.terms, uniform(4, 1, self.rounds), SHOTS, SHOTS
            )
            return Purchase([batch_of(self.context, samples, CALL)], True, samples.decay())

        self.engine.run(acquire(self.context, [observable], SHOTS, goal), self.context)
        return self


def test_the_loop_ends_as_soon_as_its_goal_is_met_and_keeps_every_row():
    work = Work(device := Damped(0.05)).until(3e-4)
    values = work.predictor().predict(TARGETS)
    assert len(work.family.table.samples(Z.terms)) * 3 * SHOTS == device.shots == work.rounds * 4 * 3 * SHOTS
    assert 1.5e-4 < values.variances.max() < 3e-4
    np.testing.assert_allclose(values.values, np.cos(TARGETS[:, 0]), atol=0.04)
    assert work.until(3e-4).rounds * 4 * 3 * SHOTS == device.shots


def test_the_posterior_is_about_least_squares_and_then_extrapolation():
    work = Work(Damped(0.05)).until(1e-4)
    samples, predictor = work.family.table.samples(Z.terms), work.predictor()
    seen, asked = (np.column_stack([np.ones(len(x)), np.cos(x)]) for x in (samples.points, TARGETS))
    by_hand = asked @ np.linalg.lstsq(seen, samples.means[:, :, 0])[0] @ predictor.extrapolation.weights[:, 0]
    found = predictor.predict(TARGETS)
    assert (np.abs(found.values - by_hand) < 1.5 * np.sqrt(found.variances)).all()


def test_a_posterior_does_not_change_when_the_table_grows():
    work = Work(Damped()).until(1e-3)
    old = fit(work.family, [Z], "auto", SHOTS)
    before = old.predictors[0].predict(TARGETS)
    work.until(before.variances.max() / 2)
    np.testing.assert_array_equal(old.predictors[0].predict(TARGETS).values, before.values)
    assert len(old.samples) < len(fit(work.family, [Z], "auto", SHOTS).samples)


def test_rows_of_other_terms_say_nothing():
    work = Work(Damped()).until(1e-3)
    assert work.predictor(XX) is None
    np.testing.assert_allclose(
        work.until(3e-4, XX).predictor(XX).predict(TARGETS).values, np.sin(TARGETS[:, 0]), atol=0.05
    )


@pytest.mark.parametrize("offset", [0, 0.3])
def test_earlier_rows_go_only_if_fresh_ones_refute_them(offset):
    work = Work(device := Damped()).until(3e-4)
    first, device.offset = work.family.table.batches[0], offset
    values = work.until(work.predictor().predict(TARGETS).variances.max() / 2).predictor().predict(TARGETS).values
    assert (first in work.family.table.batches) == (not offset)
    np.testing.assert_allclose(values, np.cos(TARGETS[:, 0] + offset), atol=0.04)
