"""How the errors of a call's values are related. It keeps what the call knew, and works the rest out on demand.

There are five independent parts: the samples, the readout calibration, the bias of the curves, the rest of the
extrapolation's error, which differs between terms and changes smoothly with the gate angles, and the hidden bias.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from ..circuits.angles import evaluate
from ..circuits.folded import FoldedCircuit
from ..errors import warn
from ..paulis import Observable
from ..policy.answers import Answer, Answers, Bias, Origin
from ..policy.error_bars import Values
from ..policy.family import Family
from ..policy.posterior import kernels_of
from ..shots.measurement import Measurement
from ..shots.readout_error import offset_errors, scale_errors
from ..shots.table import Batch
from ..surrogates.design import LEADING, TRIAL_POINTS
from ..surrogates.gaussian_process import product_kernel
from ..surrogates.joint import ErrorPart, Influence
from ..surrogates.sensitivity import Response, Sensitivity, point_names
from .sources import Sources


class _Query(NamedTuple):
    """An answered query, with its family's state at that time. ``places`` are those of its values in the call."""

    family: Family
    circuit: FoldedCircuit | None
    batches: list[Batch]
    answers: Sequence[Answer]
    bias: Bias
    values: Values
    places: np.ndarray

    @property
    def origins(self) -> list[tuple[Origin, np.ndarray]]:
        """Each answer's origin, and the places of its values in the call."""
        return [(each.origin, self.places[each.rows]) for each in self.answers if each.origin and len(each.rows)]


class JointErrors:
    """The errors of one call's values."""

    def __init__(self) -> None:
        self._queries: list[_Query] = []

    def add(self, family: Family, answers: Answers, values: Values, places: np.ndarray) -> None:
        state = family, family.preparation.circuit, family.table.batches
        self._queries.append(_Query(*state, answers.found, answers.bias, values, places))

    def parts(self) -> list[ErrorPart]:
        """Return the independent parts, whose variances add up to ``stds²``."""
        variances = np.zeros((5, sum(len(query.places) for query in self._queries)))
        sources, (samples, readout, bias, rest, hidden) = Sources(), (list[Influence]() for _ in variances)
        for query in self._queries:
            values = query.values
            own = np.array([values.shot_noise, values.readout, values.shift**2, values.scatter, values.hidden])
            variances[:, query.places] = own / np.maximum(own.sum(axis=0), 1e-300) * values.stds**2
            for origin, places in query.origins:
                sensitivity = _sensitivity(origin)
                samples += sources.influences(query.family.key, query.batches, origin, sensitivity, places)
                readout += _readout(query, origin, sensitivity, places)
            hidden += _hidden(query, sources)
            bias.append(Influence.direct(query.places, values.shift[:, None], ["curves"]))
            rest += _smooth(query, sources)
        roots = sources.root, None, None, sources.root, sources.root
        if sources.has_gaps:
            warn(
                "It is not known how the shots of different Pauli terms were correlated, as neither a saved model nor "
                "given measurements say so. Those terms count as independent, so an average over them may be too sure."
            )
        return list(map(ErrorPart, (samples, readout, bias, rest, hidden), variances, roots))


def _sensitivity(origin: Origin) -> Sensitivity:
    """Return the predictor's sensitivity. A value that was measured has the error of its own row."""
    observable, points, at, _, source = origin
    if not (source is None or isinstance(source, Measurement)):
        return source.sensitivity(points[at])
    every = np.arange(len(at))
    own_row = sparse.csr_array((np.ones(len(at)), (every, at)), (len(at), len(points)))
    responses = [Response(every, np.arange(len(observable.terms)), sparse.eye_array(len(at)), own_row)]
    if source is None or (shares := origin.term_values()) is None:
        qubits = max((x | z).bit_length() for x, z in observable.terms)
        return Sensitivity(points, responses, np.tile(np.abs(observable.coeffs), (len(at), 1)), np.ones((2, qubits)))
    return Sensitivity(points, responses, shares, source.readout)


