"""Every option of Runtime's estimator is honoured, translated or refused by name, in the adapter and under runtime."""

import json
from functools import reduce

import numpy as np
import pytest
from pydantic import BaseModel
from qiskit import transpile
from qiskit.quantum_info import PauliLindbladMap
from qiskit_ibm_runtime import executor_estimator, options_models
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.options import EstimatorOptions as OlderOptions

from qiskit_szne import SurrogateEstimator, SurrogateOptions, SurrogateWarning
from qiskit_szne.runtime import EstimatorOptions, EstimatorV2
from qiskit_szne.runtime_options import given_leaves

from ..devices.service import Service, open_session
from ..problems import ask, pair

BACKEND = FakeManilaV2()
CIRCUIT = pair()
CIRCUIT.x([0] * 9 + [1])
CIRCUIT.cx(0, 1)
ISA = transpile(CIRCUIT, BACKEND, initial_layout=[0, 1], optimization_level=0)
PUB = (ISA, "IIIIZ", [0.4])
(LAYER,) = executor_estimator.EstimatorV2(BACKEND, {"resilience_level": 2}).find_unique_layers([PUB])
NOISE = [(LAYER, PauliLindbladMap.from_list([("IX", 0.3)]))]

BASE = {"default_precision": 0.125, "dynamical_decoupling.enable": True}
CHANGES = {
    "default_precision": 0.1,
    "default_shots": 100,
    "resilience_level": 0,
    "max_execution_time": 77,
    "experimental": {"execution_path": "new"},
    "environment.log_level": "ERROR",
    "environment.job_tags": ["mine"],
    "environment.private": True,
    "environment.max_execution_time": 78,
    "environment.image": "some/image:1",
    "execution.init_qubits": False,
    "execution.rep_delay": 4e-4,
    "execution.scheduler_timing": True,
    "execution.stretch_values": True,
    "twirling.enable_gates": False,
    "twirling.enable_measure": False,
    "twirling.group": "balanced_pauli",
    "twirling.num_randomizations": 2,
    "twirling.shots_per_randomization": 4,
    "twirling.strategy": "all",
    "dynamical_decoupling.enable": False,
    "dynamical_decoupling.sequence_type": "XY4",
    "dynamical_decoupling.extra_slack_distribution": "edges",
    "dynamical_decoupling.scheduling_method": "asap",
    "dynamical_decoupling.skip_reset_qubits": True,
    "simulator.angle_decimals": 3,
    "simulator.layer_noise_model": NOISE,
    "simulator.seed_simulator": 5,
    "simulator.warn_absent": True,
    "resilience.measure_mitigation": False,
    "resilience.measure_noise_learning.num_randomizations": 64,
    "resilience.layer_noise_model": NOISE,
    "resilience.pec_mitigation": True,
    "resilience.pec.max_overhead": 10,
    "resilience.pec.noise_gain": 0.5,
    "resilience.zne_mitigation": False,
    "resilience.zne.amplifier": "gate_folding_front",
    "resilience.zne.noise_factors": (1, 2, 3),
    "resilience.zne.extrapolator": "linear",
    "resilience.zne.extrapolated_noise_factors": (0, 0.5),
}
"""A value for each option that should change what is run or returned."""


def leaves(model, prefix=""):
    for name, value in model:
        yield from leaves(value, f"{prefix}{name}.") if isinstance(value, BaseModel) else [prefix + name]


def nested(flat):
    tree = {}
    for name, value in flat.items():
        *groups, last = name.split(".")
        reduce(lambda group, each: group.setdefault(each, {}), groups, tree)[last] = value
    return tree


def adapter(mode, flat):
    estimator = EstimatorV2(mode, {"strategy": "zne", "seed": 0})
    for name, value in flat.items():
        *groups, last = name.split(".")
        setattr(reduce(getattr, groups, estimator.options), last, value)
    return estimator


def under_runtime(mode, flat):
    return SurrogateEstimator(mode, {"strategy": "zne", "seed": 0, "runtime": nested(flat)})


def effect(make, flat, folder, monkeypatch):
    """All that reaches Runtime's Executor, and the form of the result."""
    sent, result = [], None

    class Recorder(Service):
        def run_job(self, program_id, text, options):
            sent.append((json.loads(text)["options"], options))
            return super().run_job(program_id, text, options)

    def record(self, program, *, run=executor_estimator.estimator.Executor.run):
        simulator = self.options.simulator
        sent.append((simulator.model_dump(exclude={"layer_noise_model"}), len(simulator.layer_noise_model or ())))
        for item in program.items:
            gates = [
                (each.name, each.qubits, None if each.is_parameterized() else each.params) for each in item.circuit
            ]
            sent.append((program.shots, item.shape, gates, str(item.samplex)))
            sent.append(
                sorted(repr(getattr(node, "_distribution", None).__class__) for node in item.samplex.graph.nodes())
            )
        return run(self, program)

    local = any(name.startswith("simulator") or name.endswith("layer_noise_model") for name in flat)
    with monkeypatch.context() as patch:
        patch.setattr(executor_estimator.estimator.Executor, "run", record)
        result = ask(make(BACKEND if local else open_session(Recorder(folder), BACKEND), flat), *PUB)
    return sent, {name: np.shape(value) for name, value in result.data.items()}, result.metadata["extrapolator"]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("make", [adapter, under_runtime])
