"""What is asked of a trial's rows, wherever they lie."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from skcarra._messages import gathering
from skcarra._typing import Array
from skcarra.adjustment.missing import on_rows_lost
from skcarra.diagnostics.leaks import screen
from skcarra.estimands.base import Estimand
from skcarra.estimands.weights import inverse_allocations
from skcarra.exceptions import SkcarraError
from skcarra.fitting.leavers import leavers_of
from skcarra.fitting.options import Options
from skcarra.fitting.sample import Sample
from skcarra.inputs.design import Design, check_arm_count, check_clusters, with_sets_in_clusters
from skcarra.inputs.labels import MISSING
from skcarra.inputs.strata import with_complete_strata
from skcarra.inputs.trial import Header, Trial

T = TypeVar("T")


class DifferentMissingRowsError(Exception):
    """The outcomes are missing in different rows, so each group of them needs its own sample."""

    def __init__(self, groups: list[list[str]]) -> None:
        super().__init__(groups)
        self.groups = groups  # Of the outcomes' roles.


class RowSource(ABC):
    """A trial's rows: in memory, or in the partitions of a Dask frame."""

    in_memory: ClassVar[bool]

    @property
    @abstractmethod
    def header(self) -> Header:
        """The columns that were read."""

    @abstractmethod
    def whole(self) -> Trial:
        """Give all the rows at once, or raise if they are not in one place."""

    @abstractmethod
    def without_columns(self, names: Sequence[Any]) -> Self:
        """Leave out those of some columns that are among the covariates."""

    @abstractmethod
    def only(self, roles: Mapping[str, str], title: str) -> Self:
        """Keep some outcomes, under new roles. Errors about missing values call y the ``title``."""

    def check(self, settings: Any, estimand: Estimand) -> None:  # noqa: B027
        """Refuse, before any computing, an estimator's settings that these rows cannot have."""

    @abstractmethod
    def sample(self, options: Options) -> Sample:
        """Drop or refuse what cannot be analysed, and fit the adjustment on the rest."""

    @abstractmethod
    def reduce(self, work: Callable[[Trial], T], merge: Callable[[list[T]], T]) -> T:
        """Work on each piece of the rows, and merge what is found."""

    @abstractmethod
    def by_row(self, work: Callable[[Trial], Array], name: str) -> Any:
        """Give each row a value, in an array or in a lazy series."""


def usable_rows(options: Options, trial: Trial, original: Trial) -> Trial:
    _refuse_weights_of_the_observed(trial)
    trial = trial.complete(options.missing)
    check_arm_count(trial, original)
    check_clusters(trial)
    trial = with_complete_strata(trial, options.incomplete_strata, original)
    return with_sets_in_clusters(trial)


def screened(sample: Sample, with_outcomes: Trial) -> Sample:
    """Keep leaks out of a new sample's fits, and note what its covariates and rows have cost."""
    with gathering() as met:
        excluded, leaks = screen(sample.examples, sample.feature_map, sample.features)
    feature_map = replace(sample.feature_map, excluded=tuple(excluded))
    notes, of_lost_rows = on_rows_lost(with_outcomes, sample.trial)
    return replace(
        sample,
        feature_map=feature_map,
        warnings=(*sample.warnings, *met, *leaks, *of_lost_rows),
        notes=(
            *notes,
            *feature_map.notes(sample.examples.count() == sample.trial.count()),
            *sample.notes,
        ),
        sizes_may_vary=_why_sizes_may_vary(sample.original, sample.trial),
        leavers=leavers_of(sample.original),
    )


def _refuse_weights_of_the_observed(trial: Trial) -> None:
    """Raise if rows with no outcome are to be kept, but would all go for want of a weight."""
    if trial.weights is None:
        return
    unweighted = ~(trial.weights > 0)
    for y in trial.variables.values():
        if y.needs != "none":
            continue
        lost = np.isnan(y.columns[-1])
        if not lost.any() or not unweighted[lost].all() or unweighted.all():
            continue
        raise SkcarraError(
            f"All {lost.sum():,} rows with no outcome have a sampling weight that is zero or "
            "missing, but this analysis must keep them. Pass weights from before the attrition, "
            "or analyse the mean of the rows that have a weight."
        )


def _why_sizes_may_vary(original: Trial, trial: Trial) -> str | None:
    """Give a reason why a cluster's analysed rows may not be those that it had at assignment."""
    clusters = trial.labels.get("cluster")
    if clusters is None:
        return None
    if trial.losses:
        assigned = original.labels["cluster"]
        before = assigned.counts(original.repeats)
        shrank = any(n < before[label] for label, n in clusters.counts(trial.repeats).items())
        if shrank or (assigned.codes == MISSING).any():
            return "some clusters lost rows"
    if trial.weights is not None and not _are_no_weights(trial.weights, trial):
        return "the rows have sampling weights"
    return None


def _are_no_weights(weights: Array, trial: Trial) -> bool:
    """Tell whether weights are equal, or are the n_s / n_c that the strata apply anyway."""
    over_allocation = weights / inverse_allocations(Design.as_given(trial))
    return any(np.ptp(values) <= 1e-12 * values.max() for values in (weights, over_allocation))