def _readout(query: _Query, origin: Origin, sensitivity: Sensitivity, places: np.ndarray) -> list[Influence]:
    """Return the influences of each qubit's scale, and of the offsets as they reach each term."""
    if not (sensitivity.readout.any() and query.values.readout.any()):
        return []
    observable, variances = origin.observable, sensitivity.readout
    layout = range(variances.shape[1]) if query.circuit is None else query.circuit.layout
    scales = scale_errors(observable.terms, variances)
    qubits = np.unique(scales.indices)
    offsets = observable.coeffs * origin.weights.sum(axis=0) * offset_errors(observable.terms, variances)
    by_term = [("offset", hash(tuple(layout)), term) for term in observable.terms]
    return [
        Influence.direct(places, sensitivity.shares @ scales[:, qubits], [("scale", layout[q]) for q in qubits]),
        Influence(places, np.ones((len(places), 1)), offsets[None], by_term),
    ]


def _hidden(query: _Query, sources: Sources) -> list[Influence]:
    """Return the influences of a bias that is left in, and of the error of its estimate. Both go with the value."""
    if not query.values.hidden.any():
        return []
    bias, found = query.bias, []
    left = bias.size * (1 - bias.corrected)
    for answer in (each for each in query.answers if each.origin and each.bias):
        rows, origin = answer.rows, cast(Origin, answer.origin)
        unsure = np.sign(answer.estimate.values) * np.sqrt((bias.variance + bias.spread)[rows] / 2)
        reader = sources.reader(origin.observable, np.arange(len(origin.observable.terms)), origin.weights)
        found.append(
            Influence.direct(query.places[rows], np.column_stack([left[rows], unsure]), ["bias", "common"], -1)
        )
        found.append(Influence.direct(query.places[rows], unsure[:, None], ["terms"], reader))
    return found


def _smooth(query: _Query, sources: Sources) -> list[Influence]:
    """Return influences whose correlation between two points is the Gaussian process's kernel."""
    if not (origins := query.origins) or not query.values.scatter.any():
        return []
    key, everywhere = query.family.key, np.vstack([origin.points[origin.at] for origin, _ in origins])
    points, which = np.unique(everywhere, axis=0, return_inverse=True)
    loadings = _kernel_root(query, points, list({each.observable.key: each.observable for each, _ in origins}.values()))
    alone = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=1), 0))
    shared: list[Hashable] = [("wave", key, id(query), number) for number in range(loadings.shape[1])]
    names, found = [("point", key, name) for name in point_names(points)], []
    for (origin, places), at in zip(
        origins, np.split(which.ravel(), np.cumsum([len(places) for _, places in origins])), strict=False
    ):
        reader = sources.reader(origin.observable, np.arange(len(origin.observable.terms)), origin.weights)
        found.append(Influence.direct(places, loadings[at], shared, reader))
        found.append(Influence.direct(places, sparse.diags_array(alone[at]), [names[i] for i in at], reader))
    return found


def _kernel_root(query: _Query, points: np.ndarray, observables: list[Observable]) -> np.ndarray:
    """Return R such that R Rᵀ is the kernel between the points, as far as a few of them span it."""
    analysis, circuit = query.family.analysis, query.circuit
    forms = analysis.angles if circuit is None else circuit.form.angles
    if not forms or len(points) == 1:
        return np.zeros((len(points), 0))
    kernels = list(analysis.kernels.values() if circuit is None else kernels_of(circuit, observables[:LEADING]))
    shares, powers = np.max(kernels or [[np.full(len(forms), 0.5), np.ones(len(forms))]], axis=0)
    angles = evaluate(forms, points)
    anchors = angles[:: len(points) // TRIAL_POINTS + 1]
    spectrum, vectors = np.linalg.eigh(product_kernel(anchors, shares, powers))
    kept = spectrum > np.sqrt(np.finfo(float).eps) * spectrum[-1]
    return product_kernel(angles, shares, powers, anchors) @ vectors[:, kept] / np.sqrt(spectrum[kept])
