"""Doubts about a covariate that is about to become dummies."""

from collections.abc import Iterator

import numpy as np

from skcarra.inputs import spelling
from skcarra.inputs.labels import MISSING, Labels
from skcarra.inputs.options import listed

_FEWEST_IDENTIFIERS = 20
_MOST_NUMERIC_CATEGORIES = 20


def is_identifier(labels: Labels) -> bool:
    """Tell whether a column has a level for nearly every row."""
    levels = len(labels.values)
    rows = int(np.count_nonzero(labels.codes != MISSING))
    return levels >= _FEWEST_IDENTIFIERS and levels > 0.9 * rows


def doubts(labels: Labels, name: str) -> Iterator[str]:
    """Say why a column's levels may not be the categories that they seem."""
    values = labels.values
    silence = "If these are categories, give the column a categorical type."
    if labels.declared:
        text = [value for value in values if not spelling.looks_numeric(value)]
        if text and len(values) - len(text) > max(_MOST_NUMERIC_CATEGORIES, 2 * len(text)):
            yield (
                f"{name} has {len(values) - len(text):,} numeric categories beside {listed(text)}, "
                "and each gets a dummy. If it is a number with value labels or a top code, make "
                "those numbers or missing, and convert the column."
            )
        return
    decoded = [spelling.as_text(value) for value in values]
    dates = sum(spelling.names_a_date(t) or spelling.looks_like_date(t) for t in decoded)
    if 2 * dates > len(values):
        yield (
            f"{name} holds dates as text, such as {listed(values[:2])}, and each gets a dummy. "
            f"Convert them to numbers, such as days since the trial began. {silence}"
        )
    elif 2 * sum(map(spelling.looks_numeric, decoded)) > len(values):
        yield (
            f"{name} holds numbers stored as bytes, such as {listed(values[:2])}, and each gets a "
            f"dummy. Convert it with .astype(float). {silence}"
        )
    twins = spelling.twins(values, lambda value: spelling.in_any_form(value).removesuffix("."))
    if not twins:
        twins = spelling.number_and_its_text(values)
    if twins:
        yield (
            f"{name} has levels that look the same but get a dummy each: "
            f"{', '.join(map(ascii, twins))}. Make them the same. {silence}"
        )
