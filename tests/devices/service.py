"""The stand-in service for tests: it runs what it is sent in local mode, fails on request, and keeps records.

Each job's state is a file, so that it outlives the process that submitted it.
"""

import copy
import json
from pathlib import Path

from qiskit.quantum_info import QubitSparsePauliList
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.fake_provider.local_service import QiskitRuntimeLocalService
from qiskit_ibm_runtime.noise_learner_v3.converters.version_0_3 import noise_learner_v3_result_to_0_3
from qiskit_ibm_runtime.noise_learner_v3.params_converters import NOISE_LEARNER_V3_PARAMS_CONVERTERS
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions
from qiskit_ibm_runtime.results.noise_learner_v3 import NoiseLearnerV3Result, NoiseLearnerV3Results

from benchmarks import service
from qiskit_szne.devices.local_mode import LocalMode


class Files:
    """A dictionary with a JSON file for each entry."""

    def __init__(self, folder):
        self.folder = folder

    def __len__(self):
        return len(list(self.folder.iterdir()))

    def __contains__(self, name):
        return (self.folder / name).exists()

    def __getitem__(self, name):
        return json.loads((self.folder / name).read_text())

    def __setitem__(self, name, entry):
        (scratch := self.folder.with_name(name)).write_text(json.dumps(entry))
        scratch.replace(self.folder / name)


class Service(service.Service):
    """``fate(n)`` gives the API's state of the n-th job, and ``on_result`` is called before each download.

    ``layer_noise(layer)`` gives the sparse list that the learner finds, and ``schedule(circuit)`` what really runs.
    Runs are seeded by the job's number.
    """

    def __init__(self, folder):
        super().__init__()
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.entries, self._local_mode = Files(self.folder), LocalMode()
        self.events, self.programs, self.options, self.uploads, self.learnt = [], [], [], [], []
        self.fate = lambda number: {"status": "Completed"}
        self.on_result = lambda: None
        self.layer_noise, self.schedule = None, lambda circuit: circuit

    def run_job(self, program_id, text, options):
        run = {"executor": self._execute, "noise-learner": self._learn}.get(program_id, self._server_side)
        shots, result = run(program_id, text)
        usage = {"status": "complete", "qpu_charge_time_seconds": 3}
        entry = {"state": self.fate(len(self.options)), "shots": shots, "result": result, "usage": usage}
        self.options.append(options)
        self.uploads.append(len(text))
        self.events.append("submit")
        return entry

    def _execute(self, program_id, text):
        program, entry = self.execute(text)
        self.programs.append(program)
        return entry["shots"], entry["result"]

    def run_item(self, program, place):
        """One at a time, as a seeded job would give all items the same shots."""
        program.items[place].circuit = self.schedule(program.items[place].circuit)
        alone = copy.copy(program)
        alone.items = [copy.copy(program.items[place])]
        simulator = self._local_mode.simulator_for(alone, self.device, keep_method=False)
        options = SimulatorOptions(seed_simulator=(1000 * len(self.entries) + place) * 10**7)
        return run_quantum_program(simulator, alone, options)[0]

    def _learn(self, program_id, text):
        text = json.dumps({name: value for name, value in json.loads(text).items() if name != "version"})
        layers, options = service.decoded(NOISE_LEARNER_V3_PARAMS_CONVERTERS, text)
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

    @property
    def job_ids(self):
        return sorted(path.name for path in self.folder.iterdir())

    @property
    def billed(self):
        return [self.entries[job_id]["shots"] for job_id in self.job_ids]

    def job_results(self, job_id):
        self.on_result()
        self.events.append("result")
        return super().job_results(job_id)

    def job_cancel(self, job_id):
        self.events.append("cancel")
        super().job_cancel(job_id)

    def close_session(self, session_id):
        self.events.append("close")
        super().close_session(session_id)


def open_session(service, backend=None, kind=Session):
    return service.open(backend or FakeManilaV2(), kind)
