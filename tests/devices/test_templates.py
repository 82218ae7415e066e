"""Every draw from a template is the circuit itself, in the basis asked for."""

import numpy as np
import pytest
import samplomatic
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Pauli, PauliLindbladMap, Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Session

from qiskit_szne import SurrogateEstimator
from qiskit_szne.circuits.boxing import Boxing, box
from qiskit_szne.devices.assembly import assemble, can_assemble
from qiskit_szne.devices.templates import annotated, make_template

from ..problems import ask, circuits, exact, uniform


def drawn_values(template, samplex, point, basis, count=3, **inputs):
    """The parity of all qubits for each draw, with the readout's flips undone."""
    inputs["basis_changes.basis"] = np.array(["IZXY".index(letter) for letter in basis[::-1]], dtype=np.uint8)
    if samplex.parameters:
        inputs["parameter_values"] = point[[parameter.index for parameter in samplex.parameters]]
    drawn, values = samplex.sample(inputs, num_randomizations=count, rng=1), []
    flips = drawn.get("measurement_flips.m", np.zeros((count, 1, 1)))
    for angles, flipped in zip(drawn["parameter_values"], flips, strict=True):
        bound = template.assign_parameters(angles.astype(float)).remove_final_measurements(inplace=False)
        values.append(Statevector(bound).expectation_value(Pauli("Z" * len(basis))).real * (-1) ** flipped.sum())
    return np.array(values)


@given(
    circuits(),
    st.text("XYZ", min_size=3, max_size=3),
    st.sampled_from([["cx", "rz", "sx"], ["cz", "rx", "rz"], ["ecr", "u"], ["cz", "rzz", "rz", "sx"]]),
    st.sampled_from(["active", "active-accum", "active-circuit", "all"]),
    st.booleans(),
)
def test_draws_give_the_circuits_own_value(circuit, basis, gates, strategy, readout):
    point, native = uniform(1)[0], transpile(circuit, basis_gates=gates, optimization_level=0)
    boxed = box(native, range(3), "m", Boxing(True, readout, strategy))
    for build in [lambda boxed: samplomatic.build(annotated(boxed))] + [assemble] * can_assemble(boxed):
        np.testing.assert_allclose(drawn_values(*build(boxed), point, basis), exact(circuit, basis, point), atol=1e-5)


@pytest.mark.parametrize("group", ["pauli", "balanced_pauli"], ids=["assembled", "built"])
def test_injected_noise_acts_after_its_layer_on_its_qubit(group):
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    template = make_template(box(circuit, range(2), "m", Boxing(True, True, group=group, inject=True)))
    ref = template.layers[0].ref
    # X on qubit 0 flips the parity after the cx, and would flip both qubits before it.
    noise = {f"pauli_lindblad_maps.{ref}": PauliLindbladMap([("IX", 0.1)]), f"noise_scales.{ref}": np.float64(3)}
    values = drawn_values(template.circuit, template.samplex, None, "ZZ", 400, **noise)
    assert values.mean() == pytest.approx(np.exp(-0.6), abs=0.13)


@pytest.mark.parametrize("twirling", [True, False])
def test_resets_delays_and_measurements_between_layers(twirling):
    (x,), circuit = ParameterVector("x", 1), QuantumCircuit(3, 1)
    circuit.rx(x, 0)
    circuit.cx(0, 1)
    circuit.rx(0.4, 1)
    circuit.delay(16, 1)
    circuit.measure(0, 0)
    circuit.reset(0)
    circuit.cx(1, 2)
    circuit.cx(2, 0)
    options = {"folding": {"method": "local"}, "twirling": twirling, "runtime": {"twirling": {"num_randomizations": 4}}}
    result = ask(SurrogateEstimator(Session(backend=AerSimulator()), options), circuit, ["IIZ", "ZZI"], [0.9])
    assert result.data.evs_noise_factors[:, 0] == pytest.approx([np.cos(0.9) * np.cos(0.4), 1], abs=0.07)
