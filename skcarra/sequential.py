"""Look at a trial's data before its end: group sequential tests and confidence sequences.

Both take the ``Effect`` of all the data so far, so they work with every estimand and design.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import optimize, special

from skcarra._messages import counted, listed, warn
from skcarra._typing import Array
from skcarra._validation import check_choice, check_number
from skcarra.core.boundaries import (
    SPENDING,
    anytime_critical_value,
    best_mixture,
    power_of,
    spending_boundaries,
)
from skcarra.core.effects import Effect, critical_value, scale_named, upper_quantile
from skcarra.core.intervals import ScoreEffect
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError
from skcarra.summary.effect_cells import effect_columns
from skcarra.summary.formatting import formatter, pvalue
from skcarra.summary.table import Column, Table, Tabulated

__all__ = ["GroupSequential", "SequentialTest", "confidence_sequence"]

_SPENDING_NAMES = {"obrien-fleming": "O'Brien-Fleming", "pocock": "Pocock"}
_MOST_LOOKS = 200
_LEAST_STEP = 1e-3  # The grid of the integration grows as the looks get closer.
_LARGEST_FRACTION = 2
_CHANCE_GROWTH = 1.15  # A standard error may exceed its expected value by this factor,
_CHANCE_DEVIATIONS = 2.5  # or by so many standard deviations of its logarithm, 1 / √(2 df).


@dataclass(frozen=True)
class GroupSequential:
    """A plan for interim analyses, by Lan and DeMets's spending of α.

    Each look's boundary depends only on the looks so far, so their number and their timing need not
    be fixed in advance. They must not be chosen by looking at the effects. See Lan and DeMets
    (1983), and Jennison and Turnbull (1989).

    Parameters
    ----------
    alpha : float, default=0.05
        The chance of a false rejection over all the looks. A two-sided test spends half on each
        side.
    spending : {"obrien-fleming", "pocock"}, default="obrien-fleming"
        The first spends little early, so that the last look is nearly an ordinary test. The
        second spends evenly, and stops sooner at the price of a larger trial.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        Where the truth lies, relative to the null, under the alternative.
    """

    alpha: float = 0.05
    spending: str = "obrien-fleming"
    alternative: str = "two-sided"

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, 0, 0.5)
        check_choice("spending", self.spending, SPENDING)
        check_choice("alternative", self.alternative, ("two-sided", "greater", "less"))

    @property
    def _sides(self) -> int:
        return 2 if self.alternative == "two-sided" else 1

    def boundaries(self, fractions: Any) -> Array:
        """Compute the critical z of each look.

        Parameters
        ----------
        fractions : sequence of float
            Each look's share of the planned units, or for a hazard ratio of the planned events.
            A look at 1 is the last, and spends what is left. So is one beyond 1, if the trial
            overruns its plan.

        Returns
        -------
        ndarray of shape (n_looks,)
            They are positive. With ``alternative="less"``, z must fall below their negatives.
        """
        one_sided = self.alpha / self._sides
        return spending_boundaries(
            _read_fractions(fractions), one_sided, self.spending, self._sides
        )

    def inflation(self, fractions: Any, power: float = 0.8) -> float:
        """Compute how much larger the trial must be than one with a single look.

        Parameters
        ----------
        fractions : sequence of float
            The planned looks, of which the last is 1.
        power : float, default=0.8
            The power that both trials have.

        Returns
        -------
        float
            The factor on ``planning.sample_size``, or on the number of events.
        """
        check_number("power", power, self.alpha, 1)
        looks = _read_fractions(fractions)
        if not math.isclose(looks[-1], 1):
            raise SkcarraError(f"A plan's last look is at the fraction 1; got {looks[-1]:g}.")
        boundaries = self.boundaries(looks)
        of_one_look = special.ndtri(power) - special.ndtri(self.alpha / self._sides)
        drift = optimize.brentq(
            lambda drift: power_of(boundaries, looks, self._sides, drift) - power, 0, 20
        )
        return float((drift / of_one_look) ** 2)

    def test(
        self, effects: Sequence[Effect], fractions: Any, null: float | None = None
    ) -> "SequentialTest":
        """Test the looks so far against their boundaries.

        Parameters
        ----------
        effects : sequence of Effect
            One for each look so far, each from all the data up to that look.
        fractions : sequence of float
            Those looks' fractions, as for ``boundaries``. Any that are still to come may follow.
        null : float, optional
            The value under the null, on the effects' own scale. The default is no effect.
        """
        planned = _read_fractions(fractions)
        effects = _read_effects(effects, len(planned))
        _check_cumulative(effects, planned)
        statistics = np.array([_normal_z(effect, null) for effect in effects])
        null = scale_named(effects[0].scale).null if null is None else null

        boundaries = self.boundaries(planned)
        towards = {"two-sided": np.abs(statistics), "greater": statistics, "less": -statistics}
        so_far = boundaries[: len(effects)]
        crossed = np.flatnonzero((towards[self.alternative] >= so_far) & np.isfinite(so_far))
        stopped_at = int(crossed[0]) + 1 if len(crossed) else None
        return SequentialTest(stopped_at, statistics, boundaries, planned, effects, null, self)


@dataclass(frozen=True, eq=False, repr=False)
class SequentialTest(Tabulated):
    """The result of ``GroupSequential.test``. It prints as a table, and converts as tables do.

    Attributes
    ----------
    rejected : bool
        Whether any look so far has crossed its boundary.
    stopped_at : int or None
        The first look that did, counted from 1.
    statistics : ndarray
        Each look's z, which is the normal one that has the effect's p-value.
    boundaries, fractions : ndarray
        Those of all the looks, including any that are still to come.
    table : Table
        Each look's estimate, z, boundary, p-value, nominal level and repeated interval.
    """

    stopped_at: int | None
    statistics: Array
    boundaries: Array
    fractions: Array
    _effects: Sequence[Effect]
    _null: float
    _plan: GroupSequential

    @property
    def rejected(self) -> bool:
        """Whether any look so far has crossed its boundary."""
        return self.stopped_at is not None

    @property
    def table(self) -> Table:
        """Each look's estimate, z, boundary, p-value, nominal level and repeated interval."""
        plan = self._plan
        rows = []
        for look, effect in enumerate(self._effects):
            boundary = float(self.boundaries[look])
            tail = float(special.ndtr(-boundary))
            of_look = [look + 1, float(self.fractions[look]), effect.estimate]
            of_z = [
                float(self.statistics[look]),
                -boundary if plan.alternative == "less" else boundary,
            ]
            of_p = [effect.test(self._null, plan.alternative).pvalue, plan._sides * tail]
            repeated = effect._limits_at(upper_quantile(tail, effect.df))
            rows.append([*of_look, *repeated, *of_z, *of_p])

        number = effect_columns(self._effects)[0].write
        columns = [
            Column("look", "look", str),
            Column("fraction", "fraction", formatter(".2f")),
            Column("estimate", "estimate", number),
            Column("ci_lower", "lower", number),
            Column("ci_upper", "upper", number),
            Column("statistic", "z", formatter("z.2f")),
            Column("boundary", "boundary", formatter(".2f")),
            Column("pvalue", "p-value", pvalue),
            Column("nominal_level", "nominal level", pvalue),
        ]
        side = "two-sided" if plan._sides == 2 else f"one-sided ({plan.alternative})"
        coverage = 100 * (1 - 2 * plan.alpha / plan._sides)
        notes = [
            self._verdict,
            f"The test is {side} at {plan.alpha:g}, with {_SPENDING_NAMES[plan.spending]} "
            f"spending. With {coverage:g}% confidence, all the repeated intervals hold the truth.",
        ]
        title = f"Group sequential test that the {self._effects[0].name} is {self._null:g}"
        return Table(title, columns, rows, notes)

    @property
    def _verdict(self) -> str:
        if self.stopped_at is None:
            is_over = self.fractions[len(self._effects) - 1] >= 1
            return "The null is not rejected." if is_over else "No boundary is crossed so far."
        verdict = f"The null is rejected at look {self.stopped_at}."
        if self.fractions[self.stopped_at - 1] < 1:
            verdict += " An estimate at an early stop tends to be too large."
        return verdict


