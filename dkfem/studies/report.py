"""The report of any study: built once, and given as text, as HTML for a notebook or as a page."""

import re
from base64 import b64encode
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

from dkfem import __version__
from dkfem.results.files import replacing

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em;
       color: #1f2328; background: white }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25em .7em; border-bottom: 1px solid #d8dee4; vertical-align: top }
figure { margin: 2em 0 } img { display: block; margin: auto; max-width: 100% }
figcaption, footer { color: #59636e }
pre { background: #f6f8fa; padding: 1em; overflow-x: auto }
.warning { background: #fff8c5; border-left: 4px solid #9a6700; padding: .5em 1em }
"""


class Report:
    """A title, and sections in the order in which they are added. All text is escaped here."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._text: list[str] = []
        self._html: list[str] = []

    def heading(self, text: str) -> None:
        self._text += ["", text]
        self._html.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str, is_warning: bool = False) -> None:
        """In HTML, a name between backticks is set in italics, and a warning stands out."""
        marked = re.sub(r"`(\w+)`", r"<i>\1</i>", escape(text))
        self._text.append(text)
        self._html.append(f'<p class="warning">{marked}</p>' if is_warning else f"<p>{marked}</p>")

    def warnings(self, texts: Sequence[str]) -> None:
        """The text only counts them, since a terminal has already shown each as a warning."""
        if texts:
            self._text.append(f"It has {len(texts)} warning{'s' * (len(texts) > 1)}.")
        self._html += [f'<p class="warning">{escape(text)}</p>' for text in texts]

    def table(
        self,
        headings: Sequence[str],
        rows: Iterable[Sequence[str]],
        numbers: Container[int] = (),
        verdicts: Mapping[str, str] | None = None,
    ) -> None:
        """The columns in `numbers` are aligned right. `verdicts` colours the column "verdict"."""
        lines = [headings, *rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        self._html.append("<table>")
        for number, line in enumerate(lines):
            tag, padded, cells = "td" if number else "th", [], []
            for k, text in enumerate(line):
                padded.append(text.rjust(widths[k]) if k in numbers else text.ljust(widths[k]))
                style = f"text-align:{'right' if k in numbers else 'left'}"
                if headings[k] == "verdict" and verdicts and text in verdicts:
                    style += f";color:{verdicts[text]};font-weight:600;white-space:nowrap"
                cells.append(f'<{tag} style="{style}">{escape(text)}</{tag}>')
            self._text.append(f"  {'  '.join(padded)}".rstrip())
            self._html.append(f"<tr>{''.join(cells)}</tr>")
        self._html.append("</table>")

    def picture(self, caption: str, png: bytes) -> None:
        """It is embedded in the HTML, and left out of the text."""
        self._html.append(
            f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,'
            f'{b64encode(png).decode()}"><figcaption>{escape(caption)}</figcaption></figure>'
        )

    @contextmanager
    def folded(self, summary: str) -> Iterator[None]:
        """What is added inside is hidden in HTML until the reader clicks on the `summary`."""
        self._text += ["", summary]
        self._html.append(f"<details><summary>{escape(summary)}</summary>")
        yield
        self._html.append("</details>")

    def model(
        self, description: Mapping[str, Any], source: str | None, summary: str = "Settings as run"
    ) -> None:
        """A section with the model's settings, and the text of its file if it has one."""
        self.heading("Model")
        with self.folded(summary):
            self.table(("key", "value"), [(key, str(value)) for key, value in description.items()])
        if source:
            self._html.append(f"<pre>{escape(source)}</pre>")

    def as_text(self) -> str:
        return "\n".join([self._title, *self._text])

    def as_html(self) -> str:
        """For a notebook."""
        return "\n".join([f"<div><b>{escape(self._title)}</b>", *self._html, "</div>"])

    def write_page(self, path: Path, seed: int | None = None) -> None:
        """Write a whole document that needs no other file."""
        title, body = escape(self._title), "\n".join(self._html)
        footer = f"dkfem {__version__}" + f", seed {seed}" * (seed is not None)
        page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1>
{body}
<footer>{footer}</footer>
</body></html>
"""
        with replacing(path) as scratch:
            scratch.write_text(page, "utf-8", "backslashreplace")
