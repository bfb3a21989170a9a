"""Fisher's test, which compares the trial with the assignments that it could have had."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice, product
from typing import Any

import numpy as np
from scipy import special

from skcarra._parallel import job_map, one_blas_thread, with_progress
from skcarra._typing import Array, Seed
from skcarra.adjustment.learner import classifies
from skcarra.estimation import steps
from skcarra.estimation.diagnosis import diagnose
from skcarra.estimation.prepared import InMemory
from skcarra.exceptions import SkcarraError, SkewWarning
from skcarra.inputs.design import find_pair, per_cluster, read_design
from skcarra.inputs.folds import deal
from skcarra.inputs.labels import Labels
from skcarra.inputs.options import (
    MOST_DRAWS,
    check_choice,
    check_integer,
    check_n_jobs,
    check_number,
    random_generator,
)
from skcarra.inputs.trial import Trial
from skcarra.questions.common import prepare, warn_once
from skcarra.summary.columns import COUNT
from skcarra.summary.formatting import formatter, label, pvalue
from skcarra.summary.table import Column, Table, Tabulated

_SIGNED = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}
_TIE = 1e-9
_N_BATCHES = 24


@dataclass(frozen=True, repr=False)
class RandomizationTest(Tabulated):
    """The result of a randomization test. It prints as a table, and converts as tables do.

    Attributes
    ----------
    pvalue : float
        The share of assignments whose statistic is at least as extreme, the trial's own
        among them.
    statistic : float
        The combined estimate's distance from the null, in standard errors.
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


