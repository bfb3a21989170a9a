"""Fisher's test, which compares the trial with the assignments that it could have had."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice, product
from typing import Any

import numpy as np
from scipy import special

from skcarra._parallel import job_map, with_progress
from skcarra._steps import results_of
from skcarra._typing import Array, Seed
from skcarra._validation import (
    MOST_DRAWS,
    check_choice,
    check_integer,
    check_n_jobs,
    check_number,
    random_generator,
)
from skcarra.adjustment.learner import classifies
from skcarra.core.inference import Pair
from skcarra.diagnostics.checks import check_effects
from skcarra.estimands.base import InfiniteEffectError, Mean
from skcarra.exceptions import SkcarraError
from skcarra.fitting.sample import Sample
from skcarra.inputs.design import deal, per_cluster
from skcarra.inputs.trial import Trial, by_role
from skcarra.questions.common import ask, complete_cases, warn_once
from skcarra.questions.refits import Refits, statistic_of
from skcarra.summary.effect_cells import COUNT
from skcarra.summary.formatting import formatter, label, pvalue
from skcarra.summary.table import Column, Table, Tabulated

_SIGNED = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}
_TIE = 1e-9
_N_BATCHES = 24
_SEPARATED = "The arms are perfectly separated, so the statistic is infinite."
_NO_EVENT = (
    "An arm has no event, so the statistic is infinite. The p-value uses the log-rank statistic, "
    "{:.3f}, in its place."
)


@dataclass(frozen=True, repr=False)
class RandomizationTest(Tabulated):
    """The result of a randomization test. It prints as a table, and converts as tables do.

    Attributes
    ----------
    pvalue : float
        The share of assignments whose statistic is at least as extreme, the trial's own
        among them.
    statistic : float
        The combined estimate's distance from the null, in standard errors. It is
        infinite where the arms' outcomes are perfectly separated.
    n_draws : int
        The assignments that were tried.
    exact : bool
        Whether those were all the possible ones.
    """

    pvalue: float
    statistic: float
    n_draws: int
    exact: bool
    _title: str
    _notes: tuple[str, ...]

    @property
    def table(self) -> Table:
        """The test, on one line."""
        columns = [
            Column("statistic", "statistic", formatter(".3f")),
            Column("pvalue", "p-value", pvalue),
            Column("n_draws", "draws", COUNT),
            Column("exact", "exact", {True: "yes", False: "no"}.__getitem__),
        ]
        row = [self.statistic, self.pvalue, self.n_draws, self.exact]
        return Table(self._title, columns, [row], self._notes)


def randomization_test(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    treatment: Any = None,
    strata: Any = None,
    cluster: Any = None,
    *,
    arm: Any = None,
    versus: Any = None,
    null: float = 0.0,
    alternative: str = "two-sided",
    n_draws: int = 1999,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool = False,
    sampling_weight: Any = None,
) -> RandomizationTest:
    """Test that the effect is ``null`` for every unit, by assigning the arms again.

    The two arms' labels are permuted within strata, with clusters whole, and all that reads the
    outcome or the arm is fitted anew. The statistic is the combined estimate over its standard
    error, so in large samples the test holds for the average effect too. See Wu and Ding (2021).

    Parameters
    ----------
    estimator : CARTreatmentEffect, CARTreatmentEffectCV or Pipeline
        The settings of the fits. It is cloned.
    X, y, treatment, strata, cluster
        As for ``CARTreatmentEffect.fit``. A model from ``analyze`` needs none of them.
    arm, versus : label, optional
        The comparison, as for ``CARTreatmentEffect.effect``.
    null : float, default=0.0
        Every unit's effect under the null. With an estimand, 0 means no effect on its own
        scale, and other values are for quantiles and winsorized means.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        Where the truth lies, relative to ``null``, under the alternative.
    n_draws : int, default=1999
        The assignments to draw. If there are no more than this, all are listed.
    random_state : int, Generator, RandomState or None, default=0
        The seed of the draws. The result does not depend on ``n_jobs``.
    n_jobs : int, optional
        Workers, on joblib's current backend.
    progress : bool, default=False
        Whether to show a progress bar; needs tqdm.
    sampling_weight : array-like of shape (n_rows,), optional
        As for ``CARTreatmentEffect.fit``. Each row keeps its weight in every draw, so the
        test is exact only if treatment did not change the weights.
    """
    check_number("null", null)
    check_choice("alternative", alternative, _SIGNED)
    check_integer("n_draws", n_draws, 1, MOST_DRAWS)
    check_n_jobs(n_jobs)
    seed = int(random_generator(random_state).integers(2**63))
    design = by_role(treatment, strata, cluster, sampling_weight)
    # Under the null any statistic will do, so the rows with no outcome need not be kept.
    question = ask(estimator, X, y, design, (arm, versus), **complete_cases(estimator))
    sample, pair = question.sample, question.pair
    trial = sample.trial
    arms = trial.labels["treatment"]
    names = sample.design.arms.values
    first, second = (arms.values.index(names[position]) for position in pair)
    if null and classifies(sample.options.learner):
        raise SkcarraError(
            "A classifier needs an outcome with two values, which any null but 0 would shift. "
            "Use a regressor as the learner."
        )
    if null:
        y, effects = trial.variables["y"], null * (arms.codes == first)
        trial = trial.with_variable("y", sample.options.estimand.without_effects(y, effects))

    observed = question.refit(trial)
    statistic = statistic_of(observed, pair)
    reported, notes = _own_fit(observed, pair, statistic)

    # Arms were dealt within the strata as they were given, before any were pooled.
    strata_given = sample.original.group("strata").codes[sample.original.positions(trial.rows)]
    assignments = Assignments.of(trial, strata_given, first, second)
    total = assignments.count(n_draws)
    count = total or int(n_draws)
    refits = Refits(replace(question, sample=observed))
    step = math.ceil(count / _N_BATCHES)
    batches = (range(count)[start : start + step] for start in range(0, count, step))
    tasks = ((refits, assignments, numbers, None if total else seed) for numbers in batches)
    running = chain.from_iterable(job_map(_statistics, tasks, n_jobs))
    draws = np.fromiter(with_progress(running, count, "draw", progress), float)

    own = _SIGNED[alternative](statistic)
    threshold = own if math.isinf(own) else own - _TIE * max(abs(own), 1)
    extreme = count - int(np.count_nonzero(_SIGNED[alternative](draws) < threshold))
    if failed := np.isnan(draws).sum():
        notes.append(f"{failed:,} of the draws could not be analysed, and count as extreme.")
    compared = " against ".join(label(names[position]) for position in pair)
    if not isinstance(estimand := sample.options.estimand, Mean):
        notes.insert(0, f"The statistic is that of the {estimand.scale_named('difference').words}.")
    return RandomizationTest(
        pvalue=extreme / count if total else (1 + extreme) / (1 + count),
        statistic=reported,
        n_draws=count,
        exact=total is not None,
        _title=f"Randomization test ({alternative}) that every effect of {compared} is {null:g}",
        _notes=tuple(notes),
    )


def _own_fit(observed: Sample, pair: Pair, statistic: float) -> tuple[float, list[str]]:
    if math.isnan(statistic):
        raise SkcarraError(
            "The trial's own estimate has no standard error. Use the default variance."
        )
    try:
        (result,) = results_of(observed)
    except InfiniteEffectError:
        note = _SEPARATED if math.isinf(statistic) else _NO_EVENT.format(statistic)
        return math.copysign(math.inf, statistic), [*map(str, observed.trial.losses), note]
    effects = {} if math.isinf(statistic) else {pair: result.effect(*pair)}
    notes = result.notes if effects else [*result.notes, _SEPARATED]
    met = (w for w in check_effects(result, effects) if w.scope != "interval")  # It has none.
    return statistic, [*notes, *map(str, warn_once(met, stacklevel=4))]


@dataclass(frozen=True)
class Assignments:
    """The ways to deal two arms to their units, which are rows or clusters."""

    units: Array  # Each row's unit.
    arms: Array  # Each unit's code in the trial.
    movable: Array  # The units of the two arms, by stratum.
    strata: Array  # Their strata.
    first: int  # One of the two arms' codes,
    second: int  # and the other.

    @classmethod
    def of(cls, trial: Trial, strata: Array, first: int, second: int) -> "Assignments":
        """Find the units of two arms, given by their codes. ``strata`` has each row's code."""
        arms = trial.labels["treatment"].codes
        units = np.arange(len(arms))
        if (clusters := trial.labels.get("cluster")) is not None:
            units = clusters.codes
            arms = per_cluster(arms, clusters)
            strata = per_cluster(strata, clusters)
        movable = np.flatnonzero(np.isin(arms, [first, second]))
        movable = movable[strata[movable].argsort(kind="stable")]
        return cls(units, arms, movable, strata[movable], first, second)

    def count(self, limit: int) -> int | None:
        """Count the assignments, Π_s C(n_s, k_s), or give None if they are more than a limit."""
        sizes = np.bincount(self.strata)
        chosen = np.bincount(self.strata, self.arms[self.movable] == self.first)
        log_count = (-np.log(sizes + 1) - special.betaln(chosen + 1, sizes - chosen + 1)).sum()
        count = round(math.exp(min(log_count, math.log(2 * limit))))
        return count if count <= limit else None

    def some(self, numbers: range, seed: int | None) -> Iterator[Array]:
        """Give the rows' arms in some assignments: drawn from a seed, or listed without one."""
        found: Iterator[Array] = islice(self._every(), numbers.start, numbers.stop)
        if seed is not None:
            found = (self._draw(np.random.default_rng([seed, number])) for number in numbers)
        return (arms[self.units] for arms in found)

    def _every(self) -> Iterator[Array]:
        by_stratum = np.split(self.movable, np.bincount(self.strata).cumsum()[:-1])
        ways = (combinations(units, (self.arms[units] == self.first).sum()) for units in by_stratum)
        for chosen in product(*ways):
            arms = self.arms.copy()
            arms[self.movable] = self.second
            arms[list(chain(*chosen))] = self.first
            yield arms

    def _draw(self, rng: np.random.Generator) -> Array:
        arms = self.arms.copy()
        arms[self.movable] = self.arms[self.movable[deal(self.strata, rng)]]
        return arms


def _statistics(
    refits: Refits, assignments: Assignments, numbers: range, seed: int | None
) -> list[float]:
    return refits.statistics(assignments.some(numbers, seed))
