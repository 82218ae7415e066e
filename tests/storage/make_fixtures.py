"""Writes the fixtures of the current formats: ``python -m tests.storage.make_fixtures``.

Run it once for each new format version. It writes only the files that are missing.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import efficient_su2

from qiskit_szne import SurrogateEstimator
from qiskit_szne.storage import archive, store

from ..fakes import Damped, Spy
from ..problems import ask, ising, uniform

FIXTURES = Path(__file__).parent / "fixtures"


def pubs():
    rotation = QuantumCircuit(2)
    rotation.cry(Parameter("a"), 0, 1)
    return {
        "ridge": [(*ising(), uniform(3)), (efficient_su2(2, reps=3), "ZZ", uniform(1, 16)[0])],
        "kernel": [(rotation, "ZI", uniform(3, 1))],
    }


def answers(estimator, kind):
    results = estimator.run(pubs()[kind]).result()
    return [value for result in results for array in (result.data.evs, result.data.stds) for value in array.ravel()]


def assert_within_error_bars(evs, stds, old_evs, old_stds):
    """A migrated model is fitted anew to its samples, so it need not give the same digits."""
    np.testing.assert_array_less(abs(np.subtract(evs, old_evs)), old_stds)
    np.testing.assert_allclose(stds, old_stds, rtol=0.25)


def stored_call(folder):
    estimator = SurrogateEstimator(Damped(), {"store": folder, "strategy": "zne"})
    return ask(estimator, *ising(), uniform(2)).data.evs.tolist(), estimator.usage


def learn(kind):
    if kind == "kernel":
        settings = {"training": {"points": 20, "shots": 20}, "validation": {"threshold": 50, "points": 4}}
        estimator = SurrogateEstimator(Spy(), {"seed": 0, "surrogate": {"kind": "kernel", "bases": 2}, **settings})
    else:
        estimator = SurrogateEstimator(Spy(readout=0.01, coherent=(0.05, 0.05)), {"seed": 0})
        for _ in range(4):
            ask(estimator, *pubs()[kind][1])
    estimator.train(*pubs()[kind][0][:2])
    return estimator


if __name__ == "__main__":
    if not (path := FIXTURES / f"store-{store.FORMAT_VERSION}.sqlite").exists():
        with tempfile.TemporaryDirectory() as folder:
            stored_call(folder)
            shutil.copy(Path(folder) / "measurements.sqlite", path)
    if not (listing := FIXTURES / f"answers-{archive.FORMAT_VERSION}.json").exists():
        expected = {}
        for kind in pubs():
            learn(kind).save(path := FIXTURES / f"{kind}-{archive.FORMAT_VERSION}.szne")
            expected[kind] = answers(SurrogateEstimator.load(path), kind)
        listing.write_text(json.dumps(expected, indent=1) + "\n")
