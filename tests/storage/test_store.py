import json
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from qiskit_szne import StorageError, SurrogateEstimator, SurrogateWarning
from qiskit_szne.storage import journal
from qiskit_szne.storage import store as store_module

from ..fakes import Spy
from ..problems import ask, ising, uniform
from . import program
from .make_fixtures import FIXTURES, stored_call

PUB = (*ising(), [0.1, 0.2])


@pytest.fixture(scope="module")
def uninterrupted():
    return program.run(None, Spy(readout=0.01))


def launch(folder):
    command = [sys.executable, "-m", "tests.storage.program", folder / "store", folder / "log"]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE)


def sent(folder):
    return list(map(int, (folder / "log").read_text().split())) if (folder / "log").exists() else []


def test_sigkill_at_random_moments_loses_no_finished_job(tmp_path, uninterrupted):
    chance, kills = random.Random(0), 3
    for _ in range(kills):
        goal = len(sent(tmp_path)) + chance.randint(2, 4)
        with launch(tmp_path) as process:
            while len(sent(tmp_path)) < goal and process.poll() is None:
                time.sleep(0.002)
            time.sleep(chance.uniform(0, 0.08))
            process.kill()
        assert process.returncode == -9
    with launch(tmp_path) as process:
        assert json.loads(process.stdout.read()) == uninterrupted[0]
    assert 0 <= len(sent(tmp_path)) - uninterrupted[1].jobs <= kills


def test_two_processes_share_a_store_and_pay_once(tmp_path, uninterrupted):
    with launch(tmp_path) as first, launch(tmp_path) as second:
        assert json.loads(first.stdout.read()) == json.loads(second.stdout.read()) == uninterrupted[0]
    assert sum(sent(tmp_path)) == uninterrupted[1].shots


def test_a_rerun_without_a_seed_takes_nothing(tmp_path):
    (values, first), backend = program.run(tmp_path, Spy(), seed=None), Spy()
    again, second = program.run(tmp_path, backend, seed=None)
    assert (again, second.shots, second.reused_shots, backend.seen) == (values, 0, first.shots, [])


def test_asking_twice_gives_independent_shots(tmp_path):
    estimator = SurrogateEstimator(Spy(), {"store": tmp_path, "strategy": "zne"})
    assert ask(estimator, *PUB).data.evs != ask(estimator, *PUB).data.evs
    assert estimator.usage.reused_shots == 0


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        ({"thermal": True}, {}),
        ({"depolarizing": (0.001, 0.0051)}, {}),
        ({}, {"folding": {"method": "local"}}),
        ({}, {"noise_factors": (1, 3, 7)}),
        ({}, {"readout_mitigation": True}),
        ({}, {"seed": 1}),
    ],
    ids=str,
)
def test_other_devices_and_settings_are_never_mixed_in(tmp_path, noise, options):
    ask(SurrogateEstimator(Spy(), {"store": tmp_path}), *PUB)
    other = SurrogateEstimator(Spy(**noise), {"store": tmp_path, **options})
    ask(other, *PUB)
    assert other.usage.reused_shots == 0 < other.usage.shots


def test_validate_is_never_answered_from_the_store(tmp_path):
    for _ in range(2):
        estimator = SurrogateEstimator(Spy(), {"store": tmp_path, "seed": 0})
        estimator.train(PUB[0], "IIX")
        assert estimator.validate(PUB[0]).shots > 0


def test_an_old_readout_calibration_serves_old_jobs_only(tmp_path, monkeypatch):
    options = {"store": tmp_path, "strategy": "zne", "seed": 0}
    ask(SurrogateEstimator(Spy(readout=0.02), options), *PUB)
    clock = time.time
    monkeypatch.setattr(time, "time", lambda: clock() + 86_400)
    backend = Spy(readout=0.02)
    estimator = SurrogateEstimator(backend, options)
    ask(estimator, *PUB)
    assert not backend.seen
    ask(estimator, *PUB)
    assert [len(circuits) for circuits, _ in backend.seen] == [4 + 6]


