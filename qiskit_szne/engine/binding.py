"""PUBs whose circuit can be written out only once it is bound: one small PUB per point, and their results joined."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
from qiskit.circuit import CircuitError, QuantumCircuit
from qiskit.primitives import DataBin, PubResult

from ..inputs.pubs import Pub
from .reference_report import joined_reports

_PER_VALUE = ("source", "method", "measured", "unreliable", "bias", "corrected", "age")


def bound_pubs(pub: Pub) -> list[tuple[np.ndarray, Pub]]:
    """Return, for each point, the flat indices of its values among the PUB's, and a PUB without parameters for them."""
    point_of, observable_of = pub.indices()
    if not len(point_of):  # nothing is asked, so any circuit gives the empty result
        stand_in = QuantumCircuit(2, metadata=pub.circuit.metadata)
        stand_in.cx(0, 1)
        return [(point_of, Pub(stand_in, [], (0,), np.zeros((1, 0)), (), (0,), pub.precision))]
    by_point = np.argsort(point_of, kind="stable").reshape(len(pub.points), -1)
    parts = []
    for point, rows in zip(pub.points, by_point, strict=True):
        observables = [pub.observables[i] for i in observable_of[rows]]
        try:
            circuit = pub.circuit.assign_parameters(point)
            for item in circuit.get_instructions("delay"):
                item.operation.validate_parameter(item.params[0])
        except CircuitError as error:
            raise ValueError(
                f"Parameter values must suit their gates, but {point.tolist()} do not: {error} "
                "A delay cannot be negative, and one in dt must be a whole number."
            ) from None
        part = Pub(circuit, observables, rows.shape, np.zeros((1, 0)), (), rows.shape, pub.precision)
        parts.append((rows, replace(part, targets=None if pub.targets is None else pub.targets[observable_of[rows]])))
    return parts


def joined(parts: list[tuple[np.ndarray, PubResult]], shape: tuple[int, ...]) -> PubResult:
    """Join the results of :func:`bound_pubs` into one. Where their noise factors differ, it names the most common."""
    order = np.argsort(np.concatenate([rows for rows, _ in parts]))
    results = [result for _, result in parts]

    def gathered(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(arrays)[order].reshape((*shape, *arrays[0].shape[1:]))

    data = {name: gathered([result.data[name] for result in results]) for name in results[0].data}
    metadata = results[0].metadata | {name: gathered([r.metadata[name] for r in results]) for name in _PER_VALUE}
    metadata |= {
        "method": metadata["method"].astype(str),
        "shots": sum(result.metadata["shots"] for result in results),
        "job_ids": tuple(dict.fromkeys(job_id for result in results for job_id in result.metadata["job_ids"])),
        "references": joined_reports([result.metadata["references"] for result in results]),
        "curves": tuple(sorted({curve for result in results for curve in result.metadata["curves"]})),
        "noise_factors": Counter(result.metadata["noise_factors"] for result in results).most_common(1)[0][0],
    }
    return PubResult(DataBin(**data, shape=shape), metadata)
