"""The folds for Pythons that Mitiq does not support."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_szne.circuits import folding, plain_folds
from qiskit_szne.circuits.native_gates import NativeGates

mitiq_folds = pytest.importorskip("qiskit_szne.circuits.mitiq_folds")
FACTORS = st.one_of(st.floats(1, 8), st.integers(2, 16).map(lambda halves: halves / 2))


@settings(max_examples=150)
@given(st.integers(1, 70), FACTORS, st.integers(0, 2**31 - 1))
def test_they_are_mitiqs(count, factor, seed):
    numbers = list(range(3, 3 + 2 * count, 2))
    assert plain_folds.whole(count, factor) == mitiq_folds.whole(count, factor)
    assert plain_folds.each(numbers, int(factor) // 2) == mitiq_folds.each(numbers, int(factor) // 2)
    assert plain_folds.at_random(numbers, factor, seed) == mitiq_folds.at_random(numbers, factor, seed)


def test_mitiq_folds_where_it_is_installed():
    assert folding._folder(NativeGates()) is mitiq_folds
