"""Runtime's Executor: one template per noise level, from which the service draws all bases, twirls and points.

Importing this module imports Runtime.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import qiskit_ibm_runtime as ibm
from qiskit_ibm_runtime.executor.dynamical_decoupling import generate_dd_pass_manager

from ..cache import Cache
from ..circuits.boxing import BASIS, Boxing, Layer, active_qubits, box
from ..circuits.error_budget import ErrorBudget
from ..circuits.native_gates import NativeGates, Twirls
from ..paulis import letters
from ..seeding import digest
from . import identity
from .base import Device
from .local_mode import LocalMode
from .noise_maps import NoiseMaps
from .outcomes import REGISTER, Outcomes, summarise
from .requests import BYTES_PER_NUMBER, Record, Request, Run, Slice
from .runtime import repeats_its_seed
from .runtime_settings import hashed_options, twirled_shots, without_counts
from .submitted import Submitted
from .templates import Template, make_template, safe_in_float32

_TWIRLS = 32
"""A run at the precision's full shots gets this many twirls, as in Runtime's estimator. The service draws them, so they
cost no upload."""
_BYTES_PER_GATE = 60
"""Each gate of a template and its samplex takes about this many bytes in Runtime's encoding."""
_GATES_KEPT = 1_000_000
"""The templates that are kept for later jobs hold at most this many gates, which take about a gigabyte."""
_BASIS_CODES = {"Z": 1, "X": 2, "Y": 3}


