"""Look for the design among the covariates, and for any that came after assignment."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse, special

from skcarra._messages import counted, listed
from skcarra._typing import Array
from skcarra.adjustment.expansion import RawFeatures
from skcarra.adjustment.feature_map import FeatureMap, has_part
from skcarra.adjustment.tidy import TidyFeatures
from skcarra.core.balance import pvalue_of_imbalance
from skcarra.diagnostics.findings import Effects, Findings
from skcarra.diagnostics.stray_rows import check_repeated_rows
from skcarra.exceptions import (
    CategoryAsNumberWarning,
    LikelyMistakeWarning,
    SkcarraError,
    SkcarraWarning,
    TreatmentLeakWarning,
)
from skcarra.fitting.result import Result
from skcarra.inputs.columns import InputTable
from skcarra.inputs.containers import column_of, dense, with_cells_from
from skcarra.inputs.design import Design, per_cluster
from skcarra.inputs.labels import InputColumn, distinct_values
from skcarra.inputs.trial import SAMPLED, Trial
from skcarra.inputs.untidy import unrecorded

SCREENING_ROWS = 48
_FEWEST_GROUPS = 6
_CHANCE = 1e-6
_CHANCE_OF_MISSING = 0.005  # Over all of a trial's covariates.
_FEWEST_MISSING = 5
_CHANCE_OF_IMBALANCE = 1e-3
# Marks the columns, (rows, k), that repeat a key, (rows,), given rows where the key differs.
Test = Callable[[Array, Array, Array], Array]


def screen(
    trial: Trial, feature_map: FeatureMap, features: Any
) -> tuple[list[int], list[SkcarraWarning]]:
    names = feature_map.names
    arms = trial.group("treatment")
    if len(arms.values) == 1:
        return [], []
    of_design = list(_assigned_by_period(trial))
    _refuse_assigned_in_groups(trial)
    if not names:
        return [], of_design
    check_repeated_rows(trial, features)
    examples = np.array([(arms.codes == arm).argmax() for arm in range(len(arms.values))])
    of_arm = _repeats(_constant_by_group, arms.codes, examples, trial, feature_map, features)
    of_received = set()
    if "received" in trial.variables:
        received = trial.variables["received"].values
        examples = np.array([received.argmin(), received.argmax()])
        of_received = _repeats(_on_a_line, received, examples, trial, feature_map, features)
    reasons = {
        "A column that is constant within each arm is the treatment in disguise, and would make "
        "the standard error wrong.": of_arm,
        "A copy of received came after assignment, and would make the estimate wrong.": (
            of_received - of_arm
        ),
    }
    warnings: list[SkcarraWarning] = [
        TreatmentLeakWarning(
            f"Left out {counted(len(found), 'feature')}: "
            f"{listed(names[c] for c in sorted(found))}. "
            f"{reason} Keep only baseline covariates in X."
        )
        for reason, found in reasons.items()
        if found
    ]
    recorded_later, of_later = _recorded_after_assignment(trial, feature_map, features)
    excluded = sorted(of_arm | of_received | recorded_later)
    return excluded, [*warnings, *of_later, *of_design]


def _recorded_after_assignment(
    trial: Trial, feature_map: FeatureMap, features: Any
) -> tuple[set[int], list[SkcarraWarning]]:
    """Find the features of any tidied covariate that is missing far more often in one arm."""
    table = _dense_table(trial)
    if table is None or not has_part(feature_map.adjustment, TidyFeatures):
        return set(), []
    masks = enumerate(map(unrecorded, table.columns))
    missing = {
        c: rows for c, rows in masks if _FEWEST_MISSING <= np.count_nonzero(rows) < len(rows)
    }
    arms = trial.labels["treatment"]
    n_tests = len(missing) * (1 if len(arms.values) == 2 else len(arms.values))

    excluded: set[int] = set()
    described = []
    pvalues = _pvalues_of_imbalance(missing.values(), trial)
    for (column, rows), pvalue in zip(missing.items(), pvalues, strict=True):
        if pvalue * n_tests > _CHANCE_OF_MISSING:
            continue
        examples = np.array([rows.argmax(), rows.argmin()])
        made = set(_made_from(trial, feature_map, dense(features), column, examples))
        if not made:
            continue
        excluded |= made
        rates = np.bincount(arms.codes, rows) / np.bincount(arms.codes)
        by_arm = [
            f"{rates[a]:.0%} of arm {arms.values[a]!r}" for a in (rates.argmax(), rates.argmin())
        ]
        name = table.names[column]
        described.append(f"{name!r} is missing for {by_arm[0]} and {by_arm[1]}.")
    if not described:
        return set(), []
    message = (
        f"Left out {counted(len(described), 'covariate')}, with any indicator of missing values. "
        f"{' '.join(described)} Such a covariate was probably not recorded before assignment, "
        "and adjusting for it could bias the estimate."
    )
    return excluded, [TreatmentLeakWarning(message)]


def _pvalues_of_imbalance(columns: Iterable[Array], trial: Trial) -> Iterator[float]:
    """Test that each arm has its share of each column, of which a cluster has its rows' mean."""
    design = Design.as_given(trial)
    clusters = design.clusters
    cells = design.cells if clusters is None else per_cluster(design.cells, clusters)
    sizes = design.cell_sizes()

    def cell_sums(units: Array | slice, values: Array | None) -> Array:
        return np.bincount(cells[units], values, sizes.size).reshape(sizes.shape)

    for values in columns:
        if clusters is not None:
            values = np.bincount(clusters.codes, values) / np.bincount(clusters.codes)
        if values.dtype == bool:  # Half a unit is for continuity, which matters if few are marked.
            counts = cell_sums(np.flatnonzero(values), None)
            yield pvalue_of_imbalance(sizes, counts, counts, slack=0.5)
        else:
            values = values - values.mean()
            sums, squares = (cell_sums(slice(None), v) for v in (values, values**2))
            yield pvalue_of_imbalance(sizes, sums, squares)


