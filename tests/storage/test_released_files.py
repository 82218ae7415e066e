"""Files written by 0.1.0 open whole, and are not paid for again without a word."""

import json
import pickle
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from qiskit_szne import SurrogateEstimator, SurrogateWarning
from qiskit_szne.storage import archive, model_schema, store

from ..fakes import Spy
from ..problems import ask, ising, labels
from .make_fixtures import FIXTURES, answers, assert_within_error_bars, stored_call
from .released import PATH, PICKLED_CALLS, stored_program

EXPECTED = json.loads((FIXTURES / "answers-1-aer.json").read_text())


@pytest.fixture
def folder(tmp_path):
    shutil.copy(FIXTURES / "store-1-aer.sqlite", tmp_path / "measurements.sqlite")
    return tmp_path


def rows(folder):
    with closing(sqlite3.connect(folder / "measurements.sqlite")) as database:
        tables = (
            "facts WHERE name NOT LIKE 'read %' AND name NOT LIKE 'room %'",
            "jobs",
            "runs",
        )  # less a rerun's notes
        return [database.execute(f"SELECT * FROM {table} ORDER BY 1, 2").fetchall() for table in tables]


def test_a_store_keeps_every_row_and_replays_conventional_zne(folder):
    before = rows(folder)
    levels, usage = stored_program(folder, "zne")
    assert (usage.shots, rows(folder)) == (0, before)
    for ours, theirs in zip(levels, EXPECTED["zne"], strict=True):
        np.testing.assert_allclose(ours, theirs)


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
    assert_within_error_bars(result.data.evs, result.data.stds, *EXPECTED["local"])


def test_a_pickle_of_0_2_0_answers_offline():
    estimator = pickle.loads((FIXTURES / "estimator-2.pickle").read_bytes())
    *expected, shots = json.loads((FIXTURES / "answers-2-pickle.json").read_text())
    for result, own, method in zip(estimator.run(PICKLED_CALLS).result(), expected, ("global", "local"), strict=True):
        assert labels(result, "method") == {method}
        assert_within_error_bars(result.data.evs, result.data.stds, *own)
    assert estimator.usage.shots == shots


@pytest.mark.parametrize("name", ["ridge", "kernel", "local"])
def test_nothing_of_a_model_is_lost_on_loading(name, tmp_path):
    def families(path):
        """Less what an upgrade works out."""
        added = {"family": {"amplification": None}, "ridge": {"prior": None}, "extrapolation": None}
        return archive.read(
            path, lambda record: added.get(record.kind, True) and record.fields | added.get(record.kind, {}), dict
        )["families"]

    SurrogateEstimator.load(FIXTURES / f"{name}-1.szne").save(tmp_path / "again")
    np.testing.assert_equal(families(tmp_path / "again"), families(FIXTURES / f"{name}-1.szne"))


def test_a_migration_sees_every_record(monkeypatch):
    expected, seen = answers(SurrogateEstimator.load(FIXTURES / "ridge-1.szne"), "ridge"), set()
    monkeypatch.setitem(model_schema.MIGRATIONS, model_schema.VERSION, lambda record: seen.add(record.kind) or record)
    monkeypatch.setattr(model_schema, "VERSION", model_schema.VERSION + 1)
    assert answers(SurrogateEstimator.load(FIXTURES / "ridge-1.szne"), "ridge") == expected
    assert {"family", "block", "track"} <= seen