@dataclass(frozen=True)
class _Assignments:
    """The ways to swap two arms' labels within strata. A unit here may be a cluster."""

    arms: Array  # Each unit's code in the trial.
    movable: Array  # The units of the two arms, by stratum.
    strata: Array  # Their strata.
    first: int  # One of the two arms' codes,
    second: int  # and the other.

    def count(self, limit: int) -> int | None:
        """Count the assignments, or give None if they are more than a limit."""
        sizes = np.bincount(self.strata)
        chosen = np.bincount(self.strata, self.arms[self.movable] == self.first)
        log_count = (-np.log(sizes + 1) - special.betaln(chosen + 1, sizes - chosen + 1)).sum()
        count = round(math.exp(min(log_count, math.log(2 * limit))))
        return count if count <= limit else None

    def every(self) -> Iterator[Array]:
        """List all the assignments."""
        by_stratum = np.split(self.movable, np.bincount(self.strata).cumsum()[:-1])
        ways = (combinations(units, (self.arms[units] == self.first).sum()) for units in by_stratum)
        for chosen in product(*ways):
            arms = self.arms.copy()
            arms[self.movable], arms[list(chain(*chosen))] = self.second, self.first
            yield arms

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw one assignment."""
        arms = self.arms.copy()
        arms[self.movable] = self.arms[self.movable[deal(self.strata, rng)]]
        return arms


def randomization_test(
    estimator: Any,
    X: Any,
    y: Any,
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
) -> RandomizationTest:
    """Test that the effect is ``null`` for every unit, by assigning the arms again.

    The two arms' labels are permuted within strata, with clusters whole, and all that
    reads the outcome or the arm is fitted anew. The statistic is the combined estimate
    over its standard error, so in large samples the test holds for the average effect too.

    Parameters
    ----------
    estimator : CARTreatmentEffect or CARTreatmentEffectCV
        The settings of the fits. It is cloned.
    X, y, treatment, strata, cluster
        As for ``CARTreatmentEffect.fit``.
    arm, versus : label, optional
        The comparison, as for ``CARTreatmentEffect.effect``.
    null : float, default=0.0
        Every unit's effect under the null.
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

    Returns
    -------
    record
        With ``pvalue``, ``statistic``, ``n_draws`` and ``exact``. It prints as a table,
        and converts as tables do.

    Examples
    --------
    >>> from skcarra import CARTreatmentEffect, randomization_test
    >>> y, arm = [1, 2, 4, 7, 8, 9], [0, 0, 0, 1, 1, 1]
    >>> found = randomization_test(CARTreatmentEffect(), None, y, arm)
    >>> found.pvalue, found.n_draws, found.exact
    (0.1, 20, True)
    """
    check_number("null", null)
    check_choice("alternative", alternative, _SIGNED)
    check_integer("n_draws", n_draws, 1, MOST_DRAWS)
    check_n_jobs(n_jobs)
    seed = int(random_generator(random_state).integers(2**63))
    choice = prepare(estimator, X, y, treatment=treatment, strata=strata, cluster=cluster)
    trial, learner = choice.sample.trial, choice.options.learner
    if null and learner is not None and classifies(learner):
        raise SkcarraError(
            "A classifier needs an outcome with two values, which any null but 0 would shift. "
            "Use a regressor as the learner."
        )
    names = read_design(trial, choice.options.control).arms.values
    pair, arms = find_pair(names, arm, versus), trial.labels["treatment"]
    first, second = (arms.values.index(names[position]) for position in pair)
    shifted = choice.options.estimand._shifted(trial.variables["y"], null * (arms.codes == first))
    under_null = trial.with_variable("y", shifted)
    observed = steps.analyse(choice.again(under_null))
    effect = observed.effect(*pair)
    met = list(diagnose(observed, {pair: effect}))
    if math.isnan(effect.std_error):
        raise SkcarraError(
            "The trial's own estimate has no standard error. Use the default variance."
        )

    units = trial.labels.get("cluster") or Labels(np.arange(len(trial.rows)), list(trial.rows))
    unit_arms, unit_strata = (
        per_cluster(c, units) for c in (arms.codes, trial.group("strata").codes)
    )
    movable = np.flatnonzero(np.isin(unit_arms, [first, second]))
    movable = movable[unit_strata[movable].argsort(kind="stable")]
    assignments = _Assignments(unit_arms, movable, unit_strata[movable], first, second)
    total = assignments.count(n_draws)
    count = total or int(n_draws)
    step, shared = -(-count // _N_BATCHES), (choice, under_null, units.codes, assignments, pair)
    tasks = (
        (*shared, range(count)[at : at + step], None if total else seed)
        for at in range(0, count, step)
    )
    running = chain.from_iterable(job_map(_statistics, tasks, n_jobs))
    draws = np.fromiter(with_progress(running, count, "draw", progress), float)

    own, signed = _SIGNED[alternative](effect.statistic), _SIGNED[alternative](draws)
    extreme = count - int(np.count_nonzero(signed < own - _TIE * max(abs(own), 1)))
    notes = [
        *observed.notes,
        *warn_once(w for w in met if not isinstance(w, SkewWarning)),
    ]
    if failed := np.isnan(draws).sum():
        notes.append(f"{failed:,} of the draws had no standard error, and count as extreme.")
    compared = " against ".join(label(names[position]) for position in pair)
    return RandomizationTest(
        pvalue=extreme / count if total else (1 + extreme) / (1 + count),
        statistic=effect.statistic,
        n_draws=count,
        exact=total is not None,
        _title=f"Randomization test ({alternative}) that every effect of {compared} is {null:g}",
        _notes=tuple(notes),
    )


def _statistics(
    choice: InMemory,
    trial: Trial,
    units: Array,
    assignments: _Assignments,
    pair: tuple[int, int],
    numbers: range,
    seed: int | None,
) -> list[float]:
    """Refit under some of the assignments: drawn from a seed, or listed if there is none."""
    drawn: Iterator[Array] = islice(assignments.every(), numbers.start, numbers.stop)
    if seed is not None:
        drawn = (assignments.draw(np.random.default_rng([seed, number])) for number in numbers)
    found = []
    with one_blas_thread():
        for arms in drawn:
            labels = trial.labels | {
                "treatment": Labels(arms[units], trial.labels["treatment"].values)
            }
            try:
                again = choice.again(replace(trial, labels=labels))
                found.append(steps.analyse(again).effect(*pair).statistic)
            except SkcarraError:
                found.append(math.nan)
    return found
