"""References show a bias that no noise level does, and take it out if they are asked to."""

import copy
import warnings

import numpy as np
import pytest
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from benchmarks import quenches
from benchmarks.references import Misread, Unlisted, cascade, hydrogen, in_ibm_gates, on_each_qubit
from benchmarks.stand_in import stand_in
from qiskit_szne import SurrogateEstimator, SurrogateGradient, SurrogateOptions, SurrogateWarning, read_samples
from qiskit_szne.plotting import plot_extrapolation
from qiskit_szne.testing import noisy_simulator

from ..fakes import Spy
from ..problems import ask, exact, flat, ising, rmse, uniform

POINT = cascade(), "XXXX", [1.0]
SWEEP = cascade(), "XXXX", np.linspace(0.2, 3, 30)
pytestmark = pytest.mark.filterwarnings("ignore:Some values cannot be trusted")


def runs(device, mode, pub, seeds, **options):
    """The estimators and the results of so many seeds."""
    estimators = [SurrogateEstimator(device(), {"references": mode, "seed": seed, **options}) for seed in range(seeds)]
    return estimators, [ask(estimator, *pub) for estimator in estimators]


def covered(results, truth):
    return np.mean(
        [(abs(each.data.evs - truth) <= 2 * each.data.stds) | each.metadata["unreliable"] for each in results]
    )


BIASED = {
    "noise on each qubit of a gate": (lambda: on_each_qubit((0, 0.012)), POINT, 0.0015),
    "state preparation": (lambda: Unlisted(preparation=0.01), POINT, 0.002),
    "readout, and a bound circuit": (
        lambda: Unlisted(readout=0.01),
        (cascade().assign_parameters([1.0]), "XXXX"),
        0.005,
    ),
    "readout, and shared angles": (lambda: Unlisted(readout=0.02), (*ising(), uniform(4, radius=0.5) + 0.2), 0.005),
}


@pytest.mark.parametrize("case", BIASED)
def test_a_check_covers_a_hidden_bias_and_a_correction_removes_it(case):
    device, pub, precision = BIASED[case]
    truth = exact(*pub)
    off, check, correct = (
        runs(device, m, pub, 10, default_precision=precision)[1] for m in ("off", "check", "correct")
    )
    errors = [rmse([each.data.evs for each in results], truth) for results in (off, check, correct)]
    assert covered(off, truth) < 0.3
    assert min(covered(check, truth), covered(correct, truth)) >= 0.9
    assert errors[1] == pytest.approx(errors[0], rel=0.15)
    assert errors[2] < errors[0] / 4
    assert not any(each.metadata["unreliable"].any() for each in correct)
    bias = np.mean([each.data.evs - truth for each in off], axis=0)
    for results in (check, correct):
        assert rmse(np.mean([each.metadata["bias"] for each in results], axis=0), bias) < errors[0] / 4


def test_a_large_bias_is_marked_with_a_warning_that_names_the_cure():
    with pytest.warns(SurrogateWarning, match="references='correct'"):
        result = ask(SurrogateEstimator(Unlisted(readout=0.02), {"seed": 1}), *SWEEP)
    report = result.metadata["references"]
    assert result.metadata["unreliable"][10:20].all()
    assert not result.metadata["corrected"].any()
    assert (report["mode"], report["note"], set(report["terms"])) == ("check", "", {"X0 X1 X2 X3"})
    assert np.all(np.abs(np.divide(report["evs"], report["expected"]) - 0.96**4) < 3 * np.array(report["stds"]))


def test_hydrogen_is_corrected_to_within_chemical_accuracy():
    pub = cascade(True), hydrogen(), [-0.22]
    off, correct = (
        runs(lambda: on_each_qubit((0.001, 0.005)), mode, pub, 6, default_precision=0.002)[1]
        for mode in ("off", "correct")
    )
    assert rmse(flat(correct), exact(*pub)) < 0.0008 < 0.0016 < rmse(flat(off), exact(*pub))


@pytest.mark.parametrize("pub", [POINT, SWEEP], ids=["one point", "a sweep"])
def test_without_a_bias_a_check_costs_a_tenth_in_the_same_jobs_and_leaves_the_error_bars(pub):
    (plain, off), (checking, check) = (runs(lambda: in_ibm_gates(0.02), mode, pub, 16) for mode in ("off", "check"))
    assert np.mean(flat(check, "stds")) < 1.1 * np.mean(flat(off, "stds"))
    assert not any(each.metadata["unreliable"].any() for each in check)
    assert sum(each.usage.jobs for each in checking) <= sum(each.usage.jobs for each in plain)
    shares = [each._engine.ledger.references / each.usage.shots for each in checking]
    assert 0.05 < min(shares) <= max(shares) <= 0.25


