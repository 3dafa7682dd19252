"""Units of time, and what a heading says of the scale of a time, an error, a count or a rate.

A unit of time is converted to the model's, as in `time (weeks)` or `rate (per year)`. A month is a
twelfth of a year of 365.2425 days. A multiple is applied, as in `count (thousands)` or `rate (%)`.
An error at a level, as in `error (95%)` or `2σ`, becomes one standard deviation of a normal
distribution. Any other remark is named in a warning, unless it is known to change nothing.
"""

import re
import unicodedata
from datetime import datetime, timedelta, timezone
from statistics import NormalDist
from typing import NamedTuple

from dkfem.io.tables.headings import LENGTHS, meanings

YEAR = 365.2425
DAYS = meanings({
    1 / 86400: "s sec secs second seconds",
    1 / 1440: "min mins minute minutes",
    1 / 24: "h hr hrs hour hours stunde stunden heure heures hora horas",
    1.0: "d day days tag tage tagen jour jours dia dias giorno giorni",
    7.0: "w wk wks week weeks woche wochen semaine semaines semana semanas settimana settimane",
    14.0: "fortnight fortnights",
    YEAR / 12: "mo month months monat monate monaten mois mes meses mese mesi",
    YEAR / 4: "quarter quarters",
    YEAR: "a y yr yrs year years annum jahr jahre jahren an ans annee annees ano anos anno anni",
    10 * YEAR: "decade decades",
    100 * YEAR: "century centuries",
    1000 * YEAR: "ka ky kyr kyrs kiloyear kiloyears millennium millennia",
})  # fmt: skip
_EVERY = dict(hourly="h", daily="day", weekly="wk", monthly="mo", yearly="yr", annual="yr")
_MULTIPLES = meanings({
    1e2: "hundred hundreds",
    1e3: "thousand thousands 000 000s tsd tausend milliers",
    1e6: "million millions mio millionen millones",
})  # fmt: skip
_WORD = rf"(?<![\w.,])(?<!\d )'?(?:{'|'.join(_MULTIPLES)})\b"
_DIGITS = r"(?<![\d.,])(?:10\^\d|1e\d|10*(?:[., ]000)+|10+)(?![\d^]|[.,]\d)"
# Digits alone may be anything, as in "100 m transect", so they need a sign that they multiply.
_MULTIPLE = (
    rf"{_WORD}|(?:(?<![a-z])[x×*] ?|\bin |\bunits?: ?){_DIGITS}s?\b|\b{_DIGITS}s\b|"
    rf"(?<=[(\[])(?!100?\b[^^]){_DIGITS}(?=[)\]])"
)
_PER = r"(?:\b(?:per|pro|par|por|je) |(?:\b1 ?)?/ ?)"
_TIME = rf"(?:(?<![\w.,])([1-9]\d{{0,8}})[ -]?|(?<!\w))({'|'.join(DAYS)})\b"
_INVERSE = r" ?\^?-1"
# Units within a longer word, like "epiweek", and their lengths in days
_GLUED = {r"week|woche|\bkw\b": 7, "month|monat": YEAR / 12, "year|jahr": YEAR, "(?<!to)day": 1}
# What could change the meaning of the numbers
_WEIGHTY = re.compile(
    r"[%‰/×^]|\b(per|pro|par|por|je|log\w*|ln|sqrt|ago|b2k|density|pct|share|prevalence|k|mln|"
    r"proportion|fraction|variance|var|range|width|iqr|cv|relative)\b|\b\d+e-?\d|\dk\b|"
    rf"\bp(er|ou?r|ro)([cz]ent|mil)|{_WORD}|(?<!\d)10{{2,}}\b"
)
_HARMLESS = (
    "of in the a no n nr number median mean best estimate estimated est approx observed reported "
    "recorded measured simulated model value values raw total gesamt"
)
_FIXED_LENGTHS = {
    "s|secs?|seconds?": timedelta(seconds=1),
    "mins?|minutes?": timedelta(minutes=1),
    "h|hrs?|hours?": timedelta(hours=1),
    "d|days?": timedelta(days=1),
    "weeks?": timedelta(weeks=1),
}
_ORIGIN = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[t ](\d\d?)(?::(\d\d?))?(?::(\d\d?(?:\.\d*)?))?)?"
    r" ?(z|utc|gmt)? ?(?:([-+])(\d\d?):?(\d\d)?)?"
)


