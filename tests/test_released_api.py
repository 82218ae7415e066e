"""A program that uses every name in the API reference of 0.1.0. It must keep working, so names are only added."""

import logging
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers import JobStatus
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_szne import (
    NoDeviceError,
    ShotLimitError,
    StorageError,
    SurrogateEstimator,
    SurrogateGradient,
    SurrogateOptions,
    SurrogateWarning,
)
from qiskit_szne.plotting import plot_extrapolation, plot_landscape, plot_shots, plot_validation
from qiskit_szne.testing import GlobalDepolarizingEstimator, noisy_simulator

from .problems import ask, exact, ising, pair, uniform

CIRCUIT, H = ising(2)


@pytest.fixture(scope="module")
def trained():
    estimator = SurrogateEstimator(mode=FakeManilaV2(), options={"seed": 0, "default_precision": 0.03})
    arguments = {"circuit": CIRCUIT, "observables": H, "bounds": (-1, 1), "precision": 0.03}
    return estimator, estimator.plan(**arguments), estimator.train(**arguments)


def test_defaults():
    options = SurrogateEstimator(noisy_simulator()).options
    assert isinstance(options, SurrogateOptions)
    assert (options.default_precision, options.noise_factors, options.extrapolator) == (1 / 64, (1, 3, 5), "auto")
    assert (options.strategy, options.seed, options.max_shots, options.max_shots_per_job) == ("auto", None, None, 5e6)
    assert (options.store, options.readout_mitigation, options.runtime, options.executor) == (None, None, {}, None)
    model, training, validation = options.surrogate, options.training, options.validation
    assert (model.kind, model.truncation, model.features, model.ridge, model.bases) == ("auto", 2, 1000, 1e-6, 10)
    assert (options.folding.method, training.points, training.shots) == ("global", None, None)
    assert (training.distribution, validation.threshold, validation.points, validation.every) == (
        "uniform",
        *[None] * 3,
    )


@pytest.mark.parametrize(
    ("extrapolator", "strategy", "method", "kind"),
    [
        ("auto", "auto", "global", "auto"),
        ("linear", "surrogate", "local", "regression"),
        ("quadratic", "zne", "random", "auto"),
        ("richardson", "surrogate", "global", "kernel"),
        ("exponential", "surrogate", "global", "auto"),
    ],
)
def test_every_option(extrapolator, strategy, method, kind, tmp_path):
    with ThreadPoolExecutor(1) as pool:
        options = SurrogateOptions(
            default_precision=0.03,
            noise_factors=(1, 3, 7),
            extrapolator=extrapolator,
            strategy=strategy,
            seed=1,
            max_shots=10**7,
            max_shots_per_job=10**6,
            store=tmp_path,
            readout_mitigation=True,
            executor=pool,
            folding={"method": method},
            surrogate={"kind": kind, "truncation": 1, "features": 10, "ridge": 1e-5, "bases": 2},
            training={"points": 12, "shots": 400, "distribution": "normal"},
            validation={"threshold": 0.01, "points": 4, "every": 100},
        )
        result = ask(SurrogateEstimator(noisy_simulator(), options), pair(), "ZI", [0.5])
    assert abs(result.data.evs - np.cos(0.5)) < 4 * result.data.stds
    assert (result.metadata["noise_factors"], result.metadata["extrapolator"]) == ((1, 3, 7), extrapolator)


def test_jobs_and_results(trained, caplog):
    with caplog.at_level(logging.INFO, "qiskit_szne"):
        job = trained[0].run(pubs=[(CIRCUIT, H, uniform(4, radius=1))], precision=0.04)
        (result,) = job.result(timeout=300)
    assert (job.status(), job.cancel(), "Answered" in caplog.text) == (JobStatus.DONE, False, True)
    data, metadata = result.data, result.metadata
    np.testing.assert_allclose(data.evs, exact(CIRCUIT, H, uniform(4, radius=1)), atol=0.12)
    assert data.stds.shape == metadata["source"].shape == metadata["method"].shape == (4,)
    assert data.evs_noise_factors.shape == data.stds_noise_factors.shape == metadata["measured"].shape == (4, 3)
    assert (metadata["target_precision"], metadata["shots"], metadata["circuit_metadata"]) == (0.04, 0, {})
    assert (set(metadata["source"]), set(metadata["method"])) == ({"surrogate"}, {"global"})
    assert (len(metadata["noise_factors"]), metadata["extrapolator"], bool(metadata["curves"])) == (3, "auto", True)


