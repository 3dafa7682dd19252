"""What dkfem raises, and how it warns, when the user can put things right."""

import difflib
import warnings
from collections.abc import Iterable


class DkfemError(Exception):
    """A mistake in the input, or a limit. The message names the cause and the remedy."""


class DkfemWarning(UserWarning):
    """The run goes ahead, but something was repaired or its statistics may be off."""


def warn(message: str) -> None:
    """Issue a `DkfemWarning`."""
    warnings.warn(message, DkfemWarning, stacklevel=3)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown name: the closest choice, or else all of them."""
    names = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), names, n=1)
    if close:
        return f"Did you mean '{names[close[0]]}'?"
    return f"Choose from: {', '.join(names.values())}." if names else "There are none."
