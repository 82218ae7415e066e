"""What the errors of a predictor's values depend on, to first order. The joint covariance is built from this."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..shots.table import Batch


class Response(NamedTuple):
    """The part of some values' errors that is due to the terms at ``columns`` among their observable's.

    The values at ``places`` among those asked for are off by ``left @ right @ errors``. The errors are first those of
    the predictor's rows of samples, and then those of the ``unseen`` sources, which stand for what no row has shown.
    With no columns, every observable has the same error from those.
    """

    places: np.ndarray
    columns: np.ndarray
    left: Any
    right: Any
    unseen: Sequence[Hashable] = ()


class Sensitivity(NamedTuple):
    """How the errors of an observable's values at some points come about.

    Attributes:
        rows: The ``(rows, parameters)`` points of the samples behind them. None if those are in no table.
        shares: The ``(points, terms)`` parts of the values, which an error of the readout's scale multiplies.
        readout: The ``(2, qubits)`` variances of the readout calibration.
        residuals: The ``(rows, levels, terms)`` misses of a fit times the root of their shots, if there are enough.
        batches: In place of ``rows``, the batches that they are in, each with its family's key, if there are several.
    """

    rows: np.ndarray | None
    responses: list[Response]
    shares: np.ndarray
    readout: np.ndarray
    residuals: np.ndarray | None = None
    batches: Sequence[tuple[str, Batch]] = ()


def point_names(points: np.ndarray) -> list[Hashable]:
    """Return a source for each point, which is the same for equal points."""
    return [("point", point.tobytes()) for point in points]


class Sensitive(Protocol):
    """A predictor that can say how its errors come about."""

    def sensitivity(self, points: np.ndarray) -> Sensitivity: ...

    def term_values(self, points: np.ndarray) -> np.ndarray | None:
        """Return the ``(points, terms)`` parts of the zero-noise values, or None if it models their sum alone."""
