"""``noise_factors=(1,)``: surrogates over whatever the mode returns."""

import math

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.stand_in import stand_in
from benchmarks.statevector import statevectors
from benchmarks.workloads import ladder
from qiskit_szne import SurrogateEstimator, SurrogateGradient
from qiskit_szne.plotting import plot_extrapolation
from qiskit_szne.testing import DensityMatrixSimulator

from ..fakes import STRONG, Finished, Spy, entanglers
from ..problems import ask, chain, exact, ising, pair, rmse, uniform

ONE = {"noise_factors": (1,), "seed": 0}


class Mitigating(BaseEstimatorV2):
    """Unbiased values for 11 times the shots. They scatter widely, partly together, and their ``stds`` hide that."""

    def __init__(self, seed=0, fixed=0):
        self.rng, self.fixed, self.shots = np.random.default_rng(seed), fixed, 0

    def run(self, pubs, *, precision=None):
        return Finished(PrimitiveResult([self._estimate(EstimatorPub.coerce(pub, precision)) for pub in pubs]))

    def _estimate(self, pub):
        shots = self.fixed or math.ceil(1 / pub.precision**2)
        points = pub.parameter_values.as_array(pub.circuit.parameters).reshape(pub.parameter_values.size, -1)
        matrices = np.array([SparsePauliOp.from_list(each.items()).to_matrix() for each in pub.observables.ravel()])
        values = self._values(pub.circuit, points, matrices, shots)
        self.shots += 11 * shots * len(points)
        data = DataBin(evs=values.reshape(pub.shape), stds=np.zeros(pub.shape), shape=pub.shape)
        return PubResult(data, {"shots": 11 * shots})

    def _values(self, circuit, points, matrices, shots):
        states = statevectors(circuit)(points)
        values = np.einsum("ip,tip->pt", states.conj(), matrices @ states).real
        return values + (1.5 * self.rng.normal(size=values.shape) + self.rng.normal(size=(len(points), 1))) / shots**0.5


class CliffordDataRegression(Mitigating):
    """Mitiq's training circuits, ten for each value, on a device that keeps 70% of every term."""

    def _values(self, circuit, points, matrices, shots):
        from mitiq.cdr import generate_training_circuits

        found, native = [], transpile(circuit, basis_gates=["rz", "sx", "cx"], optimization_level=0)
        for point in points:
            bound = native.assign_parameters(point)
            training = generate_training_circuits(
                bound, 10, 0.3, method_replace="uniform", random_state=self.rng.integers(2**31).item()
            )
            states = np.array([Statevector(each).data for each in [bound, *training]]).T
            ideal = np.einsum("ip,tip->pt", states.conj(), matrices @ states).real
            noisy = 2 * self.rng.binomial(shots, (1 + 0.7 * ideal) / 2) / shots - 1
            found.append(noisy[0] * (ideal[1:] ** 2).sum() / (ideal[1:] * noisy[1:]).sum())
        return np.array(found)


def test_a_bare_backend_runs_the_circuit_as_it_is_and_its_own_values_are_learnt():
    backend, points = Spy(**STRONG), uniform(200, 1)
    estimator = SurrogateEstimator(backend, ONE)
    result = ask(estimator, pair(), "XX", points)
    raw = ask(SurrogateEstimator(Spy(**STRONG), {"strategy": "zne", "seed": 1}), pair(), "XX", [1.5], precision=0.002)
    truth = raw.data.evs_noise_factors[0] / np.sin(1.5) * np.sin(points[:, 0])
    assert {entanglers(circuit) for circuits, _ in backend.seen for circuit in circuits} == {1}
    assert rmse(result.data.evs, truth) < 1 / 64 < rmse(truth, np.sin(points[:, 0])) / 3
    assert result.metadata["noise_factors"] == (1.0,)
    assert estimator.usage.zne_shots == 200 * 4096 > 20 * backend.totals[0]


@pytest.mark.parametrize("name", ["Ising line", "Trotter steps"])
def test_a_sweep_has_the_modes_accuracy_for_a_twentieth_of_its_shots(name):
    sweep = np.linspace(0.1, 1.2, 300)[:, None]
    problem, points = (ising(), sweep * [1, 0.5]) if name == "Ising line" else (vars(ladder(3)).values(), sweep)
    pub = (*list(problem)[:2], points)
    truth, errors, covered, savings = exact(*pub), [], [], []
    for seed in range(4):
        estimator = SurrogateEstimator(mode := Mitigating(seed), ONE)
        data = ask(estimator, *pub).data
        assert estimator.usage.shots == mode.shots
        errors.append(data.evs - truth), covered.append(np.abs(errors[-1]) <= 2 * data.stds)
        savings.append(estimator.usage.saving)
    direct, bases = Mitigating(), pub[1].group_commuting(qubit_wise=True)
    values = sum(
        ask(direct, pub[0], each.paulis.to_labels(), points[:, None], precision=1 / 64).data.evs @ each.coeffs.real
        for each in bases
    )
    assert estimator.usage.zne_shots == direct.shots
    assert np.median(savings) > 20
    assert rmse(errors, 0) < 1.1 * rmse(values, truth)
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize("fixed", [0, 5000], ids=["by the precision", "fixed shots"])
def test_a_first_values_error_bar_comes_from_the_scatter(fixed):
    pub = (*ising(), [0.3, 0.7])
    data = [ask(SurrogateEstimator(Mitigating(seed, fixed), ONE), *pub).data for seed in range(40)]
    errors, stds = np.array([(each.evs - exact(*pub), each.stds) for each in data]).T
    assert rmse(errors, 0) > np.linalg.norm(pub[1].coeffs) / 64
    # With fixed shots there are two runs, whose scatter says so little that the error bar has to be wide.
    assert (0.4 if fixed else 0.55) < rmse(errors, 0) / rmse(stds, 0) < 1.2


