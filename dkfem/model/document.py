"""From a model file's text to nested tables, and changes to those by dotted key."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from dkfem.model.values import SettingError, show
from dkfem.support.errors import DkfemError, suggest

_MAX_DEPTH = 50

# Comments and strings, so that repairs can tell them from the rest.
_PIECE = re.compile(
    r"""#[^\n]*|"{3}.*?"{3}|'{3}.*?'{3}|"(?:[^"\\\n]|\\[^\n])*"|'[^'\n]*'|\\."""
    r"""|(?P<curly>[“”„«"][^“”„«»"\n]{0,20000}[“”»"]|[‘’‚][^‘’\n]{0,20000}[‘’])"""
    r"""|(?P<minus>[−–])|(?P<space>[^\S\n]|\u200b)""",
    re.DOTALL,
)
_QUOTED_PATH = re.compile(r'"[^"]*\.[A-Za-z]\w{0,9}"')
_SEPARATOR = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})")
_ACCENTED_HEADER = re.compile(r"^([ \t]*\[[ \t]*\w+\.)(\w+)(?=[ \t]*\])", re.MULTILINE)
_ACCENTED_KEY = re.compile(r"^([ \t]*)(\w+)(?=[ \t]*=[^=])", re.MULTILINE)

# The first pattern found in the faulty line gives the remedy.
_REMEDIES = (
    (r"^[^\[=]*$", "Write each line as key = value, and start a title or a remark with #."),
    (r"=\s*[-+]?\d+[, ']\d", "Write numbers with a decimal point and no grouping: 0.5, 1e6."),
    (r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))", "Put a digit on both sides of a point: 0.5, 2.0."),
    (r"=\s*(True|False|TRUE|FALSE|yes|no)\b", "Write true or false, in lower case."),
    (r"\\", "Write paths with / and not with \\."),
    (r"^\s*\[[^\]\"]*\w \w|^\s*\w+ +\w[^=]*=", 'Put a name with spaces in quotes: "Tell Brak".'),
    (r"=\s*$", "Give a value after the = sign."),
    (r"=\s*[^\s\"'\[{]", "Put text and expressions in quotes, and work out sums such as 1/128."),
    ("", "Check its quotes, commas and brackets, and those of the line before."),
)


def _repair(piece: re.Match[str]) -> str:
    text = piece[0]
    if piece["minus"]:
        return "-"
    if piece["space"]:
        return " "
    if piece["curly"]:
        text = f'"{text[1:-1]}"'
    # TOML would read "maps\new.tif" as having a line end in it.
    return _SEPARATOR.sub("/", text) if _QUOTED_PATH.fullmatch(text) else text


def _quote(key: re.Match[str]) -> str:
    return key[0] if key[2].isascii() else f'{key[1]}"{key[2]}"'


def parse(source: str) -> dict[str, Any]:
    """TOML, allowing curly quotes, typographic spaces and minuses, accents and Windows paths."""
    text = _PIECE.sub(_repair, source)
    text = _ACCENTED_KEY.sub(_quote, _ACCENTED_HEADER.sub(_quote, text))
    try:
        return _shallow(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), source) from None
    except (RecursionError, ValueError):
        raise DkfemError(
            "A value is nested too deeply or has too many digits. Shorten it."
        ) from None


def _shallow[T](value: T, depth: int = 0) -> T:
    if depth > _MAX_DEPTH:
        raise RecursionError
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            _shallow(each, depth + 1)
    return value


def _syntax_error(message: str, source: str) -> DkfemError:
    lines = source.rstrip().split("\n")
    position = re.search(r" \(at (?:line (\d+),.*|end of document)\)$", message)
    number = min(int(position[1]), len(lines)) if position and position[1] else len(lines)
    line, cause = lines[number - 1].strip(), message[: position.start() if position else None]
    if re.search("twice|overwrite|Duplicate", cause):
        remedy = (
            "Give each key and table once, and put [[rules]], in double brackets, above each rule. "
            "Jumps, events and observations are listed in the same way."
        )
    else:
        code = line[:200].split("#")[0]
        remedy = next(remedy for pattern, remedy in _REMEDIES if re.search(pattern, code))
    return DkfemError(f"Line {number}, {show(line)}, is not valid TOML ({cause}). {remedy}")


def override(document: dict[str, Any], key: str, value: Any) -> None:
    """Set a value by dotted key. A misspelt type or rule number is an error, not a new entry."""
    parts = str(key).split(".")
    holder: Any = document
    for depth, part in enumerate(parts):
        above, last = ".".join(parts[:depth]), depth == len(parts) - 1
        slot: Any
        if isinstance(holder, list):
            if part not in map(str, range(len(holder))):
                raise SettingError(
                    f"{key} cannot be set: {above} has {len(holder)} entries, counted from 0. "
                    f"Put one of those numbers after '{above}.'."
                )
            slot = int(part)
        elif isinstance(holder, dict):
            slot = part if part in holder else next((k for k in holder if k.lower() == part), part)
            if slot not in holder and not last:
                if above in ("species", "rules", "jumps", "events", "observations"):
                    raise SettingError(
                        f"{key} cannot be set: there is no {above}.{part}. {suggest(part, holder)}"
                    )
                holder[slot] = {}
        else:
            raise SettingError(
                f"{key} cannot be set: {above} is {show(holder)}, and has no keys. "
                f"Set {above} itself."
            )
        if last:
            holder[slot] = _plain(value)
        else:
            holder = holder[slot]


def _plain(value: Any) -> Any:
    """A copy of the tables and lists in a value, which later changes can write into."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value
