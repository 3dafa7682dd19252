"""A line that says how far a job has come."""

import sys
import time

from dkfem.support.display import say


def duration(seconds: float) -> str:
    """A time as people say it."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """Redraws one line on a terminal. In a log it adds lines, ever more rarely.

    It stays silent for work that is done `after` so many seconds.
    """

    def __init__(self, label: str, after: float = 0.0) -> None:
        self._silent_until = time.monotonic() + after
        self._label = label
        self._redraws = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._first: tuple[float, float] | None = None
        self._due = 0.0
        self._width = 0

    def show(self, done: float) -> None:
        """Note that a fraction of the work is done."""
        now = time.monotonic()
        self._first = self._first or (now, done)
        if now < self._silent_until or (now < self._due and done < 1):
            return
        spent, gained = now - self._first[0], done - self._first[1]
        self._due = now + (0.2 if self._redraws else min(max(2.0, spent / 3), 600.0))
        line = f"{self._label}: {int(100 * done):3d}%"
        if done < 1 and gained > 0:
            line += f", about {duration(spent * (1 - done) / gained)} left"
        if self._redraws:
            say(f"\r{line:{self._width}}", sys.stderr, end="")
            self._width = len(line)
        else:
            say(line, sys.stderr)

    def close(self) -> None:
        """End the line."""
        if self._width:
            say("", sys.stderr)
            self._width = 0
