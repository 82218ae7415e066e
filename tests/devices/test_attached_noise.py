"""Whatever noise the user attaches to a simulator is run, amplified and kept apart, or there is a warning."""

import re
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit import library as lib
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2, StatevectorEstimator, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer import primitives as aer
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import SurrogateEstimator, SurrogateWarning

from ..circuits.catalogue import wrapped
from ..fakes import Gate, Spy
from ..problems import ask, labels, pair, rmse

FACTORS = np.array([1, 3, 5])
ZNE = {"strategy": "zne", "seed": 0}


def model(rate, key="cx", width=2, qubits=None, readout=0):
    noise = NoiseModel()
    if qubits is None:
        noise.add_all_qubit_quantum_error(depolarizing_error(rate, width), key)
    for each in qubits or ():
        noise.add_quantum_error(depolarizing_error(rate, width), key, each)
    if readout:
        noise.add_all_qubit_readout_error(ReadoutError([[1 - readout, readout], [readout, 1 - readout]]))
    return noise


def bell(*more, qubits=2):
    circuit = QuantumCircuit(qubits)
    circuit.h(0)  # not in the basis of a noise model, so the circuit is transpiled
    circuit.cx(0, 1)
    for operation in more:
        circuit.append(operation, range(operation.num_qubits))
    return circuit


def levels(estimator, circuit=None, observable="ZZ", *point):
    return ask(estimator, bell() if circuit is None else circuit, observable, *point).data.evs_noise_factors


def exactly(noise, where="backend_options", **options):
    mode = aer.EstimatorV2(options={where: {"noise_model": noise}})
    return SurrogateEstimator(mode, {"default_precision": 0, **options})


def test_a_sweep_of_the_noise_follows_it_and_keeps_what_was_learnt():
    weak, backend = model(0.01), AerSimulator()
    backend.set_options(noise_model=weak)
    estimator = SurrogateEstimator(backend, {"seed": 0})
    estimator.train(pair(), "ZI")
    backend.set_options(noise_model=model(0.2))
    with pytest.warns(SurrogateWarning, match="set aside"):
        assert levels(estimator, pair(), "ZI", [0]) == pytest.approx(0.8**FACTORS, abs=0.05)
    for again in (model(0.01), weak):
        backend.set_options(noise_model=again)
        result = ask(estimator, pair(), "ZI", [0])
        assert labels(result) == {"surrogate"}
        assert result.data.evs_noise_factors == pytest.approx(0.99**FACTORS, abs=0.03)


PLACES = {
    "backend": lambda noise: AerSimulator(noise_model=noise),
    "aer sampler": lambda noise: aer.SamplerV2(options={"run_options": {"noise_model": noise}}),
    "aer estimator": lambda noise: aer.EstimatorV2(options={"run_options": {"noise_model": noise}}),
    "backend sampler": lambda noise: BackendSamplerV2(
        backend=AerSimulator(), options={"run_options": {"noise_model": noise}}
    ),
    "backend estimator": lambda noise: BackendEstimatorV2(backend=AerSimulator(noise_model=noise)),
}


@pytest.mark.parametrize("place", PLACES)
def test_noise_is_seen_wherever_it_is_given(place, tmp_path):
    circuit = bell(lib.CZGate())  # run as it stands, it would have no noise
    for rate in (0.01, 0.2):
        noise = model(rate, readout=0 if "estimator" in place else 0.1)
        estimator = SurrogateEstimator(PLACES[place](noise), {"store": tmp_path, **ZNE})
        assert levels(estimator, circuit) == pytest.approx((1 - rate) ** (2 * FACTORS), abs=0.07)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.125, 2), "cx", warnings=False)
    assert levels(estimator, circuit)[0] == pytest.approx(0.7**2, abs=0.07)
    assert estimator.usage.reused_shots == 0


def test_models_on_many_qubits_are_told_apart(tmp_path):
    for rate in (0.01, 0.2):
        backend = AerSimulator(noise_model=model(rate, qubits=[(q, q + 1) for q in range(40)]))
        assert levels(SurrogateEstimator(backend, {"store": tmp_path, **ZNE}))[0] == pytest.approx(1 - rate, abs=0.04)


