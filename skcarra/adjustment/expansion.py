"""What the transformers share: reading mixed columns, and multiplying out terms.

Each input column gets a *basis*, a few functions of that column alone. Each output
feature is a *term*, a product of basis functions from different columns.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skcarra._memory import require_memory
from skcarra._messages import counted, listed, warn
from skcarra._parallel import ThreadMap
from skcarra._typing import Array
from skcarra.core.pieces import Scratch
from skcarra.core.units import ColumnMatrix
from skcarra.exceptions import IdentifierWarning, SkcarraError, SuspectCategoriesWarning
from skcarra.inputs import notation
from skcarra.inputs.columns import (
    InputTable,
    MissingValuesError,
    is_numeric_matrix,
    read_covariate,
    refuse_infinity,
)
from skcarra.inputs.containers import as_table, dense, is_frame, match_columns, refuse_no_columns
from skcarra.inputs.labels import MISSING, InputColumn, Labels
from skcarra.inputs.notation import is_number, looks_numeric
from skcarra.inputs.untidy import Reading, is_identifier

MOST_FEATURES = 20_000
_BLOCK_ROWS = 8200  # Not a power of two, whose strides would collide in the cache.
Covariate = Array | Labels
Term = tuple[tuple[int, int], ...]  # (input column, function of its basis) pairs.
_WORTH_NO_COPY = 2**20  # Values.
_MOST_COLUMNS = 1000  # With more, the arithmetic dwarfs a copy.
TIDY = "adjustment=TidyFeatures(), or skcarra.analyze, which applies it"


class Basis(Protocol):
    """Functions of one column."""

    @property
    def suffixes(self) -> Sequence[str]:
        """What each function adds to the column's name."""

    def evaluate(self, column: Any) -> Sequence[Array] | Array:
        """Compute each function on every row."""


class Unchanged:
    """A numeric column as it is."""

    suffixes = ("",)

    def evaluate(self, column: Array) -> Sequence[Array]:
        return [column]


@dataclass(frozen=True)
class Dummies:
    """An indicator for each category but the first, which unseen ones join."""

    levels: list[Any]

    @property
    def suffixes(self) -> list[str]:
        return [f"_{level}" for level in self.levels[1:]]

    def evaluate(self, column: Labels) -> Array:
        codes = column.codes_among(self.levels)
        indicators = codes == np.arange(1, len(self.levels))[:, None]
        missing = codes == MISSING
        return np.where(missing, np.nan, indicators) if missing.any() else indicators


class Identifier:
    """A column that is left out, since it would have a dummy for nearly every row."""

    suffixes = ()

    def evaluate(self, column: Any) -> Sequence[Array]:
        return []


def refuse_too_many(count: int, maker: Any) -> None:
    """Stop before an enormous feature matrix is allocated."""
    if count > MOST_FEATURES:
        raise SkcarraError(
            f"{type(maker).__name__} would make more than {MOST_FEATURES:,} features. Use "
            "fewer columns, knots or interactions, and leave out identifier columns."
        )


@contextmanager
def offering_to_tidy() -> Iterator[None]:
    try:
        yield
    except SkcarraError as error:
        error.args = (f"{error} To take the column as it is, use {TIDY}.",)
        raise


def plain_basis(column: Covariate) -> Basis:
    """Pass numbers through, and turn categories into dummies."""
    if not isinstance(column, Labels):
        return Unchanged()
    if len(column.values) < 2 and (column.codes == MISSING).any():
        return Dummies([None, *(column.values or ["missing"])])  # A column to carry the NaN.
    return Dummies(column.values)


def distinct_if_continuous(column: Covariate) -> Array | None:
    """Return the distinct values of a numeric column that has more than two."""
    if isinstance(column, Labels):
        return None
    distinct = np.unique(column).astype(np.float64)
    return distinct if len(distinct) > 2 else None


def additive_terms(bases: Sequence[Basis], columns: Iterable[int]) -> Iterator[Term]:
    return (((c, f),) for c in columns for f in range(len(bases[c].suffixes)))


