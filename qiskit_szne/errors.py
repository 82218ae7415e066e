"""The errors and the warning that are particular to this library."""


class SurrogateWarning(UserWarning):
    """Something that may make results less trustworthy than they look."""


class ShotLimitError(RuntimeError):
    """The next submission would pass a cap. It was not sent, and nothing learnt is lost.

    ``cap`` is ``"max_shots"`` or ``"max_qpu_seconds"``, and ``needed`` and ``left`` are in its unit.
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
    """A value has to be measured, but the estimator is offline or its session is closed."""


class SessionExpired(NoDeviceError):
    """The service has ended a session that was taken for open."""


class PointsRefused(Exception):
    """The device has turned down points that were chosen here. ``args[0]`` is its own error."""


class StorageError(OSError):
    """The measurement store cannot be read or written."""