def test_a_truncated_simulation_is_told_apart(tmp_path):
    for bond, truth in ((None, 1), (1, 0)):
        backend = AerSimulator(method="matrix_product_state", matrix_product_state_max_bond_dimension=bond)
        estimator = SurrogateEstimator(backend, {"store": tmp_path, **ZNE})
        assert levels(estimator, bell(), "XX")[0] == pytest.approx(truth, abs=0.06)


@pytest.mark.parametrize("used", [False, True])
@pytest.mark.parametrize("make", [FakeManilaV2, lambda: GenericBackendV2(2, seed=0)], ids=["fake", "generic"])
def test_noise_set_on_a_fake_backend(make, used, tmp_path):
    levels(SurrogateEstimator(make(), {"store": tmp_path, **ZNE}))
    backend = make()
    if used:
        backend.run(QuantumCircuit(1), shots=1).result()
    estimator = SurrogateEstimator(backend, {"store": tmp_path, **ZNE})
    levels(estimator)
    assert estimator.usage.shots == 0
    backend.set_options(noise_model=model(0.2))
    assert levels(estimator) == pytest.approx(0.8**FACTORS, abs=0.05)


def test_a_call_keeps_the_noise_that_it_was_made_under():
    backend = Spy()
    backend.set_options(noise_model=model(0.01))
    backend.before_run = gate = Gate()
    estimator = SurrogateEstimator(backend, ZNE | {"max_shots_per_job": 30_000})
    job = estimator.run([(bell(), "ZZ", None, precision) for precision in (0.02, 0.01)])
    assert gate.reached.wait(60)
    backend.set_options(noise_model=model(0.3))
    gate.opened.set()
    assert job.result()[1].data.evs_noise_factors == pytest.approx(0.99**FACTORS, abs=0.02)


ANGLE = Parameter("a")
SURVIVORS = {
    "id": ("id", [lib.IGate()]),
    "pair of x": ("x", [lib.XGate()] * 2),
    "pair of cz": ("cz", [lib.CZGate()] * 2),
    "s": ("s", [lib.SGate()]),
    "t": ("t", [lib.TGate()]),
    "swap": ("swap", [lib.SwapGate()]),
    "labelled z": ("slow", [lib.ZGate(label="slow")]),
    "labelled rz": ("slow", [lib.RZGate(0.3, label="slow")]),
    "labelled rzz": ("slow", [lib.RZZGate(ANGLE, label="slow")]),
    "labelled beside another": ("slow", [lib.RZZGate(0, label="slow"), lib.CZGate()]),
    "labelled unitary": ("slow", [lib.UnitaryGate(lib.iSwapGate(), label="slow")]),
    "label inside a gate": ("slow", [wrapped(lib.SGate(label="slow"))]),
}


@pytest.mark.parametrize("name", SURVIVORS)
@pytest.mark.parametrize("method", ["global", "local"])
@pytest.mark.parametrize("local", [False, True], ids=["anywhere", "by qubit"])
def test_noise_survives_preparation_and_folding(name, method, local):
    key, operations = SURVIVORS[name]
    width, circuit = operations[0].num_qubits, bell(*operations)
    noise = model(0.1, key, width, [range(width)] if local else None)
    count = len(operations) if name.startswith("pair") else 1
    found = levels(exactly(noise, folding={"method": method}), circuit, "ZZ", [0.3] * circuit.num_parameters)
    assert found == pytest.approx(0.9 ** (count * FACTORS))


def test_labelled_noise_on_a_device_that_routes():
    noise, circuit = model(0.1, "slow"), QuantumCircuit(3)
    circuit.h(0)
    circuit.cx(0, 2, label="slow")
    backend = AerSimulator.from_backend(FakeManilaV2(), noise_model=noise)
    assert levels(SurrogateEstimator(backend, ZNE), circuit, "ZIZ") == pytest.approx(0.9**FACTORS, abs=0.05)


def far_apart():
    circuit = bell(qubits=3)
    circuit.cx(0, 2)
    return circuit


def labelled_body():
    gate = wrapped(lib.CZGate())
    gate.label = "slow"
    return bell(gate)


def reset_first():
    circuit = QuantumCircuit(2)
    circuit.reset(0)
    return circuit.compose(bell())


