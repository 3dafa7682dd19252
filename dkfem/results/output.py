"""A folder of outputs, in which dkfem replaces only what it wrote itself."""

import errno
import fcntl
import hashlib
import json
import os
import re
import shutil
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from dkfem.results.files import PathLike, is_among, replacing
from dkfem.support.errors import DkfemError, warn

JOB_RECORD = "dkfem-job.json"
_LOCK, _LEDGER = ".dkfem.lock", ".dkfem-files.json"
_DRAFT = re.compile(r"\.partial-\d+-.*")
_ELSEWHERE = "Choose another folder for --out"

REPORT = re.compile(
    r"fields\.(xdmf|h5)|(totals|places|regions|clusters|sweep)\.csv|animation\.gif"
    r"|(totals|arrival|snapshots_\w+|sweep_totals|sweep_final)\.png"
)
COMPARISON = re.compile(r"comparison\.(html|json|csv)|comparison_(threshold|totals|density)\.png")
FIT = re.compile(
    r"fit\.(nc|html)|predictions\.csv"
    r"|fit_(posterior|map|uncertainty|residuals|origin|table_\d+)\.png"
)
RANKING = re.compile(r"rank\.(csv|html|png)")
SENSITIVITY = re.compile(r"sensitivity\.(csv|png)")
"""The names of the files that belong together, and are replaced together."""


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object, or an empty one if the file is missing or damaged."""
    with suppress(OSError, ValueError, RecursionError):
        if path.is_file() and isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    return {}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Output:
    """A folder, in which the `inputs` are never touched.

    A hidden ledger has the digest of each file that dkfem put here, so a file that someone has
    since changed counts as the user's.
    """

    def __init__(self, path: PathLike, inputs: Collection[str] = ()) -> None:
        if not isinstance(path, str | os.PathLike) or path == "" or "\0" in str(path):
            raise DkfemError(f"out is {path!r}. Give the path of a folder.")
        self.path, self._inputs = Path(os.path.expanduser(path)), inputs
        self._lock: int | None = None

    def unwritable(self, error: OSError) -> DkfemError:
        """The error for a folder that cannot be made or changed."""
        cause = "it is a file" if os.path.isfile(self.path) else error.strerror
        return DkfemError(f"Cannot write to the folder '{self.path}': {cause}. {_ELSEWHERE}.")

    def lock(self) -> None:
        """Make the folder and keep other jobs out, until `close` or the end of the process."""
        self.check([_LOCK, _LEDGER], is_own=Path.is_file)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            self._draft().rmdir()  # proves that there will be somewhere to put the results
        except OSError as error:
            self.close()
            raise self.unwritable(error) from error
        for _ in range(20):  # a job that was just killed may need a moment to go
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    time.sleep(0.05)
                    continue
                warn(f"'{self.path}' cannot be locked. See that no other job writes to it.")
            return
        self.close()
        raise DkfemError(
            f"Another job is writing to '{self.path}'. Wait for it, or choose another folder."
        )

    def close(self) -> None:
        """Let other jobs in."""
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def remove_drafts(self) -> None:
        """Clear away what a killed job was writing."""
        for path in self.path.iterdir():
            if _DRAFT.fullmatch(path.name):
                shutil.rmtree(path, ignore_errors=True)
                with suppress(OSError):
                    path.unlink()

    def _wrote(self, path: Path) -> bool:
        """Whether the file is as dkfem wrote it."""
        digests = read_json(self.path / _LEDGER).get(path.name)
        if isinstance(digests, list):
            return path.is_file() and os.access(path, os.R_OK) and _digest(path) in digests
        # Without a ledger, as in the folders of version 0.1, only names and times are known.
        if COMPARISON.fullmatch(path.name):
            return path.is_file() and "dkfem" in read_json(self.path / "comparison.json")
        listed = read_json(record := self.path / JOB_RECORD).get("files")
        if not (path.is_file() and isinstance(listed, list) and path.name in listed):
            return False
        return path.stat().st_mtime < record.stat().st_mtime + 1  # a copy's times differ a bit

    def _obstacle(self, path: Path, is_own: Callable[[Path], bool]) -> str:
        if os.path.islink(path):
            return "is a symbolic link"
        if not os.path.exists(path):
            return ""
        if is_among(path, self._inputs):
            return "is an input of the model"
        return "" if is_own(path) else "was not written by dkfem, or was changed since"

    def check(self, names: Iterable[str], is_own: Callable[[Path], bool] | None = None) -> None:
        """Refuse to go on if any of these names is taken by something that must stay."""
        obstacles = [
            f"'{name}' {obstacle}"
            for name in names
            if (obstacle := self._obstacle(self.path / name, is_own or self._wrote))
        ]
        if obstacles:
            raise DkfemError(
                f"The results would replace files in '{self.path}': {'; '.join(obstacles)}. "
                f"{_ELSEWHERE}, or move {'them' if len(obstacles) > 1 else 'that file'} away."
            )

    def own(self, kind: re.Pattern[str]) -> list[Path]:
        """The files of one kind that dkfem may replace."""
        found = (path for path in sorted(self.path.iterdir()) if kind.fullmatch(path.name))
        return [path for path in found if not self._obstacle(path, self._wrote)]

    def claim(self, what: str, kind: re.Pattern[str], names: list[str], overwrite: bool) -> None:
        """Lock the folder, and see that nothing in it stands in the way of these files."""
        self.check(names)
        self.lock()
        if not overwrite and self.own(kind):
            raise DkfemError(
                f"'{self.path}' already holds {what}. Choose another folder, or use "
                "--overwrite (overwrite=True) to replace it."
            )

    def _draft(self) -> Path:
        draft = self.path / f".partial-{os.getpid()}-{time.time_ns()}"
        draft.mkdir()
        return draft

    def publish(self, kind: re.Pattern[str], write: Callable[[Path], object]) -> list[Path]:
        """Have `write` fill an empty folder, and put its files in place of those of their kind.

        Nothing changes here until all of them are written.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            draft = self._draft()
            try:
                write(draft)
                if self._lock is not None:
                    return self._move_in(kind, draft)
                self.lock()
                with closing(self):
                    return self._move_in(kind, draft)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        except OSError as error:
            raise self.unwritable(error) from error

    def _move_in(self, kind: re.Pattern[str], draft: Path) -> list[Path]:
        new = {path.name: [_digest(path)] for path in sorted(draft.iterdir())}
        assert all(map(kind.fullmatch, new))
        self.check(new)
        for path in self.own(kind):
            path.unlink()
        with replacing(self.path / _LEDGER) as scratch:
            scratch.write_text(json.dumps(read_json(self.path / _LEDGER) | new, indent=1))
        return [(draft / name).replace(self.path / name) for name in new]
