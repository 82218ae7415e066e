"""Errors and warnings that say what to write instead."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import primitives as aer
from qiskit_algorithms import QAOA, SamplingVQE
from qiskit_algorithms.optimizers import COBYLA
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import SurrogateEstimator, SurrogateWarning

from .fakes import Spy
from .problems import ask, exact, ising, pair

CIRCUIT, H = ising()


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("estimator.options.default_precision = 0.1", r"estimator.default_precision = 0.1"),
        ("estimator.options.default_shots = 1000", "qiskit_szne.runtime.EstimatorV2"),
        ("estimator.default_shots = 1000", "qiskit_szne.runtime.EstimatorV2"),
        ("estimator.options.resilience_level = 1", "qiskit_szne.runtime.EstimatorV2"),
        ("estimator.options.dynamical_decoupling.enable = True", "qiskit_szne.runtime.EstimatorV2"),
        ("estimator.options.folding.method = 'local'", r"\{'folding': \{'method': 'local'\}\}"),
        ("estimator.options.update(default_precision=0.1)", "qiskit_szne.runtime.EstimatorV2"),
        ("estimator.options = {}", r"SurrogateEstimator\(mode, options\)"),
        ("estimator.seed = 3", r"\{'seed': 3\}"),
        ("SurrogateEstimator(backend=backend)", "mode=backend"),
        ("SurrogateEstimator(session=backend)", "mode=session"),
        ("SurrogateEstimator(backend, seed=1)", r"\{'seed': ...\}"),
        ("SurrogateEstimator(backend, {'shots': 100})", r"default_precision = shots \*\* -0.5"),
        ("SurrogateEstimator(backend, {'seed_simulator': 1})", "option 'seed'"),
    ],
)
def test_what_runtime_users_type(typed, message):
    names = {"SurrogateEstimator": SurrogateEstimator, "backend": Spy(), "estimator": SurrogateEstimator(Spy())}
    with pytest.raises((AttributeError, TypeError, ValueError), match=message):
        exec(typed, names)


@pytest.mark.parametrize(("duration", "unit", "fix"), [(100, "dt", 96), (100, "ns", 448)])
def test_a_delay_off_the_devices_grid_is_named(duration, unit, fix):
    def waiting(*delay):
        circuit = QuantumCircuit(2)
        circuit.h(0)
        circuit.delay(*delay)
        circuit.cx(0, 1)
        return circuit

    estimator = SurrogateEstimator(FakeManilaV2(), {"seed": 0})
    with pytest.raises(ValueError, match=rf"multiples of 16 dt.*delay of {duration} {unit}.*delay\({fix}, 0\)"):
        ask(estimator, waiting(duration, 0, unit), "ZZ")
    assert ask(estimator, waiting(fix, 0), "ZZ").data.evs == pytest.approx(1, abs=0.06)


def test_a_stretchy_delay_is_named():
    circuit = pair()
    circuit.delay(expr.lift(circuit.add_stretch("s")), 0)
    with pytest.raises(ValueError, match="delays must be numbers"):
        ask(SurrogateEstimator(Spy()), circuit, "ZZ", [0])


@pytest.mark.parametrize("solver", [lambda e: QAOA(e, COBYLA()), lambda e: SamplingVQE(e, pair(), COBYLA())])
def test_algorithms_that_need_a_sampler(solver):
    with pytest.raises(ValueError, match="QAOA and SamplingVQE need a sampler"):
        solver(SurrogateEstimator(Spy())).compute_minimum_eigenvalue(SparsePauliOp("ZZ"))


@pytest.mark.parametrize("pub", [(CIRCUIT, [0.1, 0.2]), (CIRCUIT, np.zeros((3, 2)), 100), (CIRCUIT, None, 100)])
def test_a_samplers_pub(pub):
    with pytest.raises(ValueError, match="must have observables"):
        SurrogateEstimator(Spy()).run([pub])


@pytest.mark.parametrize(
    "mode", [Spy, aer.SamplerV2, lambda: BackendEstimatorV2(backend=Spy()), lambda: Session(backend=FakeManilaV2())]
)
@pytest.mark.parametrize("strategy", ["auto", "zne", "surrogate"])
def test_a_call_of_too_many_shots_is_refused_before_any(mode, strategy):
    estimator, limit = SurrogateEstimator(mode(), {"strategy": strategy}), "10,000,000,000 shots at most"
    with pytest.raises(ValueError, match=limit):
        estimator.run([(CIRCUIT, H, [0, 0])], precision=1e-7)
    with pytest.raises(ValueError, match=limit):
        ask(estimator, CIRCUIT, H, np.zeros((2000, 2)), precision=3e-5)
    if strategy != "zne":
        with pytest.raises(ValueError, match="at most"):
            estimator.train(CIRCUIT, H, precision=1e-7)
    assert estimator.usage.shots == 0


def test_a_model_of_shot_noise_takes_any_precision():
    data = ask(SurrogateEstimator(StatevectorEstimator()), CIRCUIT, H, [1, 2], precision=1e-7).data
    assert data.evs == pytest.approx(exact(CIRCUIT, H, [1, 2]), abs=1e-5)


def test_a_factory_that_fails_gives_way_to_the_built_in_curve(inference):
    def values(extrapolator):
        estimator = SurrogateEstimator(Spy(depolarizing=(0, 1e-6)), {"extrapolator": extrapolator, "seed": 0})
        return ask(estimator, pair(), "ZI", np.linspace(1, 2, 4))

    with pytest.warns(SurrogateWarning, match=r"ExpFactory failed on \d of 4 values"):
        result = values(inference.ExpFactory([1, 3, 5]))
    assert result.metadata["curves"]
    assert np.isclose(result.data.evs, values("auto").data.evs, rtol=0, atol=0.03).any()
    assert np.isfinite(result.data.stds).all()


def test_a_factorys_own_settings_are_settled_before_any_shot(inference):
    backend = Spy()
    for factory, message in (
        (inference.RichardsonFactory([1, 2, 3]), r"noise_factors=\(1, 2, 3\)"),
        (inference.AdaExpFactory(3, asymptote=0.0), "adaptive"),
        (inference.LinearFactory([1, 3, 5], [10, 20, 30]), "shot_list"),
    ):
        with pytest.warns(SurrogateWarning, match=message):
            SurrogateEstimator(backend, {"extrapolator": factory})
    with pytest.raises(ValueError, match=r"FakeNodesFactory fails on .*\(1.0, 3.0, 9.0\)"):
        SurrogateEstimator(backend, {"extrapolator": inference.FakeNodesFactory([1, 3, 9]), "noise_factors": (1, 3, 9)})
    even = {"extrapolator": inference.FakeNodesFactory([1, 2, 3]), "noise_factors": (1, 2, 3)}
    with pytest.raises(ValueError, match=r"FakeNodesFactory fails on .*2.33"):  # three gates cannot be doubled
        SurrogateEstimator(backend, even).run([(*ising(4), [0, 0])])
    assert not backend.seen
