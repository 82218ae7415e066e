"""What earlier releases have paid for feeds the surrogates, if it says what it is. Other rows are warned of."""

import json
import lzma
import shutil
import warnings
from datetime import UTC, datetime

import numpy as np
import pytest

from qiskit_szne import ShotLimitError, SurrogateEstimator, SurrogateWarning, read_samples
from qiskit_szne.storage import store_schema
from qiskit_szne.storage.store import Store

from ..fakes import Damped, Spy
from ..problems import ask, exact, ising, uniform
from .make_fixtures import FIXTURES
from .released import (
    PROGRAMS_OF_0_2_1,
    SHALLOW,
    program_of_0_2_1,
    programs_of_0_2_0,
    search_of_0_2_1,
    session_program,
)
from .test_released_files import rows
from .test_samples import database

EXPECTED = json.loads((FIXTURES / "answers-3-mixed.json").read_text())


def opened(name, folder):
    folder.mkdir(exist_ok=True)
    shutil.copy(FIXTURES / f"{name}.sqlite", folder / "measurements.sqlite")
    return folder


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "measurements.sqlite").write_bytes(lzma.decompress((FIXTURES / "store-3-mixed.sqlite.xz").read_bytes()))
    return tmp_path


@pytest.mark.parametrize("name", PROGRAMS_OF_0_2_1)
@pytest.mark.parametrize("cap", [0, None])
def test_a_program_of_0_2_1_is_not_paid_for_again(name, cap, folder):
    before, (old, old_stds, paid) = rows(folder), EXPECTED[name]
    evs, stds, usage = program_of_0_2_1(name, folder, max_shots=cap)
    assert (usage.shots, rows(folder)) == (0, before)
    circuit = PROGRAMS_OF_0_2_1[name][1][0][0]  # The rows of other programs with this circuit are data too.
    others = [each for each, (_, calls) in PROGRAMS_OF_0_2_1.items() if each != name and calls[0][0] is circuit]
    assert 0 < usage.reused_shots <= paid + sum(EXPECTED[each][2] for each in others)
    truth = np.hstack([exact(*pub) for pub in PROGRAMS_OF_0_2_1[name][1]])
    assert np.all(abs(evs - old) < 3 * np.maximum(old_stds, stds))
    assert np.mean(abs(evs - truth) < 3 * stds) > 0.9
    assert np.median(stds / old_stds) < 2  # 0.2.1 left the misfit out of its error bars.


def test_a_search_of_0_2_1_is_not_paid_for_again(folder):
    result, (value, std, paid) = search_of_0_2_1(folder), EXPECTED["search"]
    assert result.reused_shots > 0.8 * paid
    assert result.shots < 0.1 * paid  # The minimum has moved a little, so its fresh estimate is a new one.
    assert abs(result.fun - value) < 3 * np.hypot(std, result.std)


@pytest.mark.parametrize("other", [{"noise": 0.03}, {"twirling": True}, {"noise_factors": (1, 3)}], ids=str)
@pytest.mark.parametrize("name", ["training", "a path with features"])
def test_samples_of_other_noise_or_other_folds_never_mix_in(name, other, folder):
    with pytest.raises(ShotLimitError):
        program_of_0_2_1(name, folder, max_shots=0, **other)


def test_a_stored_training_leaves_out_what_was_measured_after_the_device_had_drifted(tmp_path, monkeypatch):
    """The noise of a wrapped estimator is not in its signature, just as that of hardware is not."""
    options, points = {"store": tmp_path, "seed": 0}, uniform(20)
    with monkeypatch.context() as earlier:
        earlier.setattr(store_schema, "RELEASE", "0.2.1")
        first = SurrogateEstimator(device := Damped(0.02), options)
        paid = first.train(*ising()).shots
        device.decay = 0.08
        assert not first.validate(ising()[0]).passed
        assert first.train(*ising()).shots
    again = SurrogateEstimator(Damped(0.02), options | {"max_shots": 0})
    assert again.train(*ising()).passed
    assert again.usage.reused_shots == paid
    levels = ask(again, *ising(), points).data.evs_noise_factors
    np.testing.assert_allclose(levels[:, -1], Damped(0.02).left_after(10) * exact(*ising(), points), atol=0.05)


