"""Warnings for circuits whose noise folding cannot amplify as the factors say."""

from __future__ import annotations

from ..errors import warn
from .folding import entangles, needs_local_folds
from .native_gates import PASSIVE, NativeGates
from .noise_map import noise_key
from .tape import Tape


def warn_of_ineffective_folding(tape: Tape, gates: NativeGates, method: str, foldable: bool) -> None:
    messages = _messages(tape, gates, foldable)
    if method == "global" and needs_local_folds(tape, gates):
        messages.append(
            "Under Runtime's twirling, global folding amplifies the noise of qubits that wait for their first gate by "
            "more than the noise factors, which biases the values. Leave folding.method out, or set Runtime's "
            "twirling.strategy to 'active-circuit'. A model that was trained this way should be trained again."
        )
    for message in messages:
        warn(message)


def _messages(tape: Tape, gates: NativeGates, foldable: bool) -> list[str]:
    noise, messages, reason = gates.noise, [], ""
    candidates = (pair for pair in tape.distinct if pair[0].name == "delay" or pair[0].name not in PASSIVE)
    noisy = [(item, qubits) for item, qubits in candidates if noise and noise.acts(noise_key(item), qubits)]
    if not foldable:
        reason = "the circuit has no physical gates"
    elif noise is not None and not noisy:
        reason = f"the noise model acts on {sorted(noise.keys) or 'readout'} and on no gate of the circuit"
    elif gates.merges_single_qubit_gates and not any(entangles(item) for item, _ in tape.distinct):
        reason = "the circuit has only one-qubit gates, which Runtime merges"
    if reason:
        messages.append(f"Folding cannot amplify the noise: {reason}. Extrapolation will not change the values.")
    kinds = {(item.name, item.label, qubits): item for item, qubits in noisy}
    weak = {
        noise_key(item) for (*_, on), item in kinds.items() if not gates.has_noise(gates.inverse(item, on), item, on)
    }
    if weak:
        messages.append(
            f"Folding amplifies the noise on {sorted(weak)} by less than the noise factors, because the model has "
            "none on the gates that undo them. Put noise on those too."
        )
    if gates.single_trajectory and "reset" in tape.names:
        messages.append(
            "Qiskit's statevector primitives draw the outcome of a reset once for all shots, so values scatter "
            "by far more than stds. Pass an AerSimulator as the mode."
        )
    return messages