class Expansion(TransformerMixin, BaseEstimator):
    """A transformer defined by a basis for each column, and a list of terms."""

    n_features_out_: int

    def _check_options(self) -> None:
        """Raise if a parameter is invalid."""

    def _basis(self, column: Any, name: str) -> Basis:
        return plain_basis(column)

    def _terms(self, bases: Sequence[Basis], columns: Sequence[Any]) -> Iterable[Term]:
        return additive_terms(bases, range(len(bases)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_out_")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn each column's categories or basis.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
            The covariates. Text and categorical columns are categories.
        y : None
            Ignored.
        """
        self.__dict__.pop("n_features_out_", None)
        self._check_options()
        self._fit(self._validated(X, reset=True))
        return self

    def transform(self, X: Any) -> Any:
        """Compute the features.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
            Covariates with the columns that ``fit`` saw.

        Returns
        -------
        ndarray of shape (n_rows, n_features_out)
        """
        check_is_fitted(self)
        return self._transform(self._validated(X, reset=False))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the features.

        Parameters
        ----------
        input_features : array-like of str, optional
            The input's column names, where ``fit`` did not see any.

        Returns
        -------
        ndarray of str of shape (n_features_out,)
        """
        check_is_fitted(self)
        names = self._names if input_features is None else list(input_features)
        if names != list(getattr(self, "feature_names_in_", names)):
            raise SkcarraError("input_features is not equal to feature_names_in_.")
        if len(names) != self.n_features_in_:
            raise SkcarraError(
                f"input_features should have length equal to {self.n_features_in_}; "
                f"got {len(names)}."
            )
        return np.array(self._feature_names(names), dtype=object)

    def _feature_names(self, names: Sequence[str]) -> list[str]:
        suffixes = [basis.suffixes for basis in self._bases]
        found: dict[str, None] = {}
        for term in self._products:
            name = "*".join(names[c] + suffixes[c][f] for c, f in term)
            while name in found:  # As when a column is named like another's indicator.
                name += "_"
            found[name] = None
        return list(found)

    def _used_columns(self) -> set[int]:
        """Find the columns whose missing values this transformer refuses or passes on."""
        return {c for c, basis in enumerate(self._bases) if not isinstance(basis, Identifier)}

    def _validated(self, X: Any, reset: bool) -> InputTable:
        table = X if isinstance(X, InputTable) else InputTable(as_table(X))
        match_columns(self, table.raw, reset)
        refuse_no_columns(table)
        if not table.shape[0]:
            raise SkcarraError("X has no rows.")
        if reset:
            refuse_too_many(table.shape[1], self)
            self._names = table.names
        return table

    def _read(self, table: InputTable) -> list[Any]:
        fitted = self.__sklearn_is_fitted__()
        columns = []
        allow_missing = self.__sklearn_tags__().input_tags.allow_nan
        for position, given in enumerate(table.columns):
            if fitted and isinstance(self._bases[position], Identifier):
                columns.append(self._bases[position])
                continue
            had_labels = fitted and isinstance(self._bases[position], Dummies)
            column: Any = given.labels() if had_labels else read_covariate(given)
            if isinstance(column, Labels) and not fitted:
                column = _vetted(given, column)
            if isinstance(column, Labels) and fitted and not had_labels:
                raise SkcarraError(
                    f"{given.title} was numeric in fit, but now holds {listed(column.values, 3)}."
                )
            if not allow_missing and not isinstance(column, Identifier):
                _refuse_missing(column, given.title)
            columns.append(column)
        return columns

    def _fit(self, table: InputTable) -> None:
        with offering_to_tidy():
            columns = self._read(table)
        self._bases: list[Basis] = [
            column if isinstance(column, Identifier) else self._basis(column, name)
            for column, name in zip(columns, self._names, strict=True)
        ]
        self._products = list(islice(self._terms(self._bases, columns), MOST_FEATURES + 1))
        refuse_too_many(len(self._products), self)
        self.n_features_out_ = len(self._products)

    def _functions(self, table: InputTable) -> list[list[Array]]:
        pairs = zip(self._bases, self._read(table), strict=True)
        return [list(basis.evaluate(column)) for basis, column in pairs]

    def _as_columns(self, table: InputTable) -> ColumnMatrix | None:
        """Give the features of a large table that is stored by column, with no copy or transposing.

        Each feature must be a function of one column.
        """
        X = table.raw
        by_column = is_frame(X) or (type(X) is np.ndarray and X.strides[0] == X.itemsize)
        size = X.shape[0] * max(self.n_features_out_, 4)
        if not by_column or size < _WORTH_NO_COPY or self.n_features_out_ > _MOST_COLUMNS:
            return None
        require_memory(size // 8, f"{self.n_features_out_:,} dummies", "Group rare categories.")
        functions = self._functions(self._validated(table, reset=False))
        return ColumnMatrix(
            [functions[column][function] for ((column, function),) in self._products]
        )

    def _transform(self, table: InputTable) -> Array:
        n = table.shape[0]
        k = len(self._products)
        require_memory(
            n * k, f"{n:,} rows of {k:,} features", "Use fewer columns, knots or interactions."
        )
        functions = self._functions(table)
        features = np.empty((n, k))
        scratch = Scratch()

        def fill(first: int) -> None:
            # Columns are built in a small buffer, since writing them with a stride is slow.
            rows = slice(first, first + _BLOCK_ROWS)
            block = scratch.array("block", features[rows].T.shape)
            for values, ((column, function), *others) in zip(block, self._products, strict=True):
                values[:] = functions[column][function][rows]
                for column, function in others:
                    values *= functions[column][function][rows]
            features[rows] = block.T

        list(ThreadMap()(fill, range(0, len(features), _BLOCK_ROWS)))
        return features


def _vetted(given: InputColumn, column: Labels) -> Labels | Identifier:
    if is_identifier(column) and not all(map(is_number, column.values)):
        message = (
            f"{given.title} was left out: with {len(column.values):,} levels in "
            f"{len(column.codes):,} rows, it is an identifier or free text. Drop it, or group its "
            "levels."
        )
        warn(IdentifierWarning(message), stacklevel=5)
        return Identifier()
    for doubt in _doubts(given, column):
        warn(SuspectCategoriesWarning(doubt), stacklevel=5)
    return column


def _refuse_missing(column: Covariate, name: str) -> None:
    if isinstance(column, Labels):
        missing = column.codes == MISSING
        remedy = 'Give those rows a category of their own, such as "missing".'
    else:
        refuse_infinity(column, name)
        missing = np.isnan(column)
        remedy = "Impute it first, for example with SimpleImputer(add_indicator=True)."
    if missing.any():
        raise MissingValuesError(
            f"{name} is missing (NaN, null or blank) in {counted(missing.sum(), 'row')}. {remedy}"
        )


class RawFeatures(Expansion):
    """The covariates as they are, with text and categorical columns as dummies.

    Each categorical column loses its first category, and a category unseen in
    ``fit`` is treated as that one. Missing values pass through as NaN, so that an
    imputer can follow. A floating-point array is not copied.

    Attributes
    ----------
    n_features_out_ : int
        The number of features.
    """

    def __sklearn_tags__(self) -> Tags:
        """Pass missing values and single precision through."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fit(self, table: InputTable) -> None:
        if not is_numeric_matrix(table.raw):
            super()._fit(table)
            return
        self._bases = [Unchanged()] * table.shape[1]
        self._products = [((column, 0),) for column in range(table.shape[1])]
        self.n_features_out_ = table.shape[1]

    @property
    def _all_numeric(self) -> bool:
        return all(isinstance(basis, Unchanged) for basis in self._bases)

    def _feature_names(self, names: Sequence[str]) -> list[str]:
        return list(names) if self._all_numeric else super()._feature_names(names)

    def _transform(self, table: InputTable) -> Array:
        if not (is_numeric_matrix(X := table.raw) and self._all_numeric):
            return super()._transform(table)
        matrix = dense(X) if sparse.issparse(X) else X  # A memmap stays one.
        return matrix if matrix.dtype in (np.float32, np.float64) else matrix.astype(np.float64)


def _doubts(column: InputColumn, labels: Labels) -> Iterator[str]:
    """Say why a column's levels may not be the categories that they seem."""
    values, name = labels.values, column.title
    if (kind := Reading.of(column).kind) in ("numbers", "dates"):
        words = [value for value in values if not looks_numeric(value)] if kind == "numbers" else []
        yield (
            f"{name} holds {kind}, such as {listed(dict.fromkeys([*words[:1], *values[:2]]))}, and "
            f"each of its {len(values):,} values gets a dummy. To read them, use {TIDY}."
        )
    twins = notation.twins(values, lambda value: notation.in_any_form(value).removesuffix("."))
    if not column.is_categorical and (twins := twins or notation.number_and_its_text(values)):
        yield (
            f"{name} has levels that look the same but get a dummy each: "
            f"{', '.join(map(ascii, twins))}. Make them the same. If they do differ, give the "
            "column a categorical type."
        )
