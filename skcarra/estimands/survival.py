"""Summaries of each arm's survival, or of its incidence of one cause, up to a horizon."""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from skcarra._messages import warn
from skcarra._typing import Array
from skcarra._validation import check_choice, check_integer, check_number
from skcarra.core.effects import DIFFERENCE, ODDS_RATIO, RATIO, Scale
from skcarra.estimands.base import ArmEstimand
from skcarra.estimands.kaplan_meier import COMPETING, AverageCurve, KaplanMeier
from skcarra.estimands.rows import ArmValues, Rows
from skcarra.estimands.times import (
    count_events,
    curve_of,
    curves_of,
    name_times,
    read_causes,
    read_times,
)
from skcarra.estimands.working_models import anova_pvalue
from skcarra.exceptions import BiasWarning, SkcarraError
from skcarra.inputs.variables import RawColumns, Variable

_PVALUE = 0.01
_HARMLESS_BIAS = 0.25  # In standard errors.
_MOST_HANDED_ON = 0.2  # Of an arm.
_MOSTLY_FOLLOWED = 0.8
_FEWEST_FOLLOWED = 20
_BY_STRATUM = (
    "Each stratum has its own curve in each arm, so that follow-up may differ between strata. Any "
    "in which few are followed to the horizon share one."
)


class _AtAHorizon(ArmEstimand):
    n_columns = 2
    is_an_average = True

    def __init__(self, horizon: float, stratified: bool = False) -> None:
        self.horizon = horizon
        self.stratified = stratified

    @property
    def _largest_value(self) -> float:
        return 1.0

    @abstractmethod
    def _summary(self, curve: KaplanMeier) -> tuple[float, Array]:
        """Give θ, and each row's influence on it."""

    def check_parameters(self) -> None:
        check_number(f"{type(self).__name__}'s horizon", self.horizon, low=0)
        check_choice(f"{type(self).__name__}'s stratified", self.stratified, (False, True))

    def read_outcome(self, raw: RawColumns) -> Variable:
        return read_times(raw, self.horizon)

    def describe_columns(self, names: Sequence[str]) -> str:
        return name_times(names)

    def estimate(self, y: Array, weights: Array) -> tuple[float, Array]:
        """Return the value of one Kaplan-Meier curve, and its influence function."""
        times, events = y.T
        return self._summary(KaplanMeier.of(times, events, weights))

    def chosen_for(self, rows: Rows) -> "_AtAHorizon":
        """Take a curve for each cell where the strata would bias one curve for each arm."""
        if self.stratified or rows.design.shape[1] == 1:
            return self
        curves, strata = curves_of(rows), rows.design.strata.codes
        censoring = (curve.censoring_residuals(self.horizon) for curve in curves)
        if min(anova_pvalue(r, strata[rows.arms == a]) for a, r in enumerate(censoring)) >= _PVALUE:
            return self
        z = super().derive_outcome(rows)
        values = rows.arm_sums(rows.weights * z)
        biases = values - rows.arm_sums(rows.weights * self._by_cell(rows, curves)[0])
        variances = rows.arm_sums((rows.weights * (z - values[rows.arms])) ** 2)
        variances = np.maximum(variances, np.finfo(float).tiny)
        of_values = np.abs(biases) / np.sqrt(variances)
        of_effects = np.abs(biases - biases[0]) / np.sqrt(variances + variances[0])
        if max(*of_values, *of_effects) <= _HARMLESS_BIAS:
            return self
        return copy(self).set_params(stratified=True)

    def derive_outcome(self, rows: Rows) -> Array:
        self._refuse_late_horizon(rows)
        if not count_events(rows, self.horizon).any():
            raise SkcarraError(
                f"There is no event up to the horizon, {float(self.horizon):g}. It is in the units "
                "of the times, and an event is True or 1: check both, or choose a later horizon."
            )
        if not self.stratified:
            return super().derive_outcome(rows)
        z, handed_on = self._by_cell(rows, curves_of(rows))
        if handed_on.max() > _MOST_HANDED_ON:
            arm = int(handed_on.argmax())
            message = (
                f"{rows.title(arm)}, follow-up ends before the horizon in some strata, whose "
                f"survivors are {handed_on[arm]:.0%} of the arm. From there they follow the rest "
                "of the arm, which is biased if their risk differs. An earlier horizon avoids that."
            )
            warn(BiasWarning(message))
        return z

    def _by_cell(self, rows: Rows, wholes: Sequence[KaplanMeier]) -> tuple[Array, Array]:
        """Give z from each cell's curve, and each arm's share that outlasts its cell's follow-up.

        Past its own end, a cell follows its whole arm. The rows that it borrows for that bear on
        its value, and its own survivors have those rows' mean influence.
        """
        z = np.zeros(len(rows.arms))
        handed_on = np.zeros(len(wholes))
        bands = _bands_of_follow_up(rows, self.horizon)
        for arm, whole in enumerate(wholes):
            of_arm = rows.of_arm(arm)
            for cell in rows.of_groups(arm, bands):
                own = curve_of(rows, cell)
                curve, kept, borrowed = own.continued(whole, self.horizon)
                value, influence = self._summary(curve)
                z[cell] += value
                z[cell[kept]] += influence[: kept.sum()]
                if not borrowed.any():
                    continue
                share = rows.weights[cell].sum()
                weights, later = curve.weights[kept.sum() :], influence[kept.sum() :]
                mean = weights @ later / weights.sum()
                z[cell[~kept]] += mean
                lent = of_arm[borrowed]
                z[lent] += share * weights * (later - mean) / rows.weights[lent]
                handed_on[arm] += share * own.survival[-1]
        return z, handed_on

    def _refuse_late_horizon(self, rows: Rows) -> None:
        """Raise if an arm's last time is censored, and comes before the horizon."""
        times, _ = rows.y.columns
        if rows.arm_sums(times >= self.horizon).all():
            return
        ends = [curve.end for curve in curves_of(rows)]
        if min(ends) < self.horizon:
            raise SkcarraError(
                f"{rows.title(int(np.argmin(ends)))}, follow-up ends before the horizon of "
                f"{float(self.horizon):g}, so the curve is unknown there. Choose a horizon, in the "
                f"units of the times, of at most {min(ends)!r}."
            )

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        events = count_events(rows, self.horizon)
        return ArmValues(
            name=self.name,
            counts=rows.counts,
            values=rows.arm_sums(rows.weights * z),
            extremes=(0, self._largest_value),
            events=events,
            rare_events=events,
            curves=_average_curves(rows, self.horizon) if self.stratified else curves_of(rows),
            notes=(_BY_STRATUM,) if self.stratified else (),
        )

    def describe_counts(self, rows: Rows) -> ArmValues:
        return ArmValues.of_counts(rows.counts, count_events(rows, self.horizon))

    def scales_by_name(self) -> dict[str, Scale]:
        scales = super().scales_by_name()
        limits = -self._largest_value, self._largest_value
        return scales | {"difference": replace(scales["difference"], limits=limits)}

    def value_scale(self) -> Scale:
        return replace(super().value_scale(), limits=(0, self._largest_value))


