"""How values are written: numbers, dates, two spellings of a label, and marks of no answer."""

import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from dateutil import parser

from skcarra._typing import Array

# These match a label's words, with spaces between them. The second may be points on a scale.
_NON_ANSWER = re.compile(
    r"\b(do ?n ?t|do not|not) know|\b(prefer|rather) not|\bdeclined? to|\brefused? to answer"
    r"|\b(no|not|un) ?(answer|applicable|asked|ascertained|stated|reported|recorded|assess"
    r"|evaluable|available|known|opinion)|\bcan ?(no)?t (say|choose|remember|recall)|lost to follow"
    r"|^([\d.]+ )?(missing( data| value)?|skipped|inapplicable|iap|n ?a|nan|d ?k|dk n ?a|not done"
    r"|ne|refus(ed|al|e)|withdrawn|withdrew|does ?(n t|not) apply)$"
)
_PERHAPS_NON_ANSWER = re.compile(r"^([\d.]+ )?(not sure|unsure|no response|declined)$")
_FOR_MISSING = re.compile(r"[.?_*\s]*|\.[a-z]|#\S+|<na>|null|none|n/?a|na[nt]")
# 7, 8 and 9; 77, 88 and 97 to 99; and so on, with either sign. Also −1 and −2.
MISSING_CODES = frozenset(
    sign * int(code)
    for sign in (1, -1)
    for n in range(1, 10)
    for code in ("7" * n, "8" * n, "9" * n, "9" * (n - 1) + "7", "9" * (n - 1) + "8")
) | {-1, -2}
_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)
_GROUPS = {".": ",' \u2019", ",": ".' \u2019"}  # What may set off thousands, by the decimal mark.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}([{groups}]\d{{2,3}})*[{groups}]\d{{3}})"
        rf"(\{mark}\d*)?(e[-+]?\d+)?"
    )
    for mark, groups in _GROUPS.items()
}
_SIGNS: Any = str.maketrans("\u2212(", "--", "$€£¥%)")
_UNIT = re.compile(r"[-+]?\d[\d.,]* ?([^\W\d_].*)")
_IN_DIGITS = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})")
_AFTER_A_YEAR = re.compile(r":(?<=\d{4}:)")  # SAS puts a colon there.
_DIGIT = re.compile(r"\d")
_LONGEST_DATE = 50  # Characters.


def is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, np.timedelta64)


def as_text(value: Any) -> str:
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def words_of(name: Any) -> list[str]:
    """Split a column's name into its words and numbers, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?", spaced.casefold())


def is_non_answer(label: Any, is_last: bool) -> bool:
    """Tell whether a survey's category stands for no answer, as "Don't know" does.

    "Not sure" and the like do so only where they come last.
    """
    text = " ".join(words_of(as_text(label).casefold()))
    return bool(_NON_ANSWER.search(text) or (is_last and _PERHAPS_NON_ANSWER.search(text)))


def stands_for_missing(value: Any) -> bool:
    """Tell whether text is what programs or people write for no value, such as "." or "unknown"."""
    text = as_text(value).strip().casefold()
    return bool(_FOR_MISSING.fullmatch(text)) or is_non_answer(text, is_last=False)


def usual_codes(values: Array) -> list[float]:
    """Find the usual codes for missing, such as 99 and −9, that stand apart from other values."""
    if not len(values) or MISSING_CODES.isdisjoint(
        [np.fmin.reduce(values), np.fmax.reduce(values)]
    ):
        return []
    values = values[~np.isnan(values)].astype(np.float64)  # Narrow integers would wrap around.
    distinct, counts = np.unique(values, return_counts=True)
    is_code = np.isin(distinct, list(MISSING_CODES))
    rest = distinct[~is_code]
    is_a_scale = len(rest) >= 5 or (len(rest) >= 2 and (np.diff(rest) == 1).all())
    if not is_a_scale or 2 * counts[is_code].sum() > len(values):
        return []

    found = []
    width = rest[-1] - rest[0]
    below = np.flatnonzero(distinct < rest[0])[::-1]
    for end, beyond in ((rest[0], below), (rest[-1], np.flatnonzero(distinct > rest[-1]))):
        codes = distinct[beyond]  # From the rest outwards.
        gaps = np.abs(np.diff(codes, prepend=end))
        is_repeated = counts[beyond].sum() >= 3
        is_rare = 4 * counts[beyond].sum() < len(values)
        apart = is_repeated & (gaps >= max(width / 2, 3))
        far = (gaps >= max(2 * width, 5)) & ((np.abs(codes) > 9) | (width <= 2))
        # On a scale that starts at 0, a −1 may be a real value.
        below_the_scale = np.where(codes < -2, rest[0] >= 0, is_rare & (rest[0] >= 1))
        negative = is_repeated & (codes < 0) & below_the_scale
        found += codes[np.logical_or.accumulate(apart | far | negative)].tolist()
    return sorted(found)


def as_float(value: Any) -> float | None:
    """Read a value as Python does, or give None."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def loosely(value: Any) -> str:
    """Spell a value without case and spaces, but keep "1 10" apart from "11 0"."""
    text = " ".join(str(value).split()).casefold()
    return re.sub(r"(?<!\d) | (?!\d)", "", text) if " " in text else text


