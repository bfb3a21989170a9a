"""Read an outcome's visits, and check that they are in order and not too many."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skcarra._messages import listed, warn
from skcarra._typing import Array
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError
from skcarra.inputs.notation import words_of
from skcarra.inputs.variables import RawColumns, Variable, read_numbers

_VISITS_ALWAYS_ALLOWED = 50
_MOST_WORK = 10**10  # Rows × visits² × the visits at which some leave.
_FEWEST_TO_TELL_BY = 5
_DAYS = {
    "mins?|minutes?": 1 / 1440,
    "h(ou)?rs?|h": 1 / 24,
    "days?|d": 1,
    "w(ee)?ks?|w": 7,
    "months?|mos?|m": 30.4,
    "y(ea)?rs?": 365.25,
}
_STAGES = [
    "screen(ing)?",
    "base(line)?|bl|pre(test)?|before",
    "mid(line|point|test)?|interim",
    "post(test)?|after",
    "follow(up)?|fu|end(line|point)?|final|last",
]
_MIDDLE = 2  # Numbered visits go here, in no known order with this stage or the next.


def read_visits(raw: RawColumns) -> Variable:
    """Read the visits, of which a row may lack any. The last is the outcome."""
    y = replace(read_numbers(raw), needs="none")
    has_value = ~np.isnan(np.array(y.columns))
    n_visits, n_rows = has_value.shape
    n_with_leavers = np.count_nonzero(np.diff(still_in(has_value).sum(axis=1), prepend=n_rows))
    if n_visits > _VISITS_ALWAYS_ALLOWED and n_rows * n_visits**2 * n_with_leavers > _MOST_WORK:
        most = max(_VISITS_ALWAYS_ALLOWED, int((_MOST_WORK / n_rows) ** (1 / 3)))
        raise SkcarraError(
            f"y has {n_visits:,} visits, and the limit for {n_rows:,} rows is {most:,}, since each "
            "is modelled on all before it. Average them into weeks or months, or keep a few."
        )

    times = _times_in_names(y.keys)
    known = [(time, key) for time, key in zip(times, y.keys, strict=True) if time is not None]
    ordered = sorted(known, key=lambda pair: pair[0])
    doubt = f"The visits may be out of order. The last column, {y.keys[-1]!r}, is the outcome."
    remedy = "List the columns from first to last: pivot sorts them as text."
    if ordered != known:
        raise SkcarraError(
            f"{doubt} Their names suggest the order {listed((key for _, key in ordered), 12)}. "
            f"{remedy} If the order is right, rename them to show it, or pass them as an array."
        )
    if len(known) < len(times) and (later := _later_than_the_last(has_value)) is not None:
        clue = f"But all who lack that also lack {y.keys[later]!r}, which more rows lack."
        warn(LikelyMistakeWarning(f"{doubt} {clue} {remedy}"))
    return y


def warn_of_baseline(keys: Sequence[Any]) -> None:
    first = _times_in_names(keys)[0]
    if len(keys) > 1 and first is not None and (first[0] < _MIDDLE or first[1:] == (0,)):
        message = (
            f"The first visit, {keys[0]!r}, seems to be from before assignment. If so, make it a "
            "covariate. As a visit it has no effect, and draws the average towards zero."
        )
        warn(LikelyMistakeWarning(message))


def still_in(has_value: Array) -> Array:
    """Mark the rows that have a value at each visit or later: (visits, n)."""
    return np.logical_or.accumulate(has_value[::-1])[::-1]


def _times_in_names(keys: Sequence[Any]) -> list[tuple[float, ...] | None]:
    """Give each visit something to sort it by, as far as its name tells."""
    if list(keys) == list(range(len(keys))):  # They are positions, and no names.
        return [None] * len(keys)
    if all(hasattr(key, "toordinal") for key in keys):
        return [(key.toordinal(),) for key in keys]

    # What every name has says nothing, as with the 9 of "phq9" or the "last" of "pain last week".
    shared = set.intersection(*(set(words_of(key)) for key in keys))
    names = [[word for word in words_of(key) if word not in shared] for key in keys]
    numbered = [key for key, words in zip(keys, names, strict=True) if any(map(_is_digits, words))]
    by_number = dict(zip(numbered, _numbers_in(numbered), strict=True))

    times: list[tuple[float, ...] | None] = []
    for key, words in zip(keys, names, strict=True):
        stages = [i for i, stage in enumerate(_STAGES) for w in words if re.fullmatch(stage, w)]
        if key in by_number:
            number = by_number[key]
            times.append(None if number is None else (_MIDDLE, *number))
        elif stages and not (numbered and stages[0] in (_MIDDLE, _MIDDLE + 1)):
            times.append((stages[0],))
        else:
            times.append(None)
    return times


def _is_digits(word: str) -> bool:
    return word[0].isdigit()


def _numbers_in(keys: Sequence[Any]) -> list[tuple[float, ...] | None]:
    """Give some names' numbers if they have the same words, and else their lengths of time."""
    names = [words_of(key) for key in keys]
    if len({tuple(word for word in words if not _is_digits(word)) for words in names}) == 1:
        return [tuple(_signed(key, w) for w in words_of(key) if _is_digits(w)) for key in keys]
    if any("m" in words for words in names) and any("h" in words for words in names):
        return [None] * len(keys)  # Minutes, or months.
    return [_days_in(key) for key in keys]


def _days_in(key: Any) -> tuple[float] | None:
    words = words_of(key)
    for position in reversed(range(len(words))):
        beside = words[max(position - 1, 0) : position + 2]
        for unit, days in _DAYS.items():
            if _is_digits(words[position]) and any(re.fullmatch(unit, word) for word in beside):
                return (days * _signed(key, words[position]),)
    return None


def _signed(key: Any, number: str) -> float:
    is_negative = re.search(rf"(^|[\s_])-{re.escape(number)}", str(key))
    return -float(number) if is_negative else float(number)


def _later_than_the_last(has_value: Array) -> int | None:
    """Find a visit that the last one's leavers all missed, as did clearly more rows besides."""
    lacking = ~has_value
    counts = lacking.sum(axis=1)
    emptiest = int(counts.argmax())
    clearly_more = counts[emptiest] >= counts[-1] + _FEWEST_TO_TELL_BY
    # In the right order, some would have left between that visit and the last.
    if clearly_more and counts[-1] >= _FEWEST_TO_TELL_BY and lacking[emptiest, lacking[-1]].all():
        return emptiest
    return None