def confidence_sequence(
    effect: Effect, n: float, *, planned_n: float, level: float = 0.95
) -> tuple[float, float]:
    """Compute an interval that holds at every sample size at once.

    You may look as often as you like, and stop as soon as it leaves out no effect. The price is an
    interval that is about half as wide again as an ordinary one. See Lindon, Ham, Tingley and
    Bojinov (2022).

    Parameters
    ----------
    effect : Effect
        From all the data so far.
    n : int
        The units so far: rows, or clusters. For a hazard ratio, count events.
    planned_n : int
        The n at which the interval should be closest to an ordinary one. Fix it before the first
        look. The trial may go on past it.
    level : float, default=0.95
        The chance that the interval never leaves out the truth.

    Returns
    -------
    tuple of float
        The lower and the upper limit, on the effect's own scale. They are unbounded while n is a
        very small part of ``planned_n``.
    """
    (effect,) = _read_effects([effect], 1)
    check_number("n", n, 1, ends="[)")
    check_number("planned_n", planned_n, 1, ends="[)")
    critical_value(level, effect.df)  # It checks the level.
    planned_df = max(effect.df * planned_n / n, 1)
    g = planned_n * best_mixture(1 - level, planned_df)
    return effect._limits_at(anytime_critical_value(1 - level, g / (g + n), effect.df))


