"""IBM's service as Runtime's own primitives, sessions, encoders, job class and decoders see it.

It is sent the JSON that the real one would be, and answers in JSON. A subclass says how an item of a program runs.
"""

from __future__ import annotations

import json
import uuid
from typing import Any

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import QuantumProgramResultModel
from qiskit_ibm_runtime import QiskitRuntimeService, RuntimeEncoder, RuntimeJobV2, Session
from qiskit_ibm_runtime.exceptions import IBMRuntimeError, RuntimeJobNotFound
from qiskit_ibm_runtime.quantum_program.converters.converters_2_0 import passthrough_data_to_2_0
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS


def decoded(converters: dict[str, Any], text: str) -> Any:
    """The program and the options that a job's JSON holds."""
    converter = converters[json.loads(text)["schema_version"]]
    return converter.decoder(converter.model.model_validate_json(text))


class Service(QiskitRuntimeService):
    """Keeps an entry for each job, with its ``state``, ``shots``, ``result``, ``program`` and ``usage``."""

    def __init__(self) -> None:
        self.entries: Any = {}
        self.session_state = "active"
        self.device: Any = None

    def open(self, backend: Any, kind: type = Session, max_time: int | None = 8 * 3600) -> Any:
        """A session or batch on ``backend`` whose jobs come here."""
        session = kind(backend=backend, max_time=max_time)
        session._service, session._session_id = self, uuid.uuid4().hex
        self.device, self.session_state = session._backend, "active"
        self.device._instance = None
        return session

    def run_job(self, program_id: str, text: str, options: dict[str, Any]) -> dict[str, Any]:
        """The entry of a new job."""
        raise NotImplementedError

    def run_item(self, program: Any, place: int) -> dict[str, np.ndarray]:
        """The arrays that one item of an Executor program gives."""
        raise NotImplementedError

    def execute(self, text: str) -> tuple[Any, dict[str, Any]]:
        """An Executor program, and the ``shots`` and the ``result`` of its entry."""
        program, items = decoded(QUANTUM_PROGRAM_PARAMS_CONVERTERS, text)[0], []
        for place, item in enumerate(program.items):
            if hasattr(item, "samplex"):
                item.samplex.finalize()
            data = self.run_item(program, place)
            items.append({"results": {k: CompressedTensorModel.from_numpy(v) for k, v in data.items()}, "metadata": {}})
        result = QuantumProgramResultModel(
            data=items,
            metadata={"chunk_timing": []},
            passthrough_data=passthrough_data_to_2_0(program.passthrough_data),
            semantic_role=program._semantic_role,
        )
        shots = program.shots * sum(item.size() for item in program.items)
        return program, {"shots": shots, "result": result.model_dump_json()}

    def _run(self, program_id: str, inputs: Any, options: Any, session_id: str | None = None, **_: Any) -> RuntimeJobV2:
        if session_id and self.session_state == "closed":
            raise IBMRuntimeError("Failed to run program: '409 Client Error: Conflict'")
        job_id = f"{len(self.entries):04}{uuid.uuid4().hex}"
        entry = self.run_job(program_id, json.dumps(inputs, cls=RuntimeEncoder), options)
        self.entries[job_id] = {"state": {"status": "Completed"}, "program": program_id} | entry
        return self.job(job_id)

    def job(self, job_id: str) -> RuntimeJobV2:
        if job_id not in self.entries:
            raise RuntimeJobNotFound(f"Job not found: {job_id}")
        return RuntimeJobV2(None, self, job_id, self.entries[job_id]["program"], self)

    def change(self, job_id: str, **fields: Any) -> None:
        self.entries[job_id] = self.entries[job_id] | fields

    # These are the API client's methods that Runtime's jobs and sessions call.

    def _get_api_client(self, instance: Any = None) -> Service:
        return self

    def job_get(self, job_id: str) -> dict[str, Any]:
        return self.entries[job_id]

    def job_results(self, job_id: str) -> str:
        return self.entries[job_id]["result"]

    def job_metadata(self, job_id: str) -> dict[str, Any]:
        return {"usage": self.entries[job_id]["usage"]}

    def job_cancel(self, job_id: str) -> None:
        self.change(job_id, state={"status": "Cancelled"})

    def session_details(self, session_id: str) -> dict[str, Any]:
        return {"state": self.session_state, "accepting_jobs": self.session_state == "active"}

    def close_session(self, session_id: str) -> None:
        self.session_state = "closed"