def test_a_mode_that_ignores_the_precision_is_not_credited_with_a_saving():
    estimator = SurrogateEstimator(Mitigating(fixed=5000), ONE | {"strategy": "zne"})
    ask(estimator, pair(), "XX", uniform(30, 1))
    assert estimator.usage.zne_shots == 30 * 55_000 <= estimator.usage.shots


@pytest.mark.parametrize(("circuit", "above"), [(real_amplitudes(3, reps=1), 0.1), (efficient_su2(5, reps=3), 0.6)])
def test_minimize_keeps_its_budget_with_the_overhead(circuit, above):
    observable, mode = chain(circuit.num_qubits, ZZ=-1, X=-1), Mitigating()
    result = SurrogateEstimator(mode, ONE).minimize(circuit, observable, shots=11_000_000)
    assert result.shots == mode.shots <= 11_000_000
    assert exact(circuit, observable, result.x) < np.linalg.eigvalsh(observable.to_matrix())[0] + above
    assert abs(result.fun - exact(circuit, observable, result.x)) < 3 * result.std


def test_calls_are_followed_stored_and_saved(tmp_path):
    pubs = [(real_amplitudes(3, reps=1), chain(3, ZZ=-1, X=-1), point) for point in 0.5 + uniform(30, 6, radius=0.2)]
    first, again = (SurrogateEstimator(Mitigating(), ONE | {"store": tmp_path / "store"}) for _ in range(2))
    evs, stds = np.array([(data.evs, data.stds) for data in (ask(first, *pub).data for pub in pubs)]).T
    assert (np.abs(evs - [exact(*pub) for pub in pubs]) < 3.5 * stds).all()
    assert first.usage.saving > 3
    np.testing.assert_array_equal([ask(again, *pub).data.evs for pub in pubs], evs)
    assert (again.usage.shots, again.usage.zne_shots) == (0, first.usage.zne_shots)
    first.save(tmp_path / "model")
    assert ask(SurrogateEstimator.load(tmp_path / "model"), *pubs[-1]).data.evs == pytest.approx(evs[-1], abs=stds[-1])


def test_around_mitiqs_clifford_data_regression():
    pytest.importorskip("mitiq")
    pub = (*ising(2), np.linspace([0.1, 0.2], [1.2, 0.9], 300))
    estimator = SurrogateEstimator(CliffordDataRegression(), ONE)
    data, truth = ask(estimator, *pub).data, exact(*pub)
    assert estimator.usage.saving > 20
    assert rmse(data.evs, truth) < 0.025 < rmse(0.7 * truth, truth) / 4
    assert np.mean(np.abs(data.evs - truth) <= 2 * data.stds) > 0.85


def test_runtimes_own_zne_is_counted_as_the_service_runs_it():
    problem, points = ladder(2), np.linspace(0, 1.2, 300)[:, None]
    circuit = transpile(problem.circuit, FakeManilaV2(), optimization_level=1, seed_transpiler=0)
    pub = circuit, problem.observable.apply_layout(circuit.layout), points
    with stand_in(0) as session:
        estimator = SurrogateEstimator(EstimatorV2(session, {"resilience_level": 2}), ONE)
        data = ask(estimator, *pub).data
    assert estimator.usage.shots == session.service.shots
    assert estimator.usage.zne_shots == pytest.approx(300 * 3 * 4096, rel=0.01)
    assert estimator.usage.saving > 20
    assert rmse(data.evs, problem.exact(points)) < 0.02


def test_bound_circuits_and_the_circuits_of_a_gradient_are_answered():
    (circuit, observable), estimator = ising(), SurrogateEstimator(Mitigating(), ONE)
    slopes = SurrogateGradient(estimator).run([circuit], [observable], [[0.3, 0.4]]).result().gradients[0]
    steps = [0.3, 0.4] + 1e-6 * np.eye(2)
    truth = (exact(circuit, observable, steps) - exact(circuit, observable, [0.3, 0.4])) / 1e-6
    np.testing.assert_allclose(slopes, truth, atol=0.6)
    for point in uniform(8, radius=0.2):
        data = ask(estimator, circuit.assign_parameters(point), observable).data
        assert abs(data.evs - exact(circuit, observable, point)) < 4 * data.stds


def test_many_circuits_share_the_runs_that_find_the_price():
    pubs = [(pair().compose(real_amplitudes(2, reps=reps)), "ZZ", np.ones(3 + 2 * reps)) for reps in range(1, 7)]
    estimator = SurrogateEstimator(Mitigating(), ONE)
    estimator.run(pubs).result()
    assert estimator.usage.shots < 1.5 * estimator.usage.zne_shots


@pytest.mark.parametrize("kind", ["auto", "regression", "kernel"])
def test_training_validation_and_the_plots_take_one_level(kind):
    options = {"surrogate": {"kind": kind}, "training": {"points": 100}, "validation": {"threshold": 0.05}}
    estimator = SurrogateEstimator(DensityMatrixSimulator(), ONE | options)
    assert estimator.train(pair(), "XX").passed
    assert len(estimator.validate(pair()).levels) == 1
    result = ask(estimator, pair(), "XX", [1.0])
    assert result.metadata["shots"] == 0
    assert abs(result.data.evs - np.sin(1.0)) < 4 * result.data.stds
    assert plot_extrapolation(result).axes


@pytest.mark.parametrize("options", [{"extrapolator": "linear"}, {"amplifier": "pea"}])
def test_options_that_need_several_levels_are_refused(options):
    with pytest.raises(ValueError, match=r"\(1,\)"):
        SurrogateEstimator(Spy(), ONE | options)
