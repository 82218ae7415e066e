"""A stand-in for IBM's service, below Runtime's own primitives, sessions, encoders, job class and decoders.

It is sent the JSON that the real one would be, runs what it decodes from that in local mode, and answers in JSON.
Each job's state is a file, so that it outlives the process that submitted it.
"""

import json
import uuid
from pathlib import Path

from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import QuantumProgramResultModel
from qiskit.quantum_info import QubitSparsePauliList
from qiskit_ibm_runtime import QiskitRuntimeService, RuntimeDecoder, RuntimeEncoder, RuntimeJobV2, Session
from qiskit_ibm_runtime.exceptions import IBMRuntimeError, RuntimeJobNotFound
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.fake_provider.local_service import QiskitRuntimeLocalService
from qiskit_ibm_runtime.noise_learner_v3.converters.version_0_3 import noise_learner_v3_result_to_0_3
from qiskit_ibm_runtime.noise_learner_v3.params_converters import NOISE_LEARNER_V3_PARAMS_CONVERTERS
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions
from qiskit_ibm_runtime.quantum_program.converters.converters_2_0 import passthrough_data_to_2_0
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
from qiskit_ibm_runtime.results.noise_learner_v3 import NoiseLearnerV3Result, NoiseLearnerV3Results


def _decoded(converters, text):
    converter = converters[json.loads(text)["schema_version"]]
    return converter.decoder(converter.model.model_validate_json(text))


class Service(QiskitRuntimeService):
    """``fate(n)`` gives the API's state of the n-th job, and ``on_result`` is called before each download.

    ``layer_noise(layer)`` gives the sparse list that the learner finds, and ``schedule(circuit)`` what really runs.
    Runs are seeded by the job's number.
    """

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.events, self.programs, self.options, self.uploads, self.learnt = [], [], [], [], []
        self.fate = lambda number: {"status": "Completed"}
        self.on_result = lambda: None
        self.layer_noise, self.schedule = None, lambda circuit: circuit
        self.session_state, self.device = "active", None

    def _run(self, program_id, inputs, options, session_id=None, **_):
        if session_id and self.session_state == "closed":
            raise IBMRuntimeError("Failed to run program: '409 Client Error: Conflict'")
        text, number = json.dumps(inputs, cls=RuntimeEncoder), len(self.options)
        run = {"executor": self._execute, "noise-learner": self._learn}.get(program_id, self._server_side)
        shots, result = run(program_id, text)
        entry = {"state": self.fate(number), "shots": shots, "result": result, "program": program_id}
        self.write(job_id := f"{number:04}{uuid.uuid4().hex}", entry)
        self.options.append(options)
        self.uploads.append(len(text))
        self.events.append("submit")
        return self.job(job_id)

    def _execute(self, program_id, text):
        program, _ = _decoded(QUANTUM_PROGRAM_PARAMS_CONVERTERS, text)
        self.programs.append(program)
        items, whole = [], list(program.items)
        for place, item in enumerate(whole):  # one at a time, as a seeded job would give them all the same shots
            program.items = [item]
            if hasattr(item, "samplex"):
                item.samplex.finalize()
            item.circuit = self.schedule(item.circuit)
            options = SimulatorOptions(seed_simulator=(1000 * len(self.billed) + place) * 10**7)
            (data,) = run_quantum_program(self.device, program, options)
            items.append({"results": {k: CompressedTensorModel.from_numpy(v) for k, v in data.items()}, "metadata": {}})
        program.items = whole
        result = QuantumProgramResultModel(
            data=items,
            metadata={"chunk_timing": []},
            passthrough_data=passthrough_data_to_2_0(program.passthrough_data),
            semantic_role=program._semantic_role,
        )
        return program.shots * sum(item.size() for item in whole), result.model_dump_json()

    def _learn(self, program_id, text):
        text = json.dumps({name: value for name, value in json.loads(text).items() if name != "version"})
        layers, options = _decoded(NOISE_LEARNER_V3_PARAMS_CONVERTERS, text)
        self.learnt += layers
        metadata = {"learning_protocol": "lindblad", "post_selection": {"fraction_kept": {}, "success_rates": {}}}
        results = []
        for layer in layers:
            terms = self.layer_noise(layer)
            generators = [QubitSparsePauliList.from_sparse_list([term[:2]], len(layer.qubits)) for term in terms]
            results.append(NoiseLearnerV3Result.from_generators(generators, [t[2] for t in terms], metadata=metadata))
        each = 9 * len(options.layer_pair_depths) * options.num_randomizations * options.shots_per_randomization
        return len(layers) * each, noise_learner_v3_result_to_0_3(NoiseLearnerV3Results(results)).model_dump_json()

    def _server_side(self, program_id, text):
        pubs = [tuple(pub) for pub in json.loads(text, cls=RuntimeDecoder)["pubs"]]
        job = QiskitRuntimeLocalService()._run(program_id, {"pubs": pubs}, {"backend": self.device}, None)
        return 0, json.dumps(job.result(), cls=RuntimeEncoder)

    def job(self, job_id):
        if not (self.folder / job_id).exists():
            raise RuntimeJobNotFound(f"Job not found: {job_id}")
        return RuntimeJobV2(None, self, job_id, self.read(job_id)["program"], self)

    def read(self, job_id):
        return json.loads((self.folder / job_id).read_text())

    def write(self, job_id, entry):
        (scratch := self.folder.with_name(job_id)).write_text(json.dumps(entry))
        scratch.replace(self.folder / job_id)

    @property
    def job_ids(self):
        return sorted(path.name for path in self.folder.iterdir())

    def change(self, job_id, **fields):
        self.write(job_id, self.read(job_id) | fields)

    @property
    def billed(self):
        return [self.read(job_id)["shots"] for job_id in self.job_ids]

    # The API client's methods that Runtime's jobs and sessions call.

    def _get_api_client(self, instance=None):
        return self

    def job_get(self, job_id):
        return self.read(job_id)

    def job_results(self, job_id):
        self.on_result()
        self.events.append("result")
        return self.read(job_id)["result"]

    def job_metadata(self, job_id):
        entry = self.read(job_id)
        return {"usage": entry.get("usage", {"status": "complete", "qpu_charge_time_seconds": 3})}

    def job_cancel(self, job_id):
        self.events.append("cancel")
        self.change(job_id, state={"status": "Cancelled"})

    def session_details(self, session_id):
        return {"state": self.session_state, "accepting_jobs": self.session_state == "active"}

    def close_session(self, session_id):
        self.events.append("close")
        self.session_state = "closed"


def open_session(service, backend=None, kind=Session):
    session = kind(backend=backend or FakeManilaV2())
    session._service, session._session_id = service, uuid.uuid4().hex
    service.device, service.session_state = session._backend, "active"
    service.device._instance = None
    return session
