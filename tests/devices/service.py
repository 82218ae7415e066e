"""A stand-in for IBM's service. Runtime's own Estimator, Executor and job class run on top of it.

Only the layer below them is replaced: programs run in local mode, and each job's state is a file, so that
it outlives the process that submitted it.
"""

import json
import pickle
import uuid
from pathlib import Path

from qiskit_ibm_runtime import RuntimeJobV2
from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.fake_provider.local_service import QiskitRuntimeLocalService


class _Unpickle:
    @staticmethod
    def is_applicable(data):
        return True

    @staticmethod
    def decode(data):
        return pickle.loads(bytes.fromhex(data))


class Service(QiskitRuntimeLocalService):
    """``fate(n)`` gives the API's state of the n-th job, and ``on_result`` is called before each download."""

    def __init__(self, folder):
        super().__init__()
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.events, self.programs = [], []
        self.fate = lambda number: {"status": "Completed"}
        self.on_result = lambda: None

    def _run_executor(self, backend, options, program, dry_run=False):
        result = super()._run_executor(backend, options, program).result()
        result.metadata.pop("executor", None)
        shots = program.shots * sum(item.size() for item in program.items)
        entry = {"state": self.fate(len(self.programs)), "shots": shots, "result": pickle.dumps(result).hex()}
        job_id = uuid.uuid4().hex
        (self.folder / job_id).write_text(json.dumps(entry))
        self.programs.append(program)
        self.events.append("submit")
        return self.job(job_id)

    def job(self, job_id):
        if not (self.folder / job_id).exists():
            raise RuntimeJobNotFound(f"Job not found: {job_id}")
        return RuntimeJobV2(None, self, job_id, "executor", self, result_decoder=_Unpickle)

    @property
    def billed(self):
        return [json.loads(path.read_text())["shots"] for path in self.folder.iterdir()]

    # The API client's methods that RuntimeJobV2 calls.

    def job_get(self, job_id):
        return json.loads((self.folder / job_id).read_text())

    def job_results(self, job_id):
        self.on_result()
        self.events.append("result")
        return self.job_get(job_id)["result"]

    def job_cancel(self, job_id):
        self.events.append("cancel")
        (self.folder / job_id).write_text(json.dumps(self.job_get(job_id) | {"state": {"status": "Cancelled"}}))


def open_session(service, backend=None):
    from qiskit_ibm_runtime import Session

    session = Session(backend=backend or FakeManilaV2())
    session._service = service
    return session
