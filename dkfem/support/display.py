"""Text for the prompt and for notebooks."""

import os
import sys
from collections.abc import Sequence
from html import escape
from typing import TextIO

type Rows = Sequence[tuple[str, str]]


def say(text: str, file: TextIO | None = None, end: str = "\n") -> None:
    """Print at once. If nothing reads the output any more, the work goes on without it."""
    stream = file or sys.stdout
    try:
        print(text, file=stream, end=end, flush=True)
    except OSError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def as_text(title: str, rows: Rows) -> str:
    """Lines with the texts aligned."""
    width = max(len(key) for key, _ in rows)
    return "\n".join([title, *(f"  {key:{width}}  {text}" for key, text in rows)])


def as_html(title: str, rows: Rows) -> str:
    """A table in which neither tags nor dollar signs have any effect."""
    left = 'style="text-align: left"'
    body = "".join(
        f"<tr><th {left}>{escape(key)}</th><td {left}>{escape(text)}</td></tr>"
        for key, text in rows
    )
    caption = f"<caption {left}>{escape(title)}</caption>"
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{body}</table>'
