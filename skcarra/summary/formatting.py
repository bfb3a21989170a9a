"""Numbers and labels as text, and text made safe for LaTeX."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    # A row that began with [ or * would be read as an argument of the line break.
    | {character: "{" + character + "}" for character in "[]*-`"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "\u2264": r"$\leq$",
        "\u2265": r"$\geq$",
        "\u2260": r"$\neq$",
        "\u2212": "$-$",
        "\u03c2": r"$\varsigma$",
    }
    # LaTeX has no command for the Greek letters that look like Latin ones.
    | dict(
        zip(
            "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a7\u03bf",
            "ABEZHIKMNOPTXo",
            strict=True,
        )
    )
)
_GREEK = re.compile("[\u0391-\u03a1\u03a3-\u03a9\u03b1-\u03c9]")


def label(value: Any) -> str:
    """Write a user's label on one line."""
    if isinstance(value, tuple):
        return ", ".join(map(label, value))
    return "all" if value is None else one_line(str(value))


def one_line(text: str) -> str:
    """Replace line breaks and other control characters by spaces."""
    return re.sub(r"\s*[\x00-\x1f\x7f-\x9f\u2028\u2029]+\s*", " ", text)


def display_width(text: str) -> int:
    """Count the columns that text takes in a terminal."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if not unicodedata.combining(c))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in spacing)


def latex_text(text: str) -> str:
    """Escape text so that LaTeX prints it as it is."""

    def command(match: re.Match[str]) -> str:
        name = unicodedata.name(match[0]).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if match[0].isupper() else name}$"

    escaped = _GREEK.sub(command, text.translate(_LATEX))
    return re.sub(r"^  (?=\S)", r"\\quad{}", escaped)  # An indent.


def latex_number(text: str) -> str:
    """Escape a formatted number, with a true minus sign and raised stars."""
    number = text.rstrip("* ")
    marks = text[len(number) :].replace(" ", r"\phantom{*}")  # Padding keeps digits aligned.
    written = latex_text(number.replace("-", "\u2212"))
    return f"{written}$^{{{marks}}}$" if marks else written


def formatter(spec: str) -> Callable[[float], str]:
    """Format numbers by a specification, and NaN as "n/a"."""
    return partial(_formatted, spec)  # Unlike a lambda, this lets a table be pickled.


def _formatted(spec: str, value: float) -> str:
    return "n/a" if math.isnan(value) else format(value, spec)


def to_precision_of(std_errors: Iterable[float], figures: int = 4) -> Callable[[float], str]:
    """Format numbers to the digits that give the smallest error so many of its own."""
    smallest = min((error for error in std_errors if error > 0), default=1.0)
    if not 1e-6 < smallest < 1e9:
        return formatter(".4e")
    return formatter(f"z.{max(figures - 1 - math.floor(math.log10(smallest)), 0)}f")


def pvalue(value: float) -> str:
    """Write a p-value to four decimals."""
    return "<0.0001" if value < 1e-4 else formatter(".4f")(value)