class SurvivalProbability(_AtAHorizon):
    """The chance of no event up to a horizon, from each arm's Kaplan-Meier curve.

    ``y`` has two columns: the time, and then the event, which is True or 1, or else False or 0 for
    a censored time. Censoring must be independent of the outcome within each arm. See Kaplan and
    Meier (1958).

    Parameters
    ----------
    horizon : float
        In the units of the times. Every arm must be followed that long.
    stratified : bool, default=False
        Whether always to average a curve for each stratum, so that censoring may differ between
        strata. Otherwise that is done where one curve for each arm would be clearly biased.
    """

    _comparisons = DIFFERENCE, RATIO, ODDS_RATIO

    @property
    def name(self) -> str:
        return f"survival probability at {float(self.horizon):g}"

    def derive_outcome(self, rows: Rows) -> Array:
        times, events = rows.y.columns
        surviving = (times > self.horizon) | ((times == self.horizon) & (events == 0))
        remedy = "Choose an earlier horizon, or use RestrictedMean."
        self._warn_of_few(rows, rows.arm_sums(surviving), "outlast the horizon", remedy)
        return super().derive_outcome(rows)

    def _summary(self, curve: KaplanMeier) -> tuple[float, Array]:
        return curve.probability(self.horizon)


class RestrictedMean(_AtAHorizon):
    """The mean time free of the event up to a horizon: the area under the Kaplan-Meier curve.

    ``y`` is as for ``SurvivalProbability``. It does not assume proportional hazards. See Kaplan and
    Meier (1958), and Royston and Parmar (2013).

    Parameters
    ----------
    horizon : float
        In the units of the times. Every arm must be followed that long.
    stratified : bool, default=False
        Whether always to average a curve for each stratum, so that censoring may differ between
        strata. Otherwise that is done where one curve for each arm would be clearly biased.
    """

    @property
    def name(self) -> str:
        return f"restricted mean survival to {float(self.horizon):g}"

    @property
    def _largest_value(self) -> float:
        return float(self.horizon)

    def _summary(self, curve: KaplanMeier) -> tuple[float, Array]:
        return curve.area(self.horizon)


