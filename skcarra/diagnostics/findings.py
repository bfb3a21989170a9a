"""What a check is given, and how findings are joined so that each is said once."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from skcarra._messages import capitalised, with_noun
from skcarra.core.effects import Effect
from skcarra.core.inference import Pair
from skcarra.estimands.base import DerivedOutcome
from skcarra.exceptions import SkcarraWarning
from skcarra.fitting.result import Result
from skcarra.fitting.sample import Sample

_MOST_MESSAGES = 3  # Of one class, for the parts of a question.
Findings = Iterator[SkcarraWarning]
Effects = Mapping[Pair, Effect]


@dataclass(frozen=True)
class Fit:
    """One outcome's result, with the rows behind it."""

    sample: Sample
    outcome: DerivedOutcome
    result: Result
    attrition: str  # The arms' rates, if they differ. A sample's outcomes share them.


def one_per_class(found: Iterable[SkcarraWarning]) -> tuple[SkcarraWarning, ...]:
    by_class: dict[type[SkcarraWarning], dict[str, None]] = {}
    for warning in found:
        by_class.setdefault(type(warning), {})[str(warning)] = None
    return tuple(category(" ".join(messages)) for category, messages in by_class.items())


def by_part(found: Mapping[Any, Iterable[SkcarraWarning]], noun: str) -> Findings:
    """Give each distinct finding once, after the names of the outcomes or subgroups that have it.

    One about the design names none if all have it.
    """
    by_class: dict[type[SkcarraWarning], dict[str, list[Any]]] = {}
    for name, warnings in found.items():
        for warning in warnings:
            by_class.setdefault(type(warning), {}).setdefault(str(warning), []).append(name)
    for category, by_message in by_class.items():
        messages = list(by_message.items())
        others = dict.fromkeys(name for _, names in messages[_MOST_MESSAGES:] for name in names)
        for position, (message, names) in enumerate(messages[:_MOST_MESSAGES], start=1):
            if others and position == _MOST_MESSAGES:
                message += f" Likewise for {with_noun(noun, others)}."
            is_shared = category.scope in ("features", "cells") and len(names) == len(found)
            yield category(
                message if is_shared else f"{capitalised(with_noun(noun, names))}: {message}"
            )