def are_balanced(trial: Trial, features: Any) -> bool:
    """Tell whether no feature differs between the arms by more than chance allows."""
    columns = (np.nan_to_num(column_of(features, c) * 1.0) for c in range(features.shape[1]))
    return min(_pvalues_of_imbalance(columns, trial)) * features.shape[1] > _CHANCE_OF_IMBALANCE


def _assigned_by_period(trial: Trial) -> Findings:
    """Warn where sampled clusters that hold several arms hold them in very different shares.

    The test is Pearson's, against the shares in each row's stratum. Clusters with one arm alone
    are left out, since a design may set some aside as pure controls.
    """
    clusters = trial.labels.get(SAMPLED)
    if clusters is None:
        return
    arms = trial.labels["treatment"]
    is_other = per_cluster(arms.codes, clusters)[clusters.codes] != arms.codes
    mixed = np.flatnonzero(np.bincount(clusters.codes, is_other)[clusters.codes])
    if not len(mixed):
        return
    design = Design(arms, trial.group("strata"), None, clusters).take(mixed)
    assert design.sampled is not None
    sizes = design.cell_sizes()
    chances = (sizes / sizes.sum(axis=0))[:, design.strata.codes]
    statistic = 0.0
    for arm, of_rows in enumerate(chances):
        expected = np.bincount(design.sampled.codes, of_rows)
        excess = np.bincount(design.sampled.codes, design.arms.codes == arm) - expected
        statistic += (excess**2 / np.maximum(expected, 1)).sum()
    df = (len(design.sampled.values) - 1) * (len(sizes) - 1)
    if df and special.chdtrc(df, statistic) < _CHANCE:
        yield LikelyMistakeWarning(
            'randomized="rows" says that rows were assigned one by one, but the arms\' shares '
            "differ between the clusters far more than chance allows. In a stepped wedge, the "
            "estimate then includes any trend over time: pass the period as strata, with "
            'incomplete_strata="drop". If clusters had different chances by design, pass what '
            "set those chances as strata."
        )


def _dense_table(trial: Trial) -> InputTable | None:
    return None if sparse.issparse(trial.covariates) else trial.table


def _refuse_assigned_in_groups(trial: Trial) -> None:
    if (table := _dense_table(trial)) is None:
        return
    arms = trial.labels["treatment"].codes
    few = np.linspace(0, len(arms) - 1, min(len(arms), 4 * SCREENING_ROWS)).astype(np.intp)
    for position in _possible_identifiers(table, few, arms[few]):
        column = table.columns[position]
        codes = np.unique(_comparable(column), return_inverse=True)[1]
        if (clusters := trial.labels.get("cluster")) is None:
            groups = _groups_in_one_arm(codes, arms)
        elif (per_cluster(codes, clusters)[clusters.codes] == codes).all():
            groups = _groups_in_one_arm(per_cluster(codes, clusters), per_cluster(arms, clusters))
        else:
            continue
        if groups:
            raise SkcarraError(
                f"{column.title} has {groups:,} repeated values, "
                "and each lies in one arm. If it names what was assigned, such as a person with a "
                "row for each visit, pass it as cluster, or the standard error would be far too "
                "small. If the rows were assigned one by one, leave it out of the covariates."
            )


def _possible_identifiers(table: InputTable, few: Array, arms: Array) -> Iterator[int]:
    """Find the columns of text or whole numbers in which a few rows show no value in two arms."""
    positions: Iterable[int] = range(table.shape[1])
    if isinstance(X := table.raw, np.ndarray) and X.dtype.kind == "f":  # Rule most out at a glance.
        positions = np.flatnonzero((X[:8] == X[:8].round()).all(axis=0)).tolist()
    for position in positions:
        values = _comparable(table.columns[position], few)
        if values.dtype.kind == "f" and (values != values.round()).any():
            continue
        order = values.argsort()
        if not ((np.diff(arms[order]) != 0) & (values[order][1:] == values[order][:-1])).any():
            yield position