class CumulativeIncidence(_AtAHorizon):
    """The chance of one cause's event by a horizon, where other causes compete with it.

    ``y`` has two columns: the time, and then the status, which is 0 for a censored time and
    otherwise the number of the cause. Each arm has Aalen and Johansen's estimate. Treating the
    other causes as censoring, with ``SurvivalProbability``, would overstate the risk. See Aalen and
    Johansen (1978).

    Parameters
    ----------
    horizon : float
        In the units of the times. Every arm must be followed that long.
    cause : int, default=1
        The status of the event of interest.
    stratified : bool, default=False
        Whether always to average a curve for each stratum, as for ``SurvivalProbability``.
    """

    _comparisons = DIFFERENCE, RATIO, ODDS_RATIO

    def __init__(self, horizon: float, cause: int = 1, stratified: bool = False) -> None:
        super().__init__(horizon, stratified)
        self.cause = cause

    @property
    def name(self) -> str:
        return f"cumulative incidence of cause {self.cause} at {float(self.horizon):g}"

    def check_parameters(self) -> None:
        super().check_parameters()
        check_integer("CumulativeIncidence's cause", self.cause, 1)

    def read_outcome(self, raw: RawColumns) -> Variable:
        return read_causes(raw, self.horizon, self.cause)

    def describe_columns(self, names: Sequence[str]) -> str:
        return (
            f"The time is {names[0]}, and there is an event where {names[1]} is {self.cause}. "
            "It is censored at 0, and any other cause competes."
        )

    def _summary(self, curve: KaplanMeier) -> tuple[float, Array]:
        return curve.incidence_at(self.horizon)

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        times, status = rows.y.columns
        competing = rows.arm_sums((status == COMPETING) & (times <= self.horizon))
        return replace(
            super().describe_arms(rows, z), more={"competing events": competing.astype(np.intp)}
        )


def _bands_of_follow_up(rows: Rows, horizon: float) -> Array:
    """Give each stratum a code, which is shared where censoring leaves too few for a curve.

    Those strata are put in order of their follow-up, and joined until each arm has enough rows that
    would be followed to the horizon. Only censoring that is alike then shares a curve.
    """
    times, status = rows.y.columns
    strata = rows.design.strata.codes
    sizes = np.bincount(rows.design.cells).reshape(rows.design.shape)
    is_censored = (status == 0) & (times < horizon)
    thin = []
    for stratum, own in enumerate(np.split(strata.argsort(), sizes.sum(axis=0).cumsum()[:-1])):
        if is_censored[own].any():
            follow_up = KaplanMeier.of(times[own], is_censored[own], np.ones(len(own)))
            share = follow_up.survival[-1]
            if share < _MOSTLY_FOLLOWED and share * sizes[:, stratum].min() < _FEWEST_FOLLOWED:
                thin.append((follow_up.area(horizon)[0], stratum, share * sizes[:, stratum]))

    bands = np.arange(sizes.shape[1])
    band: list[int] = []
    last = None
    followed = np.zeros(len(sizes))
    for _, stratum, counts in sorted(thin):
        band.append(stratum)
        followed += counts
        if followed.min() >= _FEWEST_FOLLOWED:
            bands[band] = last = band[0]
            band, followed = [], 0 * followed
    if band:
        bands[band] = band[0] if last is None else last
    return np.unique(bands, return_inverse=True)[1]


def _average_curves(rows: Rows, horizon: float) -> tuple[AverageCurve, ...]:
    bands = _bands_of_follow_up(rows, horizon)
    found = []
    for arm in range(len(rows.labels)):
        cells = rows.of_groups(arm, bands)
        shares = np.array([rows.weights[cell].sum() for cell in cells])
        curves = [curve_of(rows, cell) for cell in cells]
        found.append(AverageCurve(curves, shares, curve_of(rows, rows.of_arm(arm))))
    return tuple(found)
