"""Later rounds share their shots among as many twirls as the scatter between twirls pays for."""

import numpy as np
import pytest

from benchmarks.spin_chain import spin_chain
from benchmarks.stand_in import stand_in
from qiskit_szne import SurrogateEstimator
from qiskit_szne.shots.scatter import TwirlScatter

LOADING = 8.5


def drawn(rng, scatter, circuits, twirls=32, shots=128):
    """The sums for circuits whose twirls have exact values that scatter about 0.5."""
    ones = rng.binomial(shots, rng.normal(0.75, scatter / 2, (circuits, twirls, 1)))
    means = 2 * ones / shots - 1
    records = ([{"means": mean, "variances": (1 - mean**2) / (shots - 1)} for mean in own] for own in means)
    return TwirlScatter.total(TwirlScatter.of(own, shots) for own in records)


def test_it_finds_the_scatter_and_the_cheapest_shots_per_twirl():
    found, shots = drawn(np.random.default_rng(0), 0.06, 300), np.arange(1, 1000)
    assert np.sqrt(found.between / found.weight) == pytest.approx(0.06, rel=0.05)
    best = shots[((0.06**2 + 0.75 / shots) * (shots + LOADING)).argmin()]
    assert found.cheapest_shots(640, 32, LOADING) == pytest.approx(best, rel=0.06)
    assert found.cheapest_shots(640, 64, LOADING) == 64
    assert found.cheapest_shots(50, 32, LOADING) == 50
    assert found.cheapest_shots(16, 32, LOADING) == 16


def test_chance_alone_seldom_changes_the_twirls():
    rng = np.random.default_rng(1)
    assert np.mean([drawn(rng, 0, 3).cheapest_shots(128, 32, LOADING) < 128 for _ in range(300)]) < 0.03
    assert TwirlScatter().cheapest_shots(128, 32, LOADING) == 128


def calls(options, *, rough=True):
    """The shots per twirl of each job of two calls at distant points, and their values."""
    (circuit, observables), each = spin_chain(3, 6), []
    with stand_in(0, rough=rough, **({"coherent": 0.2} if rough else {})) as session:
        estimator, run_item = SurrogateEstimator(session, {"seed": 1} | options), session.service.run_item

        def noted(program, place):
            each.extend([program.shots] if place == 0 else [])
            return run_item(program, place)

        session.service.run_item = noted
        values = [estimator.run([(circuit, observables, [point])]).result()[0].data.evs for point in (0.25, 0.6)]
    return each, values


def test_later_rounds_take_more_twirls_where_they_scatter_and_a_store_replays_them(tmp_path):
    (first, *later), values = calls({"store": tmp_path / "store"})
    assert first == 128
    assert 32 <= min(later) <= max(later) <= 64
    jobs, again = calls({"store": tmp_path / "store"})
    assert jobs == []
    assert np.array_equal(values, again)


@pytest.mark.parametrize(
    ("options", "rough"),
    [({"strategy": "zne"}, True), ({"runtime": {"twirling": {"shots_per_randomization": 128}}}, True), ({}, False)],
    ids=["conventional ZNE", "the user's number", "little scatter"],
)
def test_the_twirls_otherwise_stay_as_they_are(options, rough):
    assert set(calls(options, rough=rough)[0]) == {128}
