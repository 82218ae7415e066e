import matplotlib.pyplot as plt
import numpy as np
import pytest

from qiskit_szne import SurrogateEstimator, plotting

from .fakes import Damped
from .problems import ask, exact, ising, uniform

CIRCUIT, H = ising()


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


@pytest.fixture(scope="module")
def trained():
    estimator = SurrogateEstimator(Damped(), {"seed": 0})
    return estimator, estimator.train(CIRCUIT, H, bounds=(-1, 1))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_extrapolation_tells_measured_levels_from_predicted_ones(ax):
    estimator = SurrogateEstimator(
        Damped(distort=lambda v, x, gates: v + 0.2 * np.sin(1e3 * x[:, :1]) * (gates == 2)), {"seed": 0}
    )
    report = estimator.train(CIRCUIT, H)
    result = ask(estimator, CIRCUIT, H, uniform(2))
    assert plotting.plot_extrapolation(result, 1, ax=ax) is ax.figure
    assert legend(ax)[:2] == ["measured", "predicted"]
    assert [bars[0].get_xdata().tolist() for bars in ax.containers] == [[1], [3, 5], [0]]
    with pytest.raises(ValueError, match="pick one value"):
        plotting.plot_extrapolation(result)
    ax.clear()
    plotting.plot_validation(report, ax=ax)
    assert sorted(legend(ax)) == ["failed", "passed", "threshold"]
    assert sorted(bar.get_height() for bar in ax.patches) == sorted(level.error for level in report.levels)


def test_a_landscape_is_free_and_blank_outside_the_bounds(trained, ax):
    estimator, report = trained
    plotting.plot_landscape(estimator, CIRCUIT, H, [0, 0.4], bounds=(-2, 2), resolution=5, ax=ax)
    values = ax.lines[0].get_ydata()
    assert np.isnan(values).tolist() == [True, False, False, False, True]
    np.testing.assert_allclose(values[1:4], exact(CIRCUIT, H, [[-1, 0.4], [0, 0.4], [1, 0.4]]), atol=0.05)
    plotting.plot_landscape(estimator, CIRCUIT, H, parameters=(1, 0), bounds=(-1, 1), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel(), estimator.usage.shots) == ("x[1]", "x[0]", report.shots)
    with pytest.raises(ValueError, match="call train first"):
        plotting.plot_landscape(estimator, CIRCUIT, "YYY")


def test_shots(trained, ax):
    estimator, report = trained
    ask(estimator, CIRCUIT, H, uniform(50, radius=1))
    plotting.plot_shots(estimator.usage, ax=ax)
    assert [line.get_ydata()[-1] for line in ax.lines] == [50 * 6 * 4096, report.shots]
    assert "conventional ZNE  1,228,800" in str(estimator.usage)


def test_convergence(ax):
    result = SurrogateEstimator(Damped(), {"seed": 0}).minimize(CIRCUIT, H, shots=50_000)
    assert plotting.plot_convergence(result, ax=ax) is ax.figure
    assert ax.lines[0].get_xydata().tolist() == [[each.shots, each.fun] for each in result.history]
    assert ax.containers[0][0].get_xydata().tolist() == [[result.shots, result.fun]]
    with pytest.raises(TypeError, match="minimize returned"):
        plotting.plot_convergence(result.history)
