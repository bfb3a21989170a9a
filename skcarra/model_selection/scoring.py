"""Fit a search's candidates, and compare their prediction errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.stats import rankdata

from skcarra._messages import about
from skcarra._score import rows_to_score
from skcarra._steps import conclude, results_of
from skcarra._typing import Array
from skcarra.core.inference import Analysis
from skcarra.estimands.base import Mean
from skcarra.exceptions import SkcarraError
from skcarra.fitting.options import Options
from skcarra.fitting.sample import Sample
from skcarra.inputs.labels import label_array
from skcarra.inputs.partitions import reduce_columns
from skcarra.inputs.trial import Trial, at_input_rows
from skcarra.inputs.variables import Variable
from skcarra.sources.memory import InMemory
from skcarra.sources.row_source import RowSource

_TIE = 1e-10
T = TypeVar("T")
Folds = Sequence[tuple[Array, Array]]


@dataclass(frozen=True)
class Attempt:
    """What a worker reports about one candidate."""

    residuals: list[Array] = field(default_factory=list)  # By fold, or the leave-one-out ones.
    rows: list[Array] = field(default_factory=list)  # What tells the rows behind them apart.
    n_features: int = 0
    failure: SkcarraError | None = None
    bare: Sample | None = None  # Without folds, the same rows with no features.
    spread: float = 1.0  # With folds, the error of predicting every row by the mean.


class Errors(NamedTuple):
    """Root mean square errors."""

    by_candidate: Array  # (candidates, folds), with NaN for one that failed.
    of_the_mean: float  # That of one prediction for all, against which an R² is taken.


def or_failure(make: Callable[..., T], *arguments: Any) -> T | SkcarraError:
    """Return what a call makes or, so that other candidates can go on, its error."""
    for argument in arguments:
        if isinstance(argument, SkcarraError):  # An earlier step has failed.
            return argument
    try:
        return make(*arguments)
    except SkcarraError as failure:
        return failure


def try_candidate(
    options: Options | SkcarraError,
    rows: RowSource,
    folds: Folds | None,
    sample: Sample | SkcarraError | None,
) -> Attempt:
    """Fit a candidate once, on its ``sample`` if that is made, or once for each fold."""
    if isinstance(options, SkcarraError):
        return Attempt(failure=options)
    if isinstance(sample, SkcarraError):
        return Attempt(failure=sample)
    try:
        if folds is not None:
            return _cross_validate(options, rows.whole(), folds)
        sample = sample or rows.sample(options)
        result = conclude(*results_of(sample))
    except SkcarraError as failure:
        return Attempt(failure=failure)
    # A tally's rows are told apart only by their outcomes.
    used = [sample.trial.rows, np.nan_to_num(sample.trial.variables["y"].columns[0])]
    n_features = len(result.feature_map.names)
    return Attempt([left_out(result.analysis)[0]], used, n_features, bare=sample.without_features())


def _cross_validate(options: Options, trial: Trial, folds: Folds) -> Attempt:
    importance = np.ones(trial.n_input_rows)
    if not isinstance(options.estimand, Mean) or trial.weights is not None:
        options, trial, importance = _with_derived_outcome(options, trial)
    residuals = []
    rows = []
    outcomes = []
    for train, test in folds:
        with about("In one fold of cv"):
            sample = InMemory(trial.take(trial.positions(train))).sample(options)
            result = conclude(*results_of(sample))
            held_out = trial.take(trial.positions(test))
            kept, observed, predicted = rows_to_score(result, held_out)
        rows.append(held_out.rows[kept])
        residuals.append(importance[rows[-1]] * (observed - predicted))
        outcomes.append(observed)
    y, factors = np.concatenate(outcomes), importance[np.concatenate(rows)]
    spread = _root_mean_square(factors * (y - np.average(y, weights=factors**2)))
    return Attempt(residuals, rows, len(result.feature_map.names), spread=spread)


def _root_mean_square(values: Array) -> float:
    return float(np.hypot.reduce(values) / np.sqrt(len(values)))


def _with_derived_outcome(options: Options, trial: Trial) -> tuple[Options, Trial, Array]:
    """Derive z once from all the rows, and make it an outcome that folds can predict.

    The last value is √(w / w̄) for each input row, by which its error counts.
    """
    sample = InMemory(trial).sample(options)
    outcome = sample.derive()
    plain = replace(sample.trial, variables={"y": Variable((outcome.z,), ("y",))})
    weights = outcome.rows.case_weights
    importance = at_input_rows(np.sqrt(weights / weights.mean()), plain.rows, plain.n_input_rows)
    return replace(options, estimand=Mean()), plain, importance


def prediction_errors(attempts: Sequence[Attempt]) -> Errors:
    """Compare candidates by their residuals. If none could be fitted, raise the first's failure."""
    if not (working := [attempt for attempt in attempts if attempt.failure is None]):
        assert attempts[0].failure is not None
        raise attempts[0].failure
    first = working[0]
    if not all(all(map(np.array_equal, attempt.rows, first.rows)) for attempt in working):
        raise SkcarraError(
            "The candidates drop different rows for missing covariates, so their errors cannot be "
            "compared. Impute, or drop those rows before the search."
        )
    if first.bare is None:
        found = np.array([[_root_mean_square(r) for r in a.residuals] for a in working])
        of_the_mean = first.spread
    else:
        analysis = first.bare.regress([first.bare.derive()])[0].analysis
        residuals = [attempt.residuals[0] for attempt in working]
        both = comparable_errors(residuals, *left_out(analysis), analysis.n_units)
        between = 0.0
        if (cells := analysis.by_cell) is not None:
            between = replace(cells, spreads=0 * cells.spreads).merged(1).spreads[0]
        found = both[:-1, None]
        of_the_mean = float(np.hypot(both[-1], between * analysis.scaling.mean_size))
    errors = np.full((len(attempts), found.shape[1]), np.nan)
    errors[[attempt.failure is None for attempt in attempts]] = found
    return Errors(errors, of_the_mean)


