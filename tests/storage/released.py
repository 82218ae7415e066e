"""Programs whose files released versions wrote, through public names alone. Their fixtures are never rewritten."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.executor_estimator import EstimatorV2
from qiskit_ibm_runtime.executor_sampler import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import SurrogateEstimator
from qiskit_szne.testing import noisy_simulator

from ..problems import ask, chain, ising, pair, uniform

PATH = (real_amplitudes(3, reps=4), chain(3, ZZ=-1, X=-1), uniform(1, 15)[0] + uniform(12, 15, radius=0.01))


def stored_program(folder, strategy, **options):
    """Into ``store-1-aer.sqlite``, once under "zne" and once under "auto"."""
    transpiled = efficient_su2(3, reps=1)
    transpiled.swap(0, 2)
    estimator = SurrogateEstimator(noisy_simulator(readout=0.02), {"store": folder, "strategy": strategy, **options})
    pubs = [(ising(2)[0], "ZZ", uniform(2)), (transpiled, chain(3, ZZ=1, X=1), uniform(2, 12))]
    if strategy == "auto":
        pubs = [(*ising(4), uniform(2))]
    results = [result for _ in range(2) for result in estimator.run(pubs).result()]
    return [result.data.evs_noise_factors.tolist() for result in results], estimator.usage


def follow_path():
    """Into ``local-1.szne``: a local surrogate on a transpiled circuit."""
    estimator = SurrogateEstimator(FakeManilaV2(), {"seed": 0})
    for point in PATH[2]:
        ask(estimator, *PATH[:2], point)
    return estimator


def session_program(folder):
    """Into ``store-1-session.sqlite``: training, and a call of conventional ZNE, in Runtime's local mode."""
    options = {
        "store": folder,
        "seed": 1,
        "default_precision": 1 / 32,
        "runtime": {"twirling": {"num_randomizations": 2}},
    }
    backend = GenericBackendV2(2, ["rz", "sx", "x", "cx"], seed=1)
    trained = SurrogateEstimator(Session(backend=backend), options)
    trained.train(pair(), "ZI")
    plain = SurrogateEstimator(Session(backend=backend), options | {"strategy": "zne"})
    return [(float(ask(each, pair(), "ZI", [0.4]).data.evs), each.usage) for each in (trained, plain)]


def programs_of_0_2_0(folder, **options):
    """Into ``store-2-mixed.sqlite``, by 0.2.0. Yields each program's values and usage."""
    backend = GenericBackendV2(2, ["rz", "sx", "x", "cx"], seed=1)
    few = {"runtime": {"twirling": {"num_randomizations": 2}}, "default_precision": 1 / 32}
    native = QuantumCircuit(2)
    native.sx(0)
    native.cx(0, 1)
    for mode, own, calls in (
        (noisy_simulator(readout=0.02), {}, [(*PATH[:2], point) for point in PATH[2][:5]]),
        (FakeManilaV2(), {}, [(native, "ZZ"), (pair(), "XX", [0.4])]),
        (Session(backend=backend), few, [(pair(), "ZI", [angle]) for angle in (0.3, 1.1, 2.0, 2.1)]),
        (EstimatorV2(backend), {"strategy": "zne"}, [(pair(), "ZI", [0.4])]),
        (SamplerV2(backend), {"strategy": "zne"}, [(pair(), "ZI", [0.4])]),
    ):
        estimator = SurrogateEstimator(mode, {"store": folder, "seed": 1} | own | options)
        yield [float(ask(estimator, *pub).data.evs) for pub in calls], estimator.usage


SHALLOW = real_amplitudes(2, reps=1), chain(2, ZZ=-1, X=-1)
UNEVEN = SparsePauliOp(["ZZI", "IZZ", "XXX", "YXY", "XYZ"], [5, 4, 0.1, 0.1, 0.05])
PROGRAMS_OF_0_2_1 = {
    "training": ({}, [(*ising(2), uniform(5))]),
    "a call that trains": ({}, [(pair(), "XX", uniform(60, 1))]),
    "a path with features": ({}, [(*SHALLOW, x) for x in np.cumsum(uniform(14, 4, radius=0.2), axis=0)]),
    "a path with none": ({}, [(*PATH[:2], point) for point in PATH[2][:10]]),
    "a call with a top-up": ({}, [(PATH[0], UNEVEN, np.zeros(15))]),
    "conventional ZNE": ({"strategy": "zne"}, [(pair(), "ZI", [0.4])]),
}


def program_of_0_2_1(name, folder, noise=0.02, **options):
    """Into ``store-3-mixed.sqlite``, by 0.2.1. Returns the values, their error bars and the usage."""
    own, calls = PROGRAMS_OF_0_2_1[name]
    mode = noisy_simulator(depolarizing=(0.001, noise), readout=0.02)
    estimator = SurrogateEstimator(mode, {"store": folder, "seed": 1} | own | options)
    if name == "training":
        estimator.train(*calls[0][:2])
    results = [ask(estimator, *pub).data for pub in calls]
    return *(np.hstack([each[field] for each in results]) for field in ("evs", "stds")), estimator.usage


def search_of_0_2_1(folder):
    """Into ``store-3-mixed.sqlite``, by 0.2.1."""
    estimator = SurrogateEstimator(noisy_simulator(), {"store": folder, "seed": 2})
    return estimator.minimize(*SHALLOW, shots=40_000, precision=0.05)


def pickled_program():
    """Into ``estimator-2.pickle``, by 0.2.0: one circuit that is trained, and one that is followed."""
    estimator = SurrogateEstimator(noisy_simulator(), {"seed": 0})
    estimator.train(pair(), "XX")
    for point in PATH[2][:8]:
        ask(estimator, *PATH[:2], point)
    return estimator


PICKLED_CALLS = [(pair(), "XX", uniform(3, 1)), (*PATH[:2], PATH[2][5:8])]