def test_conventional_zne_and_values_that_are_not_extrapolated_have_none_unless_asked():
    assert [SurrogateOptions(**each).references for each in ({}, {"strategy": "zne"}, {"noise_factors": (1,)})] == [
        "check",
        "off",
        "off",
    ]
    assert SurrogateOptions(strategy="zne").updated({"strategy": "auto"}).references == "check"
    for options in ({"strategy": "zne"}, {"noise_factors": (1,)}):
        result = ask(
            SurrogateEstimator(Unlisted(readout=0.02), {"references": "correct", "seed": 1, **options}), *POINT
        )
        assert abs(result.data.evs - np.sin(1)) < 2.5 * result.data.stds < 0.06
    with pytest.raises(ValueError, match="references must be one of 'check', 'correct', 'off', got True"):
        SurrogateOptions(references=True)


@pytest.mark.parametrize("kind", ["sampler", "exact estimator", "twirled backend", "service"])
def test_a_correction_works_on_every_mode(kind):
    backend, options = noisy_simulator(depolarizing=(0, 0.04), method="density_matrix"), {"default_precision": 0.005}
    mode = {
        "sampler": BackendSamplerV2(backend=backend),
        "exact estimator": AerEstimator.from_backend(backend),
        "twirled backend": backend,
    }.get(kind)
    options |= {"exact estimator": {"default_precision": 0}, "twirled backend": {"twirling": True}}.get(kind, {})
    damping = np.kron(*[np.diag([1, 0.96, 0.96, 0.96])] * 2)
    with stand_in(1, extra=lambda name, qubits: damping if name == "cx" else None) as session:
        result = ask(SurrogateEstimator(mode or session, {"references": "correct", "seed": 1, **options}), *POINT)
    assert -0.075 < result.metadata["bias"] < -0.025  # Half of three steps of 4% is 6%.
    assert abs(result.data.evs - np.sin(1)) < 2.5 * result.data.stds + 1e-3


def test_the_depths_of_a_series_share_their_references():
    quench, errors = quenches.ising_depths(16, 6, 0.3, 0.3), {}
    for mode in ("off", "check", "correct"):
        estimator = SurrogateEstimator(Misread(16), {"references": mode, "seed": 1})
        results = quench.run(estimator)
        errors[mode] = flat(results) - quench.exact.ravel(), flat(results, "stds")
        carriers = sum(bool(family.references.rounds) for family in estimator._engine.registry.all())
        assert carriers <= 3
        assert all(len(set(r.metadata["references"]["terms"])) == 16 * (mode != "off") for r in results)
    assert abs(errors["correct"][0].mean()) < abs(errors["off"][0].mean()) / 4
    assert (
        np.mean(abs(errors["check"][0]) <= 2 * errors["check"][1])
        >= 0.9
        > np.mean(abs(errors["off"][0]) <= 2 * errors["off"][1])
    )


def test_a_bias_is_shared_by_all_values_in_the_covariance():
    job = SurrogateEstimator(Unlisted(readout=0.01), {"seed": 1}).run([SWEEP])
    result, covariance = job.result()[0], job.covariance()
    assert np.allclose(covariance.diagonal(), result.data.stds**2)
    error = np.mean(result.data.evs - exact(*SWEEP))
    assert 0.7 < abs(error) / np.sqrt(covariance.mean()) < 1.5


class Lying(Unlisted):
    """A device that halves the value of one Clifford circuit, and of no other."""

    def _noisy(self, circuit, terms, points, rng):
        return super()._noisy(circuit, terms, points, rng) * np.where(np.isclose(points, np.pi / 2), 0.5, 1)


def test_a_point_is_never_corrected_by_itself():
    options = {"references": "correct", "strategy": "zne", "seed": 1}
    result = ask(SurrogateEstimator(Lying(), options), cascade(), "XXXX", [np.pi / 2])
    assert result.metadata["corrected"]
    assert result.data.evs == pytest.approx(0.5, abs=0.08)
    result = ask(SurrogateEstimator(Unlisted(readout=0.02), options), cascade().assign_parameters([np.pi / 2]), "XXXX")
    assert result.metadata["unreliable"]
    assert not result.metadata["corrected"]
    assert result.data.evs == pytest.approx(0.96**4, abs=0.04)