def plain(text: str) -> str:
    """In lower case and without accents, with spaces between its words."""
    text = re.sub("(?<=[a-z]{2})(?=[A-Z])|_", " ", re.sub("(?<=10)(?=[²³⁴⁵⁶])", "^", text[:300]))
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return " ".join(text.replace("−", "-").casefold().split())


def days_in(unit: str | None) -> float | None:
    """The length of a unit of time like "weeks" or "days since 2024-01-01", if it has one."""
    found = re.match(rf"(?:cal\w* )?{_TIME}", plain(unit or ""))
    return int(found[1] or 1) * DAYS[found[2]] if found else None


def is_unit(text: str) -> bool:
    """Whether it is nothing but a unit. One letter could be anything."""
    word = plain(text).strip("()[] ")
    units = rf"(% ?)?{_PER}?{_TIME}({_INVERSE})?|{_MULTIPLE}|per {_DIGITS}|{'|'.join(LENGTHS)}"
    return word == "%" or (len(word) > 1 and bool(re.fullmatch(f"(in )?({units})", word)))


def _number(text: str) -> float:
    """The number in a multiple like "thousands", "×10^3" or "per 100,000"."""
    if word := re.search(_WORD, text):
        return _MULTIPLES[word[0].lstrip("'")]
    power = re.search(r"[\^e](\d)", text)
    return 10.0 ** (int(power[1]) if power else text.count("0"))


