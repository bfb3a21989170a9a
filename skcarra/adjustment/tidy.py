"""Features from covariates as a real trial's file has them.

Any function of baseline covariates leaves the estimate valid. So where a column is unclear, this
takes its likeliest meaning, and a wrong guess costs only precision.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.utils import Tags

from skcarra._messages import counted, listed
from skcarra._typing import Array
from skcarra.adjustment.expansion import Basis, Expansion, Term, additive_terms
from skcarra.inputs.columns import InputTable
from skcarra.inputs.labels import InputColumn
from skcarra.inputs.untidy import Reading

_MOST_CATEGORIES = 200
_MOST_COLUMNS_NAMED = 30
# What can be done to a column, as a sentence about all those to which it was done.
_CHANGES = {
    "text": "Text was read as numbers in {}.",
    "dates": "Dates or durations were turned into days in {}.",
    "others": "Values that are no measurement, such as words or 999, are categories in {}.",
    "joined": "Labels that differ only in their spelling were joined in {}.",
    "rare": "The rarest categories were joined in {}.",
    "filled": "Missing numbers were replaced by the mean, and given an indicator, in {}.",
    "blanks": "Missing values are a category of their own in {}.",
    "constant": "These covariates are empty or constant, and were left out: {}.",
    "identifiers": "These covariates are identifiers or free text, and were left out: {}.",
}


class TidyFeatures(Expansion):
    """Finite features from untidy covariates, with no row lost.

    It sees neither the outcome nor the arm, and a fitted estimator's summary says what it did.
    Each value is read as a number, or else as a date, which becomes days. One that is neither,
    such as "<5", "Refused" or a code such as 999, is a category of its own. A column gives its
    numbers, with their mean in the other rows, and a dummy for each category and for blanks.

    Labels that differ only in case, spaces or Unicode form are joined, unless the column has a
    categorical type. So are categories with a single row, all but the 200 commonest, and any that
    ``fit`` did not see. Identifiers, free text and constant columns are left out. See Zhao and Ding
    (2021).

    Attributes
    ----------
    n_features_out_ : int
        The number of features.
    """

    def __sklearn_tags__(self) -> Tags:
        """Accept missing values and text."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags

    def _read(self, table: InputTable) -> list[Any]:
        return table.columns  # Each basis reads its own column.

    def _basis(self, column: InputColumn, name: str) -> Basis:
        return _TidyBasis.of(column, name)

    def _terms(self, bases: Sequence[Basis], columns: Sequence[Any]) -> Iterator[Term]:
        """List every function, but an indicator of the same unmeasured rows only once."""
        seen = set()
        for position, (basis, column) in enumerate(zip(bases, columns, strict=True)):
            assert isinstance(basis, _TidyBasis)
            terms = list(additive_terms(bases, [position]))
            if terms and (basis.n_blank or (basis.mean is not None and basis.levels)):
                pattern = np.packbits(basis.positions(column)[1] == len(basis.levels) - 1).tobytes()
                if pattern in seen:
                    terms.pop()  # That indicator comes last.
                seen.add(pattern)
            yield from terms

    def _used_columns(self) -> set[int]:
        return set()

    def _notes(self, excluded: Sequence[int] = (), with_counts: bool = True) -> Iterator[str]:
        """Say what was done to the columns, but for those whose features are ``excluded``."""
        unused = {self._products[feature][0][0] for feature in excluded}
        for change, sentence in _CHANGES.items():
            names: list[str] = []
            for position, (name, basis) in enumerate(zip(self._names, self._bases, strict=True)):
                assert isinstance(basis, _TidyBasis)
                if change in basis.changes and position not in unused:
                    count = f"{basis.n_blank:,}" if names else counted(basis.n_blank, "row")
                    is_counted = with_counts and change in ("filled", "blanks")
                    names.append(f"{name!r} ({count})" if is_counted else repr(name))
            if names:
                yield sentence.format(listed(names, _MOST_COLUMNS_NAMED, write=str))


@dataclass(frozen=True)
class _TidyBasis:
    """A column's numbers, if they vary, and an indicator for each of its ``levels``."""

    reading: Reading
    changes: set[str]
    mean: float | None = None
    levels: Sequence[Any] = ()  # Any for rare categories and for blanks come last.
    level_of: Mapping[Any, int] = field(default_factory=dict)  # By spelling. The reference has -1.
    unseen: int = -1
    n_blank: int = 0

    @classmethod
    def of(cls, column: InputColumn, name: str) -> "_TidyBasis":
        reading = Reading.of(column, name)
        if reading.kind == "identifiers":
            return cls(reading, {"identifiers"})
        numbers, labels = reading.read(column)
        has_number = ~np.isnan(numbers)
        known = numbers if has_number.all() else numbers[has_number]
        counts = labels.counts() if labels.values else {}
        commonest = sorted((v for v in counts if counts[v] > 1), key=lambda v: -counts[v])
        common = set(commonest[:_MOST_CATEGORIES])
        kept = [value for value in counts if value in common]
        n_blank = len(numbers) - len(known) - sum(counts.values())
        if not (len(known) or kept):
            return cls(reading, {"identifiers" if len(counts) > 1 else "constant"})
        # Numbers are the reference for all the categories. Without any, the first is.
        first = 0 if len(known) else 1
        level_of = {reading.spelling(value): at - first for at, value in enumerate(kept)}
        levels = kept[first:] + ["other"] * (len(kept) < len(counts)) + ["missing"] * bool(n_blank)
        unseen = -1 if len(known) else level_of[reading.spelling(commonest[0])]
        if len(kept) < len(counts):
            unseen = len(kept) - first
        mean = None
        if len(known) and (lowest := known.min()) < (highest := known.max()):
            mean = min(max(2 * float(np.sum(known / (2 * len(known)))), lowest), highest)
        elif not levels:
            return cls(reading, {"constant"})
        done = {
            "text": reading.kind == "numbers" and column.numbers is None,
            "dates": reading.kind == "dates",
            "others": len(known) and counts,
            "joined": not len(known) and len(counts) < reading.n_spellings,
            "rare": not len(known) and len(kept) < len(counts),
            "filled" if mean is not None else "blanks": n_blank,
        }
        return cls(reading, {c for c in done if done[c]}, mean, levels, level_of, unseen, n_blank)

    @property
    def suffixes(self) -> list[str]:
        return [""] * (self.mean is not None) + [f"_{level}" for level in self.levels]

    def positions(self, column: InputColumn) -> tuple[Array, Array]:
        """Give each row's number, and its position among the levels, or -1."""
        numbers, labels = self.reading.read(column)
        if not self.levels:
            return numbers, labels.codes
        of_values = [
            self.level_of.get(self.reading.spelling(v), self.unseen) for v in labels.values
        ]
        of_blank = len(self.levels) - 1 if self.n_blank else self.unseen
        return numbers, np.where(
            np.isnan(numbers), np.array([*of_values, of_blank])[labels.codes], -1
        )

    def evaluate(self, column: InputColumn) -> Sequence[Array]:
        if not self.suffixes:
            return []
        numbers, positions = self.positions(column)
        indicators = [positions == level for level in range(len(self.levels))]
        if self.mean is None:
            return indicators
        lacking = np.isnan(numbers)
        return [np.where(lacking, self.mean, numbers) if lacking.any() else numbers, *indicators]
