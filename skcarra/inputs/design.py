"""Arms, strata and clusters: checks that the method covers them, and folds that respect them."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skcarra._memory import require_memory
from skcarra._messages import counted, listed, warn
from skcarra._typing import Array
from skcarra._validation import check_number
from skcarra.core.units import small_strata, totals_by_code
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError
from skcarra.inputs.labels import MISSING, Labels, combinations_of
from skcarra.inputs.trial import SAMPLED, Trial

MOST_ARMS = 50
_ROUNDING = 1e-14
_NEARLY_ZERO = 0.06  # As are 0.3, 0.3, 0.3 and -1, over the sum of their sizes.
_SPANNING_REMEDIES = {
    "treatment": 'If rows were assigned one by one, set randomized="rows". The standard error '
    "then allows for an effect that varies between clusters, and is for other clusters like these. "
    "If rows were randomized within each group and you want the effect in these very groups, or "
    "there are under 15, pass them as strata and leave out cluster. Only if whole clusters were "
    "assigned, and their labels restart in each stratum or arm, make the labels unique.",
    "strata": "If cluster labels restart in each stratum, make them unique. If rows were assigned "
    'one by one, set randomized="rows". Otherwise these are not the strata in which clusters were '
    "assigned: make them a covariate instead.",
}
_ROWS_BEYOND_CHANCE = 20  # So many that share an arm with their cluster's first are no accident.
_FOLDS_ALWAYS_ALLOWED = 1000
_MOST_FOLDS_BY_ROWS = 10**9


@dataclass(frozen=True)
class Design:
    """Arms, control first, strata and any clusters, for each row."""

    arms: Labels
    strata: Labels
    clusters: Labels | None  # Those that were assigned whole, in order of first appearance.
    sampled: Labels | None = None  # Or those in which rows were sampled, in the same order.
    given_strata: Labels | None = None  # Where some have been pooled.

    @classmethod
    def as_given(cls, trial: Trial) -> "Design":
        return cls(trial.group("treatment"), trial.group("strata"), trial.labels.get("cluster"))

    @property
    def any_clusters(self) -> Labels | None:
        """The groups of rows that are not independent, whether assigned or sampled."""
        return self.clusters or self.sampled

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.arms.values), len(self.strata.values)

    def cell_sizes(self, repeats: Array | None = None) -> Array:
        """Count the assigned units n_c, where a row may stand for ``repeats``: (arms, strata)."""
        if self.clusters is None and repeats is not None:
            return np.bincount(self.cells, repeats, self._sizes.size).reshape(self.shape)
        return self._sizes

    @cached_property
    def _sizes(self) -> Array:
        cells = self.cells if self.clusters is None else per_cluster(self.cells, self.clusters)
        return totals_by_code(cells, None, self.shape[0] * self.shape[1]).reshape(self.shape)

    def take(self, positions: Array) -> "Design":
        others = self.clusters, self.sampled, self.given_strata
        kept = (labels and labels.take(positions) for labels in others)
        return Design(self.arms.take(positions), self.strata.take(positions), *kept)

    @cached_property
    def cells(self) -> Array:
        """Each row's cell, as a position in a flattened array of that shape."""
        n_strata = len(self.strata.values)
        return self.arms.codes * n_strata + self.strata.codes if n_strata > 1 else self.arms.codes


def refuse_too_many_arms(arms: Labels) -> None:
    if len(arms.values) > MOST_ARMS:
        raise SkcarraError(
            f"treatment has {len(arms.values):,} distinct values, and at most {MOST_ARMS} arms are "
            "supported. It must hold each unit's arm, not a dose or an identifier."
        )


def check_arm_count(trial: Trial, original: Trial) -> None:
    """Refuse a treatment with too many arms, or too few, or one that was dropped."""
    if "treatment" not in trial.labels:
        return
    refuse_too_many_arms(trial.labels["treatment"])
    arms = trial.labels["treatment"].values
    if lost := [arm for arm in original.labels["treatment"].values if arm not in arms]:
        cause = "a missing value" if trial.weights is None else "a missing value or a zero weight"
        raise SkcarraError(
            f"Every row of arm {listed(lost)} has {cause}. Remove that arm yourself "
            "if you mean to analyse the others."
        )
    if len(arms) == 1:
        raise SkcarraError(
            f"treatment has one arm only, {arms[0]!r}, so there is nothing to compare it with."
        )


def check_clusters(trial: Trial, remedy: str = "") -> None:
    if SAMPLED in trial.labels and "treatment" in trial.labels:
        sampled, arms = trial.labels[SAMPLED], trial.labels["treatment"].codes
        too_many_for_chance = len(arms) - len(sampled.values) >= _ROWS_BEYOND_CHANCE
        if too_many_for_chance and (per_cluster(arms, sampled)[sampled.codes] == arms).all():
            raise SkcarraError(
                'randomized="rows" says that rows were assigned one by one, but every cluster lies '
                "in one arm. So whole clusters were assigned: leave randomized at its default."
            )
    clusters = trial.labels.get("cluster")
    if clusters is None:
        return
    for role, plural in (("treatment", "arms"), ("strata", "strata")):
        codes = trial.group(role).codes
        mixed = np.unique(clusters.codes[per_cluster(codes, clusters)[clusters.codes] != codes])
        if len(mixed):
            raise SkcarraError(
                f"A cluster must lie in one arm and one stratum, but several {plural} appear in "
                f"{counted(len(mixed), 'cluster')}: {listed(clusters.values[c] for c in mixed)}. "
                + (remedy or _SPANNING_REMEDIES[role])
            )


