"""What reaches the service grows with the noise factor: every qubit's gates, and its idle time."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Delay, Parameter
from qiskit.circuit.library import XGate, real_amplitudes
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay, PadDynamicalDecoupling
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, RelaxationNoisePass, depolarizing_error
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.executor_sampler import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2

from qiskit_szne import SurrogateEstimator, SurrogateWarning
from qiskit_szne.circuits.boxing import Boxing, box
from qiskit_szne.circuits.folded import method_for
from qiskit_szne.circuits.folding import fold
from qiskit_szne.circuits.native_gates import NativeGates
from qiskit_szne.circuits.noise_map import located
from qiskit_szne.circuits.tape import Tape
from qiskit_szne.options import SurrogateOptions

from ..problems import ask, exact, pair
from .service import open_session
from .test_runtime import FEW_TWIRLS

OPTIONS = {"strategy": "zne", "runtime": FEW_TWIRLS, "readout_mitigation": False, "default_precision": 0.05}
MANILA = FakeManilaV2()


def staircase(qubits=5, wait=None):
    """A GHZ state, with a wait on the middle qubit if one is given in dt."""
    circuit = QuantumCircuit(qubits)
    circuit.h(0)
    for qubit in range(qubits - 1):
        circuit.cx(qubit, qubit + 1)
        if wait and qubit == 1:
            circuit.delay(wait, 2)
    return circuit


def templates(service, circuit, wrap=lambda session: session, **options):
    """Those of the three levels, as the service got them."""
    ask(SurrogateEstimator(wrap(open_session(service)), OPTIONS | options), circuit, "XXXXX")
    return [item.circuit for item in service.programs[-1].items if "cx" in item.circuit.count_ops()]


def dressed_layers(template):
    """For each qubit, its layers of one-qubit gates apart from the one before the readout."""
    gates = Counter(qubits[0] for item, qubits in located(template) if item.name == "sx")
    return np.array([gates[qubit] // 2 - 1 for qubit in sorted(gates)])


def seconds(template):
    return template.remove_final_measurements(inplace=False).estimate_duration(MANILA.target)


TWIRLED = {"twirling": {"enable_gates": True, "num_randomizations": 2}, "resilience_level": 0}


@pytest.mark.parametrize(
    ("wrap", "options"),
    [
        (lambda session: session, {}),
        (lambda session: EstimatorV2(session, TWIRLED), {"runtime": {}}),
        (lambda session: SamplerV2(session, {"twirling": TWIRLED["twirling"]}), {"runtime": {}}),
    ],
    ids=["session", "estimator", "sampler"],
)
def test_qubits_that_wait_for_their_first_gate(service, wrap, options):
    first, *higher = map(dressed_layers, templates(service, staircase(), wrap, **options))
    assert sorted(first) == [1, 2, 3, 4, 4]
    assert [each.tolist() for each in higher] == [(3 * first).tolist(), (5 * first).tolist()]


@given(
    st.lists(st.tuples(st.integers(0, 4), st.booleans()), min_size=1, max_size=10),
    st.sampled_from(["active", "active-accum", "active-circuit"]),
)
def test_any_circuits_layers_grow_with_the_factor(steps, strategy):
    circuit, gates = QuantumCircuit(6), NativeGates(layer_twirling=strategy)
    for qubit, fenced in steps:
        circuit.cx(qubit, qubit + 1)
        circuit.sx(qubit)
        method = method_for(Tape.of(circuit), gates, SurrogateOptions())
        if fenced and strategy != "active-circuit" and method == "local":
            circuit.barrier(qubit)
    folded, _ = fold(circuit, (1, 3, 5), method_for(Tape.of(circuit), gates, SurrogateOptions()), gates, 0)
    first, *higher = (
        Counter(
            qubit for each in box(level, (), "m", Boxing(True, True, strategy)).boxes[:-1] for qubit in each.layer[1]
        )
        for level in folded
    )
    assert higher == [{qubit: factor * count for qubit, count in first.items()} for factor in (3, 5)]


def test_the_ansatz_with_21_idle_layers():
    gates = NativeGates(layer_twirling="active-accum")
    circuit = transpile(real_amplitudes(8, reps=1), basis_gates=["rz", "sx", "cx"])
    levels, _ = fold(circuit, (1, 3, 5), method_for(Tape.of(circuit), gates, SurrogateOptions()), gates, 0)
    boxes = [box(level, (), "m", Boxing(True, True)).boxes[:-1] for level in levels]
    assert [sum(len(each.layer.qubits) - 2 * len(each.items) for each in level) for level in boxes] == [21, 63, 105]


def test_a_ghz_state_whose_qubits_relax_while_they_wait(service):
    backend = GenericBackendV2(5, ["rz", "sx", "x", "cx"], coupling_map=[[q, q + 1] for q in range(4)], seed=0)
    for name in ("sx", "x", "cx", "measure"):
        for entry in backend.target[name].values():
            entry.error, entry.duration = 0.0, 1600 * backend.dt * (name == "cx")
    noise = NoiseModel(["rz", "sx", "x", "cx"])
    noise.add_all_qubit_quantum_error(depolarizing_error(1e-5, 2), "cx")
    noise._custom_noise_passes.append(RelaxationNoisePass([12e-6] * 5, [12e-6] * 5, backend.dt, Delay))
    device = AerSimulator.from_backend(backend, noise_model=noise)
    service.schedule = PassManager([ALAPScheduleAnalysis(target=backend.target), PadDelay(target=backend.target)]).run
    options = OPTIONS | {"default_precision": 1 / 256, "runtime": {"twirling": {"num_randomizations": 64}}}
    data = ask(SurrogateEstimator(open_session(service, device), options), staircase(), "XXXXX").data
    # Qubit q waits for 3 - q layers, in each of which its X decays by the layer's length over T2.
    levels = np.exp(-6 * 1600 * backend.dt / 12e-6 * np.array([1, 3, 5]))
    assert data.evs_noise_factors == pytest.approx(levels, abs=0.015)
    assert data.evs == pytest.approx(1, abs=0.02)


def test_global_folding_that_was_asked_for_is_kept_with_a_warning(service, tmp_path):
    options = {"folding": {"method": "global"}}
    with pytest.warns(SurrogateWarning, match="qubits that wait.*active-circuit"):
        assert sorted(dressed_layers(templates(service, staircase(), **options)[1])) == [9, 10, 11, 12, 12]
    options["runtime"] = {"twirling": {"strategy": "active-circuit", "num_randomizations": 2}}
    assert [set(dressed_layers(each)) for each in templates(service, staircase(), **options)] == [{4}, {12}, {20}]
    for given_, expected in (({}, False), (options, True)):
        SurrogateEstimator(open_session(service), given_).save(tmp_path / "model")
        loaded = SurrogateEstimator.load(tmp_path / "model").options
        assert (loaded.folding.method, loaded.has_folding_method) == ("global", expected)


def scheduled(circuit, how):
    isa = transpile(circuit, MANILA, initial_layout=range(5), scheduling_method=None if how == "decoupled" else how)
    passes = [
        ALAPScheduleAnalysis(target=MANILA.target),
        PadDynamicalDecoupling(None, [XGate()] * 2, target=MANILA.target),
    ]
    return PassManager(passes).run(isa) if how == "decoupled" else isa


@pytest.mark.parametrize("how", ["alap", "asap", "decoupled"])
def test_a_schedule_is_not_stretched(service, how):
    plain = list(map(seconds, templates(service, scheduled(staircase(), None))))
    with pytest.warns(SurrogateWarning, match="only fill idle time.*dynamical_decoupling"):
        assert list(map(seconds, templates(service, scheduled(staircase(), how)))) == pytest.approx(plain)
    assert plain[2] - plain[1] == pytest.approx(plain[1] - plain[0])
    assert plain[2] / plain[0] == pytest.approx(5, rel=0.05)


def test_a_wait_in_a_scheduled_circuit_stays_and_is_amplified(service):
    without, unscheduled = (
        np.array([*map(seconds, templates(service, scheduled(staircase(5, wait), None)))]) for wait in (0, 16_000)
    )
    assert unscheduled - without == pytest.approx(16_000 * MANILA.dt * np.array([1, 3, 5]), rel=0.03)
    with pytest.warns(SurrogateWarning, match="only fill idle time"):
        sent = templates(service, scheduled(staircase(5, 16_000), "alap"))
    assert list(map(seconds, sent)) == pytest.approx(unscheduled)


@pytest.mark.parametrize("other", [0.5, Parameter("a")])
def test_a_clifford_rzz_beside_another_angle(other):
    backend, circuit = FakeFractionalBackend(), QuantumCircuit(5)
    circuit.h(range(4))
    circuit.rzz(np.pi / 2, 0, 1)
    circuit.rzz(other, 2, 3)
    isa = transpile(circuit, backend, initial_layout=range(5), optimization_level=0)
    pub = isa, ["IIIZY", "IIXII"], [0.5] * isa.num_parameters
    result = ask(
        SurrogateEstimator(Session(backend=backend), {"runtime": {"twirling": {"num_randomizations": 8}}}), *pub
    )
    assert result.data.evs == pytest.approx(exact(*pub), abs=0.08)


@pytest.mark.parametrize("mode", [lambda: Session(backend=MANILA), lambda: EstimatorV2(MANILA), lambda: MANILA])
@pytest.mark.parametrize(("unit", "lengths"), [("dt", [160, 1600]), ("us", [0.32, 0.64])])
def test_a_delay_with_a_parameter(mode, unit, lengths):
    circuit = transpile(pair(), MANILA, initial_layout=[0, 1])
    circuit.delay(Parameter("t"), 0, unit)
    estimator = SurrogateEstimator(mode(), {"default_precision": 0.04})
    data = ask(estimator, circuit, "IIIIZ", [[0.7, length] for length in lengths]).data
    assert data.evs == pytest.approx([np.cos(0.7)] * 2, abs=0.15)
    spent = estimator.usage.shots
    with pytest.raises(ValueError, match=r"\[0.7, -16.0\] do not.*cannot be negative"):
        estimator.run([(circuit, "IIIIZ", [[0.7, 16], [0.7, -16]])])
    assert estimator.usage.shots == spent
