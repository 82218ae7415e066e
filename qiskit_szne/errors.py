"""The errors and the warning that are particular to this library."""


class SurrogateWarning(UserWarning):
    """Something that may make results less trustworthy than they look."""


class ShotLimitError(RuntimeError):
    """The next submission would pass ``max_shots``. It was not sent, and nothing learnt is lost."""

    def __init__(self, needed: int, left: int) -> None:
        super().__init__(needed, left)
        self.needed = needed
        self.left = left

    def __str__(self) -> str:
        return (
            f"max_shots would be passed: this step needs {self.needed:,} shots and {self.left:,} are left. "
            "Raise `estimator.max_shots` or ask for a coarser precision; what was learnt stays usable."
        )


class NoDeviceError(RuntimeError):
    """A value has to be measured, but the estimator is offline or its session is closed."""


class StorageError(OSError):
    """The measurement store cannot be read or written."""
