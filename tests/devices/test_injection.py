"""Probabilistic error amplification, on a device whose noise after ``cx`` is a known Pauli channel."""

import numpy as np
import pytest
from qiskit import transpile
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliLindbladError
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.executor_estimator import EstimatorV2

from qiskit_szne import ShotLimitError, SurrogateEstimator

from ..problems import ask, ising, pair
from .service import Service, open_session

RATE, FACTORS = 0.1, (1, 1.5, 2)
NOISE = PauliLindbladMap([("XI", RATE)])
PEA = {"amplifier": "pea", "noise_factors": FACTORS, "default_precision": 1 / 32, "seed": 0}
MANY_TWIRLS = {"twirling": {"num_randomizations": 256}}
LEARNING = 9 * 6 * 32 * 128


def device():
    model = NoiseModel(["rz", "sx", "x", "cx"])
    model.add_all_qubit_quantum_error(PauliLindbladError(["XI"], [RATE]), "cx")
    backend = GenericBackendV2(2, ["rz", "sx", "x", "cx"], noise_info=False)
    return AerSimulator.from_backend(backend, noise_model=model)


def given_maps(noise=NOISE):
    isa = transpile(pair(), backend := device(), initial_layout=[0, 1])
    layers = EstimatorV2(backend, {"twirling": {"enable_gates": True}}).find_unique_layers([(isa, "ZZ", [0])])
    return backend, isa, {"pea": {"noise_maps": [(layer, noise) for layer in layers]}}


def test_given_maps_amplify_the_noise_with_no_added_depth(service, tmp_path):
    backend, isa, maps = given_maps()
    estimator = SurrogateEstimator(open_session(service, backend), PEA | maps | {"runtime": MANY_TWIRLS})
    result = ask(estimator, isa, ["ZI", "IZ"], [0.0])
    assert result.metadata["noise_factors"] == FACTORS
    expected = [np.exp(-2 * RATE * np.array(FACTORS)), np.ones(3)]
    assert np.all(np.abs(result.data.evs_noise_factors - expected) < 3.5 * result.data.stds_noise_factors + 0.01)
    assert np.all(np.abs(result.data.evs - 1) < 3 * result.data.stds + 0.01)
    assert service.programs[0].items[-1].circuit.count_ops()["cx"] == 1
    assert (len(service.programs[0].items), [estimator.usage.shots]) == (4, service.billed)
    estimator.save(tmp_path / "model")
    assert SurrogateEstimator.load(tmp_path / "model").options.amplifier == "pea"
    with pytest.raises(ValueError, match="keeps the amplifier"):
        SurrogateEstimator.load(tmp_path / "model", options={"amplifier": "folding"})


@pytest.mark.parametrize("wrap", [lambda backend: backend, lambda backend: Session(backend=backend)])
def test_given_maps_in_local_mode(wrap):
    backend, isa, maps = given_maps()
    options = PEA | maps | {"noise_factors": (1, 3, 5), "runtime": {"simulator": {"seed_simulator": 1}}}
    data = ask(SurrogateEstimator(wrap(backend), options), isa, "ZI", [0.0]).data
    assert np.all(np.abs(data.evs_noise_factors - np.exp([-0.2, -0.6, -1])) < 3.5 * data.stds_noise_factors)
    assert data.stds_noise_factors[2] > 2 / 32  # the draws of the noise scatter by more than the shots


def test_learning_is_counted_capped_and_stored(service, tmp_path):
    def make(service, **more):
        service.layer_noise = lambda layer: [("X", [1], RATE), ("Z", [0], -1e-6)]
        return SurrogateEstimator(open_session(service, device()), PEA | {"store": tmp_path / "store"} | more)

    estimator, isa = make(service, max_shots=LEARNING - 1), given_maps()[1]
    assert estimator.plan(isa, "ZI").shots.least > LEARNING
    with pytest.raises(ShotLimitError):
        ask(estimator, isa, "ZI", [0.0])
    assert service.billed == []
    estimator.max_shots = None
    result = ask(estimator, isa, "ZI", [0.0])
    assert service.billed[0] == LEARNING
    assert result.metadata["shots"] == estimator.usage.shots == sum(service.billed)
    assert LEARNING < estimator.usage.shots <= estimator.usage.zne_shots
    estimator.mode = open_session(service, device())
    ask(estimator, isa, "XX", [0.5])
    assert len(service.learnt) == 1
    data = ask(again := make(later := Service(service.folder), noise_factors=(1, 5, 9)), isa, "ZI", [0.0]).data
    assert later.learnt == []
    assert again.usage.reused_shots > LEARNING
    assert data.evs_noise_factors[2] == pytest.approx(np.exp(-1.8), abs=3.5 * data.stds_noise_factors[2])


def test_a_layer_with_no_map_is_refused_before_any_shot():
    backend, _, maps = given_maps()
    other = ising(2)[0].reverse_bits()
    with pytest.raises(ValueError, match=r"has none for cx\(1, 0\)"):
        SurrogateEstimator(backend, PEA | maps).run([(other, "ZZ", [0.1, 0.2])])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no local mode"),
        ({"twirling": False}, "needs twirled gates"),
        ({"pea": {"noise_maps": {"r0": NOISE}}}, r"list of \(layer, PauliLindbladMap\) pairs, got a dict"),
        ({"pea": {"noise_maps": [NOISE]}}, "must hold"),
        ({"pea": {"depths": [3]}}, "two or more"),
        ({"pea": {"twirls": 8}, "amplifier": "folding"}, "apply to amplifier='pea'"),
        ({"amplifier": "PEA"}, "must be one of"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SurrogateEstimator(device(), PEA | options)


@pytest.mark.parametrize(
    ("noise", "message"), [(NOISE.inverse(), "not negative"), (PauliLindbladMap([("XIII", 0.1)]), "a map on 4")]
)
def test_bad_maps(noise, message):
    with pytest.raises(ValueError, match=message):
        SurrogateEstimator(device(), PEA | given_maps(noise)[2])


def test_a_primitive_cannot_inject():
    with pytest.raises(ValueError, match="runs through Runtime's Executor"):
        SurrogateEstimator(StatevectorSampler(), PEA)