def best_candidates(attempts: Sequence[Attempt], errors: Array) -> list[int]:
    total = np.hypot.reduce(errors, axis=1)
    tied: list[int] = np.flatnonzero(total <= np.nanmin(total) * (1 + _TIE)).tolist()
    return sorted(tied, key=lambda index: attempts[index].n_features)


def results_by_candidate(
    grid: list[dict[str, Any]], attempts: Sequence[Attempt], errors: Errors, folds: Folds | None
) -> dict[str, Any]:
    """Lay out the scores as scikit-learn's cv_results_ does."""
    results: dict[str, Any] = {"params": grid}
    for name in dict.fromkeys(name for params in grid for name in params):
        results[f"param_{name}"] = label_array([params.get(name) for params in grid])
    results["n_features"] = np.array([attempt.n_features for attempt in attempts])
    with np.errstate(over="ignore", invalid="ignore"):
        results["mean_squared_error"] = (errors.by_candidate**2).mean(axis=1)
        scores = 1 - (errors.by_candidate / (errors.of_the_mean or 1)) ** 2
        if folds is not None:
            results |= {f"split{i}_test_score": column for i, column in enumerate(scores.T)}
            results["std_test_score"] = scores.std(axis=1)
    results["mean_test_score"] = means = scores.mean(axis=1)
    results["rank_test_score"] = rankdata(np.nan_to_num(-means, nan=np.inf), "min").astype(int)
    return results


def comparable_errors(
    residuals: Sequence[Array], unadjusted: Array, weights: Array | None, n_units: int
) -> Array:
    """Give the root mean square of each candidate's residuals, and then of the ``unadjusted`` ones.

    Near leverage one a residual has no bound, and one unit would decide the search. So
    no unit counts for more than the range of the residuals without features. At leverage
    one there is no residual, and the unit costs what its worst prediction does, with or
    without features. A candidate then gains nothing by interpolating.
    """

    def reach(values: Array) -> Array:  # They sum to zero, so they reach both ways.
        return np.fmax.reduce([values[0], -values[0]], axis=1, initial=0)

    limit = float(reduce_columns([unadjusted], reach, partial(np.max, axis=0)).sum()) or 1.0

    def total_squares(values: Array) -> Array:
        errors = np.minimum(np.abs(values[:-1]) / limit, 1)
        plain = np.abs(np.nan_to_num(values[-1])) / limit
        errors = np.where(np.isnan(errors), np.fmax(np.fmax.reduce(errors), plain), errors)
        return np.sum(np.vstack([errors, plain]) ** 2 * (1 if weights is None else weights), axis=1)

    totals = reduce_columns([*residuals, unadjusted], total_squares, partial(np.sum, axis=0))
    return np.asarray(limit * np.sqrt(totals / n_units))


def left_out(analysis: Analysis) -> tuple[Array, Array | None]:
    if analysis.set_residuals is None:
        return analysis.loo_residuals, None
    of_units = analysis.loo_residuals[~np.isnan(analysis.leverage)]
    n_effects = len(analysis.set_residuals)
    set_sizes = analysis.cells.sizes[:, analysis.cells.small].sum(axis=0)
    weights = np.append(np.ones(len(of_units)), np.tile(set_sizes / n_effects, n_effects))
    return np.append(of_units, analysis.set_residuals), weights