def test_a_term_without_a_reference_goes_on_without_and_says_so():
    result = ask(SurrogateEstimator(Unlisted(), {"references": "correct", "seed": 1}), cascade(), "IIXZ", [1.0])
    assert not result.metadata["corrected"]
    assert abs(result.data.evs) < 0.1
    assert "1 of 1 Pauli term(s) have no reference of their own: no Clifford" in result.metadata["references"]["note"]


class Choosy(Unlisted):
    def run(self, pubs, *, precision=None):
        if any(len(pub) > 2 and np.isclose(pub[2], np.pi / 2).any() for pub in pubs):
            raise ValueError("that angle is not calibrated")
        return super().run(pubs, precision=precision)


@pytest.mark.parametrize("mode", ["check", "correct"])
def test_where_the_device_refuses_them_the_call_goes_on_without(mode):
    estimator = SurrogateEstimator(Choosy(), {"references": mode, "seed": 1})
    result = ask(estimator, *POINT)
    assert abs(result.data.evs - np.sin(1)) < 0.05
    assert estimator.usage.jobs == 1
    assert "the device refuses them (that angle is not calibrated)" in result.metadata["references"]["note"]
    with pytest.raises(ValueError, match="that angle is not calibrated"):
        ask(SurrogateEstimator(Choosy(), {"references": mode, "seed": 1}), cascade(), "XXXX", [np.pi / 2])


@pytest.mark.parametrize("mode", ["check", "correct"])
def test_they_are_counted_planned_and_left_out_where_a_cap_has_no_room(mode):
    spy = Spy()
    quote = (estimator := SurrogateEstimator(spy, {"references": mode, "seed": 1})).plan([POINT])
    result = ask(estimator, *POINT)
    assert spy.totals[0] == estimator.usage.shots == result.metadata["shots"] <= 2 * estimator.usage.zne_shots
    assert estimator.usage.shots == pytest.approx(quote.shots.expected, rel=0.06)
    plain = ask(SurrogateEstimator(Spy(), {"references": "off", "seed": 1}), *POINT).metadata["shots"]
    capped = ask(SurrogateEstimator(Spy(), {"references": mode, "seed": 1, "max_shots": plain}), *POINT)
    assert capped.metadata["shots"] == plain < estimator.usage.shots
    assert "caps" in capped.metadata["references"]["note"]


def test_a_cap_that_conventional_zne_fits_is_enough_where_nothing_is_saved():
    estimator, notes = SurrogateEstimator(Unlisted(), {"seed": 1, "max_shots": 4 * 3 * 4096}), []
    for angle in range(4):  # A call of one round takes conventional ZNE's shots.
        result = estimator.run([(cascade(), "XXXX", [0.5 + angle])], one_round=True).result()[0]
        notes.append(result.metadata["references"]["note"])
    assert estimator.usage.shots <= estimator.max_shots
    assert notes[0] == ""


@pytest.mark.parametrize("mode", ["check", "correct"])
def test_they_are_stored_saved_and_copied(mode, tmp_path):
    options = {"references": mode, "seed": 1, "store": tmp_path / "store"}
    first = ask(estimator := SurrogateEstimator(Unlisted(readout=0.01), options), *SWEEP)
    estimator.save(tmp_path / "model.szne")
    rerun, offline = (
        SurrogateEstimator(Unlisted(readout=0.01), options),
        SurrogateEstimator.load(tmp_path / "model.szne"),
    )
    for other in (rerun, offline):
        again = ask(other, *SWEEP)
        assert other.usage.shots == 0
        assert again.metadata["references"] == first.metadata["references"]
        assert np.array_equal([again.data.evs, again.data.stds], [first.data.evs, first.data.stds])
    changed = SurrogateEstimator(Unlisted(readout=0.01), options)
    for other in (offline, changed, copy.deepcopy(estimator)):
        between = ask(other, cascade(), "XXXX", [1.234, 1.5])
        assert between.metadata["shots"] == 0
        assert np.allclose(between.metadata["bias"], -0.077 * 0.97, atol=0.03)
    samples = read_samples(tmp_path / "store")
    assert {each.point[0] for each in samples if each.kind == "reference"} == {np.pi / 2}
    assert {each.kind for each in read_samples(tmp_path / "store", cascade())} == {"expectation"}


