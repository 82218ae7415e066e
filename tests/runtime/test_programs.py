"""Programs in the styles of IBM's tutorials, each run on Runtime's estimator and on ours with nothing else changed."""

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import qaoa_ansatz, real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime import Batch, Session, executor_estimator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.optimize import minimize

from qiskit_szne import runtime

from ..devices.service import open_session
from ..fakes import noisy_backend
from ..problems import exact, rmse

BOTH = pytest.mark.parametrize("Estimator", [executor_estimator.EstimatorV2, runtime.EstimatorV2], ids=["ibm", "ours"])


def to_isa(circuit, backend):
    return generate_preset_pass_manager(1, backend, seed_transpiler=1).run(circuit)


@BOTH
def test_vqe(Estimator):
    backend, hamiltonian = noisy_backend(0.02), SparsePauliOp(["ZZ", "XI", "IX"], [-1, -0.5, -0.5])
    ansatz = to_isa(real_amplitudes(2, reps=1), backend)
    observable, history = hamiltonian.apply_layout(ansatz.layout), []

    def cost(params, estimator):
        history.append(estimator.run(pubs=[(ansatz, [observable], [params])]).result()[0].data.evs[0])
        return history[-1]

    with Session(backend=backend) as session:
        estimator = Estimator(mode=session)
        estimator.options.default_shots = 1024
        estimator.options.twirling.num_randomizations = 2
        estimator.options.environment.job_tags = ["vqe"]
        assert (estimator.mode, estimator.backend().name) == (session, backend.name)
        best = minimize(
            cost, np.full(4, 0.1), args=(estimator,), method="cobyla", options={"maxiter": 16, "rhobeg": 0.4}
        )
    assert exact(ansatz, observable, best.x) < -1.3  # the start has -1.16, and the ground state -1.41


@BOTH
def test_qaoa(Estimator, service):
    backend, cost = FakeManilaV2(), SparsePauliOp(["IZZ", "ZZI"])
    circuit = qaoa_ansatz(cost, reps=1)
    circuit.measure_all()
    isa, points = to_isa(circuit, backend), [[2.7, 0.4], [0.4, 0.3]]
    observable = cost.apply_layout(isa.layout)
    with open_session(service, backend, Batch):
        estimator = Estimator()
        estimator.options.default_shots = 1000
        estimator.options.dynamical_decoupling.enable = True
        estimator.options.dynamical_decoupling.sequence_type = "XY4"
        estimator.options.twirling.enable_gates = True
        estimator.options.twirling.num_randomizations = "auto"
        estimator.options.update(max_execution_time=600, resilience={"measure_mitigation": True})
        jobs = [estimator.run([(isa, observable, point)]) for point in points]
    for job in jobs:
        job.wait_for_final_state()
        assert job.status() == "DONE"
        assert job.status() in job.JOB_FINAL_STATES
        assert (job.errored(), job.usage(), job.metrics()["usage"]["status"]) == (False, 3, "complete")
    truth = exact(qaoa_ansatz(cost, reps=1), cost, points)
    assert [job.result()[0].data.evs for job in jobs] == pytest.approx(truth, abs=0.15)


def chsh(Estimator):
    backend, circuit = noisy_backend(0.12), QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.ry(Parameter("θ"), 0)
    phases = [[phase] for phase in np.linspace(0, 2 * np.pi, 7)]
    witnesses = [SparsePauliOp(["ZZ", "ZX", "XZ", "XX"], signs) for signs in ([1, -1, 1, 1], [1, 1, -1, 1])]
    isa = to_isa(circuit, backend)
    estimator = Estimator(mode=backend, options={"twirling": {"num_randomizations": 2}})
    job = estimator.run(pubs=[(isa, [[each.apply_layout(isa.layout)] for each in witnesses], phases)])
    return rmse(job.result()[0].data.evs, exact(circuit, [[each] for each in witnesses], phases))


def test_chsh_is_mitigated_once_the_import_is_changed():
    theirs, ours = chsh(executor_estimator.EstimatorV2), chsh(runtime.EstimatorV2)
    assert ours < theirs / 3 < 0.2


@pytest.mark.parametrize("level", [0, 1, 2])
def test_results_have_the_fields_of_runtimes(level):
    backend, circuit = noisy_backend(0.1), QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    circuit.cx(0, 1)
    pub = (
        to_isa(circuit, backend),
        [[SparsePauliOp("ZZ")], [SparsePauliOp(["ZI", "II"], [1, 5])]],
        [[0.2], [0.4], [2.8]],
    )
    zne = {"extrapolator": ("exponential", "linear", "polynomial_degree_2"), "extrapolated_noise_factors": (0, 2)}
    options = {"resilience_level": level, "resilience": {"zne": zne}, "twirling": {"num_randomizations": 2}}
    theirs, ours = (each.EstimatorV2(backend, options).run([pub]).result() for each in (executor_estimator, runtime))
    assert type(ours[0]) is type(theirs[0])
    assert ours.metadata.keys() >= theirs.metadata.keys()
    assert ours[0].metadata.keys() >= theirs[0].metadata.keys()
    for name, value in theirs[0].data.items():
        assert ours[0].data[name].shape == value.shape
        if name.startswith("evs"):
            np.testing.assert_allclose(ours[0].data[name], value, atol=0.15)
