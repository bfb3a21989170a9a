"""Fully interacted dummies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from sklearn.utils import Tags

from skcarra._typing import Array
from skcarra.adjustment.base import Basis, Dummies, Expansion, Term
from skcarra.exceptions import SkcarraError
from skcarra.inputs.labels import Labels, read_labels
from skcarra.inputs.options import check_integer


@dataclass(frozen=True)
class _Indicators(Dummies):
    """An indicator for every category, the first one too."""

    @property
    def suffixes(self) -> list[str]:
        return [f"_{level}" for level in self.levels]

    def evaluate(self, column: Labels) -> Array:
        return np.asarray(column.codes_among(self.levels) == np.arange(len(self.levels))[:, None])


class SaturatedDummies(Expansion):
    """One indicator for each observed combination of categories.

    With every covariate categorical, this regression cannot be misspecified. A row
    whose combination was not seen in ``fit`` gets no indicator.

    Parameters
    ----------
    order : int, optional
        Make main effects and interactions of up to this many columns instead,
        against each column's first category.
    max_levels : int, default=20
        A numeric column with more distinct values is refused as continuous. So is
        a column of fractions most of whose values are unique.

    Attributes
    ----------
    n_features_out_ : int
        The number of features.

    Examples
    --------
    >>> from skcarra import SaturatedDummies
    >>> X = [["f", 0], ["f", 1], ["m", 1], ["m", 1]]
    >>> SaturatedDummies().fit(X).get_feature_names_out(["sex", "urban"]).tolist()
    ['sex_f*urban_0', 'sex_f*urban_1', 'sex_m*urban_1']
    """

    def __init__(self, order: int | None = None, *, max_levels: int = 20) -> None:
        self.order = order
        self.max_levels = max_levels

    def __sklearn_tags__(self) -> Tags:
        """Ask for categorical input."""
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        return tags

    def _check_options(self) -> None:
        check_integer("max_levels", self.max_levels, 2)
        if self.order is not None:
            check_integer("order", self.order, 1)

    def _read(self, table: Any) -> list[Any]:
        columns = zip(super()._read(table), self._names, strict=True)
        return [self._as_labels(c, name) if isinstance(c, np.ndarray) else c for c, name in columns]

    def _as_labels(self, numbers: Array, name: str) -> Labels:
        whole = bool((numbers % 1 == 0).all())
        count = len(np.unique(numbers))
        mostly_unique = count > max(len(numbers) / 2, 2) and not self.__sklearn_is_fitted__()
        if count > self.max_levels or (mostly_unique and not whole):
            raise SkcarraError(
                f"Column {name!r} of X looks continuous, with {count:,} distinct values. Bin it "
                'first, for example with KBinsDiscretizer(encode="ordinal"), or use SplineSieve. '
                "If these are categories, give the column a categorical type."
            )
        labels = read_labels(numbers, name)
        return Labels(labels.codes, [int(v) for v in labels.values]) if whole else labels

    def _basis(self, column: Labels, name: str) -> Basis:
        return _Indicators(column.values)

    def _names_with_identifiers(self) -> None:
        """With an identifier, every combination would be one row's, so no position is kept."""

    def _terms(self, bases: Sequence[Basis], columns: Sequence[Labels]) -> Iterator[Term]:
        used = sorted(self._used_columns())
        if not used:
            return
        codes = np.unique(np.column_stack([columns[c].codes for c in used]), axis=0)
        if self.order is None:
            yield from (tuple(zip(used, row, strict=True)) for row in codes.tolist())
            return
        for size in range(1, min(self.order, np.count_nonzero(codes, axis=1).max()) + 1):
            for chosen in combinations(range(len(used)), size):
                levels = codes[:, chosen]
                for row in np.unique(levels[levels.all(axis=1)], axis=0).tolist():
                    yield tuple(zip((used[c] for c in chosen), row, strict=True))
