"""The budget, caps, interruptions, the store and bad input."""

import pickle
import re

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp

from qiskit_szne import NoDeviceError, ShotLimitError, SurrogateEstimator

from ..fakes import Spy
from ..problems import ask, exact, pair
from .cases import ANSATZ, CHAIN, START, device, estimator_on, ground

RICH = efficient_su2(3, reps=6)
SHOTS = 100_000
UNEVEN = SparsePauliOp(["ZI", "XX", "YY", "XZ"], [9, 0.3, 0.1, 0.1])


def least_for(estimator, *problem, **arguments):
    with pytest.raises(ValueError, match="shots must be at least") as caught:
        estimator.minimize(*problem, shots=10, **arguments)
    assert estimator.usage.shots == 0
    return int(re.search(r"at least ([\d,]+)", str(caught.value))[1].replace(",", ""))


def outcome(result):
    return result.x.tolist(), result.fun, result.std, result.nit


@pytest.mark.parametrize("circuit", [ANSATZ, RICH], ids=["surrogate", "descent"])
@pytest.mark.parametrize("noise", [{}, {"readout": 0.03, "coherent": True}], ids=["plain", "calibrated"])
def test_the_least_budget_is_of_use(circuit, noise):
    estimator, start = estimator_on(device(**noise)), np.full(circuit.num_parameters, -0.2)
    least = least_for(estimator, circuit, CHAIN, start)
    with pytest.raises(ValueError, match=f"{least:,}"):
        estimator.minimize(circuit, CHAIN, start, shots=least - 1)
    result = estimator.minimize(circuit, CHAIN, start, shots=least)
    assert result.shots == estimator.usage.shots <= least
    assert result.std < 0.2
    assert exact(circuit, CHAIN, result.x) < (exact(circuit, CHAIN, start) + ground(CHAIN)) / 2


def test_the_default_ceiling():
    result = estimator_on().minimize(ANSATZ, CHAIN, precision=0.125)
    assert result.shots <= 100 * 3 * 2 * 64
    assert result.success != ("default ceiling" in result.message)


def test_seeds():
    first, again, other = (estimator_on(seed=seed).minimize(ANSATZ, CHAIN, shots=SHOTS) for seed in (1, 1, 2))
    assert outcome(first) == outcome(again) != outcome(other)


@pytest.mark.parametrize("circuit", [ANSATZ, RICH], ids=["surrogate", "descent"])
def test_a_cap_keeps_the_best_point_and_the_same_call_goes_on(circuit):
    whole = estimator_on(seed=2).minimize(circuit, CHAIN, shots=SHOTS)
    estimator = estimator_on(seed=2, max_shots=whole.history[-2].shots)
    with pytest.raises(ShotLimitError) as caught:
        estimator.minimize(circuit, CHAIN, shots=SHOTS)
    partial = estimator.last_minimum
    assert partial is caught.value.result
    assert not partial.success
    assert np.isnan(partial.fun)
    assert partial.x.tolist() == whole.history[-2].x.tolist()
    estimator.max_shots = None
    assert outcome(estimator.minimize(circuit, CHAIN, shots=SHOTS)) == outcome(whole)
    assert estimator.usage.shots == whole.shots


def test_a_cap_on_seconds():
    estimator = estimator_on(max_qpu_seconds=22)
    with pytest.raises(ShotLimitError, match="max_qpu_seconds"):
        estimator.minimize(ANSATZ, CHAIN, shots=SHOTS)
    assert estimator.usage.qpu_seconds <= 22
    assert estimator.last_minimum.nit > 0


def test_ctrl_c_loses_neither_the_point_nor_the_estimator():
    estimator = estimator_on(spy := Spy())

    def interrupt():
        if len(spy.seen) == 3:
            spy.before_run = lambda: None
            raise KeyboardInterrupt

    spy.before_run = interrupt
    with pytest.raises(KeyboardInterrupt):
        estimator.minimize(pair(), "XX", [1.0], shots=30_000)
    assert estimator.last_minimum.nit == 3
    assert np.sin(estimator.last_minimum.x[0]) < -0.9
    assert estimator.max_shots is None
    assert ask(estimator, pair(), "ZZ", [0]).data.evs > 0.9
    assert estimator.minimize(pair(), "XX", [1.0], shots=30_000).shots <= 30_000