@pytest.fixture
def disk(monkeypatch):
    """While ``disk["full"]`` is set, SQLite itself fails as it does when a disk has no space."""
    state, connect = {"full": False}, sqlite3.connect

    def limited(*args, **kwargs):
        database = connect(*args, **kwargs)
        if state["full"]:
            database.execute("VACUUM")
            database.execute("PRAGMA max_page_count = 1")
        return database

    monkeypatch.setattr(store_module.sqlite3, "connect", limited)
    return state


def test_a_full_disk_stops_the_spending_and_loses_nothing(tmp_path, disk):
    backend, options, pub = Spy(), {"store": tmp_path, "strategy": "zne", "seed": 0}, (*ising(), uniform(20))
    estimator = SurrogateEstimator(backend, options)
    backend.before_run = lambda: disk.update(full=True)
    with pytest.warns(SurrogateWarning, match="disk is full.*kept in memory"):
        first = ask(estimator, *pub).data.evs
    with pytest.raises(StorageError, match="disk is full"):
        ask(estimator, *PUB)
    assert len(backend.seen) == 1
    backend.before_run, disk["full"] = lambda: None, False
    ask(estimator, *PUB)
    rerun = SurrogateEstimator(Spy(), options)
    assert (ask(rerun, *pub).data.evs.tolist(), rerun.usage.shots) == (first.tolist(), 0)


@pytest.mark.parametrize(
    ("statement", "message"),
    [("PRAGMA user_version = 99", "newer format 99"), ("PRAGMA application_id = 1", "not a qiskit-szne")],
)
def test_a_newer_or_foreign_database_is_refused(tmp_path, statement, message):
    SurrogateEstimator(Spy(), {"store": tmp_path})
    with closing(sqlite3.connect(tmp_path / "measurements.sqlite")) as database:
        database.execute(statement)
    with pytest.raises(StorageError, match=message):
        SurrogateEstimator(Spy(), {"store": tmp_path})


@pytest.mark.parametrize("name", ["store", "store/measurements.sqlite"])
def test_a_file_in_the_way_is_refused_and_left_alone(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("notes\n" * 100)
    with pytest.raises(StorageError, match="folder"):
        SurrogateEstimator(Spy(), {"store": tmp_path / "store"})
    assert (tmp_path / name).read_text() == "notes\n" * 100


def test_a_store_of_format_1_still_answers(tmp_path):
    shutil.copy(FIXTURES / "store-1.sqlite", tmp_path / "measurements.sqlite")
    values, usage = stored_call(tmp_path)
    assert usage.shots == 0
    # Today's curves weigh the levels a little otherwise. The error bars are 0.02.
    assert values == pytest.approx(json.loads((FIXTURES / "answers-1.json").read_text())["store"], abs=0.002)


def test_a_calibration_inside_a_request_never_meets_its_lock(tmp_path, monkeypatch):
    clock, digest = time.time, journal.digest
    monkeypatch.setattr(journal, "digest", lambda *parts: "00" + digest(*parts))  # all keys begin alike
    backend = Spy(readout=0.02)
    estimator = SurrogateEstimator(backend, {"store": tmp_path, "strategy": "zne"})
    ask(estimator, *PUB)
    monkeypatch.setattr(time, "time", lambda: clock() + 7200)
    ask(estimator, *PUB)
    assert [len(circuits) for circuits, _ in backend.seen] == [4 + 6, 4 + 6]
    assert not list((tmp_path / "locks").iterdir())


def test_an_unusable_lock_folder_stops_the_call(tmp_path):
    backend = Spy()
    estimator = SurrogateEstimator(backend, {"store": tmp_path})
    (tmp_path / "locks").rmdir()
    (tmp_path / "locks").write_text("notes")
    with pytest.raises(StorageError, match="lock files"):
        ask(estimator, *PUB)
    assert not backend.seen


def test_a_store_that_was_cut_short_is_called_that(tmp_path):
    ask(SurrogateEstimator(Spy(), {"store": tmp_path, "strategy": "zne"}), *ising(), uniform(2))
    path = tmp_path / "measurements.sqlite"
    path.write_bytes(path.read_bytes()[:10_000])
    with pytest.raises(StorageError, match="cut short") as caught:
        SurrogateEstimator(Spy(), {"store": tmp_path})
    assert "space" not in str(caught.value).removeprefix(f"The store '{path}'")