@dataclass(eq=False)
class ExecutorDevice(Device):
    """A device on Runtime's Executor. ``options`` are a Runtime estimator's, finalised, and mean what they do there."""

    options: Any = None
    _templates: Cache[Template] = field(default_factory=lambda: Cache(_GATES_KEPT, lambda t: len(t.circuit)))
    _active: Cache[set[int]] = field(default_factory=lambda: Cache(1024))
    _local_mode: LocalMode = field(default_factory=LocalMode)

    gives_bits = True
    binds_circuits = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.settings, self.calibrates = hashed_options(self.options), self.options.resilience.measure_mitigation
        self._simulated = NoiseMaps(self.runner.options.simulator.layer_noise_model or () if self.in_local_mode else ())
        self.has_noise_maps = bool(self.runner.options.simulator.layer_noise_model)

    @cached_property
    def signature(self) -> str:
        """The signature of Runtime's estimator with the same options, on which version 0.1.0 trained its models."""
        return digest(identity.describe(self.backend, self.simulation), False, self.settings)

    @property
    def _simulated_noise(self) -> str | None:
        return self._simulated.hash if self.runner.options.simulator.layer_noise_model else None

    @cached_property
    def circuit_signature(self) -> str:
        backend = identity.describe(self.backend, self.simulation)
        return digest(backend, without_counts(self.settings), self._simulated_noise)

    def variant(self, request: Request) -> tuple[Any, ...]:
        return "executor", tuple(request.injected), self._simulated_noise

    @cached_property
    def gates(self) -> NativeGates:
        twirling = self.options.twirling
        count, each = (
            None if n == "auto" else n for n in (twirling.num_randomizations, twirling.shots_per_randomization)
        )
        twirls = Twirls(twirling.enable_gates, twirling.enable_measure, _TWIRLS, count, each)
        return replace(super().gates, merges_single_qubit_gates=twirling.enable_gates, twirls=twirls)

    def twirls_by_default(self, error_budget: ErrorBudget) -> bool:
        return bool(self.options.twirling.enable_gates)

    @property
    def one_pub_per_job(self) -> bool:
        return repeats_its_seed(self.options, self.backend)

    def shots_per_copy(self, shots: int, copies: int) -> int:
        twirls = self.gates.twirls
        fixed = copies and twirls and (twirls.gates or twirls.readout) and twirls.each
        return fixed or super().shots_per_copy(shots, copies)

    def shots_per_set(self, shots: int) -> int:
        return shots  # each twirl is a run of its own

    def calibration_shots(self, reference_shots: int) -> int | None:
        count = self.options.resilience.measure_noise_learning.num_randomizations
        each = twirled_shots(reference_shots, self.settings["twirling"])[1]
        return None if count == "auto" else math.ceil(count * each / 2)

    def _boxing(self, request: Request) -> Boxing:
        twirling = self.options.twirling
        return Boxing(
            gates=request.twirled,
            readout=twirling.enable_measure and request.copies > 0,
            strategy=twirling.strategy,
            group=twirling.group if "group" in twirling.model_fields_set else None,
            inject=bool(request.injected),
            tag=self.in_local_mode and bool(self.runner.options.simulator.layer_noise_model),
        )

    def _template(self, request: Request, level: int) -> Template:
        """Return a noise level's template. It measures all active qubits, so another observable needs no new one."""
        source, how = request.tapes[level], self._boxing(request)
        active = self._active.get((request.name, level), lambda: active_qubits(source))
        measured = frozenset(active.union(request.qubits))

        def build() -> Template:
            template, decoupling = (
                make_template(box(safe_in_float32(source), measured, REGISTER, how)),
                self.options.dynamical_decoupling,
            )
            if not decoupling.enable:
                return template
            return template._replace(circuit=generate_dd_pass_manager(self.backend, decoupling).run(template.circuit))

        return self._templates.get((request.name, level, source.frame.num_qubits, how, measured), build)

    def _items(self, part: Slice) -> list[tuple[int, list[int]]]:
        """Return each program item's template index and run indices. With injected noise all levels share one item."""
        order = sorted(range(len(part.runs)), key=lambda i: part.runs[i].template)
        if part.request.injected:
            return [(0, order)]
        return [(level, list(members)) for level, members in groupby(order, lambda i: part.runs[i].template)]

    def entries(self, part: Slice) -> int:
        return len(self._items(part))

    def item_sizes(self, part: Slice) -> list[int]:
        return [len(members) for _, members in self._items(part)]

    def upload(self, part: Slice) -> float:
        size = 0
        for level, members in reversed(self._items(part)):  # the largest first, whose scratch memory the others reuse
            template, rows = self._template(part.request, level), _rows([part.runs[i] for i in members])
            size += len(template.circuit) * _BYTES_PER_GATE
            size += len(rows) * (len(template.used) * BYTES_PER_NUMBER + len(template.measured))
        return size

    def _arguments(self, request: Request, template: Template, rows: Sequence[Run]) -> dict[str, Any]:
        """Return the samplex's inputs, with one axis for the rows and one for their twirls."""
        bases = {}
        for index in {run.group for run in rows}:
            group, bases[index] = request.groups[index], np.zeros(len(template.measured), dtype=np.uint8)
            bases[index][_columns(request, template, index)] = [_BASIS_CODES[each] for each in letters(group.basis)]
        arguments: dict[str, Any] = {
            f"basis_changes.{name}": np.zeros(size, dtype=np.uint8) for name, size in template.blanks.items()
        }
        arguments[f"basis_changes.{BASIS}"] = np.array([bases[run.group] for run in rows])[:, None]
        if template.used:
            arguments["parameter_values"] = np.array([run.values[template.used] for run in rows])[:, None]
        return arguments

    def submit(self, parts: Sequence[Slice], seed: int | None) -> Submitted:
        program, layers = ibm.QuantumProgram(parts[0].request.shots), dict[Layer, Any]()
        for part in parts:
            for level, members in self._items(part):
                template, rows = self._template(part.request, level), _rows([part.runs[i] for i in members])
                arguments, shape = self._arguments(part.request, template, rows), (len(rows), len(members) // len(rows))
                program.append_samplex_item(template.circuit, template.samplex, arguments, shape=shape)
                layers |= template.tagged
        executor = self._local_executor(program, layers, seed) if self.in_local_mode else self.runner
        return self._submitted(executor.run(program))

    def _local_executor(self, program: Any, layers: Mapping[Layer, Any], seed: int | None) -> Any:
        """Return a local-mode Executor with the user's layer noise on our boxes, as it finds noise by a box's name."""
        noise = [(layers[layer], found) for layer in layers if (found := self._simulated.of(layer)) is not None]
        warns = self.options.simulator.warn_absent and "warn_absent" in self.options.simulator.model_fields_set
        changes: dict[str, Any] = {"layer_noise_model": noise or None, "warn_absent": warns}
        if self.one_pub_per_job:
            changes["seed_simulator"] = seed
        simulator = self.runner.options.simulator.model_copy(update=changes)
        backend = self._local_mode.simulator_for(program, self.backend, keep_method=bool(noise))
        return ibm.Executor(backend, self.runner.options.model_copy(update={"simulator": simulator}))

    def read(self, result: Any, start: int, part: Slice) -> list[Record]:
        (request, runs), found = part, dict[int, Outcomes]()
        for place, (level, members) in enumerate(self._items(part), start):
            template, item = self._template(request, level), result[place]
            columns = {group: _columns(request, template, group) for group in {runs[i].group for i in members}}
            bits = np.asarray(item[REGISTER]).reshape(len(members), -1, len(template.measured))
            flips = np.reshape(item.get(f"measurement_flips.{REGISTER}", np.zeros_like(bits[:, 0])), bits[:, 0].shape)
            counts = np.ones(bits.shape[1], dtype=int)
            for i, shots, flipped in zip(members, bits, flips, strict=True):
                own = columns[runs[i].group]
                found[i] = Outcomes(shots[:, own].view(np.uint8), counts, flipped[own])
        return summarise(part, [found[i] for i in range(len(runs))])


def _columns(request: Request, template: Template, group: int) -> np.ndarray:
    """Return the positions of a group's qubits among those that the template measures."""
    return np.searchsorted(template.measured, [request.layout[q] for q in request.groups[group].qubits])


def _rows(runs: Sequence[Run]) -> Sequence[Run]:
    """Return every n-th run, where the runs come in blocks of n copies. Only those have to be sent."""
    stretches = groupby(runs, lambda run: (run.template, run.group, run.values.tobytes()))
    return runs[:: math.gcd(*(sum(1 for _ in copies) for _, copies in stretches))]