def with_sets_in_clusters(trial: Trial) -> Trial:
    clusters = trial.labels.get(SAMPLED)
    if clusters is None:
        return trial
    strata = trial.group("strata")
    n_clusters = len(clusters.values)
    n_strata = len(strata.values)
    sizes = Design.as_given(trial).cell_sizes()
    in_small = small_strata(sizes)[strata.codes]

    links = clusters.codes[in_small], n_clusters + strata.codes[in_small]
    graph = sparse.csr_matrix((np.ones(in_small.sum()), links), (n_clusters + n_strata,) * 2)
    components = csgraph.connected_components(graph, directed=False)[1][:n_clusters]
    _, firsts, joined = np.unique(components, return_index=True, return_inverse=True)
    if len(firsts) == 1:
        cause = "there is only one" if n_clusters == 1 else "matched sets link them all into one"
        raise SkcarraError(
            f'With randomized="rows", the standard error comes from comparing clusters, but '
            f"{cause}. Leave out cluster, for the effect in the clusters that you have."
        )
    if len(firsts) == n_clusters:
        return trial
    labels = Labels(joined[clusters.codes], [clusters.values[first] for first in firsts])
    return replace(trial, labels=trial.labels | {SAMPLED: labels})


def per_cluster(codes: Array, clusters: Labels) -> Array:
    chosen = np.empty(len(clusters.values), dtype=codes.dtype)
    chosen[clusters.codes] = codes
    return chosen


def read_design(trial: Trial, control: Any) -> Design:
    arms, strata = trial.group("treatment"), trial.group("strata")
    if "treatment" in trial.labels:
        arms = control_first(arms, control)
    elif control is not None:
        raise SkcarraError(
            f"control={control!r} is set, but there is no treatment. Pass treatment to fit, "
            "or set treatment_column."
        )
    clusters, sampled = (
        labels and labels.reordered(combinations_of([labels.codes])[1].argsort())
        for labels in map(trial.labels.get, ("cluster", SAMPLED))
    )
    return Design(arms, strata, clusters, sampled, trial.given_strata)


def find_arm(arms: list[Any], label: Any, name: str) -> int:
    try:
        return {arm: position for position, arm in enumerate(arms)}[
            tuple(label) if isinstance(label, list) else label
        ]
    except (KeyError, TypeError):
        raise SkcarraError(
            f"{name}={label!r} is not among the arms, which are {listed(arms, 12)}."
        ) from None


def find_pair(arms: list[Any], arm: Any, versus: Any) -> tuple[int, int]:
    second = 0 if versus is None else find_arm(arms, versus, "versus")
    if arm is None and len(arms) > 2:
        raise SkcarraError(f"Say which arm's effect you want: the arms are {listed(arms, 12)}.")
    first = 1 - second if arm is None else find_arm(arms, arm, "arm")
    if first == second:
        raise SkcarraError(f"An effect needs two different arms; arm and versus are both {arm!r}.")
    return first, second


def read_contrast(arms: list[Any], weights: Any) -> Array:
    if not hasattr(weights, "items"):
        raise SkcarraError(
            f"A contrast must map arms to weights, as in {{{arms[-1]!r}: 1, {arms[0]!r}: -1}}; "
            f"got {weights!r:.60}."
        )
    contrast = np.zeros(len(arms))
    for label, weight in weights.items():
        check_number(f"The weight of arm {label!r}", weight)
        contrast[find_arm(arms, label, "arm")] += weight
    if not contrast.any():
        raise SkcarraError("The contrast's weights are all zero, so there is nothing to estimate.")
    if _ROUNDING < abs(contrast.sum()) / np.abs(contrast).sum() <= _NEARLY_ZERO:
        message = (
            f"The contrast's weights sum to {contrast.sum():.3g}, so it includes that much of the "
            "outcome's level. If they should sum to zero, write fractions, such as 1 / 3."
        )
        warn(LikelyMistakeWarning(message), stacklevel=4)
    return contrast


def control_first(arms: Labels, control: Any) -> Labels:
    if control is None:
        one = arms.values[0]
        levels = [v for arm in arms.values for v in (arm if isinstance(arm, tuple) else [arm])]
        control = (0,) * len(one) if isinstance(one, tuple) else 0
        whole = all(isinstance(level, Real) and level == int(float(level)) for level in levels)
        if not (whole and control in arms.values):
            raise SkcarraError(
                f"The arms are {listed(arms.values, 12)}. Say which is the control with "
                "control=; only 0 or False is taken for it without being named."
            )
    first = find_arm(arms.values, control, "control")
    if first == 0:
        return arms
    return arms.reordered([first, *(i for i in range(len(arms.values)) if i != first)])


def refuse_too_many_folds(argument: str, n_folds: int, n_rows: int) -> None:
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
    order = deal(groups, np.random.default_rng(seed))
    folds = np.empty_like(order)
    folds[order] = np.arange(len(order)) % n_folds
    return folds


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