def _normal_z(effect: Effect, null: float | None) -> float:
    test = effect.test(null)
    if math.isinf(test.df) or not test.pvalue:
        return test.statistic
    return math.copysign(-special.ndtri(test.pvalue / 2), test.statistic)


def _read_fractions(fractions: Any) -> Array:
    if np.ndim(fractions) != 1 or not len(fractions):
        raise SkcarraError(
            f"fractions must list the looks, as in [0.5, 0.75, 1]; got {fractions!r:.60}."
        )
    for fraction in fractions:
        check_number("Each fraction", fraction, 0)
    looks = np.array(fractions, dtype=np.float64)
    looks[np.isclose(looks, 1, rtol=1e-9, atol=0)] = 1
    shown = listed(looks.round(6).tolist(), 12)
    if looks.max() > _LARGEST_FRACTION:
        raise SkcarraError(
            f"fractions are shares of the planned units or events, so the last look is near 1; got "
            f"{shown}. Divide them by the planned number."
        )
    if (np.diff(looks) <= 0).any():
        raise SkcarraError(
            f"fractions must rise, since each look has all the data before it; got {shown}."
        )
    if (looks[:-1] >= 1).any():
        raise SkcarraError(
            f"A look at a fraction of 1 or more is the last, and spends all that is left of alpha. "
            f"But fractions has a look after that: {shown}."
        )
    if len(looks) > _MOST_LOOKS or (np.diff(looks) < 0.999 * _LEAST_STEP).any():
        raise SkcarraError(
            f"There may be up to {_MOST_LOOKS} looks, whose fractions are at least {_LEAST_STEP} "
            "apart. To look more often, use confidence_sequence."
        )
    return looks


def _read_effects(effects: Any, n_looks: int) -> list[Effect]:
    found = list(effects) if np.iterable(effects) else [effects]
    if not found:
        raise SkcarraError("effects is empty. Pass an Effect for each look so far.")
    for look, effect in enumerate(found, start=1):
        if not isinstance(effect, Effect):
            raise SkcarraError(
                f"Expected an Effect, such as model.effect(); got a {type(effect).__name__}."
            )
        if math.isnan(effect.pvalue):
            raise SkcarraError(f"The effect at look {look} has no test, so leave that look out.")
    if len(found) > n_looks:
        raise SkcarraError(
            f"There are {len(found)} effects, but only {counted(n_looks, 'fraction')}. Give each "
            "look its fraction."
        )
    if len(kinds := dict.fromkeys((effect.name, effect.scale) for effect in found)) > 1:
        raise SkcarraError(
            "The looks must estimate one thing on one scale, but they have "
            f"{listed(name for name, _ in kinds)}."
        )
    return found


def _check_cumulative(effects: Sequence[Effect], fractions: Array) -> None:
    """Look for a standard error that grows, by more than chance explains at close or small looks.

    Heavy tails can do that to sound looks, so it is refused only if the rows do not grow either.
    """
    for look, pair in enumerate(pairwise(effects), start=1):
        before, after = map(_error_of_its_test, pair)
        growth = fractions[look] / fractions[look - 1]
        noise = 1 / math.sqrt(2 * pair[0].df)
        by_chance = max(_CHANCE_GROWTH, math.exp(_CHANCE_DEVIATIONS * noise))
        if not (0 < before < math.inf and after >= before * max(1, by_chance / math.sqrt(growth))):
            continue
        message = (
            f"The standard error does not shrink from look {look} to look {look + 1}. Each look "
            "must use all the data so far, and not only the new rows."
        )
        if 0 < pair[1]._n_rows < pair[0]._n_rows * math.sqrt(growth):
            raise SkcarraError(f"{message} If they do, compare each z with boundaries() yourself.")
        warn(LikelyMistakeWarning(message), stacklevel=3)
        return


def _error_of_its_test(effect: Effect) -> float:
    """Give the standard error or, for a score test, one that counts the rows and not the events.

    With few events, a proportion's own error rightly grows as they come in.
    """
    if isinstance(effect, ScoreEffect):
        return math.sqrt(sum(0.25 / rows for rows in effect._sizes))
    return effect.std_error
