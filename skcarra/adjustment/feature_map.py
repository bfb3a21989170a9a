"""Run any transformer on a trial's covariates, and vouch for what comes out."""

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from types import UnionType
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures
from sklearn.utils import get_tags

from skcarra._memory import require_memory
from skcarra._messages import counted, gathering, listed
from skcarra._parallel import ThreadMap
from skcarra._typing import Array
from skcarra.adjustment.expansion import (
    MOST_FEATURES,
    Expansion,
    RawFeatures,
    offering_to_tidy,
    refuse_too_many,
)
from skcarra.adjustment.tidy import TidyFeatures
from skcarra.core.units import ColumnMatrix, Matrix, power_of_two
from skcarra.exceptions import SkcarraError
from skcarra.inputs.columns import (
    InputTable,
    MissingValuesError,
    covariate_names,
    is_numeric_matrix,
    refuse_infinity,
)
from skcarra.inputs.containers import as_table, column_names, dense, is_frame, take_rows
from skcarra.inputs.labels import UnreadableValueError
from skcarra.inputs.notation import is_number
from skcarra.inputs.trial import Trial

_VALUES_TO_SHARE = 2**22
_BY_COLUMN = RawFeatures, TidyFeatures  # Not their subclasses, which may read X in their own way.


@dataclass(frozen=True)
class FeatureMap:
    """A fitted adjustment, and how its output becomes a matrix of safe numbers."""

    adjustment: Any  # None where there are no covariates.
    encoder: RawFeatures | None  # For an adjustment that leaves text in its output.
    names: list[str]
    divisors: Array | None  # For features whose squares would not fit a float.
    categories_as_numbers: tuple[str, ...] = ()
    # The features that must have no NaN, where a learner takes the others as they come,
    # sparse or with missing values. None, for the linear fits, is all of them, and dense.
    complete: tuple[int, ...] | None = None
    excluded: tuple[int, ...] = ()  # Features that no fit may use.

    @classmethod
    def fit(
        cls, adjustment: Any, trial: Trial, for_learner: bool = False
    ) -> tuple["FeatureMap", Any]:
        covariates, table = trial.covariates, trial.table
        if table is None:
            return cls(None, None, [], None), np.empty((len(trial.rows), 0))
        adjustment = RawFeatures() if adjustment is None else clone(adjustment)
        if for_learner and sparse.issparse(covariates) and type(adjustment) is RawFeatures:
            adjustment = FunctionTransformer(accept_sparse=True).set_output(transform="default")
        if not isinstance(adjustment, Expansion):
            _refuse_wide_steps(adjustment, covariates, for_learner)
        names = _fit_and_name(adjustment, table, for_learner)
        output = _transform(adjustment, table, for_learner)
        is_numbers = isinstance(output, ColumnMatrix) or is_numeric_matrix(output)
        encoder = None if is_numbers else RawFeatures().fit(output)
        if names is None or len(names) != output.shape[1] or (is_frame(output) and encoder):
            names = covariate_names(output)
        if encoder is not None:
            given = None if is_frame(output) else names
            names = encoder.get_feature_names_out(given).tolist()
        as_numbers = _categories_as_numbers(adjustment, table, names)
        fitted = cls(adjustment, encoder, names, None, as_numbers, () if for_learner else None)
        matrix = _to_matrix(output, encoder, for_learner)
        divisors = fitted._check(matrix)
        if divisors is None:
            return fitted, matrix
        return replace(fitted, divisors=divisors), matrix[:] / divisors

    def transform(self, trial: Trial) -> Any:
        if self.adjustment is None:
            return np.empty((len(trial.rows), 0))
        if trial.table is None:
            raise SkcarraError("X has no covariates, but the model was fitted with some.")
        for_learner = self.complete is not None
        output = _transform(self.adjustment, trial.table, for_learner)
        matrix = _to_matrix(output, self.encoder, for_learner)
        self._check(matrix)
        return matrix if self.divisors is None else matrix[:] / self.divisors

    def usable(self, features: Any) -> Any:
        """Leave out any features that no fit may use."""
        if not self.excluded:
            return features
        return features[:, np.setdiff1d(np.arange(features.shape[1]), self.excluded).tolist()]

    def notes(self, with_counts: bool) -> list[str]:
        """Say what any ``TidyFeatures`` did to the covariates."""
        excluded = self.excluded if isinstance(self.adjustment, TidyFeatures) else ()
        steps = _tidying_steps([self.adjustment])
        return [note for step in steps for note in step._notes(excluded, with_counts)]

    def columns_that_must_be_complete(self, columns: list[int]) -> list[int] | None:
        """Pick those in which a missing value is an error, where that is known without trying."""
        if not isinstance(self.adjustment, Expansion) or self.complete is not None:
            return None
        used = self.adjustment._used_columns()
        return [column for column in columns if column in used]

    def refuse_missing(self, matrix: Any) -> None:
        sums = matrix.sum(axis=0) if sparse.issparse(matrix) else _squares(matrix)
        incomplete = np.flatnonzero(np.isnan(sums)).tolist()
        undefined = [
            self.names[c] for c in incomplete if self.complete is None or c in self.complete
        ]
        if undefined:
            raise MissingValuesError(
                "The adjustment produced NaN from complete rows, in the features "
                f"{listed(undefined)}."
            )

    def _check(self, matrix: Any) -> Array | None:
        """Refuse infinity and unwanted NaN, and return divisors for any huge or tiny features."""
        if sparse.issparse(matrix):
            refuse_infinity(matrix.data, "X")
            self.refuse_missing(matrix)
            return None
        if isinstance(matrix, np.ndarray) and matrix.dtype.kind != "f":
            return None
        squares = _squares(matrix)
        divisors = np.ones(matrix.shape[1])
        for position in np.flatnonzero(~((squares > 1e-100) & (squares < 1e100))):
            column = matrix[:, position]
            with offering_to_tidy():
                refuse_infinity(column, f"Feature {self.names[position]!r}")
            largest = float(np.abs(column).max())
            if largest > 0 and not 1e-50 < largest < 1e50:
                divisors[position] = power_of_two(largest)
        if np.isnan(squares).any():
            self.refuse_missing(matrix)
        return None if (divisors == 1).all() else divisors