def test_a_run_goes_on_beyond_its_stored_samples_and_is_then_replayed(folder, monkeypatch):
    name = "a path with features"
    calls = [*PROGRAMS_OF_0_2_1[name][1], *((*SHALLOW, point) for point in uniform(6, 4, seed=1))]
    monkeypatch.setitem(PROGRAMS_OF_0_2_1, name, ({}, calls))
    evs, stds, usage = program_of_0_2_1(name, folder)
    assert 0 < usage.shots < EXPECTED[name][2]
    assert np.all(abs(evs - [exact(*pub) for pub in calls]) < 3.5 * stds)
    np.testing.assert_allclose(program_of_0_2_1(name, folder, max_shots=0)[0], evs)


@pytest.mark.parametrize(
    ("name", "release", "rerun"),
    [
        ("store-1-session", "0.1.0", session_program),
        ("store-2-mixed", "0.2.0", lambda folder: [*programs_of_0_2_0(folder)]),
    ],
)
def test_the_way_from_an_older_store(name, release, rerun, tmp_path):
    """The ``carried`` fixture is the released one after its programs have run under 0.2.1."""
    old, carried = opened(name, tmp_path / "old"), opened(f"{name}-carried", tmp_path / "carried")
    before = rows(old)
    with pytest.warns(SurrogateWarning, match="stored by an earlier release.*max_shots=0"):
        assert read_samples(old) == []
    assert (old / "measurements.sqlite").read_bytes() == (FIXTURES / f"{name}.sqlite").read_bytes()
    with pytest.raises(SurrogateWarning, match=f"by qiskit-szne {release}.*once under qiskit-szne 0.2.1"):
        session_program(old)  # The tests turn the warning into an error, so nothing was paid before it.
    assert rows(old)[1:] == before[1:] == rows(carried)[1:]
    Store(carried)  # It takes the migrations since 0.2.1, as the other has.
    with database(old) as left, database(carried) as written:
        for query in ("PRAGMA user_version", "SELECT sql FROM sqlite_master", "SELECT * FROM earlier ORDER BY 1"):
            assert left.execute(query).fetchall() == written.execute(query).fetchall()
    assert {sample.release for sample in read_samples(carried)} == {release}
    assert max(sample.time for sample in read_samples(carried)) < datetime(2026, 12, 22, tzinfo=UTC)
    assert {(usage.shots, usage.reused_shots > 0) for _, usage in rerun(carried)} == {(0, True)}


def test_a_carried_store_of_0_2_0_gives_the_values_that_it_gave(tmp_path):
    expected = json.loads((FIXTURES / "answers-2-mixed.json").read_text())
    found = [values for values, _ in programs_of_0_2_0(opened("store-2-mixed-carried", tmp_path), max_shots=0)]
    for ours, theirs in zip(found[:3], expected, strict=False):
        assert ours == pytest.approx(theirs, abs=0.1)  # That is two error bars.
    assert found[3:] == [pytest.approx(each) for each in expected[3:]]


def test_a_carried_session_of_0_1_0_answers(tmp_path):
    for value, _ in session_program(opened("store-1-session-carried", tmp_path)):
        assert value == pytest.approx(np.cos(0.4), abs=0.06)


def test_paying_beside_rows_that_cannot_be_used_is_warned_of_once_by_each_estimator(tmp_path):
    backend, options = Spy(), {"store": opened("store-1-aer", tmp_path)}
    for paid in (2, 3):
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimator = SurrogateEstimator(backend, options)
            for _ in range(paid):
                ask(estimator, *ising(), [0, 1])
        assert ["by qiskit-szne 0.1.0" in str(each.message) for each in caught] == [True]
        assert len(backend.seen) == paid
