"""The printed usage keeps ``minimize`` apart, as nobody knows how many calls an optimiser would have made."""

import pickle
import re

import matplotlib.pyplot as plt
import pytest

from qiskit_szne import SurrogateEstimator
from qiskit_szne.plotting import plot_shots

from ..fakes import Damped
from ..problems import ask, ising, uniform

ONE_VALUE = 2 * 3 * 4096
"""Conventional ZNE measures two bases at three levels."""


def table(usage):
    """The second cell of each printed row, by its first."""
    return dict(re.findall(r"^(\S.*?)  +(\S+)", str(usage), re.MULTILINE))


def test_a_search_is_priced_in_values_of_conventional_zne_and_claims_no_saving():
    estimator = SurrogateEstimator(Damped(), {"seed": 0})
    result = estimator.minimize(*ising(), shots=100_000)
    usage, sentence = estimator.usage, f"as many shots as {result.shots / ONE_VALUE:.1f} values by conventional ZNE"
    assert all(sentence in text and "saving" not in text for text in (str(usage), usage._repr_html_()))
    assert table(usage)["device"] == f"{result.shots:,}"
    assert usage.saving == ONE_VALUE / result.shots
    assert "without a search" in plot_shots(usage).axes[0].get_legend().get_texts()[0].get_text()
    plt.close("all")


def test_other_calls_keep_their_own_saving_even_inside_a_callback_and_in_a_copy():
    estimator, spent = SurrogateEstimator(Damped(), {"seed": 0}), []

    def call(step):
        spent.append(ask(estimator, *ising(4), uniform(3, seed=step.nit)).metadata["shots"])

    result = estimator.minimize(*ising(), shots=100_000, callback=call)
    rows, zne = table(estimator.usage), 3 * len(spent) * ONE_VALUE
    assert (rows["of that, minimize"], rows["conventional ZNE for the rest"]) == (f"{result.shots:,}", f"{zne:,}")
    assert rows["saving for the rest"] == f"{zne / sum(spent):.1f}×"
    assert str(pickle.loads(pickle.dumps(estimator)).usage) == str(estimator.usage)


def test_an_interrupted_or_replayed_search_is_counted_whole(tmp_path):
    options = {"seed": 0, "store": tmp_path}
    first = SurrogateEstimator(Damped(), options)

    def interrupt(step):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        first.minimize(*ising(), shots=100_000, callback=interrupt)
    assert first.usage.shots
    assert "ZNE" not in str(first.usage)
    second = SurrogateEstimator(Damped(), options)
    result = second.minimize(*ising(), shots=100_000)
    assert result.reused_shots == first.usage.shots
    assert f"as {(result.shots + result.reused_shots) / ONE_VALUE:.1f} values" in str(second.usage)
