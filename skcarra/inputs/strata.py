"""Strata that lack an arm: refuse them, drop them, or pool them."""

from dataclasses import replace

import numpy as np
from scipy import special

from skcarra._messages import counted, listed
from skcarra._typing import Array
from skcarra.exceptions import SkcarraError
from skcarra.inputs.design import Design
from skcarra.inputs.labels import Labels, Pooled
from skcarra.inputs.trial import Trial

_ROWS_TO_TRY_FIRST = 4096
_CHANCE = 1e-3
_LEAST_SHARE = 1 / 3  # Of an arm's share in the trial. Fewer units would each stand for too many.


def with_complete_strata(trial: Trial, policy: str, original: Trial | None = None) -> Trial:
    arms, strata = trial.group("treatment"), trial.group("strata")
    present = _present_cells(trial)
    if present.all():
        return trial
    incomplete = present.sum(axis=0) < len(present)
    if policy == "pool":
        return _pooled(trial, incomplete)
    names = listed(strata.values[s] for s in np.flatnonzero(incomplete))
    unwanted = incomplete[strata.codes]
    if policy == "drop":
        return trial.without(
            unwanted, f"in {counted(incomplete.sum(), 'stratum')} lacking an arm: {names}"
        )
    stratum, arm = np.argwhere(~present.T)[0]
    cause = ""
    remedy = (
        "If the strata cross several factors, as after minimization, pass one factor as strata "
        'and the rest as categorical columns of X, with slopes="pooled". Otherwise merge strata'
    )
    if original is not None and trial.losses:
        before = _present_cells(original).min(axis=0)[
            strata.codes_among(original.group("strata").values)
        ]
        if n_broken := len(np.unique(strata.codes[unwanted & before])):
            lost = counted(original.count() - trial.count(), "row")
            policies = (
                'missing="drop"' if trial.weights is None else "Zero weights or missing values"
            )
            cause = (
                f" {policies} left out {lost}, and that made {counted(n_broken, 'stratum')} "
                "incomplete: a pair or set that loses its one unit in an arm has no comparison."
            )
            remedy = "Impute any missing covariates" if trial.weights is None else "Merge strata"
    raise SkcarraError(
        f"An arm is absent from {counted(incomplete.sum(), 'stratum')} of {len(incomplete):,}, "
        f"with {counted(trial.count(unwanted), 'row')}: {names}. For example, stratum "
        f"{strata.values[stratum]!r} has no unit in arm {arms.values[arm]!r}.{cause} {remedy}, or "
        'pass incomplete_strata="drop" to estimate the effect in the others. If they are merely '
        'small, incomplete_strata="pool" keeps their rows.'
    )


def _present_cells(trial: Trial) -> Array:
    arms, strata = trial.group("treatment"), trial.group("strata")
    present = np.zeros((len(arms.values) + 1, len(strata.values) + 1), dtype=bool)
    for rows in slice(_ROWS_TO_TRY_FIRST), slice(_ROWS_TO_TRY_FIRST, None):
        if not present[:-1, :-1].all():  # MISSING indexes the last row or column.
            present[arms.codes[rows], strata.codes[rows]] = True
    return present[:-1, :-1]


def _pooled(trial: Trial, incomplete: Array) -> Trial:
    """Make one stratum of the ``incomplete`` ones, and of others while an arm is rare in it."""
    strata = trial.labels["strata"]
    sizes = Design.as_given(trial).cell_sizes(trial.repeats).astype(np.intp)
    _refuse_if_not_by_chance(trial, sizes)

    joined = incomplete.copy()
    others = np.flatnonzero(~incomplete)
    others = others[np.argsort(sizes.sum(axis=0)[others], kind="stable")]
    pooled = np.column_stack([sizes[:, incomplete].sum(axis=1), sizes[:, others]]).cumsum(axis=1)
    shares = pooled / pooled.sum(axis=0)  # As each other stratum joins. The last is the trial's.
    joined[others[: (shares >= _LEAST_SHARE * shares[:, -1:]).all(axis=0).argmax()]] = True
    kept = [strata.values[s] for s in np.flatnonzero(~joined)]
    label = Pooled.of([strata.values[s] for s in np.flatnonzero(joined)])
    codes = np.where(joined, len(kept), (~joined).cumsum() - 1)[strata.codes]
    labels = trial.labels | {"strata": Labels(codes, [*kept, label])}
    return replace(trial, labels=labels, given_strata=trial.given_strata or strata)


def _refuse_if_not_by_chance(trial: Trial, sizes: Array) -> None:
    """Raise if strata lack an arm that are too large, or too many, for chance to explain it.

    With an arm's share π, a stratum of n units lacks it with chance (1 − π)ⁿ. For each n, the
    count of such strata of n or more units is compared with a Poisson count of that mean.
    """
    totals = sizes.sum(axis=0)
    largest_first = np.argsort(-totals, kind="stable")
    last_of_a_size = np.diff(totals[largest_first], append=0) != 0
    for arm, counts in zip(trial.labels["treatment"].values, sizes, strict=True):
        lacks = counts[largest_first] == 0
        expected = np.cumsum((1 - counts.sum() / totals.sum()) ** totals[largest_first])
        observed = np.cumsum(lacks)
        tails = np.where(observed > 0, special.gammainc(np.maximum(observed, 1), expected), 1)
        tails[~last_of_a_size] = 1
        if tails.min() >= _CHANCE:
            continue
        end = tails.argmin() + 1
        suspects = largest_first[:end][lacks[:end]]
        names = listed(trial.labels["strata"].values[s] for s in suspects)
        unit = "cluster" if "cluster" in trial.labels else "unit"
        raise SkcarraError(
            f"Arm {arm!r} is absent from {counted(len(suspects), 'stratum')} with "
            f"{counted(totals[suspects].sum(), unit)}: {names}. That is too many to be chance, so "
            "pooling would confound the comparison. If whole groups were assigned, pass them as "
            'cluster, and not as strata. Otherwise pass incomplete_strata="drop" to estimate the '
            "effect in the other strata."
        )