def _groups_in_one_arm(codes: Array, arms: Array) -> int:
    """Count the repeated codes, if each lies in one arm and chance cannot explain that."""
    arm_of_code = np.empty(codes.max() + 1, dtype=arms.dtype)
    arm_of_code[codes] = arms
    if (arm_of_code[codes] != arms).any():
        return 0
    sizes = np.bincount(codes)
    sizes = sizes[sizes > 1]
    if len(sizes) < _FEWEST_GROUPS:
        return 0
    log_shares = np.log(np.bincount(arms) / len(arms))
    log_chance = special.logsumexp(sizes[:, None] * log_shares, axis=1).sum()
    return len(sizes) if log_chance < np.log(_CHANCE) else 0


def _constant_by_group(columns: Array, groups: Array, examples: Array) -> Array:
    by_group = columns[examples]
    varies = (by_group != by_group[0]).any(axis=0)
    return np.asarray(varies & (columns == by_group[groups]).all(axis=0))


def _on_a_line(columns: Array, key: Array, examples: Array) -> Array:
    """Mark the columns that are a + b × key, with b ≠ 0. The examples have the key's extremes."""
    lowest, highest = examples
    fractions = (key - key[lowest]) / ((key[highest] - key[lowest]) or 1)
    shifted = columns.astype(np.float64) - columns[lowest]
    misses = np.abs(shifted - np.outer(fractions, shifted[highest])).max(axis=0)
    return np.asarray(misses < 1e-6 * np.abs(shifted[highest]))


def _repeats(
    test: Test, key: Array, examples: Array, trial: Trial, feature_map: FeatureMap, features: Any
) -> set[int]:
    """Find the features that repeat a key, or are made from a covariate that does."""
    few = np.append(examples, np.arange(min(len(key), SCREENING_ROWS)))

    def in_a_few(columns: Array) -> Array:
        return test(columns, key[few], np.arange(len(examples)))

    def in_all(column: Array) -> bool:
        return bool(test(column[:, None], key, examples)[0])

    suspects = np.flatnonzero(in_a_few(dense(features[few]))).tolist()
    found = {position for position in suspects if in_all(column_of(features, position))}
    if type(feature_map.adjustment) is RawFeatures or (table := _dense_table(trial)) is None:
        return found  # No feature mixes columns.
    for position, column in enumerate(table.columns):
        if in_a_few(_comparable(column, few)[:, None])[0] and in_all(_comparable(column)):
            found.update(_made_from(trial, feature_map, dense(features), position, examples))
    return found


def _made_from(
    trial: Trial, feature_map: FeatureMap, features: Array, position: int, examples: Array
) -> Iterator[int]:
    rows = np.arange(len(features))
    for example in examples:
        swapped = with_cells_from(trial.covariates, rows, {position: np.full(len(rows), example)})
        other = dense(feature_map.transform(replace(trial, covariates=swapped)))
        same = np.isclose(other, features, rtol=1e-9, atol=0, equal_nan=True)
        yield from np.flatnonzero(~same.all(axis=0)).tolist()


def _comparable(column: InputColumn, rows: Array | slice = slice(None)) -> Array:
    if column.numbers is not None:
        numbers = column.numbers[rows]
        return distinct_values(numbers, "X").codes if np.isnan(numbers).any() else numbers
    if column.days is not None:
        return np.nan_to_num(column.days[rows]).view(np.int64)
    return column.codes[rows]


def doubtful_features(result: Result, _: Effects) -> Findings:
    if codes := result.feature_map.categories_as_numbers:
        yield CategoryAsNumberWarning(
            f"The adjustment turned the categories of {listed(codes)} into one number each. For "
            "dummies, send those columns through RawFeatures(); for a number, drop their "
            "categorical type."
        )
    first = len(result.assignment.own_features)  # A cluster's size has a warning of its own.
    if names := [
        result.column_names[c] for c in result.analysis.caveats.suspect_features if c >= first
    ]:
        unless_dropped = ""
        if result.losses:
            unless_dropped = (
                " But the dropped rows may explain it: keep what was measured before assignment, "
                "since adjusting for it then removes bias."
            )
        yield TreatmentLeakWarning(
            f"The arms differ far more than chance allows in {counted(len(names), 'feature')}: "
            f"{listed(names)}. A feature computed from the treatment, or measured after it, "
            "makes the estimate and its standard error wrong. Keep only baseline covariates in X, "
            f"and keep the treatment column away from earlier pipeline steps.{unless_dropped}"
        )
