import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import NoDeviceError, SurrogateEstimator
from qiskit_szne.storage import archive

from ..fakes import Damped
from ..problems import ask, ising, labels
from .make_fixtures import FIXTURES, answers, assert_within_error_bars, learn, pubs

CIRCUIT, H = ising()
MODEL = FIXTURES / "ridge-1.szne"


@pytest.mark.parametrize("kind", ["ridge", "kernel"])
def test_another_process_gives_the_same_answers_with_no_device(tmp_path, kind):
    estimator = learn(kind)
    estimator.save(tmp_path / "model")
    code = (
        "import json, sys; from qiskit_szne import SurrogateEstimator; from tests.storage.make_fixtures import answers;"
        "print(json.dumps(answers(SurrogateEstimator.load(sys.argv[1]), sys.argv[2])))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path / "model", kind], cwd=Path(__file__).parents[2]
    )
    assert json.loads(printed) == pytest.approx(answers(estimator, kind), rel=1e-10)


@pytest.mark.parametrize("kind", ["ridge", "kernel"])
@pytest.mark.parametrize("version", range(1, archive.FORMAT_VERSION + 1))
def test_files_of_every_format_still_answer(kind, version):
    expected = json.loads((FIXTURES / f"answers-{version}.json").read_text())[kind]
    if (kind, version) == ("ridge", 2):  # Its trained stds also hold the misfit of the coherent errors.
        expected[3:6] = 0.022701313, 0.022143683, 0.024945556
    found = answers(SurrogateEstimator.load(FIXTURES / f"{kind}-{version}.szne"), kind)
    if version == archive.FORMAT_VERSION:
        assert found == pytest.approx(expected, rel=1e-6)
    for part in np.split(np.array([found, expected]), [6], axis=1):  # Each PUB has its values, and then its stds.
        assert_within_error_bars(*part.reshape(4, part.shape[1] // 2))


@pytest.mark.parametrize(
    ("pub", "reason"),
    [
        ((*ising(4), [0, 0]), "none of the 1 in the loaded model"),
        ((CIRCUIT, "YYY", [0, 0]), "terms that were not trained"),
        ((CIRCUIT, H, [2, 0]), "outside the bounds"),
        ((CIRCUIT, H, [0, 0], 1e-4), "precision 0.0001"),
    ],
)
def test_offline_errors_say_why(tmp_path, pub, reason):
    estimator = SurrogateEstimator(Damped(), {"seed": 0})
    estimator.train(CIRCUIT, H, bounds=(-1, 1))
    estimator.save(tmp_path / "model")
    offline = SurrogateEstimator.load(tmp_path / "model")
    with pytest.raises(NoDeviceError, match=reason):
        ask(offline, *pub)
    with pytest.raises(NoDeviceError, match="Training needs a device"):
        offline.train(CIRCUIT, H)


def test_a_loaded_model_goes_on_with_a_device_on_the_same_qubits(tmp_path):
    circuit = ising(2)[0]
    estimator = SurrogateEstimator(FakeManilaV2(), {"default_precision": 0.05})
    estimator.train(circuit, "IX")
    estimator.save(tmp_path / "model")
    loaded = SurrogateEstimator.load(tmp_path / "model", FakeManilaV2(), {"max_shots": 10**5})
    assert labels(ask(loaded, circuit, ["IX", "ZZ"], [0.1, 0.2])) == {"surrogate", "measured"}
    assert loaded.max_shots == 10**5
    (ours,), (theirs,) = (each._engine.registry.all() for each in (loaded, estimator))
    assert ours.circuit.key == theirs.circuit.key


def test_options_that_a_model_depends_on(tmp_path):
    with pytest.raises(ValueError, match="keeps the noise_factors"):
        SurrogateEstimator.load(MODEL, options={"noise_factors": (1, 2)})
    factory = pytest.importorskip("mitiq.zne.inference").LinearFactory([1, 3, 5])
    SurrogateEstimator(Damped(), {"extrapolator": factory}).save(tmp_path / "model")
    with pytest.raises(ValueError, match="made with a LinearFactory"):
        SurrogateEstimator.load(tmp_path / "model")
    assert (
        SurrogateEstimator.load(tmp_path / "model", options={"extrapolator": factory}).options.extrapolator is factory
    )


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def no_space(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(OSError, match="No space"):
        SurrogateEstimator.load(MODEL).save(tmp_path / "model")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("model", b"old")]


@given(st.floats(0, 0.999), st.booleans())
def test_a_cut_or_damaged_file_is_refused_or_unharmed(tmp_path_factory, place, cut):
    data, path = bytearray(MODEL.read_bytes()), tmp_path_factory.mktemp("cut") / "model"
    at = int(place * len(data))
    data[at] ^= 0xFF
    path.write_bytes(data[:at] if cut else data)
    try:
        outcome = ask(SurrogateEstimator.load(path), *pubs()["ridge"][0]).data.evs
    except ValueError as error:
        outcome = str(error)
    if cut or isinstance(outcome, str):
        assert f"Cannot load '{path}'" in outcome
    else:  # the byte was a ZIP time stamp or the like
        np.testing.assert_array_equal(outcome, ask(SurrogateEstimator.load(MODEL), *pubs()["ridge"][0]).data.evs)


def zipped(path, name, text):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(name, text)


def sparse(path):
    with path.open("wb") as file:
        file.truncate(archive.MAX_BYTES + 1)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(pickle.dumps({"a": 1})), "not a qiskit-szne model"),
        (lambda path: zipped(path, "other.txt", "hello"), "not a qiskit-szne model"),
        (lambda path: zipped(path, "model.json", "[]"), "not a qiskit-szne model"),
        (
            lambda path: zipped(path, "model.json", '{"format": "qiskit-szne model", "version": 99}'),
            "newer format version 99",
        ),
        (lambda path: zipped(path, "model.json", " " * (65 << 20)), "too large"),
        (sparse, "too large"),
    ],
)
def test_foreign_newer_and_oversized_files_are_refused_by_name(tmp_path, write, message):
    write(tmp_path / "model")
    with pytest.raises(ValueError, match=f"Cannot load '.*model'.*{message}"):
        SurrogateEstimator.load(tmp_path / "model")