@pytest.mark.parametrize(
    ("noise", "circuit", "message"),
    [
        (NoiseModel.from_backend(FakeManilaV2()), far_apart(), r"no noise for 'cx' on qubits \(0, 2\)"),
        (model(0.1, qubits=[(1, 0)]), bell(), r"no noise for 'cx' on qubits \(0, 1\)"),
        (model(0.1, "x", 1, [(1,)]), bell(lib.XGate()), "no gate of the circuit"),
        (model(0.1, "iswap"), bell(lib.iSwapGate()), r"\['iswap'\].*left out"),
        (model(0.1, "slow"), labelled_body(), r"\['slow'\].*left out"),
        (model(0.1, "reset", 1), reset_first(), r"\['reset'\].*left out"),
    ],
)
def test_noise_that_cannot_apply_is_warned_of(noise, circuit, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        levels(exactly(noise), circuit, "Z" * circuit.num_qubits)
    assert any(each.category is SurrogateWarning and re.search(message, str(each.message)) for each in caught)


def test_noise_on_one_pair_alone_is_no_cause_for_a_warning():
    assert levels(exactly(model(0.1, qubits=[(0, 1)])), far_apart(), "IZZ") == pytest.approx(0.9**FACTORS)


SEEDED = {
    "aer sampler": lambda: aer.SamplerV2(options={"run_options": {"seed_simulator": 1}}),
    "aer sampler's backend": lambda: aer.SamplerV2(options={"backend_options": {"seed_simulator": 1}}),
    "aer estimator's backend": lambda: aer.EstimatorV2(options={"backend_options": {"seed_simulator": 1}}),
    "sampler": lambda: BackendSamplerV2(backend=AerSimulator(), options={"run_options": {"seed_simulator": 1}}),
    "estimator's backend": lambda: BackendEstimatorV2(backend=AerSimulator(seed_simulator=1)),
}


@pytest.mark.parametrize("name", SEEDED)
def test_a_seed_is_taken_wherever_it_is_given(name):
    first, again = (levels(SurrogateEstimator(SEEDED[name]()), bell(), "ZI").tolist() for _ in range(2))
    assert first == again
    assert len(set(first)) > 1


class Small(AerSimulator):
    max_circuits = 3


@pytest.mark.parametrize("primitive", [BackendSamplerV2, BackendEstimatorV2])
def test_a_backend_that_takes_few_circuits_gets_a_seed_for_each_job(primitive):
    estimator = SurrogateEstimator(primitive(backend=Small()), ZNE)
    found = levels(estimator, pair(), "ZI", [[1.5]] * 4)
    assert len({tuple(row) for row in found}) == estimator.usage.jobs == 4


@pytest.mark.parametrize(
    ("method", "qubits", "precision"),
    [*((method, 2, 0.002) for method in ("statevector", "matrix_product_state", "automatic")), ("stabilizer", 10, 0.1)],
)
def test_aers_estimator_scatters_as_reported(method, qubits, precision):
    options = {"backend_options": {"noise_model": model(0.2), "method": method, "shots": 16}}
    mode, circuit = aer.EstimatorV2(options=options), bell(qubits=qubits)
    for qubit in range(2, qubits):
        circuit.x(qubit)
    observable = SparsePauliOp.from_sparse_list([("ZZ", [0, 1], 1), ("Z", [0], 0.1)], qubits)
    estimator = SurrogateEstimator(mode, {"default_precision": precision, **ZNE})
    data = [ask(estimator, circuit, observable).data for _ in range(40)]
    scatter = rmse([each.evs_noise_factors for each in data], 0.8**FACTORS)
    assert 0.8 < scatter / rmse([each.stds_noise_factors for each in data], 0) < 1.2
    assert scatter < 1.5 * precision
    assert mode.options.run_options == {}
    assert (ask(estimator, circuit, observable, precision=0).data.stds_statistical > 0) == (qubits > 2)


@pytest.mark.filterwarnings("ignore:Some values cannot be trusted")
@pytest.mark.parametrize("mode", [StatevectorEstimator(), StatevectorSampler()], ids=["estimator", "sampler"])
def test_a_reset_on_a_statevector_is_warned_of(mode):
    circuit = bell()
    circuit.reset(0)
    with pytest.warns(SurrogateWarning, match="once for all shots"):
        levels(SurrogateEstimator(mode, {"folding": {"method": "local"}}), circuit)
