"""The errors and the warning that are particular to this library."""

import inspect
import warnings


class SurrogateWarning(UserWarning):
    """Something may make results less trustworthy than they look, or cost more than you expect.

    It is given for marked values, for a ``target_std`` that is missed, for a point that is asked for again and again,
    for correlations that are not known, for given measurements that the device contradicts, for dead couplers and
    qubits, for circuits too deep to leave a signal, for a cap that does not bound a session, for options that disagree,
    for folding that cannot amplify the noise evenly, for delays or noise that are left out, for ZNE over ZNE, for a
    model on another device or under other noise, for a job whose result is gone, for a Mitiq factory that fails or has
    other factors, and for a store that is full or holds results that cannot be used.

    Example:
        >>> import warnings
        >>> from qiskit_szne import SurrogateWarning
        >>> with warnings.catch_warnings(action="error", category=SurrogateWarning):
        ...     estimator.run([(QuantumCircuit(1), "Z")]).result()
        Traceback (most recent call last):
        qiskit_szne.errors.SurrogateWarning: Folding cannot amplify the noise...
    """


def warn(message: str) -> None:
    """Give a :class:`SurrogateWarning` at the nearest line outside this library, which is the user's own."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    in_worker = frame is None or frame.f_globals.get("__name__") == "threading"
    warnings.warn(message, SurrogateWarning, stacklevel=2 if in_worker else level)


class ShotLimitError(RuntimeError):
    """A call, or its next submission, would pass a cap. That was not sent, and nothing that was paid for is lost.

    Attributes:
        cap: ``"max_shots"`` or ``"max_qpu_seconds"``.
        needed, left: What the step needs and what the cap leaves, in the cap's unit.

    Example:
        >>> estimator.max_shots = 100
        >>> estimator.run([(circuit, "XX", [np.pi / 6])]).result()
        Traceback (most recent call last):
        qiskit_szne.errors.ShotLimitError: max_shots would be passed: this step needs ... and 100 are left...
    """

    def __init__(self, needed: float, left: float, cap: str = "max_shots") -> None:
        super().__init__(needed, left, cap)
        self.needed, self.left, self.cap = needed, left, cap

    def __str__(self) -> str:
        amounts = f"{self.needed:,} shots and {self.left:,}"
        if self.cap != "max_shots":
            amounts = f"about {self.needed:,.1f} s and {self.left:,.1f} s"
        return (
            f"{self.cap} would be passed: this step needs {amounts} are left. "
            f"Raise `estimator.{self.cap}` or ask for a coarser precision; what was learnt stays usable."
        )


class NoDeviceError(RuntimeError):
    """A value has to be measured, but the estimator is offline or its session has ended. Set its ``mode``.

    Example:
        >>> estimator.save("empty.szne")
        >>> SurrogateEstimator.load("empty.szne").run([(circuit, "XX", [np.pi / 6])]).result()
        Traceback (most recent call last):
        qiskit_szne.errors.NoDeviceError: This circuit is none of the 0 in the loaded model...
    """


class SessionExpired(NoDeviceError):
    """The service has ended a session that was taken for open."""


class PointsRefused(Exception):
    """The device has turned down points that were chosen here. ``args[0]`` is its own error."""


class StorageError(OSError):
    """The measurement store cannot be read or written.

    Example:
        >>> from qiskit_szne import read_samples
        >>> read_samples("no/such/folder")
        Traceback (most recent call last):
        qiskit_szne.errors.StorageError: ...
    """
