"""The figure that every picture is drawn on, its fonts for any script, and shared labels."""

import io
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator
from xarray import Dataset

from dkfem.results.files import PathLike, replacing
from dkfem.results.labels import calendar_date, is_calendar, with_unit, year_zero
from dkfem.support.errors import warn

WIDTH = 7.2
"""Two columns of a journal, in inches."""

SMALL = 8
"""The size of ticks' and places' labels, in points."""


class Picture(Figure):
    """A figure that is not registered with pyplot, and that a notebook can still show."""

    def __init__(self, width: float, height: float, dpi: float = 200) -> None:
        super().__init__((width, height), dpi, layout="compressed")
        FigureCanvasAgg(self)

    def draw(self, renderer: Any) -> None:
        for text in self.findobj(Text):
            fallbacks = filter(None, map(_family_with, _unusual(text.get_text())))
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *fallbacks])))
        with missing_glyphs_allowed():
            super().draw(renderer)

    def save(self, path: PathLike) -> None:
        """Write it in the format that the name's ending asks for, whole or not at all."""
        with replacing(path) as scratch:
            self.savefig(scratch)

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=110)
        return content.getvalue()


def plain_axes(axes: Axes) -> None:
    """Open the frame at the top and the right, and number the y-axis without an offset."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(axis="y", useOffset=False, useMathText=True, scilimits=(-3, 5))


def literal(text: Any) -> str:
    """A user's text, with the dollar signs that would start mathematics escaped."""
    _warn_if_no_font(str(text))
    return str(text).replace("$", r"\$")


def shortened(name: str) -> str:
    """A name as `literal` text that is short enough to leave room for the picture."""
    return literal(name if len(name) <= 32 else name[:31] + "…")


class RoundTimes(MaxNLocator):
    """Ticks in at most so many `bins`, at times that are round as the dataset shows them."""

    def __init__(self, bins: int, dataset: Dataset) -> None:
        super().__init__(bins, steps=[1, 2, 2.5, 5, 10])
        self._zero = year_zero(dataset)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.add(super().tick_values(vmin - self._zero, vmax - self._zero), self._zero)


def label_times(axis: Axis, dataset: Dataset, quantity: str = "time") -> None:
    """Make `axis` show model times, as dates if they are years of the calendar."""
    if is_calendar(dataset):
        axis.set_major_locator(RoundTimes(5, dataset))
        axis.set_major_formatter(FuncFormatter(lambda year, _: calendar_date(dataset, year)))
        axis.set_label_text(quantity.replace("time", "date"))
    else:
        axis.set_label_text(literal(with_unit(quantity, dataset.attrs.get("time_unit"))))


@contextmanager
def missing_glyphs_allowed() -> Iterator[None]:
    """Draw letters that the font lacks as boxes. `literal` has warned of them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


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


def _warn_if_no_font(text: str) -> None:
    """The warning names only the script, so that many labels give it once."""
    missing = [letter for letter in _unusual(text) if not _family_with(letter)]
    for script in dict.fromkeys(unicodedata.name(c, "unnamed").split()[0] for c in missing):
        warn(
            f"No installed font has the {script} characters in some labels, so the pictures show "
            "boxes in their place. Install a font with them (on Debian: fonts-noto-core, or "
            "fonts-noto-cjk), and draw the pictures again."
        )
