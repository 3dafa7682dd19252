"""Fonts for names in any script."""

import unicodedata
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from dkfem.support.errors import warn


@cache
def _letters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        return frozenset(FT2Font(path).get_charmap())
    return frozenset()


@cache
def _installed() -> list[str]:
    """Asked of the system, since matplotlib's own list misses fonts that were added later."""
    return sorted(font_manager.findSystemFonts(), key=lambda path: ("Regular" not in path, path))


@cache
def _family_with(letter: str) -> str | None:
    """The name of an installed font that has this letter."""
    for path in _installed():
        if ord(letter) in _letters(path):
            with suppress(OSError, RuntimeError, NotImplementedError):  # as for coloured emoji
                font_manager.fontManager.addfont(path)
                return FT2Font(path).family_name
    return None


def _unusual(text: str) -> list[str]:
    """The visible letters that the usual font lacks."""
    if text.isascii():
        return []
    usual = _letters(font_manager.findfont(font_manager.FontProperties()))
    return [c for c in dict.fromkeys(text) if ord(c) not in usual and c.isprintable()]


def further_families(text: str) -> list[str]:
    """The fonts that a text needs besides the usual one."""
    return list(dict.fromkeys(filter(None, map(_family_with, _unusual(text)))))


def warn_if_no_font(text: str) -> None:
    """Warn, in the same words for each text, of a script that would be drawn as boxes."""
    missing = [letter for letter in _unusual(text) if not _family_with(letter)]
    for script in dict.fromkeys(unicodedata.name(c, "unnamed").split()[0] for c in missing):
        warn(
            f"No installed font has the {script} characters in some labels, so the pictures show "
            "boxes in their place. Install a font with them (on Debian: fonts-noto-core, or "
            "fonts-noto-cjk), and draw the pictures again."
        )
