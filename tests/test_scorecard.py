"""The benchmarks' own truth and statistics."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

from benchmarks.scorecard.tables import change, show_comparison, summary
from benchmarks.statevector import noise_free

from .problems import chain, circuits, exact, uniform


@given(circuits())
def test_the_quick_noise_free_values_are_the_statevector_estimators(circuit):
    observable, points = chain(3, ZZ=0.3, XY=-0.7, X=0.2), uniform(6).reshape(2, 3, 2)
    np.testing.assert_allclose(noise_free(circuit, observable)(points), exact(circuit, observable, points), atol=1e-9)


def runs(rng, seeds=20, shots=1.0, error=1.0):
    found = {name: rng.lognormal(0, 0.2, seeds) for name in ("shots", "jobs", "qpu_seconds", "cpu_seconds", "zne_mse")}
    mse = error**2 * rng.lognormal(0, 0.4, seeds)
    return found | {"shots": shots * found["shots"], "mse": mse, "variance": mse, "coverage": np.ones(seeds)}


@pytest.mark.parametrize(("field", "ratio"), [("shots", 1.15), ("error", 0.8), ("jobs", 1.0)])
def test_a_comparison_finds_a_change_and_its_standard_error(field, ratio):
    rng = np.random.default_rng(0)
    found, errors = np.array([change(runs(rng), runs(rng, shots=1.15, error=0.8), field) for _ in range(60)]).T
    assert np.mean(found) == pytest.approx(ratio, rel=0.03)
    assert np.mean(errors) == pytest.approx(np.std(np.log(found)), rel=0.25)


def test_the_committed_score_has_every_workload_and_a_third_are_held_out(capsys):
    from benchmarks.scorecard.rows import ROWS

    old = json.loads((Path(__file__).parents[1] / "benchmarks" / "scorecard" / "score.json").read_text())
    rows = old["workloads"]
    assert {name: len(row["runs"]["shots"]) for name, row in rows.items()} == {n: row.seeds for n, row in ROWS.items()}
    assert 3 * sum(row["held_out"] for row in rows.values()) >= len(rows)
    assert all(row | summary(row["runs"]) == row for row in rows.values())
    doubled = {n: row | {"runs": row["runs"] | {"jobs": 2 * np.array(row["runs"]["jobs"])}} for n, row in rows.items()}
    show_comparison(old, {"workloads": doubled})
    (mean,) = [line for line in capsys.readouterr().out.splitlines() if "geometric mean" in line]
    assert [cell.strip() for cell in mean.split("|")[2:4]] == ["1.00 ± 0.00", "2.00 ± 0.00 *"]


def test_the_row_of_the_papers_kernel_scores_the_kernels_own_answers():
    from benchmarks.scorecard.callers import Client
    from benchmarks.scorecard.rows import ROWS

    row = ROWS["train, the paper's kernel at every level"]
    with row.device(problem := row.problem(), 0) as mode:
        estimator = (client := Client(problem, mode, row.options, 0)).estimator
        estimator.train(problem.circuit, problem.observable)
        result = estimator.run([(problem.circuit, problem.observable, client.uniform(20, np.pi))]).result()[0]
    assert set(result.metadata["method"]) == {"global"}