class Scale:
    """Reads a heading piece by piece. `factor` turns the cells into values in the `unit` of time.

    `own_unit` is the one that the heading gives, if any.
    """

    def __init__(self, text: str, unit: str | None) -> None:
        self.text, self.unit = plain(text), unit
        self.factor, self.own_unit, self.in_per_cent = 1.0, "", False
        self._harmless = {*_HARMLESS.split(), *re.findall(r"\w+", plain(unit or ""))}
        self._unclear = False

    def allow(self, words: str) -> None:
        """Let these words in the heading pass without a warning."""
        self._harmless.update(re.findall(r"\w+", plain(words)))

    def is_clear(self) -> bool:
        """Whether nothing that is left of the text could change the meaning."""
        remarks = re.findall(r"\w+", "".join(re.split(r"[(\[/]", self.text, maxsplit=1)[1:]))
        unknown = not self._harmless.issuperset(remarks)
        return not (self._unclear or unknown or _WEIGHTY.search(self.text))

    def _cut(self, found: re.Match[str]) -> None:
        mark = "(" if "/" in found[0] else " "  # what follows a slash is still a remark
        self.text = f"{self.text[: found.start()]}{mark}{self.text[found.end() :]}"

    def _take(self, pattern: str) -> re.Match[str] | None:
        """The first match, which is taken out of the text."""
        if found := re.search(pattern, self.text):
            self._cut(found)
        return found

    def _length(self, before: str = "", after: str = "", multiple: float = 1) -> float:
        """The `multiple` of the heading's unit of time, in `unit` if both are known."""
        own = days_in(self.unit)
        for found in re.finditer(before + _TIME + after, self.text):
            times, word = multiple * int(found[1] or 1), found[2]
            # One letter is a unit only at the end, and "min" is a minimum in a model of years.
            letter = len(word) == 1 and (self.text == word or self.text[found.end() :].strip(")] "))
            if letter or (word in ("min", "s") and (own or 1) > 1):
                continue
            self._cut(found)
            self.own_unit = f"{times:.0f} {word}"
            self._unclear |= bool(self.unit and not own and word not in self._harmless)
            return times * DAYS[word] / own if own else 1.0
        self._unclear |= multiple != 1
        return 1.0

    def count(self) -> None:
        self.allow("count individuals agents animals people persons cases head heads alive ind")
        self.allow("cumulative confirmed abundance population all adults")
        if not re.search(_PER, self.text) and (found := self._take(_MULTIPLE)):
            self.factor *= _number(found[0])

    def time(self) -> None:
        self.allow("time t elapsed from start units decimal calendar")
        self._take(r"\b(since|after|post)\b[^\d)\]]*($|(?=[)\]]))")  # the start, as a rule
        origin = re.search(r"\b(?:since|after|from)\b\D*(\d+)", self.text)
        self._unclear |= bool(origin and origin[1] not in self._harmless)
        found = self._take(rf"{_MULTIPLE}|\b1(?:[.,]000)+(?= {_TIME})")
        self.factor *= self._length("(?:/ ?)?", multiple=_number(found[0]) if found else 1)
        for pattern, days in _GLUED.items() if not self.own_unit else ():
            differs = days_in(self.unit) not in (None, days)
            self._unclear |= differs and bool(re.search(pattern, self.text))

    def error(self) -> None:
        self.allow("sd s d std sigma σ standard deviation error cal bp bc ad ce bce dating")
        self._take(r"\+/?-")
        sigmas = self._take(
            r"(?<![\d.])([1-9](?:\.\d+)?|\bone|\btwo)[ -]?(?:σ|sig(?:mas?)?|s\.?t?[de]\b|s\b)"
        )
        level = self._take(r"(?<![\d.])([5-9]\d(?:[.,]\d{1,4})?) ?(?:%|per ?cent)")
        if sigmas:
            self.factor /= float({"one": 1, "two": 2}.get(sigmas[1], sigmas[1]))
        elif level and not level[1].startswith("68"):
            self.factor /= NormalDist().inv_cdf(0.5 + float(level[1].replace(",", ".")) / 200)
        # An interval may be given whole or by half, and a number like 95 or 2 may be a level.
        self._unclear |= bool(re.search(r"\b(ci|interval|hpd)\b|(?<!\d)(9\d|2)(?!\d)", self.text))
        self.time()

    def share(self) -> None:
        self.allow("share 0 1 100 to")
        self._take(r"\b(share|proportion|fraction)\b")
        self._per_cent()

    def share_error(self) -> None:
        self.error()
        self.share()

    def _per_cent(self) -> None:
        self.in_per_cent = bool(self._take(r"%|\b(per ?cent(age)?|pct|prozent)\b"))
        self.factor /= 100 if self.in_per_cent else 1000 if self._take(r"‰|per mill?e?\b") else 1

    def rate(self) -> None:
        self.allow("rate each time unit")
        self._take(rf"{_PER}(agent|capita|individual|person|animal|head|unit( of)? time)\b")
        if every := self._take(rf"\b({'|'.join(_EVERY)})\b"):
            self.text += f" per {_EVERY[every[1]]}"
        self._per_cent()
        if found := self._take(rf"{_PER}(?!{_TIME})({_WORD}|{_DIGITS}\b)"):
            self.factor /= _number(found[0])
        self.factor /= self._length(_PER)
        self.factor /= 1 if self.own_unit else self._length(after=_INVERSE)
        self._unclear |= any(len(found[2]) > 1 for found in re.finditer(_TIME, self.text))


class Epoch(NamedTuple):
    """Time t is the moment `origin + t * length`. The origin has a time zone if one was written."""

    origin: datetime
    length: timedelta


def epoch_of(unit: object) -> Epoch | None:
    """The meaning of a unit like "days since 2020-1-1", as in the CF conventions, section 4.4.

    It is None for any other unit. That includes months and years, which have no fixed length.
    """
    name, _, since = " ".join(str(unit).casefold().split()).partition(" since ")
    length = next((v for names, v in _FIXED_LENGTHS.items() if re.fullmatch(names, name)), None)
    if not (length and (found := _ORIGIN.fullmatch(since))):
        return None
    year, month, day, hour, minute, second, utc, sign, hours, minutes = found.groups("")
    offset = timedelta(hours=int(sign + hours or 0), minutes=int(sign + (minutes or "0")))
    try:
        zone = timezone(offset) if utc or sign else None
        origin = datetime(int(year), int(month), int(day), int(hour or 0), int(minute or 0))
    except ValueError:
        return None
    return Epoch(origin.replace(tzinfo=zone) + timedelta(seconds=float(second or 0)), length)


def is_calendar_unit(unit: object) -> bool:
    """Whether times are years of the calendar, negative before Christ."""
    return str(unit).casefold().strip() in ("calendar year", "calendar years")