def has_part(adjustment: Any, kind: type | UnionType) -> bool:
    """Tell whether a transformer is of some kind, or has such a step at any depth."""
    return any(isinstance(part, kind) for part in (adjustment, *adjustment.get_params().values()))


def covariates_in_use(features: FeatureMap, covariates: Sequence[str]) -> list[str]:
    """Leave out those that gave no feature, or only features that no fit may use."""
    in_use = [i for i in range(len(features.names)) if i not in features.excluded]
    if not isinstance(features.adjustment, Expansion):
        left_out = {features.names[i] for i in features.excluded}
        return [name for name in covariates if name not in left_out] if in_use else []
    products = features.adjustment._products
    columns = {column for feature in in_use for column, _ in products[feature]}
    return [covariates[column] for column in sorted(columns)]


def _categories_as_numbers(adjustment: Any, table: InputTable, names: list[str]) -> tuple[str, ...]:
    """Name the categorical columns whose three or more categories came out as one number."""
    if isinstance(adjustment, Expansion) or not is_frame(table.raw):
        return ()
    kept_whole = {*names, *(name.partition("__")[2] for name in names)}
    columns = zip(table.names, table.columns, strict=True)
    levels = {n: c.distinct.values for n, c in columns if n in kept_whole and c.is_categorical}
    return tuple(name for name, v in levels.items() if len(v) > 2 and all(map(is_number, v)))


