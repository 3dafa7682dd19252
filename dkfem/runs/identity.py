"""What makes two jobs the same one: their seed, and the settings that decide their results."""

import json
import secrets
from collections.abc import Mapping
from typing import Any

from dkfem.runs.checkpoint import ANEW
from dkfem.runs.sharing import whole_number
from dkfem.support.errors import DkfemError, some_of


def seed_or_new(seed: int | None) -> int:
    """The user's seed, checked, or else one that no job has had."""
    return secrets.randbits(48) if seed is None else whole_number("seed", seed, 0)


def changed_keys(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """The settings that differ, as they would read back from a file."""
    return [k for k in {**before, **now} if json.dumps(before.get(k)) != json.dumps(now.get(k))]


def refuse_changes(before: Mapping[str, Any], now: Mapping[str, Any], folder: object) -> None:
    """Refuse to resume a job with other settings than it was begun with."""
    if changes := [
        f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in changed_keys(before, now)
    ]:
        raise DkfemError(
            f"Cannot resume in '{folder}', as the job has changed: {some_of(changes, 5)}. "
            f"Undo the change, choose another folder, or {ANEW}."
        )