@pytest.mark.parametrize("name", list(leaves(options_models.EstimatorOptions())))
def test_each_of_runtimes_options_has_an_effect_or_is_refused_by_name(name, make, tmp_path, monkeypatch):
    base = BASE | {"resilience.measure_mitigation": False} if name == "twirling.enable_measure" else dict(BASE)
    if name.startswith("simulator") or name.endswith("layer_noise_model"):
        base = {"default_precision": 0.125, "simulator.angle_decimals": 5}
    if name in ("resilience.zne.amplifier", "dynamical_decoupling.scheduling_method"):
        base |= {"twirling.enable_gates": False, "resilience.measure_mitigation": False}
    changed = base | {name: CHANGES[name]}
    if ".pec" in name or (name.endswith("extrapolated_noise_factors") and make is under_runtime):
        with pytest.raises(ValueError, match=name):
            ask(make(BACKEND, changed), *PUB)
    elif name == "resilience.zne_mitigation" and make is under_runtime:  # Runtime's own ZNE is off, and ours stays
        assert ask(make(BACKEND, changed), *PUB).metadata["noise_factors"] == (1, 3, 5)
    else:
        first, again, other = (
            effect(make, each, tmp_path / str(i), monkeypatch) for i, each in enumerate((base, base, changed))
        )
        assert first == again != other


@pytest.mark.parametrize("make", [adapter, under_runtime])
@pytest.mark.parametrize(
    ("given", "shots", "factors", "extrapolator"),
    [
        ({"default_shots": 96, "default_precision": 0.01}, 96, (1, 3, 5), "auto"),
        ({"default_precision": 0.125, "resilience_level": 2}, 64, (1, 3, 5), "auto"),
        ({"default_shots": 64, "resilience.zne.noise_factors": [3, 1]}, 64, (1, 3), "auto"),
        ({"default_shots": 64, "resilience.zne.extrapolator": ("exponential", "linear")}, 64, (1, 3, 5), "auto"),
        ({"default_shots": 64, "resilience.zne.extrapolator": "exponential"}, 64, (1, 3, 5), "exponential"),
        ({"default_shots": 64, "resilience.zne.extrapolator": "polynomial_degree_2"}, 64, (1, 3, 5), "quadratic"),
    ],
)
def test_translations(make, given, shots, factors, extrapolator, service):
    given = given | {"resilience.measure_mitigation": False}
    metadata = ask(make(open_session(service, BACKEND), given), *PUB).metadata
    assert (metadata["noise_factors"], metadata["extrapolator"]) == (factors, extrapolator)
    assert service.billed == [shots * len(factors)]


@pytest.mark.parametrize("make", [adapter, under_runtime])
@pytest.mark.parametrize(
    "given",
    [
        {"default_shots": 0},
        {"resilience.zne.extrapolator": "double_exponential"},
        {"resilience.zne.extrapolator": ("fallback",)},
        {"resilience.zne.extrapolator": ("linear", "polynomial_degree_3")},
        {"resilience.zne.amplifier": "gate_folding_back", "resilience.zne.noise_factors": (1, 1.5, 2)},
    ],
)
def test_values_that_cannot_be_honoured_are_refused_before_any_shot(make, given, service):
    with pytest.raises(ValueError, match=next(iter(given))):
        make(open_session(service, BACKEND), given).run([PUB])
    assert not service.billed


def test_an_option_that_a_later_runtime_adds_is_refused_once_it_is_set():
    class Later(type(EstimatorOptions().resilience)):
        magic: bool = False

    assert given_leaves(options_models.EstimatorOptions(resilience=Later())) == {}
    with pytest.raises(ValueError, match=r"resilience\.magic"):
        given_leaves(EstimatorOptions(resilience=Later(magic=True)))


@pytest.mark.parametrize("kind", [dict, SurrogateOptions])
def test_our_own_option_holds_against_runtimes_with_a_warning(kind):
    with pytest.warns(SurrogateWarning, match="default_precision=0.1 overrides Runtime's default_shots=4") as caught:
        estimator = SurrogateEstimator(BACKEND, kind(default_precision=0.1, runtime={"default_shots": 4}))
    assert (estimator.default_precision, caught[0].filename) == (0.1, __file__)
    assert SurrogateEstimator(BACKEND, kind(runtime={"default_shots": 4})).default_precision == 0.5


@pytest.mark.parametrize("kind", [dict, EstimatorOptions, options_models.EstimatorOptions, OlderOptions])
def test_options_of_every_kind_leave_zne_on_unless_they_turn_it_off(kind):
    for given, factors in (({}, 3), ({"resilience_level": 1}, 1), ({"resilience": {"zne_mitigation": False}}, 1)):
        result = ask(EstimatorV2(BACKEND, kind(default_shots=16, **given)), *PUB)
        assert (len(result.metadata["noise_factors"]), result.metadata["target_precision"]) == (factors, 0.25)


def test_pea_takes_runtimes_noise_maps_and_layers():
    estimator = EstimatorV2(BACKEND, {"default_shots": 64})
    estimator.options.resilience.zne.update(amplifier="pea", noise_factors=(1, 1.5, 2))
    layers = estimator.find_unique_layers([PUB])
    estimator.options.resilience.layer_noise_model = [
        (layer, PauliLindbladMap.from_list([("IX", 0.01)])) for layer in layers
    ]
    assert ask(estimator, *PUB).metadata["noise_factors"] == (1, 1.5, 2)
    assert estimator.finalize_options().twirling.enable_gates is True