def _squares(matrix: Matrix) -> Array:
    """Sum each column's squares, which shows NaN, infinity and extreme sizes in one pass."""

    def of(part: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(np.einsum("i...,i...->...", part, part), dtype=np.float64)

    if isinstance(matrix, ColumnMatrix):
        ordinary = np.ones(1)  # Whole numbers are finite, and never extreme.
        parts = (c if c.dtype.kind == "f" else ordinary for c in matrix.columns)
        return np.array(list(ThreadMap()(of, parts)))
    if matrix.size < _VALUES_TO_SHARE:
        return of(matrix)
    with np.errstate(over="ignore"):
        return np.asarray(sum(ThreadMap()(of, np.array_split(matrix, 16))))


def _input_for(adjustment: Any, table: InputTable) -> Any:
    """Give others' transformers a copy, as they may work in place; dense, if they need it."""
    covariates = table.raw
    if isinstance(adjustment, Expansion):
        return table if type(adjustment) in _BY_COLUMN else covariates
    if sparse.issparse(covariates) and not (
        isinstance(adjustment, BaseEstimator) and get_tags(adjustment).input_tags.sparse
    ):
        refuse_too_many(covariates.shape[1], adjustment)
        return dense(covariates)
    return covariates.copy() if hasattr(covariates, "copy") else covariates


def _run(adjustment: Any, method: str, table: InputTable) -> Any:
    """Call fit or transform, and say whose fault any failure is."""
    call = getattr(adjustment, method)
    arguments = [_input_for(adjustment, table)]
    if isinstance(adjustment, Expansion):
        with config_context(transform_output="default"):  # The fit has no use for a frame.
            return call(*arguments)
    try:
        y = inspect.signature(call).parameters.get("y") if method == "fit" else None
        if y is not None and y.default is y.empty:
            arguments.append(None)
        return call(*arguments)
    except SkcarraError:
        raise
    except (TypeError, ValueError, MemoryError) as error:
        message = (
            f"The adjustment, a {type(adjustment).__name__}, failed: {str(error).rstrip('.')}. It "
            "gets the covariates alone, without y, treatment or strata. If it cannot take text or "
            "categories, put RawFeatures() before it in a pipeline, or TidyFeatures() if they are "
            "untidy."
        )
        kind = UnreadableValueError if isinstance(error, TypeError) else SkcarraError
        raise kind(message) from error


def _fit_and_name(adjustment: Any, table: InputTable, for_learner: bool) -> list[str] | None:
    _run(adjustment, "fit", table)
    try:
        names = [str(name) for name in adjustment.get_feature_names_out()]
    except (AttributeError, ValueError):
        return None
    if for_learner:
        return names
    refuse_too_many(len(names), adjustment)
    no_wider = is_numeric_matrix(table.raw) and len(names) <= table.shape[1]
    if not (isinstance(adjustment, Expansion) or no_wider):
        require_memory(table.shape[0] * len(names), f"{len(names):,} features", "Use fewer.")
    return names


def _transform(adjustment: Any, covariates: InputTable, for_learner: bool) -> Any:
    if type(adjustment) in _BY_COLUMN and not for_learner:
        columns = adjustment._as_columns(covariates)
        if columns:
            return columns
    output = _run(adjustment, "transform", covariates)
    shape = np.shape(output)
    if len(shape) != 2 or shape[0] != covariates.shape[0]:
        raise SkcarraError(
            f"The adjustment must return a table with a row for each of the "
            f"{counted(covariates.shape[0], 'row')}; got shape {shape}."
        )
    if not (for_learner and sparse.issparse(output)):
        refuse_too_many(shape[1], adjustment)
    if is_frame(output) and len(set(column_names(output))) < shape[1]:
        output = np.asarray(output)  # Two features may share a name, as two covariates may not.
    return as_table(output) if shape[1] else np.empty((covariates.shape[0], 0))


def _refuse_wide_steps(adjustment: Any, covariates: Any, for_learner: bool) -> None:
    """Try some rows first if polynomials are among the steps, which allocate as they fit."""
    if not has_part(adjustment, PolynomialFeatures):
        return
    stepwise = isinstance(adjustment, Pipeline)
    steps = adjustment.steps if stepwise else [("", adjustment)]
    sample = take_rows(covariates, np.arange(min(covariates.shape[0], 1000 if stepwise else 8)))
    sample = _input_for(adjustment, InputTable(sample))
    width = 0
    try:
        with gathering():
            for step in (clone(step) for _, step in steps if hasattr(step, "fit")):
                width = getattr(step.fit(sample), "n_output_features_", 0)
                if width <= MOST_FEATURES:
                    sample = step.transform(sample)
                    width = 0 if for_learner and sparse.issparse(sample) else sample.shape[1]
                if width > MOST_FEATURES:
                    break
    except Exception:  # So few rows need not work; real faults surface in the real fit.
        return
    refuse_too_many(width, adjustment)
    require_memory(covariates.shape[0] * width, f"{width:,} features", "Use a lower degree.")


def _to_matrix(output: Any, encoder: RawFeatures | None, for_learner: bool) -> Any:
    if isinstance(output, ColumnMatrix) or (for_learner and sparse.issparse(output)):
        return output
    if encoder is not None:
        output = _run(encoder, "transform", InputTable(output))
    matrix = dense(output)
    if isinstance(output, np.memmap):
        return matrix
    # The core gathers whole rows, which is slow unless each row is contiguous.
    matrix = np.asarray(matrix, dtype=None if is_numeric_matrix(matrix) else np.float64)
    return matrix if matrix.strides[1] == matrix.itemsize else np.ascontiguousarray(matrix)


def _tidying_steps(parts: Sequence[Any]) -> Iterator[TidyFeatures]:
    """Find them among some fitted transformers, and their steps at any depth."""
    for part in parts:
        if isinstance(part, TidyFeatures):
            yield part
        elif part is not None:
            steps = getattr(part, "steps", None) or getattr(part, "transformers_", [])
            yield from _tidying_steps([step[1] for step in steps])
