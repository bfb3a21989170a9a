"""Numbers and labels as text."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

_ROUNDING_ERROR = 1e-13

Write = Callable[[float], str]


def label(value: Any) -> str:
    """Write a user's label on one line."""
    if isinstance(value, tuple):
        return ", ".join(map(label, value))
    return "all" if value is None else one_line(str(value))


def capitalised(text: str) -> str:
    """Raise the first letter, and leave the others."""
    return text[:1].upper() + text[1:]


def one_line(text: str) -> str:
    """Replace line breaks and other control characters by spaces."""
    return re.sub(r"\s*[\x00-\x1f\x7f-\x9f\u2028\u2029]+\s*", " ", text)


def display_width(text: str) -> int:
    """Count the columns that text takes in a terminal."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if not unicodedata.combining(c))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in spacing)


def formatter(spec: str) -> Write:
    """Format numbers by a specification, and NaN as "n/a"."""
    return partial(_formatted, spec)  # Unlike a lambda, this lets a table be pickled.


def _formatted(spec: str, value: float) -> str:
    return "n/a" if math.isnan(value) else format(value, spec)


@dataclass(frozen=True)
class Digits:
    """Writes numbers to the digits that give a standard error so many figures."""

    std_error: float
    figures: int

    @property
    def decimals(self) -> int | None:
        """The digits after the point, or None for scientific notation."""
        if not 1e-6 < self.std_error < 1e9:
            return None
        return max(self.figures - 1 - math.floor(math.log10(self.std_error)), 0)

    def __call__(self, value: float) -> str:
        """Write a number."""
        return _formatted(".4e" if self.decimals is None else f"z.{self.decimals}f", value)

    def for_row(self, std_error: float) -> "Digits":
        """Follow a row's own error. One digit to spare is kept, so that like rows align."""
        if not 0 < std_error < math.inf:
            return self
        own = Digits(std_error, self.figures)
        if own.decimals is None or self.decimals is None:
            return own
        return self if self.decimals - own.decimals <= 1 else own


def to_precision_of(std_errors: Iterable[float], figures: int = 4) -> Digits:
    """Format numbers to the digits that give the smallest error so many of its own."""
    smallest = min((error for error in std_errors if error > 0), default=1.0)
    return Digits(smallest, figures)


def percent(share: float) -> str:
    """Write a share to one decimal, or to more where that would read as none or as all."""
    gap = min(share, 1 - share)
    decimals = 1
    if _ROUNDING_ERROR < gap <= 0.0005:
        decimals = 1 - math.floor(math.log10(100 * gap))  # Two figures of the gap.
    return _formatted(f"z.{decimals}%", share)


def pvalue(value: float) -> str:
    """Write a p-value to four decimals."""
    return "<0.0001" if value < 1e-4 else formatter(".4f")(value)