def in_any_form(value: Any) -> str:
    """Spell a value loosely, and alike as bytes or text, as 1.0 or 1, and in any Unicode form."""
    if isinstance(value, tuple):
        return "\0".join(map(in_any_form, value))
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = as_text(value)
    return loosely(text if text.isascii() else unicodedata.normalize("NFKC", text))


def twins(values: Sequence[Any], spell: Callable[[Any], str]) -> list[Any]:
    """Find two values with the same spelling, or none."""
    seen: dict[str, Any] = {}
    for value in values:
        twin = seen.setdefault(spell(value), value)
        if twin is not value:
            return [twin, value]
    return []


def number_and_its_text(values: Sequence[Any]) -> list[Any]:
    """Find a number that is also there as text, as 1 and "1.0" are, or none."""
    numbers = {value: value for value in values if is_number(value)}
    if not numbers:
        return []
    for value in values:
        if isinstance(value, str | bytes) and as_float(value) in numbers:
            return [numbers[float(value)], value]
    return []


def normalised(value: Any) -> str:
    """Write a value in plain characters, in lower case and with single spaces."""
    return " ".join(unicodedata.normalize("NFKC", as_text(value)).casefold().split())


@dataclass(frozen=True)
class Notation:
    """All that is decided for a whole column."""

    decimal_mark: str = "."
    unit: str = ""
    day_first: bool = True

    @classmethod
    def of(cls, values: Iterable[Any]) -> "Notation":
        """Choose what lets the most of some values be read."""
        texts = [normalised(value) for value in values if isinstance(value, str | bytes)]
        units = Counter(found[1] for text in texts if (found := _UNIT.fullmatch(text)))
        n_with_digits = sum(bool(_DIGIT.search(text)) for text in texts)
        unit = next((unit for unit, count in units.items() if 2 * count > n_with_digits), "")
        bare = [_bare(text, unit) for text in texts]
        mark = max(_NUMBERS, key=lambda mark: sum(bool(_NUMBERS[mark].fullmatch(t)) for t in bare))
        dates = (re.match(r"(\d\d?)[-/.](\d\d?)[-/.]", text) for text in texts)
        votes = sum((int(date[1]) > 12) - (int(date[2]) > 12) for date in dates if date)
        return cls(mark, unit, votes >= 0)

    def number(self, value: Any) -> float:
        """Read a number, or text that spells one. Anything else is NaN."""
        if isinstance(value, str | bytes):
            text = _bare(normalised(value), self.unit)
            marks = (m for m in (self.decimal_mark, *_NUMBERS) if _NUMBERS[m].fullmatch(text))
            if (mark := next(marks, None)) is None:
                return math.nan
            value = text.translate(str.maketrans(mark, ".", _GROUPS[mark]))
        elif not is_number(value):
            return math.nan
        number = as_float(value)
        return number if number is not None and math.isfinite(number) else math.nan

    def days(self, value: Any) -> float:
        """Count a date's days since 1970, a duration's days, or a time's share of its day."""
        if isinstance(value, str):
            return _days_in(value, self.day_first)
        if isinstance(value, np.timedelta64):
            return float(value.astype("m8[us]") / np.timedelta64(1, "D"))
        if isinstance(value, datetime.timedelta):
            return value / _DAY
        return math.nan if is_number(value) else _days_in(as_text(value), self.day_first)

    def replacements(self, texts: Sequence[str]) -> dict[str, str]:
        mark = self.decimal_mark
        groups = _GROUPS[mark] if all(_NUMBERS[mark].fullmatch(_bare(t, "")) for t in texts) else ""
        marks = dict.fromkeys(groups, "") | {",": "" if mark == "." and groups else "."}
        marks |= {chr(old): chr(new) if new else "" for old, new in _SIGNS.items()}
        return {old: new for old, new in marks.items() if any(old in text for text in texts)}


def looks_numeric(value: Any) -> bool:
    """Tell whether a value is a number, or text that spells one."""
    return is_number(value) or not math.isnan(Notation().number(value))


def _bare(text: str, unit: str) -> str:
    return text.removesuffix(unit).translate(_SIGNS).strip(" '")


class _FixedCenturies(parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """Do not let today's date decide a year of two digits."""
        return year if century_specified or year > 99 else 1940 + (year - 40) % 100


@lru_cache(maxsize=2**14)  # A fit reads each column several times.
def _days_in(text: str, day_first: bool) -> float:
    text = _AFTER_A_YEAR.sub(" ", normalised(text).upper())
    if found := _IN_DIGITS.fullmatch(text):  # The ISO form is fifty times as quick to read.
        day, month = found.group(1, 3) if day_first else found.group(3, 1)
        text = f"{found[4]}-{month.zfill(2)}-{day.zfill(2)}"
    if len(text) > _LONGEST_DATE or not _DIGIT.search(text):
        return math.nan
    with suppress(ValueError):
        return (datetime.datetime.fromisoformat(text).replace(tzinfo=None) - _EPOCH) / _DAY
    with suppress(ValueError, ArithmeticError):
        order = _FixedCenturies(dayfirst=day_first and not text[:4].isdigit())
        return (parser.parse(text, order, default=_EPOCH, ignoretz=True) - _EPOCH) / _DAY
    return math.nan
