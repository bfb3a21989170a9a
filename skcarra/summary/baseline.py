"""A trial's first table: the covariates by arm."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcarra._cached import cached_property
from skcarra._typing import Array
from skcarra.adjustment.base import Identifier, vetted
from skcarra.core.describe import ArmMoments
from skcarra.exceptions import SkcarraError
from skcarra.inputs.columns import covariate_names, read_covariate, refuse_infinity
from skcarra.inputs.containers import columns_of, is_boolean
from skcarra.inputs.design import check_arm_count, read_design
from skcarra.inputs.labels import MISSING, Labels, read_labels
from skcarra.inputs.options import counted, listed
from skcarra.inputs.trial import read_trial
from skcarra.summary.formatting import formatter, label, percent, to_precision_of
from skcarra.summary.table import Column, Table, by_column

_DIFFERENCE = formatter("z.2f")
_MOST_COUNTS = 100_000  # Categories times arms.


def baseline_table(X: Any, treatment: Any, *, control: Any = None) -> Table:
    """Describe the covariates by arm, as a trial's first table does.

    It has no p-values: in a randomized trial, any difference at baseline is chance.

    Parameters
    ----------
    X : array-like or data frame of shape (n_rows, n_columns)
        Baseline covariates, which may have missing values. Text, boolean and
        categorical columns are categories.
    treatment : array-like of shape (n_rows,), or str
        Each row's arm, or the name of the column of X that holds it.
    control : label, optional
        The control arm. Needed unless the arms are booleans or integers that include 0.

    Returns
    -------
    Table
        Mean (sd) for numbers, count (%) for every category, the counts of missing
        values, and standardised differences from the control, of which it prints the
        largest. Its data frame has a row for each variable, category and arm.

    Examples
    --------
    >>> from skcarra import baseline_table
    >>> from skcarra.datasets import load_iron_supplements
    >>> trial = load_iron_supplements(as_frame=True)
    >>> baseline_table(trial.X, trial.treatment).to_dict()["n"]
    [72, 143, 72, 143]
    """
    by_name = {"treatment": treatment} if isinstance(treatment, str) else {}
    trial = read_trial(X, None, {} if by_name else {"treatment": treatment}, by_name)
    if trial.covariates is None or "treatment" not in trial.labels:
        raise SkcarraError("baseline_table needs covariates in X, and a treatment.")
    if count := np.count_nonzero(trial.labels["treatment"].codes == MISSING):
        raise SkcarraError(f"treatment is missing in {counted(count, 'row')}. Drop those rows.")
    check_arm_count(trial, trial)
    arms = read_design(trial, control).arms
    names = covariate_names(trial.covariates)
    variables = []
    for name, column in zip(names, columns_of(trial.covariates), strict=True):
        values = _read(name, column)
        if not isinstance(values, Identifier):
            variables.append((name, values))
    if not variables:
        raise SkcarraError(
            f"X has nothing to describe but identifiers or free text: {listed(names)}. Pass the "
            "baseline covariates, or group those levels."
        )
    _refuse_too_many_categories(variables, len(arms.values))
    lines = [line for name, values in variables for line in _lines(name, values, arms)]
    return _lay_out(lines, arms)


@dataclass(frozen=True)
class _Line:
    """A number, or the indicator of a category, among the rows that have the variable."""

    variable: str
    category: Any  # None for a number.
    moments: ArmMoments

    @cached_property
    def differences(self) -> Array:
        return self.moments.standardised_differences(of_shares=self.category is not None)

    def record(self, arm: int, arms: Labels, size: int) -> dict[str, Any]:
        n = int(self.moments.counts[arm])
        mean = float(self.moments.means[arm])
        record = {
            "variable": self.variable,
            "category": self.category,
            "arm": arms.values[arm],
            "n": n,
            "missing": size - n,
            **dict.fromkeys(["mean", "sd", "count", "share", "standardised_difference"]),
        }
        if self.category is None:
            record["mean"] = mean
            record["sd"] = float(self.moments.sds[arm])
        else:
            record["count"] = round(n * mean) if n else 0
            record["share"] = mean
        if arm:
            record["standardised_difference"] = float(self.differences[arm])
        return record


def _read(name: str, column: Any) -> Array | Labels | Identifier:
    title = f"Column {name!r} of X"
    values = read_covariate(column, title)
    if isinstance(values, Labels):
        return vetted(values, title)
    if is_boolean(column):
        labels = read_labels(values, title)
        return Labels(labels.codes, [bool(value) for value in labels.values])
    refuse_infinity(values, title)
    return values


def _refuse_too_many_categories(variables: list[tuple[str, Array | Labels]], n_arms: int) -> None:
    levels = [(len(v.values), name) for name, v in variables if isinstance(v, Labels)]
    total = sum(count for count, _ in levels)
    if total * n_arms > _MOST_COUNTS:
        count, name = max(levels)
        raise SkcarraError(
            f"X has {total:,} categories, and the limit for a table of {n_arms} arms is "
            f"{_MOST_COUNTS // n_arms:,}. Column {name!r} has {count:,} of them. Drop it, or "
            "group its levels."
        )


def _lines(name: str, values: Array | Labels, arms: Labels) -> Iterator[_Line]:
    """Describe a number, or each category.

    With counts c (n_levels, n_arms), a category's indicator has mean p = c / Σ c, summed
    over the levels, and spread √(p (1 − p)).
    """
    n_arms = len(arms.values)
    if not isinstance(values, Labels):
        known = ~np.isnan(values)
        moments = ArmMoments.of(values[known].astype(float), arms.codes[known], n_arms)
        yield _Line(name, None, moments)
        return
    known = values.codes != MISSING
    if not values.values:
        yield _Line(name, None, ArmMoments.of(np.empty(0), arms.codes[known], n_arms))
        return
    cells = values.codes[known] * n_arms + arms.codes[known]
    counts = np.bincount(cells, minlength=len(values.values) * n_arms).reshape(-1, n_arms)
    sizes = counts.sum(axis=0)
    shares = counts / np.where(sizes > 0, sizes, np.nan)
    spreads = np.sqrt(shares * (1 - shares))
    for code in values.shown_order():
        yield _Line(name, values.values[code], ArmMoments(sizes, shares[code], spreads[code]))


def _lay_out(lines: list[_Line], arms: Labels) -> Table:
    order = arms.shown_order()
    sizes = np.bincount(arms.codes).tolist()
    records = []
    rows = [["n", *(f"{sizes[arm]:,}" for arm in order), ""]]
    for previous, line, following in zip([None, *lines], lines, [*lines[1:], None], strict=False):
        found = [line.record(arm, arms, sizes[arm]) for arm in order]
        records += found
        difference = _DIFFERENCE(max(line.differences[1:], key=abs))
        if line.category is None:
            write = to_precision_of([np.nan_to_num(line.moments.sds).max()], 3)
            cells = (f"{write(r['mean'])} ({write(r['sd'])})" for r in found)
            rows.append([line.variable, *cells, difference])
        else:
            if previous is None or previous.variable != line.variable:
                rows.append([line.variable, *[""] * len(order), ""])
            cells = (f"{r['count']:,} ({percent(r['share'])})" for r in found)
            rows.append([f"  {label(line.category)}", *cells, difference])
        is_last = following is None or following.variable != line.variable
        if is_last and any(r["missing"] for r in found):
            rows.append(["  (missing)", *(f"{r['missing']:,}" for r in found), ""])
    names = [label(arm) for arm in arms.values]
    headings = [names[arm] for arm in order]
    headings.append("largest std. diff." if len(order) > 2 else "std. diff.")
    note = (
        "Values are mean (sd), or count (% of those not missing). A standardised difference is an "
        f"arm's mean less that of {names[0]}, over the root of their average variance."
    )
    columns = [Column("", ""), *(Column("", heading, str) for heading in headings)]
    return Table("Baseline characteristics", columns, rows, [note], by_column(records), rules=[1])
