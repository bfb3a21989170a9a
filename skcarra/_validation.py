"""Checks of the options that users pass."""

import datetime
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from skcarra._messages import listed
from skcarra._typing import Seed
from skcarra.exceptions import SkcarraError

MOST_DRAWS = 100_000_000
_MOST_JOBS = 100_000


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    value = value.item() if isinstance(value, np.bool_) else value
    if not any(isinstance(value, type(c)) and value == c for c in choices):
        raise SkcarraError(f"{name} must be one of {listed(choices, 10)}; got {value!r}.")


def check_integer(name: str, value: Any, least: int, most: float = math.inf) -> None:
    """Require a whole number in a range."""
    if not _is_a(Integral, value) or isinstance(value, bool) or int(value) < least:
        raise SkcarraError(f"{name} must be an integer of at least {least}; got {value!r}.")
    if int(value) > most:
        raise SkcarraError(f"{name}={value!r} is past the limit of {most:,}.")


def check_n_jobs(n_jobs: Any) -> None:
    """Require a number of workers as joblib counts them."""
    if n_jobs is not None and (not _is_a(Integral, n_jobs) or n_jobs == 0):
        raise SkcarraError(f"n_jobs must be None or a nonzero integer; got {n_jobs!r}.")
    if n_jobs is not None and int(n_jobs) > _MOST_JOBS:
        raise SkcarraError(f"n_jobs={n_jobs} is past the limit of {_MOST_JOBS:,}.")


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> None:
    """Require a number in an interval, whose ``ends`` are written as in "[)"."""
    try:
        number = float(value) if _is_a(Real, value) else math.nan
    except OverflowError:  # An integer past the largest float.
        number = math.nan
    on_closed_end = (number == low and ends[0] == "[") or (number == high and ends[1] == "]")
    if not (low < number < high or on_closed_end):
        is_duration = isinstance(value, datetime.timedelta | np.timedelta64)
        hint = " Give a duration as a plain number, in the units of y." if is_duration else ""
        raise SkcarraError(
            f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}; got {value!r}.{hint}"
        )


def _is_a(kind: type, value: Any) -> bool:
    return isinstance(value, kind) and not isinstance(value, np.timedelta64)  # NumPy's "integer".


def random_generator(random_state: Seed) -> np.random.Generator:
    """Make a generator from any of the seeds that NumPy and scikit-learn take."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise SkcarraError(
            "random_state must be None, a non-negative integer or a NumPy generator; "
            f"got {random_state!r}."
        ) from None
