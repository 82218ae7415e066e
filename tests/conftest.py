import gc
import os
import random
import secrets
import time
from types import SimpleNamespace
from unittest import mock

# The circuits are small, and test processes run side by side: threads would only fight over the cores.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def quick():
    """Spare the tests samplomatic's threads, and the garbage collector's passes over all that has been imported."""
    from benchmarks.stand_in import InlineExecutor

    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)
    with mock.patch("samplomatic.samplex.samplex.ThreadPoolExecutor", InlineExecutor):
        yield


@pytest.fixture(autouse=True)
def seeded(request, monkeypatch):
    """Whatever a test leaves unseeded gets seeds from the test's name, so that every run draws the same shots."""
    from qiskit_aer.backends.aerbackend import AerBackend
    from qiskit_algorithms.utils import algorithm_globals

    from qiskit_szne.engine import engine

    chance, run_aer = random.Random(request.node.nodeid), AerBackend.run
    process, default_rng = os.getpid(), np.random.default_rng

    def bits(count):
        return chance.getrandbits(count) if os.getpid() == process else secrets.randbits(count)

    def run_on_aer(self, circuits, *arguments, **options):
        if options.get("seed_simulator", self.options.seed_simulator) is None:
            options["seed_simulator"] = bits(31)
        return run_aer(self, circuits, *arguments, **options)

    monkeypatch.setattr(engine, "secrets", SimpleNamespace(randbits=bits))
    monkeypatch.setattr(AerBackend, "run", run_on_aer)
    monkeypatch.setattr(np.random, "default_rng", lambda seed=None: default_rng(bits(63) if seed is None else seed))
    algorithm_globals.random_seed = bits(31)


@pytest.fixture
def service(tmp_path):
    from .devices.service import Service

    return Service(tmp_path / "service")


@pytest.fixture
def clock(monkeypatch):
    """``clock.advance(seconds)`` moves the time of day on, as a wait in a queue does."""
    real, passed = time.time, [0.0]
    monkeypatch.setattr(time, "time", lambda: real() + sum(passed))
    return SimpleNamespace(advance=passed.append)


@pytest.fixture
def pauses(monkeypatch):
    """The waits between the tries of a failed poll, which take no time."""
    from qiskit_szne.devices import submitted

    taken = []
    monkeypatch.setattr(submitted, "time", SimpleNamespace(sleep=taken.append, monotonic=time.monotonic))
    return taken


@pytest.fixture(scope="session")
def inference():
    """Mitiq's factories. It does not install on Python 3.13 and later."""
    return pytest.importorskip("mitiq.zne.inference")
