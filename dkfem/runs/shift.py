"""What a group of ranks sees to between steps."""

import time

from mpi4py import MPI

from dkfem.errors import DkfemError, warn
from dkfem.parallel import raise_together
from dkfem.runs.folder import Folder
from dkfem.runs.layout import Share
from dkfem.runs.loop import TimeLoop
from dkfem.runs.stopping import Alarm, Signals


class Shift:
    """One group's work, and what it sees to between steps: checkpoints and reasons to stop."""

    def __init__(
        self,
        loops: dict[Share, TimeLoop],
        group: MPI.Intracomm,
        signals: Signals,
        alarm: Alarm,
        folder: Folder | None,
        checkpoint_every: float,
    ) -> None:
        self.loops, self.signals, self.alarm, self.folder = loops, signals, alarm, folder
        self.stopped = False
        self._group, self._every = group, checkpoint_every
        self._saved = {share: loop.work for share, loop in loops.items()}
        self._due = time.monotonic() + checkpoint_every

    def pause(self) -> bool:
        """Save if it is time to. Returns whether to stop. Collective over the group."""
        stop = bool(self.signals.number) or self.alarm.heard()
        flags = self._group.allreduce(stop + 2 * (time.monotonic() >= self._due), MPI.BOR)
        self.stopped = bool(flags & 1)
        if flags == 2:
            self.save(unfinished=True)
        return self.stopped

    def idle(self) -> None:
        """While other groups finish, see that this one's finished shares get saved."""
        if time.monotonic() >= self._due:
            try:
                self.save(unfinished=False)
            except DkfemError as error:
                warn(str(error))

    def save(self, unfinished: bool) -> None:
        """Write the shares that have moved on. It is collective only for `unfinished` ones."""
        error = None
        for share, loop in self.loops.items():
            wanted = (unfinished or loop.finished) and loop.work > self._saved[share]
            if self.folder is not None and wanted:
                state = loop.state()
                try:
                    if self._group.rank == 0:
                        self.folder.save(share, state)
                    self._saved[share] = loop.work
                except DkfemError as full:
                    error = full
        self._due = time.monotonic() + self._every
        if unfinished:
            raise_together(self._group, error)
        elif error is not None:
            raise error