def test_a_rerun_replays_the_store(tmp_path):
    whole = estimator_on().minimize(ANSATZ, CHAIN, shots=SHOTS)
    with pytest.raises(ShotLimitError):
        (killed := estimator_on(store=tmp_path, max_shots=whole.shots // 2)).minimize(ANSATZ, CHAIN, shots=SHOTS)
    resumed = estimator_on(store=tmp_path).minimize(ANSATZ, CHAIN, shots=SHOTS)
    assert resumed.reused_shots == killed.usage.shots > 0
    assert resumed.shots + resumed.reused_shots <= SHOTS
    replayed = estimator_on(store=tmp_path).minimize(ANSATZ, CHAIN, shots=SHOTS)
    assert (replayed.shots, outcome(replayed)) == (0, outcome(resumed))


def test_a_second_call_takes_new_shots(tmp_path):
    estimator = estimator_on(store=tmp_path)
    first, second = (estimator.minimize(pair(), "XX", shots=20_000) for _ in range(2))
    assert second.reused_shots == 0
    assert first.fun != second.fun


def test_a_callback_may_use_the_estimator_and_stop_the_search():
    estimator = estimator_on()

    def callback(entry):
        ask(estimator, ANSATZ, CHAIN, entry.x)
        if entry.nit == 2:
            raise StopIteration

    result = estimator.minimize(ANSATZ, CHAIN, START, shots=SHOTS, callback=callback)
    assert (result.nit, result.success) == (2, False)
    assert np.isfinite(result.fun)
    assert result.shots < estimator.usage.shots


def test_results_and_the_estimator_are_copied_and_saved(tmp_path):
    result = (estimator := estimator_on()).minimize(pair(), "XX", shots=20_000)
    assert outcome(pickle.loads(pickle.dumps(result))) == outcome(result)
    assert pickle.loads(pickle.dumps(estimator)).minimize(pair(), "ZI", shots=20_000).success
    estimator.save(tmp_path / "model")
    with pytest.raises(NoDeviceError, match="minimize needs a device"):
        SurrogateEstimator.load(tmp_path / "model").minimize(pair(), "XX")


def logarithm():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a").log(), 0)
    return circuit


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"circuit": pair().assign_parameters([1])}, ValueError, "must have parameters"),
        ({"circuit": logarithm(), "x0": [1]}, ValueError, "Pass bounds"),
        ({"circuit": "h 0"}, TypeError, "QuantumCircuit"),
        ({"observable": ["XX", "ZZ"]}, ValueError, "one observable"),
        ({"observable": "XXX"}, ValueError, "qubits"),
        ({"observable": np.zeros(1)}, TypeError, "must be the observable"),
        ({"x0": [1, 2, 3]}, ValueError, "one point"),
        ({"x0": [np.nan]}, ValueError, "finite"),
        ({"x0": [2], "bounds": (0, 1)}, ValueError, "a = 2 is outside"),
        ({"bounds": (1, 0)}, ValueError, "low <= high"),
        ({"bounds": (np.nan, 1)}, ValueError, "low <= high"),
        ({"bounds": {"b": (0, 1)}}, ValueError, "must name parameters"),
        ({"shots": 0}, ValueError, "at least"),
        ({"shots": -5}, ValueError, "above 0"),
        ({"shots": 1e5 + 0.5}, ValueError, "whole number"),
        ({"shots": "many"}, TypeError, "whole number"),
        ({"shots": True}, TypeError, "whole number"),
        ({"shots": 10**12}, ValueError, "shots"),
        ({"precision": 0}, ValueError, "above 0"),
        ({"precision": -1}, ValueError, "precision"),
        ({"callback": 3}, TypeError, "callback must be a function"),
    ],
)
def test_bad_input_is_refused_before_any_shot(arguments, error, message):
    with pytest.raises(error, match=message):
        estimator_on(spy := Spy()).minimize(**{"circuit": pair(), "observable": "XX"} | arguments)
    assert not spy.seen


def test_a_cap_that_leaves_no_room_is_refused_before_any_shot():
    with pytest.raises(ShotLimitError):
        estimator_on(spy := Spy(), max_shots=1000).minimize(pair(), "XX")
    assert not spy.seen


@pytest.mark.parametrize("seed", range(4))
def test_a_round_too_small_for_any_basis_does_not_end_the_search(seed):
    circuit, a = QuantumCircuit(2), Parameter("a")
    circuit.ry(a + 0.1 * a**2, 0)
    circuit.cx(0, 1)
    h = SparsePauliOp(["XX", "YY", "ZI"], np.random.default_rng(seed).normal(size=3))
    assert (estimator := estimator_on()).minimize(circuit, h, shots=least_for(estimator, circuit, h)).nit >= 4


def test_the_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("qiskit_szne.execution.progress._DELAY", 0)
    estimator_on().minimize(pair(), "XX", shots=20_000)
    assert re.search(r"Minimising.*/20\.0k", capsys.readouterr().err)


def test_a_copy_replays_a_second_call_that_the_store_holds(tmp_path):
    (estimator := estimator_on(store=tmp_path)).minimize(pair(), "XX", shots=20_000)
    twin = pickle.loads(pickle.dumps(estimator))
    second, replayed = (each.minimize(pair(), "XX", shots=20_000) for each in (estimator, twin))
    assert (replayed.shots, outcome(replayed)) == (0, outcome(second))


@pytest.mark.parametrize("seed", [None, 0])
def test_copies_draw_their_own_starts_unless_they_are_seeded(seed):
    ask(estimator := estimator_on(seed=seed), ANSATZ, CHAIN, START)

    def start(twin):
        twin.max_shots = 0
        with pytest.raises(ShotLimitError) as refusal:
            twin.minimize(ANSATZ, CHAIN)
        return tuple(refusal.value.result.x)

    starts = {start(pickle.loads(pickle.dumps(estimator))) for _ in range(3)}
    assert len(starts) == (3 if seed is None else 1)


def test_a_failed_job_is_the_only_one_to_run_again():
    whole = estimator_on(spy := Spy()).minimize(pair(), UNEVEN, shots=40_000)
    for failing in range(len(spy.seen) - 3, len(spy.seen)):
        estimator, errors = estimator_on(flaky := Spy()), [ConnectionError()]

        def fail(flaky=flaky, failing=failing, errors=errors):
            if len(flaky.seen) == failing and errors:
                raise errors.pop()

        flaky.before_run = fail
        with pytest.raises(ConnectionError):
            estimator.minimize(pair(), UNEVEN, shots=40_000)
        assert outcome(estimator.minimize(pair(), UNEVEN, shots=40_000)) == outcome(whole)
        assert flaky.totals == spy.totals
