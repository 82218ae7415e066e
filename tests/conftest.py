import os
import time
from types import SimpleNamespace

# The circuits are small, and test processes run side by side: threads would only fight over the cores.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture
def service(tmp_path):
    from .devices.service import Service

    return Service(tmp_path / "service")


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