def test_a_store_that_has_none_is_replayed_without_new_shots(tmp_path):
    options = {"seed": 1, "store": tmp_path}
    first = ask(SurrogateEstimator(on_each_qubit((0, 0.01)), options | {"references": "off"}), *SWEEP)
    again = ask(rerun := SurrogateEstimator(on_each_qubit((0, 0.01)), options), *SWEEP)
    assert rerun.usage.shots == 0
    assert np.array_equal([again.data.evs, again.data.stds], [first.data.evs, first.data.stds])
    assert "store that has no references" in again.metadata["references"]["note"]


def test_they_are_renewed_after_an_hour_and_older_ones_go_if_the_device_has_changed(clock):
    estimator = SurrogateEstimator(device := Unlisted(), {"strategy": "zne", "references": "check", "seed": 1})
    assert abs(ask(estimator, *SWEEP).metadata["bias"]).max() < 0.01
    device.readout = 0.02
    clock.advance(4000)
    assert ask(estimator, *POINT).metadata["bias"] == pytest.approx(-0.15 * np.sin(1), abs=0.05)


def test_a_trained_surrogate_its_gradient_and_a_minimum_are_corrected():
    estimator = SurrogateEstimator(Unlisted(readout=0.02), {"references": "correct", "seed": 1})
    plan, report = estimator.plan(cascade(), "XXXX"), estimator.train(cascade(), "XXXX")
    assert plan.shots.least <= report.shots <= plan.shots.most
    assert rmse(ask(estimator, *SWEEP).data.evs, exact(*SWEEP)) < 0.025
    gradient = SurrogateGradient(estimator).run([cascade()], [SparsePauliOp("XXXX")], [[0.1]]).result()
    assert gradient.metadata[0]["method"] == "analytic"
    assert gradient.gradients[0] == pytest.approx(np.cos(0.1), abs=0.04)
    fresh = SurrogateEstimator(Unlisted(readout=0.02), {"references": "correct", "seed": 1})
    found = fresh.minimize(cascade(), "XXXX", shots=120_000)
    assert found.shots <= 120_000
    assert found.fun == pytest.approx(-1, abs=0.04)
    assert found.success


def test_a_target_is_met_with_the_correction_in_it():
    estimator = SurrogateEstimator(Unlisted(readout=0.02), {"references": "correct", "seed": 1})
    with warnings.catch_warnings(action="error"):
        data = estimator.run([POINT], target_std=0.005).result()[0].data
    assert abs(data.evs - np.sin(1)) < 3 * data.stds <= 3 * 1.05 * 0.005


def test_given_rows_at_clifford_angles_are_references_of_the_circuits_with_the_same_gates():
    angles, factors = np.linspace(0.2, 1.3, 8), np.array([1, 3])
    pubs = [(cascade(), "XXXX", angles), (cascade().assign_parameters([np.pi / 2]), "XXXX")]
    evs = [1.1 * np.multiply.outer(values, 0.85**factors) for values in (np.sin(angles), 1.0)]
    stds = [np.full(each.shape, 0.002) for each in evs]
    options = {"references": "correct"}
    given = SurrogateEstimator.from_measurements(pubs, evs, stds, noise_factors=factors, options=options)
    sweep, clifford = given.run(pubs).result()
    assert (
        rmse(sweep.data.evs, np.sin(angles)) < 0.02 < rmse(sweep.data.evs + sweep.metadata["bias"], np.sin(angles)) / 3
    )
    assert not clifford.metadata["corrected"]


def test_an_offset_on_every_angle_is_not_seen():
    """A reference sits where its value is flat in every angle, which the manual says."""
    result = ask(SurrogateEstimator(Unlisted(offset=0.05), {"seed": 1}), cascade(), "XXXX", [0.3], precision=0.004)
    assert result.data.evs - np.sin(0.3) > 4 * result.data.stds
    assert not result.metadata["unreliable"]


@pytest.mark.parametrize(("mode", "label"), [("check", "without its bias"), ("correct", "before correction")])
def test_the_plot_shows_the_bias_and_the_references(mode, label):
    result = ask(SurrogateEstimator(Unlisted(readout=0.02), {"references": mode, "seed": 1}), *POINT)
    (ax,) = plot_extrapolation(result).axes
    (marker,) = (each.lines[0] for each in ax.containers if each.get_label().startswith(label))
    assert abs(marker.get_ydata()[0] - result.data.evs) == pytest.approx(abs(result.metadata["bias"]))
    assert ax.child_axes[0].lines[0].get_ydata() == pytest.approx(np.abs(result.metadata["references"]["evs"]))
