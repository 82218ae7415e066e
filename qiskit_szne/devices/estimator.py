"""Devices that return expectation values: any ``BaseEstimatorV2``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import SparseObservable

from ..options import precision_for
from ..paulis import letters, support
from .backends import is_backend_primitive, is_own_estimator
from .base import Device
from .requests import Record, Request, Slice
from .reseeding import is_statevector, run_seeded
from .submitted import Submitted

_MOST_SHOTS_AT_ONCE = 50_000_000
"""The default job limit applies above this many shots per circuit: a simulator holds them all, in a few GB."""


class EstimatorDevice(Device):
    """A device that sends an estimator one PUB per noise level and basis, with each term as a separate observable.

    An estimator reports no covariance. Where it is wanted, the products of pairs of terms are asked for
    too: they lie in the same basis, so they cost no shots.
    """

    binds_circuits = False
    forecasts_overhead = False

    @property
    def may_mitigate(self) -> bool:
        return not (self._adds_gaussian_noise or is_backend_primitive(self.runner))

    @property
    def exact(self) -> bool:
        return self._adds_gaussian_noise or getattr(self.runner, "default_precision", None) == 0

    @property
    def draws_shots(self) -> bool:
        return is_backend_primitive(self.runner)

    def limits(self, shots: int) -> bool:
        return self.draws_shots and shots > _MOST_SHOTS_AT_ONCE

    @property
    def needs_pairs(self) -> bool:
        return not self._adds_gaussian_noise

    @property
    def one_term_per_circuit(self) -> bool:
        return getattr(getattr(self.runner, "options", None), "abelian_grouping", True) is False

    @property
    def _needs_basis_change(self) -> bool:
        """Whether it is asked for Z alone, as its own gates for other bases would bring noise that is not amplified."""
        return is_backend_primitive(self.runner)

    @property
    def _adds_gaussian_noise(self) -> bool:
        return is_statevector(self.runner)

    def _samples(self, request: Request) -> int:
        """Return how many random samples each value is the mean of, apart from any Gaussian noise."""
        return 0 if self._adds_gaussian_noise else request.shots

    def submit(self, parts: Sequence[Slice], seed: int | None) -> Submitted:
        return self._submitted(self._start(parts, seed))

    def _start(self, parts: Sequence[Slice], seed: int | None) -> Any:
        pubs = [pub for part in parts for pub in self._pubs(part)]
        return run_seeded(self.runner, pubs, seed, precision=precision_for(parts[0].request.shots))

    def _binds_first(self, request: Request) -> bool:
        """Return whether each point is sent as a bound circuit, as translation to other providers' gates requires."""
        return self.gates.translator is not None

    def _split_into_pubs(self, part: Slice) -> list[list[int]]:
        """Return the indices of the runs in each PUB. A circuit without parameters cannot be repeated within one."""
        pubs: dict[tuple[int, ...], list[int]] = {}
        bound = self._binds_first(part.request)
        for i, run in enumerate(part.runs):
            alone = bound or not part.request.templates[run.template].num_parameters
            pubs.setdefault((run.template, run.group, i if alone else -1), []).append(i)
        return list(pubs.values())

    def _pubs(self, part: Slice) -> list[Any]:
        (request, runs), pubs = part, list[Any]()
        observables: dict[int, ObservablesArray] = {}
        for members in self._split_into_pubs(part):
            template, group = request.templates[runs[members[0]].template], runs[members[0]].group
            if self._needs_basis_change:
                template = self._in_basis(request, template, runs[members[0]])
            if group not in observables:
                observables[group] = self._observables(request, group, template.num_qubits)
            used = [parameter.index for parameter in template.parameters]
            values = np.array([runs[i].values[used] for i in members])[:, None, :]
            if self._binds_first(request):
                pubs.append((self.gates.translated(template.assign_parameters(values[0, 0])), observables[group]))
            else:
                pubs.append((template, observables[group], values) if used else (template, observables[group]))
        return pubs

    def _pairs(self, request: Request, group: int) -> list[tuple[int, int]] | None:
        return request.pairs[group] if request.pairs is not None and self._samples(request) else []

    def _observables(self, request: Request, group: int, width: int) -> ObservablesArray:
        terms = list(request.groups[group].terms)
        terms += [(terms[i][0] ^ terms[j][0], terms[i][1] ^ terms[j][1]) for i, j in self._pairs(request, group) or ()]
        array = np.empty(len(terms), dtype=object)
        for i, term in enumerate(terms):
            qubits = [request.layout[q] for q in support(term)]
            label = "Z" * len(qubits) if self._needs_basis_change else letters(term)
            array[i] = SparseObservable.from_sparse_list([(label, qubits, 1.0)], width)
        return ObservablesArray(array, validate=False)

    def entries(self, part: Slice) -> int:
        return len(self._split_into_pubs(part))

    def read(self, result: Any, start: int, part: Slice) -> list[Record]:
        (request, runs), records = part, dict[int, Record]()
        for place, members in enumerate(self._split_into_pubs(part), start):
            group, data = runs[members[0]].group, result[place].data
            evs = np.asarray(data.evs, dtype=float).reshape(len(members), -1)
            if not np.isfinite(evs).all():
                raise RuntimeError("The wrapped estimator returned values that are not finite.")
            stds = np.nan_to_num(np.asarray(getattr(data, "stds", 0.0), dtype=float))
            stds = stds.reshape(evs.shape) if stds.size == evs.size else np.zeros_like(evs)
            pairs, size = self._pairs(request, group), len(request.groups[group].terms)
            ran = self._reported_shots(result[place], len(members), request.shots)
            for i, values, errors in zip(members, evs, stds, strict=True):
                records[i] = self._record(request, values[:size], errors[:size], values[size:], pairs) | ran
        return [records[i] for i in range(len(runs))]

    def _reported_shots(self, pub_result: Any, runs: int, asked: int) -> Record:
        """Return a record entry with the shots per run that the estimator reports, if it takes more than asked."""
        shots = (getattr(pub_result, "metadata", None) or {}).get("shots")
        if not asked or not isinstance(shots, int | np.integer):
            return {}
        if is_own_estimator(self.runner):  # it reports the PUB's total
            shots = shots / runs
        return self.note_run(asked, float(shots))

    def _record(
        self,
        request: Request,
        means: np.ndarray,
        stds: np.ndarray,
        products: np.ndarray,
        pairs: list[tuple[int, int]] | None,
    ) -> Record:
        samples, variances = self._samples(request), np.zeros(len(means))
        if samples:
            variances = np.maximum(1 - means**2, 1 / samples) / samples
        if not self._adds_gaussian_noise:  # reported errors are not taken on trust: none is below what the shots allow
            variances = np.maximum(stds.clip(max=1e6) ** 2, variances) * bool(samples)
        elif request.shots:
            variances += 1 / request.shots
        record = {"means": means, "variances": variances}
        if request.output == "covariance" and pairs is None:
            record["unknown_covariance"] = np.ones(1)
        elif request.output == "covariance" and pairs:
            first, second = np.array(pairs).T
            limit = np.sqrt(variances[first] * variances[second])
            shared = np.clip((products - means[first] * means[second]) / samples, -limit, limit)
            covariance = record["covariance"] = np.diag(variances)
            covariance[first, second] = covariance[second, first] = shared
        return record
