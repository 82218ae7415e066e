"""A store says what its rows are, and users can read them."""

import shutil
import sqlite3
import tomllib
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.executor_sampler import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.options_models.twirling import TwirlingOptions

import qiskit_szne
from qiskit_szne import StorageError, SurrogateEstimator, SurrogateWarning, read_samples
from qiskit_szne.devices.runtime_settings import hashed_options
from qiskit_szne.storage import store_schema

from ..devices.service import open_session
from ..devices.test_runtime import FEW_TWIRLS
from ..fakes import Damped, Spy
from ..optimize.cases import device
from ..problems import ask, exact, ising, pair, uniform
from .make_fixtures import FIXTURES
from .released import stored_program


def backwards(first="b", second="a"):
    """Its parameters sort in another order than the one in which they appear."""
    circuit = QuantumCircuit(3)
    circuit.ry(Parameter(first), 0)
    circuit.cx(0, 1)
    circuit.rx(Parameter(second), 2)
    return circuit


def database(folder):
    return closing(sqlite3.connect(folder / "measurements.sqlite", isolation_level=None))


@pytest.mark.parametrize("mode", ["backend", "estimator", "session"])
def test_samples_add_up_to_the_levels_and_the_shots(mode, service, tmp_path):
    modes = {"backend": FakeManilaV2, "estimator": Damped, "session": lambda: open_session(service)}
    options = {"store": tmp_path / "store", "strategy": "zne"} | ({"runtime": FEW_TWIRLS} if mode == "session" else {})
    estimator, started = SurrogateEstimator(modes[mode](), options), datetime.now(UTC)
    weights, points = {"IIZ": 1, "YII": 0.5, "IXX": 2}, uniform(2)
    result = ask(estimator, backwards(), SparsePauliOp(list(weights), list(weights.values())), points)
    ask(estimator, pair(), "ZZ", [0.1])
    assert sum(sample.shots for sample in read_samples(tmp_path / "store")) == estimator.usage.shots
    levels, samples = np.zeros((2, 3)), read_samples(tmp_path / "store", backwards())
    for sample in samples:
        place = points.tolist().index(sample.point.tolist()), (1, 3, 5).index(sample.noise_factor)
        levels[place] += sample.means @ [weights[term] for term in sample.terms] * sample.shots / 4096
        assert (sample.kind, sample.release) == ("expectation", qiskit_szne.__version__)
        assert started <= sample.time <= datetime.now(UTC)
    np.testing.assert_allclose(levels, result.data.evs_noise_factors)
    renamed = read_samples(tmp_path / "store", backwards("a", "b"))
    assert [each.point[::-1].tolist() for each in renamed] == [each.point.tolist() for each in samples]


def test_training_minimising_and_calibrating_are_described(tmp_path):
    estimator = SurrogateEstimator(device(depolarizing=(0, 1e-6), readout=0.05), {"store": tmp_path, "seed": 0})
    estimator.train(*ising())
    estimator.minimize(backwards(), "IZZ", shots=40_000)
    estimator.minimize(backwards(), "YIZ", shots=40_000)
    samples = read_samples(tmp_path)
    assert sum(sample.shots for sample in samples) == estimator.usage.shots
    for sample in (each for each in samples if each.kind == "readout"):
        assert sample.means == pytest.approx(np.full(len(sample.terms), 0.9 * (-1) ** sample.point[0]), abs=0.03)
    for circuit in (ising()[0], backwards()):
        some = read_samples(tmp_path, circuit)[::29]
        misses = [(each.means - exact(circuit, list(each.terms), each.point)) * each.shots**0.5 for each in some]
        assert 0.3 < np.concatenate(misses).std() < 1.5


@pytest.mark.parametrize("mode", [Spy, device])
def test_shadows_come_with_their_bases(mode, tmp_path):
    options = {"surrogate": {"kind": "kernel", "bases": 3}, "training": {"points": 6, "shots": 30}, "store": tmp_path}
    SurrogateEstimator(mode(), options | {"validation": {"threshold": 50, "points": 4}}).train(pair(), "ZZ")
    agree = []
    for sample in read_samples(tmp_path):
        bases = np.broadcast_to(sample.terms, len(sample.bits))
        agree += (sample.bits[bases == "ZZ"].sum(axis=1) != 1).tolist()
    assert len(agree) > 100
    assert np.mean(agree) > 0.9


def test_rows_that_do_not_replay_are_counted(tmp_path):
    shutil.copy(FIXTURES / "store-1-aer.sqlite", tmp_path / "measurements.sqlite")
    usage = stored_program(tmp_path, "zne")[1]
    with pytest.warns(SurrogateWarning, match="left out"):
        assert sum(sample.shots for sample in read_samples(tmp_path)) == usage.reused_shots


def test_paying_beside_unused_results_of_0_2_0_is_warned_of(tmp_path):
    shutil.copy(FIXTURES / "store-2-mixed.sqlite", tmp_path / "measurements.sqlite")
    with pytest.warns(SurrogateWarning, match="by qiskit-szne 0.2.0.*about to be paid"):
        ask(SurrogateEstimator(Spy(), {"store": tmp_path}), *ising(), [0, 1])


def test_a_folder_without_a_store_is_left_alone(tmp_path):
    with pytest.raises(StorageError, match="no store in"):
        read_samples(tmp_path / "typo")
    assert not list(tmp_path.iterdir())


def test_the_release_is_named_alike_everywhere():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert store_schema.RELEASE == qiskit_szne.__version__ == project["version"]


@pytest.mark.parametrize(
    ("mode", "signature"),
    [
        (Session, "7dca1d4878bc6b421a575ccc36aec473"),
        (EstimatorV2, "18eba6cdad0b124b9715784f5dcbe37f"),
        (SamplerV2, "5717d93c73bebd1cf94da465f9ef2add"),
    ],
)
def test_signatures_are_those_of_0_2_0(mode, signature):
    assert SurrogateEstimator(mode(FakeManilaV2()))._engine.device.signature == signature


@pytest.mark.parametrize("primitive", [EstimatorV2, SamplerV2])
def test_an_option_that_runtime_adds_counts_only_once_it_is_changed(primitive):
    class Twirling(TwirlingOptions):
        frames: int = 1

    today = primitive(FakeManilaV2()).options

    class Later(type(today)):
        twirling: Twirling = Twirling()

    assert repr(hashed_options(Later())) == repr(hashed_options(today))
    assert hashed_options(Later(twirling=Twirling(frames=2))) != hashed_options(today)
