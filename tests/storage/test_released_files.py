"""Files written by 0.1.0 open whole, and are not paid for again without a word."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from qiskit_szne import SurrogateEstimator, SurrogateWarning
from qiskit_szne.storage import archive, model_schema, store

from ..fakes import Spy
from ..problems import ask, ising, labels
from .make_fixtures import FIXTURES, answers, stored_call
from .released import PATH, session_program, stored_program

EXPECTED = json.loads((FIXTURES / "answers-1-aer.json").read_text())


@pytest.fixture
def folder(tmp_path):
    shutil.copy(FIXTURES / "store-1-aer.sqlite", tmp_path / "measurements.sqlite")
    return tmp_path


def rows(folder):
    with closing(sqlite3.connect(folder / "measurements.sqlite")) as database:
        return [
            database.execute(f"SELECT * FROM {table} ORDER BY 1, 2").fetchall() for table in ("facts", "jobs", "runs")
        ]


def test_a_store_keeps_every_row_and_replays_conventional_zne(folder):
    before = rows(folder)
    levels, usage = stored_program(folder, "zne")
    assert (usage.shots, rows(folder)) == (0, before)
    for ours, theirs in zip(levels, EXPECTED["zne"], strict=True):
        np.testing.assert_allclose(ours, theirs)


def test_what_a_session_paid_for_is_replayed(tmp_path):
    shutil.copy(FIXTURES / "store-1-session.sqlite", tmp_path / "measurements.sqlite")
    for value, usage in session_program(tmp_path):
        assert (usage.shots, usage.reused_shots > 0) == (0, True)
        assert value == pytest.approx(np.cos(0.4), abs=0.06)


def test_paying_beside_unused_results_of_the_release_is_warned_of_once(folder):
    backend = Spy()
    with pytest.warns(SurrogateWarning, match="by qiskit-szne 0.1.0.*about to be paid"):
        ask(estimator := SurrogateEstimator(backend, {"store": folder}), *ising(), [0, 1])
    ask(estimator, *ising(), [0, 1])
    resumed = SurrogateEstimator(backend, {"store": folder})
    for _ in range(3):
        ask(resumed, *ising(), [0, 1])
    assert len(backend.seen) == 3


def test_the_warning_comes_before_the_shots(folder):
    backend = Spy()
    with pytest.raises(SurrogateWarning):  # the tests turn it into an error
        ask(SurrogateEstimator(backend, {"store": folder}), *ising(), [0, 1])
    assert not backend.seen


def test_a_store_of_the_present_format_answers(tmp_path):
    shutil.copy(FIXTURES / f"store-{store.FORMAT_VERSION}.sqlite", tmp_path / "measurements.sqlite")
    assert stored_call(tmp_path)[1].shots == 0


def test_local_surrogates_answer_offline():
    result = ask(SurrogateEstimator.load(FIXTURES / "local-1.szne"), *PATH[:2], PATH[2][-3:])
    assert labels(result, "method") == {"local"}
    np.testing.assert_allclose([result.data.evs, result.data.stds], EXPECTED["local"], rtol=1e-6)


@pytest.mark.parametrize("name", ["ridge", "kernel", "local"])
def test_nothing_of_a_model_is_lost_on_loading(name, tmp_path):
    def families(path):
        """Less what an upgrade adds."""
        added = {"family": {"amplification": None}}
        return archive.read(path, lambda record: record.fields | added.get(record.kind, {}), dict)["families"]

    SurrogateEstimator.load(FIXTURES / f"{name}-1.szne").save(tmp_path / "again")
    expected = families(FIXTURES / f"{name}-1.szne")
    if name == "kernel":
        expected[0]["studies"][0]["trained"]["extrapolation"] = "0.1.0 auto"
    np.testing.assert_equal(families(tmp_path / "again"), expected)


def test_a_migration_sees_every_record(monkeypatch):
    expected, seen = answers(SurrogateEstimator.load(FIXTURES / "ridge-1.szne"), "ridge"), set()
    monkeypatch.setitem(model_schema.MIGRATIONS, model_schema.VERSION, lambda record: seen.add(record.kind) or record)
    monkeypatch.setattr(model_schema, "VERSION", model_schema.VERSION + 1)
    assert answers(SurrogateEstimator.load(FIXTURES / "ridge-1.szne"), "ridge") == expected
    assert {"family", "block", "memory"} <= seen
