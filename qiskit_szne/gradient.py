"""Gradients for qiskit-algorithms."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit

from .circuits.expansion import NeedsValues, expand, in_standard_gates
from .estimator import SurrogateEstimator

try:
    from qiskit_algorithms.gradients import EstimatorGradientResult, ParamShiftEstimatorGradient
except ImportError as error:
    raise ImportError("SurrogateGradient needs qiskit-algorithms. Install it: pip install qiskit-algorithms") from error


class SurrogateGradient(ParamShiftEstimatorGradient):
    """A gradient for qiskit-algorithms, which the ``algorithms`` extra installs.

    It is analytic and free where a trained ridge surrogate holds at every level, and uses the parameter-shift rule
    elsewhere. Each result's metadata has ``method``, which is ``"analytic"`` or ``"parameter_shift"``.

    Args:
        estimator: The :class:`SurrogateEstimator` that answers.
        precision: The precision of each value; the estimator's by default.

    Raises:
        TypeError: If ``estimator`` is of another class.

    Example:
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> from qiskit_szne import SurrogateGradient
        >>> _ = estimator.train(circuit, "XX")
        >>> result = SurrogateGradient(estimator).run([circuit], [SparsePauliOp("XX")], [[0.0]]).result()
        >>> result.gradients[0].round(1), result.metadata[0]["method"]
        (array([1.]), 'analytic')
    """

    def __init__(self, estimator: SurrogateEstimator, precision: float | None = None) -> None:
        if not isinstance(estimator, SurrogateEstimator):
            raise TypeError(
                f"SurrogateGradient needs a SurrogateEstimator, got {type(estimator).__name__}. "
                "Wrap it: SurrogateEstimator(estimator)."
            )
        super().__init__(estimator, precision)

    def _run(
        self,
        circuits: Sequence[QuantumCircuit],
        observables: Sequence[Any],
        parameter_values: Sequence[Sequence[float]],
        parameters: Sequence[Sequence[Parameter]],
        *,
        precision: Any,
    ) -> EstimatorGradientResult:
        single = precision is None or isinstance(precision, Real)
        given = [precision] * len(circuits) if single else precision
        precisions = [self._estimator.default_precision if each is None else each for each in given]
        gradients: list[np.ndarray | None] = []
        for circuit, observable, values, wanted, each in zip(
            circuits, observables, parameter_values, parameters, precisions, strict=True
        ):
            known = self._estimator._known(circuit, observable, values, each, slopes=True)
            slopes = None if known is None else known.slopes
            place = {parameter: i for i, parameter in enumerate(circuit.parameters)}
            gradients.append(None if slopes is None else slopes[0, [place[parameter] for parameter in wanted]])
        metadata = [
            {"parameters": wanted, "method": "parameter_shift" if slopes is None else "analytic"}
            for wanted, slopes in zip(parameters, gradients, strict=True)
        ]
        if rest := [i for i, slopes in enumerate(gradients) if slopes is None]:
            calls = [(circuits[i], observables[i], parameter_values[i], parameters[i], precisions[i]) for i in rest]
            for i, slopes in zip(rest, self._by_shifts(calls), strict=True):
                gradients[i] = slopes
        return EstimatorGradientResult(gradients, metadata, precisions[0] if single and precisions else precisions)

    def _by_shifts(self, calls: list[tuple[QuantumCircuit, Any, Any, Sequence[Parameter], float]]) -> list[np.ndarray]:
        """Apply Qiskit's parameter-shift rule, in one call of the estimator.

        It knows gates, and the circuits that it has seen, by their names alone. So each circuit is written in
        standard gates, and goes through a helper of its own that has seen no other.
        """
        found, shifted = [], []
        for circuit, observable, values, wanted, precision in calls:
            plain = _plain(circuit)
            given = dict(zip(circuit.parameters, values, strict=True))
            live = [parameter for parameter in wanted if parameter in plain.parameters]
            own = [plain], [[given[parameter] for parameter in plain.parameters]], [live]
            helper = ParamShiftEstimatorGradient(self._estimator)
            found.append((helper, own, live, wanted))
            if live:
                (untied,), (point,), (moved,) = helper._preprocess(*own, self.SUPPORTED_GATES)
                shifted.append((untied, observable, point, moved, precision))
        *columns, precisions = map(list, zip(*shifted, strict=True)) if shifted else [[]]
        results = iter(self._run_unique(*columns, precision=precisions).gradients if shifted else ())
        gradients = []
        for helper, own, live, wanted in found:
            slopes = {}
            if live:
                result = EstimatorGradientResult([next(results)], [{}], None)
                slopes = dict(zip(live, helper._postprocess(result, *own).gradients[0], strict=True))
            gradients.append(np.array([slopes.get(parameter, 0.0) for parameter in wanted]))
        return gradients


def _plain(circuit: QuantumCircuit) -> QuantumCircuit:
    try:
        plain = in_standard_gates(expand(circuit))
    except NeedsValues as error:
        raise ValueError(
            f"The parameter-shift rule needs gates that are defined with their parameters unbound, but '{error}' "
            "is not. Bind that gate's parameters first, or use FiniteDiffEstimatorGradient."
        ) from None
    plain.global_phase = 0
    return plain
