"""What errors, warnings and notes share: their phrases, and the way that they are given.

Warnings can be gathered without the warning filters, which all threads share.
"""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from skcarra.exceptions import SkcarraError, SkcarraWarning

_GATHERED: ContextVar[list[SkcarraWarning] | None] = ContextVar("gathered", default=None)


def listed(values: Iterable[Any], limit: int = 6, write: Callable[[Any], str] = repr) -> str:
    values = list(values)
    shown = ", ".join(map(write, values[:limit]))
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"


def with_noun(noun: str, names: Collection[Any]) -> str:
    """Name some things of one kind, as in "outcomes 'a', 'b'"."""
    return f"{noun if len(names) == 1 else f'{noun}s'} {listed(names, 12)}"


def counted(count: Any, noun: str) -> str:
    plural = noun.replace("stratum", "strata") if "stratum" in noun else f"{noun}s"
    return f"{count:,} {noun if count == 1 else plural}"


def to_the_scale_of(size: float) -> Callable[[float], str]:
    """Write numbers to the digits that give a spread of this ``size`` three figures."""
    if not 1e-6 < size < 1e9:
        return "{:.3g}".format
    return f"{{:z,.{max(2 - math.floor(math.log10(size)), 0)}f}}".format


def in_a_sentence(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def capitalised(text: str) -> str:
    """Raise the first letter, and leave the others."""
    return text[:1].upper() + text[1:]


def warn(warning: SkcarraWarning, stacklevel: int = 1) -> None:
    if (gathered := _GATHERED.get()) is None:
        warnings.warn(warning, stacklevel=stacklevel + 1)
    else:
        gathered.append(warning)


@contextmanager
def gathering() -> Iterator[list[SkcarraWarning]]:
    """Keep skcarra's warnings in a list, for the caller to give later or never."""
    gathered: list[SkcarraWarning] = []
    token = _GATHERED.set(gathered)
    try:
        yield gathered
    finally:
        _GATHERED.reset(token)


@contextmanager
def about(subject: str | None) -> Iterator[None]:
    try:
        yield
    except SkcarraError as error:
        if subject is None:
            raise
        raise SkcarraError(f"{subject}: {error}") from None