def test_reports(trained):
    estimator, plan, report = trained
    for span in (plan.shots, plan.circuits, plan.jobs, plan.qpu_seconds, plan.break_even_calls):
        assert 0 < span.least <= span.expected <= span.most
    assert (plan.zne_shots_per_call, plan.note) == (6 * 1112, "")
    for each in (report, estimator.validate(circuit=CIRCUIT)):
        assert all(level.passed and level.error <= level.threshold and level.noise_factor >= 1 for level in each.levels)
        assert (each.passed, each.backend, each.note) == (True, "fake_manila", "")
        assert min(each.shots, each.circuits, each.jobs, each.points, each.features, len(each.extrapolator)) > 0
        assert min(each.amplification, each.shot_error_bound) > 0
        assert each.calibrated_at < each.trained_at <= datetime.now(each.trained_at.tzinfo)
        assert timedelta(0) < each.age < timedelta(hours=1)
    ask(estimator, CIRCUIT, H, [0, 0], precision=0.04)
    usage = estimator.usage
    assert min(usage.shots, usage.circuits, usage.jobs, usage.zne_circuits, usage.zne_jobs, len(usage.history)) > 0
    assert (usage.reused_shots, usage.saving) == (0, usage.zne_shots / usage.shots)
    assert all("shots" in str(each) and "<table>" in each._repr_html_() for each in (usage, plan, report))


def test_saving_settings_and_errors(trained, tmp_path):
    trained[0].save(path=tmp_path / "model")
    loaded = SurrogateEstimator.load(path=tmp_path / "model", mode=None, options={"max_shots": 5})
    with pytest.raises(NoDeviceError, match="offline"):
        ask(loaded, CIRCUIT, "YY", [0, 0])
    loaded.mode, loaded.default_precision, loaded.max_shots = FakeManilaV2(), 0.1, 10
    assert (loaded.mode.name, loaded.default_precision, loaded.max_shots) == ("fake_manila", 0.1, 10)
    with pytest.raises(ShotLimitError) as refusal:
        ask(loaded, CIRCUIT, "YY", [0, 0])
    assert refusal.value.needed > refusal.value.left == 10
    with pytest.raises(StorageError, match="folder"):
        SurrogateEstimator(FakeManilaV2(), {"store": tmp_path / "model"})
    with pytest.warns(SurrogateWarning, match="Folding cannot amplify"):
        ask(SurrogateEstimator(noisy_simulator()), QuantumCircuit(1), "Z")


@pytest.mark.parametrize("context", [Session, Batch])
def test_runtime(context):
    with context(backend=FakeManilaV2()):
        estimator = SurrogateEstimator(options={"runtime": {"twirling": {"num_randomizations": 2}}})
        assert ask(estimator, pair(), "ZI", [0.5]).data.evs == pytest.approx(np.cos(0.5), abs=0.15)


def test_gradient_and_plots(trained):
    estimator, _, report = trained
    gradient = SurrogateGradient(estimator=estimator, precision=0.04).run([CIRCUIT], [H], [[0, 0.3]]).result()
    assert gradient.gradients[0] == pytest.approx([-1.2 * np.sin(1.2), 0], abs=0.3)
    figure, axes = plt.subplots(4)
    slice_ = {"point": [0, 0], "parameters": (0,), "bounds": (-1, 1), "resolution": 5}
    assert figure is plot_extrapolation(result=ask(estimator, CIRCUIT, H, [0, 0]), index=(), ax=axes[0])
    assert figure is plot_validation(report=report, ax=axes[1])
    assert figure is plot_landscape(estimator=estimator, circuit=CIRCUIT, observable=H, **slice_, ax=axes[2])
    assert figure is plot_shots(usage=estimator.usage, ax=axes[3])
    plt.close(figure)


def test_the_testing_devices():
    local = noisy_simulator(depolarizing=(0.001, 0.005), thermal=True, coherent=True, readout=0.01, method="automatic")
    whole = GlobalDepolarizingEstimator(circuit=CIRCUIT, rate=0.05, coherent=0, seed=1)
    for device in (local, whole):
        values = ask(SurrogateEstimator(device, {"seed": 0}), CIRCUIT, H, [0.2, 0.3]).data.evs
        assert values == pytest.approx(exact(CIRCUIT, H, [0.2, 0.3]), abs=0.1)
