"""Gradients for qiskit-algorithms."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit

from .estimator import SurrogateEstimator

try:
    from qiskit_algorithms.gradients import EstimatorGradientResult, ParamShiftEstimatorGradient
except ImportError as error:
    raise ImportError("SurrogateGradient needs qiskit-algorithms. Install it: pip install qiskit-algorithms") from error


class SurrogateGradient(ParamShiftEstimatorGradient):
    """Analytic and free where a global surrogate holds; parameter shift through the estimator elsewhere.

    Each result's metadata has ``method``: ``"analytic"`` or ``"parameter_shift"``.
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
            slopes = self._estimator._predict(circuit, observable, values, each, slopes=True).slopes
            place = {parameter: i for i, parameter in enumerate(circuit.parameters)}
            gradients.append(None if slopes is None else slopes[0, [place[parameter] for parameter in wanted]])
        metadata = [
            {"parameters": wanted, "method": "parameter_shift" if slopes is None else "analytic"}
            for wanted, slopes in zip(parameters, gradients, strict=True)
        ]
        if rest := [i for i, slopes in enumerate(gradients) if slopes is None]:
            columns = ([column[i] for i in rest] for column in (circuits, observables, parameter_values, parameters))
            shifted = super()._run(*columns, precision=[precisions[i] for i in rest])
            for i, slopes in zip(rest, shifted.gradients, strict=True):
                gradients[i] = slopes
        return EstimatorGradientResult(gradients, metadata, precisions[0] if single and precisions else precisions)
