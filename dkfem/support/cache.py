"""Set-up that is done once for each domain, or for each partition of one."""

from collections.abc import Callable
from functools import wraps
from typing import Any, cast
from weakref import WeakKeyDictionary

_KEPT = 4


def cached_per_owner[F: Callable[..., Any]](function: F) -> F:
    """Remember `function(owner, *hashable)` for the latest few arguments, while the owner lives.

    The value must not refer to the owner, or neither is ever freed.
    """
    memory: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()

    @wraps(function)
    def remembered(owner: Any, *args: Any, **options: Any) -> Any:
        values = memory.setdefault(owner, {})
        key = (args, tuple(sorted(options.items())))
        value = values.pop(key) if key in values else function(owner, *args, **options)
        values[key] = value
        if len(values) > _KEPT:
            del values[next(iter(values))]
        return value

    return cast(F, remembered)
