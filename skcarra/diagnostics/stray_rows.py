"""Check for rows that are lost in numbers, and for rows that are not one person each."""

from typing import Any

import numpy as np
from scipy import special

from skcarra._messages import counted, listed, warn
from skcarra.diagnostics.findings import Findings, Fit
from skcarra.estimands.proportion import Proportion
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError
from skcarra.inputs.containers import column_of, dense
from skcarra.inputs.labels import BLANK, MISSING
from skcarra.inputs.trial import SAMPLED, Trial

_MOST_WITHOUT_AN_OUTCOME = 0.5  # Of the rows, as are the next two.
_MOST_WITHOUT_A_LABEL = 0.05
_MOST_IN_A_BLANK_STRATUM = 0.5
_FEWEST_LOST = 5
_MANY_ROWS = 20  # Beside arms of so many, one of a row or two is a stray.
_PROBES = 60
_MOST_ALIKE = 2000
_CHANCE = 1e-7


def many_rows_lost(fit: Fit) -> Findings:
    """Warn where so many rows lack one thing that the file's layout is the likelier cause."""
    trial, outcome = fit.sample.original, fit.outcome
    n, y = trial.count(), trial.variables[outcome.role]
    lacking = trial.count(
        y.missing if len(y.columns) == 1 and y.needs == "all" else np.isnan(y.columns[-1])
    )
    is_a_tick_box = isinstance(outcome.estimand, Proportion) and outcome.rows.extremes(0) == (1, 1)
    if lacking > (0 if is_a_tick_box else _MOST_WITHOUT_AN_OUTCOME * n):
        every = "Every outcome is an event, but " if is_a_tick_box else ""
        yield LikelyMistakeWarning(
            f"{every}{lacking:,} of {n:,} rows have no outcome. If a blank means zero, or no "
            "event, fill it in with 0 first."
        )
    fill_in = "If it is written only in the first row of each person or group, fill it in first."
    for role, noun in {"treatment": "arm", "cluster": "cluster", "strata": "stratum"}.items():
        if (labels := trial.labels.get(role)) is None or not fit.sample.trial.losses:
            continue
        count = trial.count(labels.codes == MISSING)
        if count >= max(_MOST_WITHOUT_A_LABEL * n, _FEWEST_LOST):
            yield LikelyMistakeWarning(
                f"{count:,} of {n:,} rows have no {noun}, and were left out. {fill_in}"
            )
    if (count := blank_stratum_rows(trial)) > _MOST_IN_A_BLANK_STRATUM * n:
        yield LikelyMistakeWarning(f"{count:,} of {n:,} rows have no stratum. {fill_in}")


def blank_stratum_rows(trial: Trial) -> int:
    strata = trial.group("strata")
    are_blank = [BLANK in (v if isinstance(v, tuple) else (v,)) for v in strata.values]
    return trial.count(np.array([*are_blank, False])[strata.codes]) if any(are_blank) else 0


def check_stray_arms(trial: Trial) -> None:
    """Refuse an arm of one row beside large ones, and warn of one of two."""
    counts = trial.group("treatment").counts(trial.repeats)
    strays = [arm for arm, count in counts.items() if count <= 2]
    if strays and sum(count >= _MANY_ROWS for count in counts.values()) >= 2:
        message = (
            f"Arm {listed(strays)} has only {counted(max(counts[arm] for arm in strays), 'row')}. "
            "If that is a row of totals, a repeated header or a misspelling, remove or correct it."
        )
        if min(counts.values()) == 1:
            raise SkcarraError(f"{message} One row cannot be analysed as an arm.")
        warn(LikelyMistakeWarning(message))


def check_repeated_rows(trial: Trial, features: Any) -> None:
    """Refuse rows that share all their covariates and their arm, far beyond chance.

    If they share their outcome too, they may be a resample, which gets only a warning.
    """
    if not trial.labels.keys().isdisjoint(["cluster", SAMPLED]) or not features.shape[1]:
        return
    arms, strata = trial.labels["treatment"].codes, trial.group("strata").codes
    probes = np.unique(np.linspace(0, len(arms) - 1, _PROBES).astype(np.intp))
    examples = dense(features[probes])
    key = column_of(features, int(np.count_nonzero(np.diff(np.sort(examples.T)), axis=1).argmax()))
    y = next(iter(trial.variables.values())).columns[0]
    log_chances: list[float] = []
    are_copies = []
    for tried, (row, example) in enumerate(zip(probes, examples, strict=True)):
        if tried > 2 * len(log_chances) + 4:  # So most trials cost five looks at one column.
            return
        alike = np.flatnonzero(key == key[row])[:_MOST_ALIKE]
        alike = alike[
            (dense(features[alike]) == example).all(axis=1) & (strata[alike] == strata[row])
        ]
        if len(alike) > 1 and (arms[alike] == arms[row]).all():
            share = np.mean(arms[strata == strata[row]] == arms[row])
            is_new = not np.isin(alike, probes[:tried]).any()
            log_chances.append(is_new * (len(alike) - 1) * np.log(share))
            are_copies.append(np.count_nonzero(y[alike] == y[row]) != 1)
    if sum(log_chances) + np.log(special.comb(len(probes), len(log_chances))) < np.log(_CHANCE):
        message = (
            "Most rows have the same covariates as some other rows, which are all in the same arm. "
            "If they are one person's visits, or one group's members, pass that ID as cluster, or "
            "the standard error would be far too small."
        )
        if not all(are_copies):
            raise SkcarraError(f"{message} If they are not, give each row a cluster of its own.")
        warn(LikelyMistakeWarning(f"{message} If they are copies, remove them."))
