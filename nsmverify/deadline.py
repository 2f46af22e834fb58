"""The clock that every long loop consults."""

import time

from nsmverify.errors import OutOfTime


class Deadline:
    """A moment, `seconds` from now, after which work stops."""

    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds

    @property
    def left(self) -> float:
        return max(0.0, self._end - time.monotonic())

    def check(self) -> None:
        if time.monotonic() >= self._end:
            raise OutOfTime("the time-out passed")

    def share(self, fraction: float) -> "Deadline":
        """An earlier deadline, with this fraction of the time that is left."""
        return Deadline(self.left * fraction)

    def within(self, seconds: float) -> "Deadline":
        """This deadline, or one that many seconds from now if that is sooner."""
        return Deadline(min(self.left, seconds))
