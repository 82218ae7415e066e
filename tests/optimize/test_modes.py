"""``minimize`` on each kind of device, and under the options that change how it measures."""

import numpy as np
import pytest
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.executor_estimator import EstimatorV2

from qiskit_szne import NoDeviceError, SurrogateEstimator

from ..devices.service import open_session
from ..devices.test_injection import PEA, given_maps
from ..devices.test_runtime import FEW_TWIRLS, fractional, small_backend
from ..problems import pair
from .cases import device, estimator_on

H, SHOTS = SparsePauliOp(["ZI", "XX"], [0.6, 0.8]), 40_000


def check(estimator, circuit=None, shots=SHOTS):
    result = estimator.minimize(circuit or pair(), H, [1.0], shots=shots, precision=1 / 32)
    value = 0.6 * np.cos(result.x[0]) + 0.8 * np.sin(result.x[0])
    assert value < -0.98
    assert abs(result.fun - value) < 3.5 * result.std < 0.5
    assert result.success
    assert result.shots == estimator.usage.shots <= shots
    return result


@pytest.mark.parametrize(
    "mode",
    [
        StatevectorEstimator,
        AerEstimator,
        small_backend,
        lambda: BackendEstimatorV2(backend=device()),
        lambda: BackendSamplerV2(backend=device()),
    ],
)
def test_local_modes(mode):
    check(estimator_on(mode()))


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "zne"},
        {"strategy": "surrogate"},
        {"extrapolator": "linear", "noise_factors": (1, 3)},
        {"noise_factors": (3, 5, 7, 9), "folding": {"method": "local"}},
        {"twirling": True},
        {"max_shots_per_circuit": 100, "max_shots_per_job": 2000},
        {"surrogate": {"kind": "kernel"}},
    ],
    ids=str,
)
def test_options(options):
    check(estimator_on(**options))


def test_a_mitiq_factory(inference):
    check(estimator_on(extrapolator=inference.LinearFactory([1, 3, 5])))


@pytest.mark.parametrize(("kind", "runtime"), [(Session, {}), (Batch, FEW_TWIRLS)])
def test_the_service_bills_what_the_result_says(service, kind, runtime):
    with open_session(service, small_backend(), kind):
        result = check(estimator := SurrogateEstimator(options={"seed": 0, "runtime": runtime}), shots=24_000)
    assert result.shots == sum(service.billed)
    with pytest.raises(NoDeviceError, match="closed"):
        estimator.minimize(pair(), H)


def test_a_wrapped_runtime_estimator(service):
    with open_session(service, small_backend()):
        result = check(estimator_on(EstimatorV2()), shots=60_000)
    assert result.shots == sum(service.billed)


def test_a_search_goes_on_in_a_new_session(service):
    estimator = estimator_on(open_session(service, small_backend()), runtime=FEW_TWIRLS)

    def expire(entry):
        service.session_state = "closed"

    with pytest.raises(NoDeviceError):
        estimator.minimize(pair(), H, [1.0], shots=SHOTS, precision=1 / 32, callback=expire)
    first = estimator.last_minimum.history[0]
    estimator.mode = open_session(service, small_backend())
    assert check(estimator).history[0].fun == first.fun


def test_amplification_by_injection(service):
    backend, isa, maps = given_maps()
    check(SurrogateEstimator(open_session(service, backend), PEA | maps), isa)


def test_rzz_stays_in_the_devices_range():
    """X on the first qubit is cos(2a), and 2a may be π/2 at most."""
    backend, _, isa = fractional()
    result = estimator_on(backend).minimize(isa, "IIIIX", shots=30_000, precision=1 / 32)
    assert np.pi / 4 - 0.02 < result.x[0] <= np.pi / 4
