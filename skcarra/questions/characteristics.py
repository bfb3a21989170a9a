"""A trial's first table: the covariates by arm."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skcarra._messages import listed, warn
from skcarra._typing import Array
from skcarra._validation import check_choice
from skcarra.core.describe import ArmMoments, weighted_moments, weighted_quantiles
from skcarra.estimands.proportion import are_events
from skcarra.exceptions import IdentifierWarning, SkcarraError
from skcarra.inputs import containers
from skcarra.inputs.columns import InputTable
from skcarra.inputs.containers import column_names, is_frame, select_columns
from skcarra.inputs.design import check_arm_count, read_design
from skcarra.inputs.labels import Labels, read_labels
from skcarra.inputs.selection import as_list
from skcarra.inputs.source import source_of
from skcarra.inputs.trial import WEIGHT, Trial, read_trial
from skcarra.inputs.untidy import ReadColumn, read_columns
from skcarra.questions.imbalance import BalanceTest, balance_test
from skcarra.summary.formatting import formatter, label, percent, to_precision_of
from skcarra.summary.table import Column, Table, by_column

_DIFFERENCE = formatter("z.2f")
_MOST_COUNTS = 100_000  # Categories times arms.
_QUARTILES = {"median": 0.5, "lower_quartile": 0.25, "upper_quartile": 0.75}


def baseline_table(
    X: Any,
    treatment: Any = None,
    *,
    control: Any = None,
    total: bool = False,
    medians: Any = (),
    sampling_weight: Any = None,
    labels: Mapping[Any, Any] | None = None,
    balance: bool = False,
) -> Table:
    """Describe the covariates by arm, as a trial's first table does.

    By default it has no tests: in a randomized trial, any difference at baseline is chance. See
    Austin (2009).

    Parameters
    ----------
    X : array-like or data frame of shape (n_rows, n_columns), or a model from ``analyze``
        Baseline covariates, which may have missing values. Text, boolean and categorical
        columns are categories, and one of 0 and 1 is counted.
        A model supplies its covariates, arms and weights.
    treatment : array-like of shape (n_rows,), or str
        Each row's arm, or the name of the column of X that holds it.
    control : label, optional
        The control arm. Needed unless the arms are booleans or integers that include 0.
    total : bool, default=False
        Whether to add a column for all the arms together. In the frame, its arm is "total".
    medians : list of str, default=()
        The columns to show as median [quartiles]. Those of an array are "x0", "x1" and so on.
        Quartiles interpolate as NumPy's and R's do by default.
    sampling_weight : array-like of shape (n_rows,), or str, optional
        How many of the population each row stands for, or the name of the column of X that
        holds that. All but the counts are then weighted. A zero drops its row, with a note.
    labels : mapping, optional
        What to print for some columns and arms. A category is renamed by ``(column, level)``.
    balance : bool, default=False
        With a model, whether to add ``balance_test``'s differences and its joint test.

    Returns
    -------
    Table
        Mean (sd) for numbers, count (%) for every category, the counts of missing
        values, and standardised differences from the control, of which it prints the
        largest. Its data frame has a row for each variable, category and arm.
    """
    check_choice("balance", balance, (False, True))
    if balance and not isinstance(X, BaseEstimator):
        raise SkcarraError("balance=True needs the design, so pass a model from analyze as X.")
    test = balance_test(X) if balance else None
    if isinstance(X, BaseEstimator):
        if treatment is not None:
            raise SkcarraError("With a model, baseline_table takes no data: the model has them.")
        model, frame = X, source_of(X).frame
        treatment = select_columns(frame, as_list(model.treatment_column))
        sampling_weight = model.sampling_weight_column
        control = model.control if control is None else control
        X = select_columns(frame, [*model.covariate_columns, *as_list(sampling_weight)])
    check_choice("total", total, (False, True))
    if not isinstance(labels, Mapping | None):
        raise SkcarraError(f"labels must be a mapping, such as a dict; got {labels!r:.60}.")
    trial, weights = _read_rows(X, treatment, sampling_weight)
    sample = _Sample(read_design(trial, control).arms, weights, bool(total))
    assert trial.table is not None
    variables = _read_variables(trial.table)
    _refuse_too_many_categories(variables, sample.n_arms)
    with_median = _read_medians(medians, variables)
    lines: list[_Line] = []
    for variable in variables:
        if variable.is_numeric:
            lines.append(_number(variable, sample, variable.name in with_median))
        lines.extend(_categories(variable, sample))
    notes = _notes(sample, bool(with_median), sampling_weight is not None)
    return _lay_out(lines, sample, [*notes, *map(str, trial.losses)], labels or {}, test)


@dataclass(frozen=True)
class _Sample:
    """The groups that are described: the arms, control first, and then any total."""

    arms: Labels
    weights: Array  # (n_rows,)
    total: bool

    @property
    def n_arms(self) -> int:
        return len(self.arms.values)

    @cached_property
    def rows(self) -> list[Array]:
        groups = [np.flatnonzero(self.arms.codes == arm) for arm in range(self.n_arms)]
        if self.total:
            groups.append(np.arange(len(self.weights)))
        return groups

    @cached_property
    def names(self) -> list[Any]:
        is_taken = "total" in self.arms.values
        return [*self.arms.values, "total of all arms" if is_taken else "total"]

    @cached_property
    def shown_order(self) -> list[int]:
        return [*self.arms.shown_order(), *range(self.n_arms, len(self.rows))]


@dataclass(frozen=True)
class _Line:
    """A number, or the indicator of a category, among the rows that have the variable."""

    variable: str
    category: Any  # None for a number.
    moments: ArmMoments  # With an entry for each group,
    counts: Array | None = None  # as have a category's rows, (n_groups,),
    quartiles: Array | None = None  # and any quartiles, (n_groups, 3).
    unit: str = ""

    @cached_property
    def differences(self) -> Array:
        return self.moments.standardised_differences(of_shares=self.counts is not None)

    def record(self, group: int, sample: _Sample) -> dict[str, Any]:
        n = int(self.moments.counts[group])
        mean = float(self.moments.means[group])
        record = {
            "variable": self.variable,
            "category": self.category,
            "arm": sample.names[group],
            "n": n,
            "missing": len(sample.rows[group]) - n,
            **dict.fromkeys(["mean", "sd", "count", "share", "standardised_difference"]),
        }
        if self.category is None:
            record["mean"] = mean
            record["sd"] = float(self.moments.sds[group])
        if self.counts is not None:
            record["count"] = int(self.counts[group])
            record["share"] = mean
        if 0 < group < sample.n_arms:
            record["standardised_difference"] = float(self.differences[group])
        if self.quartiles is not None:
            record |= zip(_QUARTILES, self.quartiles[group].tolist(), strict=True)
        return record

    def cells(self, records: list[dict[str, Any]]) -> list[str]:
        if self.counts is not None:
            return [f"{r['count']:,} ({percent(r['share'])})" for r in records]
        sd = np.nan_to_num(self.moments.sds).max()
        if self.quartiles is None:
            write = to_precision_of([sd], 3)
            return [f"{write(r['mean'])} ({write(r['sd'])})" for r in records]
        # A long tail inflates the sd, which would round the quartiles away.
        _, lower, upper = self.quartiles.T
        write = to_precision_of([np.nan_to_num(upper - lower).max() or sd], 3)
        return ["{} [{}, {}]".format(*(write(r[key]) for key in _QUARTILES)) for r in records]


def _read_rows(X: Any, treatment: Any, sampling_weight: Any) -> tuple[Trial, Array]:
    arguments = {"treatment": treatment, WEIGHT: sampling_weight}
    named = {role: value for role, value in arguments.items() if isinstance(value, str)}
    given = {role: value for role, value in arguments.items() if role not in named}
    columns = column_names(X) if is_frame(X) else []
    for role, name in named.items():
        if name not in columns:
            raise SkcarraError(
                f"{role}={name!r} is no column of X. Pass its values, or a data frame that has it."
            )
    original = read_trial(X, None, given, named)
    if original.covariates is None or "treatment" not in original.labels:
        raise SkcarraError("baseline_table needs covariates in X, and a treatment.")
    trial = original.complete("drop")
    check_arm_count(trial, original)
    weights = np.ones(trial.count()) if trial.weights is None else trial.weights
    return trial, weights / weights.max()


def _read_variables(table: InputTable) -> list[ReadColumn]:
    variables = []
    for read, column in zip(read_columns(table), table.columns, strict=True):
        if read.kind == "identifiers":
            warn(
                IdentifierWarning(f"{read.name!r} was left out: it is an identifier or free text."),
                4,
            )
        elif containers.is_boolean(column.raw) and read.kind == "numbers":
            coded = read_labels(read.numbers, read.name)
            booleans = Labels(coded.codes, [bool(value) for value in coded.values])
            variables.append(replace(read, numbers=np.nan * read.numbers, labels=booleans))
        else:
            variables.append(read)
    if not variables:
        raise SkcarraError(
            "X has nothing to describe but identifiers or free text: "
            f"{listed(table.names)}. Pass the baseline covariates, or group those levels."
        )
    return variables


def _read_medians(medians: Any, variables: list[ReadColumn]) -> list[str]:
    if medians is None:
        return []
    if isinstance(medians, str) or not isinstance(medians, Iterable):
        medians = [medians]
    names = [str(name) for name in medians]
    numeric = [variable.name for variable in variables if variable.is_numeric]
    if others := [name for name in names if name not in numeric]:
        raise SkcarraError(
            f"medians names {listed(others)}, but the numeric covariates in X are "
            f"{listed(numeric, 12) or 'none'}. Name only those; categories are counted."
        )
    return names


def _refuse_too_many_categories(variables: list[ReadColumn], n_arms: int) -> None:
    levels = [(len(variable.labels.values), variable.name) for variable in variables]
    total = sum(count for count, _ in levels)
    if total * n_arms > _MOST_COUNTS:
        count, name = max(levels)
        raise SkcarraError(
            f"X has {total:,} categories, and the limit for a table of {n_arms} arms is "
            f"{_MOST_COUNTS // n_arms:,}. Column {name!r} has {count:,} of them. Drop it, or "
            "group its levels."
        )


def _number(variable: ReadColumn, sample: _Sample, with_median: bool) -> _Line:
    values = variable.numbers
    groups = [rows[~np.isnan(values[rows])] for rows in sample.rows]
    moments = weighted_moments(values, sample.weights, groups)
    line = _Line(variable.name, None, moments, unit=" (days)" * (variable.kind == "dates"))
    if with_median:
        levels = list(_QUARTILES.values())
        found = [weighted_quantiles(values[rows], sample.weights[rows], levels) for rows in groups]
        return replace(line, quartiles=np.array(found))
    if are_events(values[:100]) and are_events(values) and moments.counts.any():
        return replace(line, counts=np.array([values[rows].sum() for rows in groups]))
    return line


def _categories(variable: ReadColumn, sample: _Sample) -> Iterator[_Line]:
    """Describe each category.

    With total weights c (n_levels, n_groups), a category's indicator has mean p = c / Σ c,
    summed over the levels, and spread √(p (1 − p)).
    """
    name, values = variable.name, variable.labels
    if not values.values:
        return
    is_known = variable.is_known
    groups = [rows[is_known[rows]] for rows in sample.rows]
    size = len(values.values) + 1
    counts = np.column_stack([np.bincount(values.codes[r] + 1, None, size) for r in groups])
    totals = np.column_stack(
        [np.bincount(values.codes[r] + 1, sample.weights[r], size) for r in groups]
    )
    sizes, counts = counts.sum(axis=0), counts[1:]
    shares = totals[1:] / np.where(sizes > 0, totals.sum(axis=0), np.nan)
    spreads = np.sqrt(shares * (1 - shares))
    for code in values.shown_order():
        moments = ArmMoments(sizes, shares[code], spreads[code])
        yield _Line(name, values.values[code], moments, counts[code])


def _notes(sample: _Sample, has_medians: bool, is_weighted: bool) -> list[str]:
    numbers = "mean (sd), median [quartiles]" if has_medians else "mean (sd)"
    notes = [
        f"Values are {numbers}, or count (% of those not missing). A standardised difference is "
        "an arm's mean less the control's, over the root of their average "
        "variance."
    ]
    if is_weighted:
        notes.append("Counts are of rows. All else, percentages included, is weighted.")
    return notes


def _lay_out(
    lines: list[_Line],
    sample: _Sample,
    notes: list[str],
    labels: Mapping[Any, Any],
    test: BalanceTest | None,
) -> Table:
    def renamed(key: Any, default: Any) -> str:
        return label(labels.get(key, default))

    order = sample.shown_order
    tested = [] if test is None else [group for group in order if 0 < group < sample.n_arms]
    names = [renamed(name, name) for name in sample.names]
    headings = [names[group] for group in order]
    headings.append("largest std. diff." if sample.n_arms > 2 else "std. diff.")
    headings += [f"{names[group]} less {names[0]} (s.e.)" for group in tested]
    records = []
    rows = [["n", *(f"{len(sample.rows[group]):,}" for group in order)]]
    for variable, its_lines in groupby(lines, lambda line: line.variable):
        for position, line in enumerate(its_lines):
            found = [line.record(group, sample) for group in order]
            records += found
            stub = renamed(variable, f"{variable}{line.unit}")
            if line.category is not None:
                rows += [[stub]] * (position == 0)
                stub = f"  {renamed((variable, line.category), line.category)}"
            largest = max(line.differences[1 : sample.n_arms], key=abs)
            rows.append([stub, *line.cells(found), _DIFFERENCE(largest)])
            rows[-1] += [_difference(test, line, found[order.index(g)], sample) for g in tested]
        if any(record["missing"] for record in found):
            rows.append(["  (missing)", *(f"{record['missing']:,}" for record in found)])

    columns = [Column("", ""), *(Column("", heading, str) for heading in headings)]
    rows = [row + [""] * (len(columns) - len(row)) for row in rows]
    frame = by_column(records)
    if test is not None:
        notes = [*notes, "Differences and their standard errors allow for the design.", *test._lead]
        frame["joint_pvalue"] = [test.pvalue] * len(records)
    return Table("Baseline characteristics", columns, rows, notes, frame, rules=[1])


def _difference(test: Any, line: _Line, record: dict[str, Any], sample: _Sample) -> str:
    """Write a line's difference in one arm, and add it to that arm's ``record``."""
    is_a_level = line.category is not None and not isinstance(line.category, bool)
    key = (line.variable, line.category) if is_a_level else line.variable
    effect = test.get((key, record["arm"]) if sample.n_arms > 2 else key)
    if effect is None or line.category is False:
        return ""
    record |= {"difference": effect.estimate, "std_error": effect.std_error}
    unit = 1 if line.counts is None else 100
    write = to_precision_of([unit * effect.std_error], 2)
    return f"{write(unit * effect.estimate)}{'%' * (unit > 1)} ({write(unit * effect.std_error)})"
