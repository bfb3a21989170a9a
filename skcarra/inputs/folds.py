"""Deal things into folds, evenly within groups."""

import numpy as np

from skcarra._memory import require_memory
from skcarra._typing import Array
from skcarra.core.units import small_strata
from skcarra.exceptions import SkcarraError
from skcarra.inputs.labels import MISSING
from skcarra.inputs.trial import Trial

_FOLDS_ALWAYS_ALLOWED = 1000
_MOST_FOLDS_BY_ROWS = 10**9


def refuse_too_many_folds(argument: str, n_folds: int, n_rows: int) -> None:
    """Raise where so many fits, each on nearly all the rows, would take hours."""
    most = max(_FOLDS_ALWAYS_ALLOWED, _MOST_FOLDS_BY_ROWS // n_rows)
    if n_folds > most:
        raise SkcarraError(
            f"{argument} asks for {n_folds:,} fits, each on nearly all of {n_rows:,} rows. The "
            f"limit for so many rows is {most:,}. Use {argument}=10: more folds gain little."
        )


def deal(groups: Array, rng: np.random.Generator) -> Array:
    """Order things by group, at random within each. Dealing in this order balances the folds."""
    shuffled = rng.permutation(len(groups))
    return shuffled[groups[shuffled].argsort(kind="stable")]


def fold_of_each(groups: Array, n_folds: int, seed: int) -> Array:
    """Give things a fold each, evenly within their groups."""
    order = deal(groups, np.random.default_rng(seed))
    folds = np.empty_like(order)
    folds[order] = np.arange(len(order)) % n_folds
    return folds


def has_small_strata(trial: Trial) -> bool:
    """Tell whether a trial is a matched design, some of whose strata are dealt whole."""
    _, groups = things_to_deal(trial)
    n_cells = len(trial.group("treatment").values) * len(trial.group("strata").values)
    return bool((groups == n_cells).any())


def things_to_deal(trial: Trial) -> tuple[Array, Array]:
    """Give each row's unit, cluster or small stratum, and each such thing's group.

    A group is a cell, or all the small strata. Things that a fit would drop are in the
    group MISSING, so that they prop up no real cell.
    """
    arms = trial.group("treatment")
    strata = trial.group("strata")
    row_cells = strata.codes * len(arms.values) + arms.codes
    usable = (arms.codes != MISSING) & (strata.codes != MISSING)
    for variable in trial.variables.values():
        usable &= ~variable.missing
    if trial.weights is not None:
        usable &= trial.weights != 0
    things = np.arange(len(row_cells))
    if (clusters := trial.labels.get("cluster")) is not None:
        usable &= clusters.codes != MISSING
        things = np.unique(clusters.codes, return_inverse=True)[1]
    groups = np.full(things.max() + 1, MISSING)
    groups[things[usable]] = row_cells[usable]

    n_cells = len(arms.values) * len(strata.values)
    if not n_cells:
        return things, groups
    require_memory(
        3 * n_cells,
        f"Folds for {len(arms.values):,} arms in {len(strata.values):,} strata",
        "Check that treatment holds the arms, and not an identifier.",
    )
    sizes = np.bincount(groups[groups != MISSING], minlength=n_cells)
    small = small_strata(sizes.reshape(len(strata.values), -1).T)
    if not small.any():
        return things, groups
    # A small stratum is dealt whole, as one new thing in a group after all the cells.
    in_small = np.append(small, False)[strata.codes]
    whole = np.where(in_small, len(groups) + strata.codes, things)
    present, things = np.unique(whole, return_inverse=True)
    return things, np.append(groups, np.full(len(small), n_cells))[present]
