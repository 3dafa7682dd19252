"""The output folder of a job: who may write to it, and what can be resumed from it."""

import errno
import fcntl
import json
import os
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dkfem.arrays import Array
from dkfem.errors import DkfemError, warn
from dkfem.runs import checkpoint
from dkfem.runs.layout import Share

RESULT, SWEEP = "result.nc", "sweep.nc"
_RECORD, _LOCK = "dkfem-job.json", ".dkfem.lock"
_ANEW = "use --overwrite (overwrite=True) to start again"


class Folder:
    """Any rank may `save` and `load` its shares. All else is for rank 0."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.job: dict[str, Any] = {}
        self._checkpoints = self.path / "checkpoint"
        self._lock: int | None = None

    def claim(self, job: dict[str, Any], resume: bool, overwrite: bool) -> dict[str, Any] | None:
        """Lock the folder. Returns the record of the same job, if it is there to be resumed."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._take_lock()
            if overwrite:
                self._clear()
            used = self._saved() or any((self.path / name).exists() for name in (RESULT, SWEEP))
        except OSError as error:
            cause = "it is a file" if self.path.is_file() else error.strerror
            raise DkfemError(
                f"Cannot write to the folder '{self.path}': {cause}. Choose another for --out."
            ) from error
        if not resume:
            if used:
                raise DkfemError(
                    f"'{self.path}' already holds results. Choose another folder, use --resume "
                    f"(resume=True) to carry on, or {_ANEW}."
                )
            return None
        record = self._record() or self._recovered_record()
        if record is None and used:
            raise DkfemError(
                f"Cannot resume in '{self.path}': its {_RECORD} is missing or damaged, and no "
                f"intact checkpoint says which job it holds. Choose another folder, or {_ANEW}."
            )
        if record is not None:
            self._refuse_changes(record, job)
        return record

    def _take_lock(self) -> None:
        """The system drops the lock when its holder ends, however that happens."""
        self._lock = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        for _ in range(20):  # a job that was just killed may need a moment to go
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    time.sleep(0.05)
                    continue
                warn(f"'{self.path}' cannot be locked. See that no other job writes to it.")
            return
        raise DkfemError(
            f"Another job is writing to '{self.path}'. Wait for it, or choose another folder."
        )

    def release(self) -> None:
        """Let other jobs in."""
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _saved(self) -> list[Path]:
        return sorted(self._checkpoints.glob("point*-group*.npz"))

    def _record(self) -> dict[str, Any] | None:
        try:
            record = json.loads((self.path / _RECORD).read_bytes())
            return record if isinstance(record["job"]["model"], dict) else None
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def _recovered_record(self) -> dict[str, Any] | None:
        for path in self._saved():
            with suppress(checkpoint.Damaged):
                job = checkpoint.read(path)[0]
                return {"format_version": checkpoint.FORMAT_VERSION, "job": job}
        return None

    def _write_record(self, finished: bool, files: Iterable[str]) -> None:
        record = {
            "format_version": checkpoint.FORMAT_VERSION,
            "finished": finished,
            "files": sorted(set(files)),
            "job": self.job,
        }
        text = json.dumps(record, indent=1).encode()
        checkpoint.write_atomically(self.path / _RECORD, lambda file: file.write(text))

    def _refuse_changes(self, record: Mapping[str, Any], job: Mapping[str, Any]) -> None:
        checkpoint.check_version(self.path / _RECORD, record.get("format_version"))
        free = {"model", *(["seed"] if job["seed"] is None else [])}
        if record.get("finished"):
            free |= {"ranks", "split"}
        before, now = (
            {key: value for key, value in one.items() if key not in free} | one["model"]
            for one in (record["job"], job)
        )
        changes = [
            f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
            for key in before | now
            if json.dumps(before.get(key)) != json.dumps(now.get(key))
        ]
        if changes:
            more = f"; and {len(changes) - 5} more" if len(changes) > 5 else ""
            raise DkfemError(
                f"Cannot resume in '{self.path}', as the job has changed: {'; '.join(changes[:5])}"
                f"{more}. Undo the change, choose another folder, or {_ANEW}."
            )

    def _clear(self) -> None:
        """Remove what dkfem wrote, the record last."""
        listed = (self._record() or {}).get("files", [])
        self._remove_checkpoints()
        for name in (*listed, RESULT, SWEEP, _RECORD):
            path = self.path / name
            if path.parent.resolve().is_relative_to(self.path.resolve()) and path.is_file():
                path.unlink()

    def _remove_checkpoints(self) -> None:
        for path in self._checkpoints.glob("*point*-group*.npz*"):  # drafts and damaged ones too
            path.unlink()
        with suppress(OSError):  # it is not there, or holds someone else's files
            self._checkpoints.rmdir()

    def begin(self) -> None:
        """Record the job, which also proves that the folder can be written to."""
        self._write_record(False, (self._record() or {}).get("files", []))

    def finish(self, written: Iterable[Path] = ()) -> None:
        """Note that the results are safe, and which files go with them. Checkpoints can go."""
        files = [os.path.relpath(path, self.path) for path in written]
        self._write_record(True, [*(self._record() or {}).get("files", []), *files])
        self._remove_checkpoints()

    def _file(self, share: Share) -> Path:
        return self._checkpoints / f"point{share.point}-group{share.group}.npz"

    def save(self, share: Share, state: Mapping[str, Array]) -> None:
        """Write a checkpoint, and keep the one before."""
        with suppress(OSError):  # the write then fails, and says why
            self._checkpoints.mkdir(exist_ok=True)
        checkpoint.write(self._file(share), self.job, state)

    def load(self, share: Share) -> dict[str, Array]:
        """The newest intact state of a share, or an empty one if it never saved any."""
        newest = self._file(share)
        damaged: list[Path] = []
        for path in filter(Path.exists, (newest, checkpoint.previous(newest))):
            try:
                job, state = checkpoint.read(path)
            except checkpoint.Damaged:
                damaged.append(path)
                continue
            self._refuse_changes(
                {"format_version": checkpoint.FORMAT_VERSION, "job": job}, self.job
            )
            if damaged:
                warn(f"The checkpoint '{newest}' is damaged. Carrying on from the one before it.")
                with suppress(OSError):  # or the next save would keep it in place of the good one
                    newest.replace(newest.with_name(f"{newest.name}.damaged"))
            return state
        if damaged:
            raise DkfemError(
                f"The checkpoint '{damaged[0]}' is damaged, and there is no intact one before it. "
                f"Delete {' and '.join(path.name for path in damaged)} and resume, to redo only "
                f"those runs, or {_ANEW}."
            )
        return {}
