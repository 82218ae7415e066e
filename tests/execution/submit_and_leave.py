"""A user's program that ends while its job is queued: ``python -m tests.execution.submit_and_leave FOLDER``."""

import sys
from pathlib import Path

from qiskit_szne import SurrogateEstimator

from ..devices.service import Service, open_session
from ..devices.test_runtime import FEW_TWIRLS, small_backend
from ..problems import pair, uniform

PUB = (pair(), "ZI", uniform(3, 1))


def estimator_for(service, store, backend=None):
    return SurrogateEstimator(
        open_session(service, backend or small_backend()), {"runtime": FEW_TWIRLS, "store": store}
    )


if __name__ == "__main__":
    folder, jobs = Path(sys.argv[1]), []
    for name in ("one round", "ordinary", "no store", "no wait"):
        service = Service(folder / name)
        service.fate = lambda number: {"status": "Queued"}
        if name == "no wait":  # It submits as the program ends, when a simulator can start no thread.
            service.run_job = lambda *given: Service(folder / "one round").entries[jobs[0].job_ids()[0]]
        estimator = estimator_for(service, None if name == "no store" else folder / f"{name} store")
        jobs.append(estimator.run([PUB], one_round=name != "ordinary"))
        if name != "no wait":
            print(*jobs[-1].wait_until_submitted())
