"""What the store records about each request, and the samples that a user can read back by it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..circuits.fingerprint import any_angle_key, fingerprint
from ..devices.base import Device
from ..devices.requests import Request
from ..errors import warn
from ..inputs.pubs import check_circuit
from ..paulis import letters, support
from ..seeding import digest
from ..storage.store import Description, Store
from .plan import Order


class _Fields(NamedTuple):
    kind: str
    family: str
    backend: str
    noise_factor: float
    point: np.ndarray
    terms: tuple[str, ...]
    means: np.ndarray | None
    variances: np.ndarray | None
    covariance: np.ndarray | None
    bits: np.ndarray | None
    shots: int
    time: datetime
    release: str


class Sample(_Fields):
    """The stored result of one circuit, as a named tuple. A twirled measurement may have several.

    Attributes:
        kind: ``"expectation"``, ``"reference"``, ``"shadow"`` for the kernel surrogate, or ``"readout"``.
        family, backend: A hash that is equal for circuits with the same gates, and the device's name.
        noise_factor: The factor that was achieved.
        point: The parameter values, in the order of ``circuit.parameters``. For a calibration, the state prepared.
            For a reference, the Clifford angles that stood in for all other angles, in the order of the gates that ran.
        terms: Pauli labels on the circuit's qubits, or for a calibration on the device's. A shadow has its bases.
        means, variances: The value of each term, after any readout correction of ours, and its shot noise variance.
        covariance: The covariance of the means, or None if it was not measured.
        bits: A shadow's ``(shots, qubits)`` outcomes as they were read. Other kinds keep no single shots.
        shots, time, release: What was paid, when the result arrived, and the version of this library that paid.
        job_id: The service's id of the job, or None on a simulator and for results of 0.3.0 and before. It is not one
            of the tuple's 13 items, but ``_asdict()`` has it.
    """

    job_id: str | None = None

    def __new__(cls, *values: Any, job_id: str | None = None, **named: Any) -> Sample:
        sample = super().__new__(cls, *values, **named)
        sample.job_id = job_id
        return sample

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, job_id={self.job_id!r})"

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"job_id": self.job_id}

    def _replace(self, **changes: Any) -> Sample:
        return Sample(**self._asdict() | changes)


def describe(order: Order, request: Request, device: Device) -> Description:
    """Describe ``request``, which is the order's own as it was cut into the runs that the store holds."""
    numbers: dict[bytes, int] = {}
    points = [numbers.setdefault(np.asarray(run.values, float).tobytes(), len(numbers)) for run in request.runs]
    arrays = {
        "runs": np.column_stack([[(run.template, run.group, run.copy) for run in request.runs], points]),
        "points": np.frombuffer(b"".join(numbers)),
        "point_ends": np.cumsum([len(point) // np.dtype(float).itemsize for point in numbers]),
    }
    if request.settings is not None:
        arrays["settings"] = np.array(request.settings)
    by_output = {"bits": "shadow", "noise": "noise"}.get(request.output, "expectation")
    details = {
        "kind": "readout" if order.calibrates else "reference" if order.reference else by_output,
        "backend": device.name,
        "circuits": request.name,
        "variant": digest(*device.variant(request)),
        "factors": list(request.factors),
        "twirled": bool(request.twirled),
        "layout": list(map(int, request.layout)),
        "order": list(order.account.parameter_order),
        "terms": [[(letters(term), support(term)) for term in group.terms] for group in request.groups],
        "shots": int(request.shots),
        "reference_shots": int(request.reference_shots),
    }
    return Description(order.account.family, device.signature, details, arrays)


def read_samples(store: str | os.PathLike[str], circuit: QuantumCircuit | None = None) -> list[Sample]:
    """Read the raw samples of a store. Nothing is written or spent.

    Args:
        store: The folder that was given as the ``store`` option.
        circuit: If given, only the samples of circuits with these gates are read, without calibrations or references.

    Returns:
        A list of :class:`~.Sample`, oldest first. Learnt noise maps are left out. So are results of 0.2.0 and before,
        with a warning, until they have been carried over.

    Raises:
        StorageError: If the folder holds no store that can be read.

    Example:
        >>> from qiskit_szne import read_samples
        >>> estimator = SurrogateEstimator(backend, {"strategy": "zne", "store": "run"})
        >>> _ = estimator.run([(circuit, "XX", [np.pi / 6])]).result()
        >>> sorted((sample.noise_factor, sample.shots) for sample in read_samples("run"))
        [(1.0, 4096), (3.0, 4096), (5.0, 4096)]
    """
    mark = None if circuit is None else fingerprint(check_circuit(circuit))
    opened, samples = Store(store, read_only=True), list[Sample]()
    families = None if mark is None else (mark.key, any_angle_key(mark.key))
    for request, release, description in opened.described(families):
        kind = description.details["kind"]
        if kind != "noise" and not (mark and kind in ("readout", "reference")):
            samples += _samples(
                opened, request, description, release, mark.order if mark else description.details["order"]
            )
    if count := opened.count_undescribed():
        warn(
            f"{count:,} measurement(s) in '{opened.folder}' were stored by an earlier release, which did not record "
            "what they are, and are left out. Run the program that made them once under qiskit-szne 0.2.1 with "
            "max_shots=0. That replays them for free, and adds the record."
        )
    return sorted(samples, key=lambda sample: sample.time)


def _samples(store: Store, request: str, description: Description, release: str, order: list[int]) -> Iterator[Sample]:
    details, arrays = description.details, description.arrays
    kind, layout = details["kind"], details["layout"]
    qubits = layout if kind == "readout" else range(len(layout))
    labels = [tuple(_label(paulis, places, qubits) for paulis, places in group) for group in details["terms"]]
    points = np.split(arrays["points"], arrays["point_ends"][:-1])
    job_ids = store.job_ids(request)
    is_untied = kind == "reference" or details["circuits"].endswith("untied")  # Each rotation has an angle of its own.
    for run, record in sorted(store.read(request)[0].items()):
        level, group, copy, number = arrays["runs"][run]
        point, terms = points[number], labels[group]
        if kind == "readout":
            point = np.array([float(level)])
        elif not is_untied:
            point = point[np.argsort(order)]
        if "settings" in arrays:  # each shot had a basis of its own
            shots = np.arange(len(record["bits"])) + copy * details["shots"]
            rows = arrays["settings"][group].take(shots, axis=0, mode="wrap")
            terms = tuple("".join("XYZ"[axis] for axis in row[::-1]) for row in rows)
        yield Sample(
            kind,
            description.family,
            details["backend"],
            1.0 if kind == "readout" else details["factors"][level],
            point,
            terms,
            record.get("means"),
            record.get("variances"),
            record.get("covariance"),
            record.get("bits"),
            int(record["paid"]),
            datetime.fromtimestamp(float(record["taken_at"]), UTC),
            release,
            job_id=job_ids.get(run),
        )


def _label(paulis: str, places: list[int], qubits: Sequence[int]) -> str:
    """Return Qiskit's label, with qubit 0 last, for a term whose ``places`` are positions in ``qubits``."""
    own = {qubits[place]: letter for place, letter in zip(places, paulis, strict=True)}
    return "".join(own.get(qubit, "I") for qubit in range(max(qubits), -1, -1))
