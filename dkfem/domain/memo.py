"""Set-up that is done once for each domain."""

from collections.abc import Callable
from functools import wraps
from typing import Any, cast
from weakref import WeakKeyDictionary

_KEPT = 4


def per_domain[F: Callable[..., Any]](function: F) -> F:
    """Remember `function(domain, *hashable)` for the latest few arguments, while the domain lives.

    The value must not refer to the domain, or neither is ever freed.
    """
    memory: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()

    @wraps(function)
    def remembered(domain: Any, *args: Any, **options: Any) -> Any:
        values = memory.setdefault(domain, {})
        key = (args, tuple(sorted(options.items())))
        value = values.pop(key) if key in values else function(domain, *args, **options)
        values[key] = value
        if len(values) > _KEPT:
            del values[next(iter(values))]
        return value

    return cast(F, remembered)
