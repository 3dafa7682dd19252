"""Titled rows of keys and texts, at the prompt and in a notebook."""

from collections.abc import Sequence
from html import escape

type Rows = Sequence[tuple[str, str]]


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
