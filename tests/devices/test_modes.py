"""Local devices: modes, seeds, readout, jobs, the cap and executors."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2, StatevectorEstimator, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer import primitives as aer
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeSherbrooke

from qiskit_szne import ShotLimitError, SurrogateEstimator
from qiskit_szne.testing import noisy_simulator

from ..fakes import STRONG, Damped, Spy, entanglers, totals
from ..problems import UNCHECKED, ask, chain, exact, is_mitigated, ising, labels, pair, uniform
from .providers import Provider
from .test_providers import GATE_SETS, QUICK

CIRCUIT, H = ising()
MODES = {
    "aer": lambda: AerSimulator(seed_simulator=1),
    "aer with a coupling map": lambda: AerSimulator(coupling_map=[[0, 2], [2, 0], [1, 2], [2, 1]], seed_simulator=1),
    "basic": lambda: BasicSimulator(seed_simulator=1),
    "aer sampler": lambda: aer.SamplerV2(seed=1),
    "statevector sampler": lambda: StatevectorSampler(seed=1),
    "backend sampler": lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 1}),
    "aer estimator": lambda: aer.EstimatorV2(options={"run_options": {"seed_simulator": 1}}),
    "statevector estimator": lambda: StatevectorEstimator(seed=1),
    "backend estimator": lambda: BackendEstimatorV2(backend=AerSimulator(), options={"seed_simulator": 1}),
}


@pytest.mark.parametrize("name", MODES)
def test_every_mode_is_right_and_a_fixed_seed_does_not_repeat_its_noise(name):
    observable, mode = SparsePauliOp(["IYZ", "XII", "ZZI"], [1.0, -0.7, 0.4]), MODES[name]()
    estimator = SurrogateEstimator(mode, {"strategy": "zne"})
    first, second = (ask(estimator, CIRCUIT, observable, [0.4, 0.3]).data for _ in range(2))
    assert abs(first.evs - exact(CIRCUIT, observable, [0.4, 0.3])) < 4 * first.stds < 0.13
    assert len({*first.evs_noise_factors, *second.evs_noise_factors}) == 6
    again = ask(SurrogateEstimator(mode, {"strategy": "zne"}), CIRCUIT, observable, [0.4, 0.3]).data
    assert again.evs == first.evs


@pytest.mark.parametrize("sampler", [False, True])
def test_outcomes_wider_than_a_machine_word(sampler):
    circuit, backend = QuantumCircuit(70), AerSimulator(method="matrix_product_state")
    circuit.x([0, 9, 66])
    circuit.cx(66, 69)
    mode = aer.SamplerV2(options={"backend_options": {"method": "matrix_product_state"}}) if sampler else backend
    observables = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], 70) for q in range(70)]
    evs = ask(SurrogateEstimator(mode, {"extrapolator": "linear"}), circuit, observables, precision=0.5).data.evs
    assert np.flatnonzero(evs < 0).tolist() == [0, 9, 66, 69]


def test_an_abstract_circuit_is_routed_and_its_observable_laid_out():
    circuit = QuantumCircuit(4)
    circuit.x(0)
    circuit.cx([0, 3, 0, 0], [3, 1, 2, 1])
    evs = ask(SurrogateEstimator(FakeManilaV2(), {"seed": 0}), circuit, ["IIIZ", "IIZI", "IZII", "ZIII"]).data.evs
    np.testing.assert_allclose(evs, [-1, 1, -1, -1], atol=0.12)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda backend: backend,
        aer.SamplerV2.from_backend,
        aer.EstimatorV2.from_backend,
        lambda backend: BackendSamplerV2(backend=backend),
        lambda backend: BackendEstimatorV2(backend=backend),
    ],
)
def test_every_mode_with_noise_is_mitigated(wrap):
    pub = CIRCUIT, H, uniform(4, radius=0.4)
    assert is_mitigated(ask(SurrogateEstimator(wrap(noisy_simulator(**STRONG)), {"seed": 0}), *pub), exact(*pub))


def test_hardware_gets_the_levels_of_a_point_next_to_each_other():
    """Drift within a job then touches them alike."""
    backend = Provider(GATE_SETS["prx"])
    ask(SurrogateEstimator(backend, QUICK | {"strategy": "zne"}), pair(), "ZI", uniform(3, 1), precision=0.1)
    assert list(map(entanglers, backend.seen)) == [1, 3, 5] * 3


def test_a_small_circuit_laid_out_on_a_large_backend():
    backend = FakeSherbrooke()
    isa = transpile(CIRCUIT, backend, seed_transpiler=0)
    result = ask(SurrogateEstimator(backend, {"seed": 0}), isa, H.apply_layout(isa.layout), [0.3, 0.2])
    assert result.data.evs == pytest.approx(exact(CIRCUIT, H, [0.3, 0.2]), abs=0.1)


def test_lopsided_readout_error_is_removed_and_its_shots_are_counted():
    noise, backend = NoiseModel(), Spy()
    noise.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.15, 0.85]]))
    noise.add_all_qubit_quantum_error(backend.options.noise_model._default_quantum_errors["rzz"], "rzz")
    backend.set_options(noise_model=noise)
    pub = (CIRCUIT, [H, "XXX", "ZZI"], [0.2, 0.3])
    estimator = SurrogateEstimator(backend, {"seed": 0})
    data = ask(estimator, *pub).data
    assert totals(estimator) == backend.totals
    assert np.all(np.abs(data.evs - exact(*pub)) < 3.5 * data.stds)
    raw = ask(SurrogateEstimator(backend, {"seed": 0, "readout_mitigation": False} | UNCHECKED), *pub).data
    assert abs(raw.evs[0] - exact(*pub)[0]) > 5 * raw.stds[0]


@pytest.mark.parametrize("limit", [30_000, 5_000])
def test_jobs_keep_to_their_limit_and_hold_every_level(limit):
    backend, points = Spy(), uniform(3)
    estimator = SurrogateEstimator(backend, {"strategy": "zne", "max_shots_per_job": limit, "seed": 0})
    data = ask(estimator, CIRCUIT, H, points).data
    for circuits, shots in backend.seen:
        assert len(circuits) * shots <= limit
        assert sorted(map(entanglers, circuits)) == sorted([2, 6, 10] * (len(circuits) // 3))
    assert totals(estimator) == backend.totals
    whole = ask(SurrogateEstimator(Spy(), {"strategy": "zne", "seed": 0}), CIRCUIT, H, points).data
    np.testing.assert_allclose(data.stds, whole.stds, rtol=0.1)
    assert np.all(np.abs(data.evs - exact(CIRCUIT, H, points)) < 4 * data.stds)


def test_the_cap_holds_across_threads():
    backend = Spy()
    estimator = SurrogateEstimator(backend, {"strategy": "zne", "max_shots": 80_000})

    def attempt(point):
        try:
            return ask(estimator, CIRCUIT, H, point)
        except ShotLimitError as error:
            return error

    with ThreadPoolExecutor(4) as pool:
        refused = [outcome for outcome in pool.map(attempt, uniform(8)) if isinstance(outcome, ShotLimitError)]
    assert (len(refused), backend.totals[0]) == (5, 3 * 24_576)
    assert "needs 24,576 shots and 6,272 are left" in str(refused[0])


def test_what_was_learnt_outlasts_the_cap():
    estimator = SurrogateEstimator(Damped(), {"seed": 0, "max_shots": 1000})
    with pytest.raises(ShotLimitError, match="1,000 are left"):
        estimator.train(CIRCUIT, H)
    assert estimator.usage.shots == 0
    estimator.max_shots = None
    estimator.max_shots = estimator.train(CIRCUIT, H).shots
    with pytest.raises(ShotLimitError, match="0 are left"):
        ask(estimator, CIRCUIT, "YYY", [0, 0])
    assert labels(ask(estimator, CIRCUIT, H, [0, 0])) == {"surrogate"}


def test_training_goes_on_where_a_failure_stopped_it():
    steady, flaky = Spy(), Spy()
    flaky.before_run = lambda: len(flaky.seen) != 1 or 1 / 0
    reference, estimator = (SurrogateEstimator(backend, {"seed": 0}) for backend in (steady, flaky))
    reference.train(CIRCUIT, H)
    with pytest.raises(ZeroDivisionError):
        estimator.train(CIRCUIT, H)
    flaky.before_run = lambda: None
    estimator.train(CIRCUIT, H)
    assert totals(estimator) == flaky.totals == steady.totals
    assert ask(estimator, CIRCUIT, H, [1, 2]).data.evs == ask(reference, CIRCUIT, H, [1, 2]).data.evs


def test_a_plan_spends_nothing_and_brackets_the_run():
    estimator = SurrogateEstimator(FakeManilaV2(), {"seed": 0})
    circuit, observable = ising(2)[0], chain(2, X=1)
    plan = estimator.plan(circuit, observable)
    assert estimator.usage.shots == 0
    assert plan.break_even_calls.least == math.ceil(plan.shots.least / (3 * 4096))
    assert 250e-6 < (plan.qpu_seconds.least - 2 * plan.jobs.least) / plan.shots.least < 270e-6
    assert "QPU time" in str(plan)
    assert "<table>" in plan._repr_html_()
    report = estimator.train(circuit, observable)
    assert plan.shots.least <= report.shots <= plan.shots.most
    assert "trained already" in str(estimator.plan(circuit, observable))


def test_a_plan_of_a_fixed_size_is_exact():
    estimator = SurrogateEstimator(Spy(readout=0.01), {"seed": 0, "training": {"points": 12, "shots": 300}})
    plan = estimator.plan(CIRCUIT, H)
    estimator.train(CIRCUIT, H)
    assert plan.qpu_seconds is None
    assert list(zip(plan.shots, plan.circuits, plan.jobs, strict=True)) == [totals(estimator)] * 3


def trained_values(mode, executor):
    estimator = SurrogateEstimator(mode, {"seed": 4, "strategy": "surrogate", "executor": executor})
    return ask(estimator, CIRCUIT, H, uniform(3)).data.evs.tolist(), totals(estimator)


@pytest.mark.parametrize("mode", [noisy_simulator(), aer.SamplerV2()], ids=["backend", "sampler"])
def test_threads_give_the_same_results(mode):
    with ThreadPoolExecutor(2) as pool:
        assert trained_values(mode, pool) == trained_values(mode, None)


def test_a_dask_cluster_gives_the_same_results():
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        values, (_, _, jobs) = outcome = trained_values(noisy_simulator(), client.get_executor())
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > jobs > 1
    assert outcome == trained_values(noisy_simulator(), None)


def test_an_executor_needs_a_simulator():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="local simulator"):
        SurrogateEstimator(Damped(), {"executor": pool})


def test_a_call_over_several_circuits_that_would_pass_the_cap_is_not_begun():
    estimator = SurrogateEstimator(Spy(), {"strategy": "zne", "max_shots": 30_000})
    with pytest.raises(ShotLimitError, match="needs 49,152"):
        estimator.run([(CIRCUIT, H, [0, 0]), (*ising(2), [0, 0])]).result()
    assert estimator.usage.shots == 0


def test_a_wrapped_estimator_gives_the_covariance_of_a_long_chain():
    pub = (ising(14)[0], chain(14, X=1), [0.3, 0.2])
    sampled, wrapped = (
        ask(SurrogateEstimator(mode, {"seed": 0}), *pub).data.stds
        for mode in (AerSimulator(), BackendEstimatorV2(backend=AerSimulator()))
    )
    assert wrapped == pytest.approx(sampled, rel=0.08)
