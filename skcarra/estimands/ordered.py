"""The estimands of an ordered outcome: the win probability, and the common odds ratio."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, special

from skcarra._messages import listed, warn
from skcarra._typing import Array
from skcarra.core.effects import WIN_PROBABILITY, LogScale, Scale, WinOdds
from skcarra.estimands.base import InfiniteEffectError, PairEstimand, z_of_a_coefficient
from skcarra.estimands.rows import ArmValues, Rows, count_rarer
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError
from skcarra.inputs.columns import read_covariate, tied_outcomes
from skcarra.inputs.containers import declared_order
from skcarra.inputs.labels import MISSING, InputColumn, Labels, distinct_values
from skcarra.inputs.notation import is_non_answer, is_number, usual_codes
from skcarra.inputs.variables import RawColumns, Variable, read_one_outcome

_MOST_STEPS = 200
_LAST_STEP = 1e-8
_MOST_CATEGORIES_COUNTED = 12
_ARMS = np.array([[0.0], [1.0]])  # x


class OfAnOrder(PairEstimand):
    """An estimand of two arms that uses only the order of the outcomes."""

    def read_outcome(self, raw: RawColumns) -> Variable:
        if len(raw.columns) != 1:
            return read_one_outcome(raw)
        (column,) = raw.columns
        if order := declared_order(column):
            codes = distinct_values(column, "y").codes_among(order)
            _warn_of_non_answers(order, codes)
            places = np.where(codes == MISSING, np.nan, codes)
            return Variable((places,), raw.names, tuple(raw.keys), levels=tuple(order))
        found = read_covariate(InputColumn(column, "y"))
        if isinstance(found, Labels) and not all(map(is_number, found.values)):
            raise SkcarraError(
                f"y holds categories with no order: {listed(found.values, 12)}. What is their "
                "order? List them from lowest to highest, and pass "
                "pandas.Categorical(y, categories=that_list, ordered=True)."
            )
        y = read_one_outcome(raw)
        return y.with_values(tied_outcomes(y.values))

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        by_arm = map(rows.of_arm, range(len(rows.labels)))
        levels = rows.y.levels
        notes = [f"From lowest to highest: {listed(levels, 20)}."] if levels else []
        return ArmValues(
            name="median",
            counts=rows.counts,
            values=np.array([_median(rows.y.values[own], rows.weights[own]) for own in by_arm]),
            extremes=rows.extremes(0),
            rare_events=count_rarer(rows),
            levels=levels,
            notes=tuple(notes),
        )


class WinProbability(OfAnOrder):
    """The chance that a unit in an arm has a higher outcome than one in the control.

    A tie counts as half, so ½ is no effect. ``y`` holds numbers, or categories with an ordered
    type, of which the later ones are higher. ``scale="odds_ratio"`` gives the win odds. With
    one stratum and no features, its test is Brunner and Munzel's.

    Each arm is compared with the control in a fit of its own, for the whole trial's mix of strata.
    See Brunner and Munzel (2000).
    """

    name = "win probability"

    def _of_pair(self, rows: Rows) -> Array:
        _, codes, masses = _by_category(rows, rows.weights)
        for higher, lower in ((1, 0), (0, 1)):
            if codes[rows.arms == higher].min() > codes[rows.arms == lower].max():
                raise InfiniteEffectError(
                    f"Every outcome in arm {rows.labels[higher]!r} is above all those in arm "
                    f"{rows.labels[lower]!r}, so the win probability is {higher}, with no standard "
                    "error. For a p-value, use randomization_test.",
                    statistic=(higher - lower) * np.inf,
                )
        places = masses.cumsum(axis=1) - masses / 2
        placements = places[1 - rows.arms, codes]
        theta = masses[1] @ places[0]
        remedy = 'Use scale="odds_ratio", and confirm the test with randomization_test.'
        upsets = rows.counts * min(theta, 1 - theta)
        self._warn_of_few(rows, upsets, "go against the trend on average", remedy)
        return np.where(rows.arms == 1, placements, placements + theta - 0.5)

    def scales_by_name(self) -> dict[str, Scale]:
        own = replace(WIN_PROBABILITY, words=self.name)
        odds = WinOdds("odds_ratio", "win odds")
        return {"difference": own, own.name: own, odds.name: odds}  # The default is its own scale.


def _by_category(rows: Rows, weights: Array | None) -> tuple[Array, Array, Array]:
    """Give y's K values, the rows' codes, and each arm's weights or counts of them: (arms, K)."""
    values, codes = np.unique(rows.y.values, return_inverse=True)
    totals = np.bincount(rows.arms * len(values) + codes, weights, len(rows.labels) * len(values))
    return values, codes, totals.reshape(-1, len(values))


def _warn_of_non_answers(order: list[Any], codes: Array) -> None:
    """Warn of categories in use that are no point on the scale, but are ranked as if they were."""
    counts = np.bincount(codes[codes != MISSING], minlength=len(order))
    used = [label for label, count in zip(order, counts, strict=True) if count]
    odd = [label for label in used if is_non_answer(label, is_last=label == used[-1])]
    if used and all(map(is_number, used)):
        numbers = np.array([*order, np.nan], dtype=np.float64)[codes[codes != MISSING]]
        odd = usual_codes(numbers)
    if odd:
        message = (
            f"y ranks {listed(odd)} among its categories, which run from {used[0]!r} to "
            f"{used[-1]!r}. If that means no answer, remove the category, so that those rows are "
            "missing."
        )
        warn(LikelyMistakeWarning(message))


def _median(values: Array, weights: Array) -> float:
    """Find the least value at or below which half of an arm lies."""
    order = values.argsort()
    return float(values[order[np.searchsorted(weights[order].cumsum(), 0.5 - 1e-12)]])


class OrdinalOddsRatio(OfAnOrder):
    """The common odds ratio of a higher category, from a proportional odds model.

    ``y`` holds numbers, or categories with an ordered type, of which the later ones are higher.
    The arm is the model's only term, so features add precision and leave the estimand alone. If
    the odds are not proportional, it is an average of the ratios at the cuts of the scale.

    Each arm is compared with the control in a fit of its own, for the whole trial's mix of strata.
    See McCullagh (1980).
    """

    name = "common odds ratio"

    def _of_pair(self, rows: Rows) -> Array:
        case_weights = rows.weights * rows.counts[rows.arms]
        _, codes, masses = _by_category(rows, case_weights)
        _refuse_no_overlap(masses, rows)
        model = _ProportionalOdds.fitted(masses)
        return z_of_a_coefficient(
            rows, model.beta, case_weights * model.derivatives()[rows.arms, codes]
        )

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        described = super().describe_arms(rows, z)
        values, _, counts = _by_category(rows, None)
        if len(values) > _MOST_CATEGORIES_COUNTED:
            return described
        labels = [int(v) if v.is_integer() else v for v in values.tolist()]
        if rows.y.levels:
            labels = [rows.y.levels[int(place)] for place in labels]
        by_arm = "; ".join(
            f"{', '.join(map(str, own))} in arm {arm!r}"
            for arm, own in zip(rows.labels, counts, strict=True)
        )
        names = listed(labels, len(labels))
        note = f"From lowest to highest, the categories {names} have these rows: {by_arm}."
        rarer = np.minimum(counts.max(axis=1), rows.counts - counts.max(axis=1))
        return replace(described, notes=(note,), rare_events=rarer if len(values) == 2 else None)

    def scales_by_name(self) -> dict[str, Scale]:
        own = LogScale("odds_ratio", self.name)
        return {"difference": own, own.name: own}  # The default means the estimand's own scale.


@dataclass(frozen=True)
class _ProportionalOdds:
    """The likelihood Σ W log π, for two arms' masses W in K categories.

    F = expit(η) at the K − 1 cuts η = α − β x, and π is the difference of F between two cuts.
    """

    masses: Array  # W: (2, K)
    cuts: Array  # α: (K − 1,)
    beta: float

    @classmethod
    def fitted(cls, masses: Array) -> "_ProportionalOdds":
        """Maximise it by Newton's method, halving any step that would lower it."""
        shares = masses.sum(axis=0).cumsum()[:-1] / masses.sum()
        model = cls(masses, special.logit(shares), 0.0)
        for _ in range(_MOST_STEPS):
            scores = model._scores()
            of_cuts, of_beta = model._solve(scores.sum(axis=0), -scores[1].sum())
            if max(np.abs(of_cuts).max(), abs(of_beta)) < _LAST_STEP:
                return cls(masses, model.cuts + of_cuts, model.beta + of_beta)
            floor = model._log_likelihood() * (1 + 1e-12)
            for length in 0.5 ** np.arange(40):
                moved = cls(masses, model.cuts + length * of_cuts, model.beta + length * of_beta)
                if moved._log_likelihood() >= floor:
                    break
            model = moved
        raise SkcarraError("The odds ratio's estimate did not converge. Use WinProbability.")

    def _curve(self) -> tuple[Array, Array, Array]:
        """Give F and its slope f at the cuts, (2, K − 1) each, and π: (2, K)."""
        eta = self.cuts - self.beta * _ARMS
        below = special.expit(eta)
        above = special.expit(-eta)
        # F(b) − F(a) = F(b) (1 − F(a)) (1 − e^(a − b)), which keeps the digits of a narrow gap.
        gaps = -np.expm1(-np.diff(self.cuts))
        between = below[:, 1:] * above[:, :-1] * gaps
        return below, below * above, np.hstack([below[:, :1], between, above[:, -1:]])

    def _log_likelihood(self) -> float:
        if (np.diff(self.cuts) <= 0).any():
            return -np.inf
        return float(special.xlogy(self.masses, self._curve()[2]).sum())

    def _scores(self) -> Array:
        """Give the likelihood's derivative in each η: (2, K − 1)."""
        _, slopes, chances = self._curve()
        return np.asarray(-slopes * np.diff(self.masses / chances))

    def _solve(self, of_cuts: Array, of_beta: float) -> tuple[Array, float]:
        """Multiply a vector by the inverse of the observed information.

        In η that information is a tridiagonal T for each arm. So in α and β it is T₀ + T₁, with
        the border −T₁ 1 and the corner 1ᵀ T₁ 1.
        """
        below, slopes, chances = self._curve()
        curvatures = self.masses / chances**2
        diagonals = (
            slopes**2 * (curvatures[:, :-1] + curvatures[:, 1:]) - (1 - 2 * below) * self._scores()
        )
        beside = -slopes[:, :-1] * slopes[:, 1:] * curvatures[:, 1:-1]
        border = -(diagonals[1] + np.append(beside[1], 0) + np.append(0, beside[1]))
        of_both = beside.sum(axis=0)
        bands = np.array([np.append(0, of_both), diagonals.sum(axis=0), np.append(of_both, 0)])
        solved, along_border = linalg.solve_banded(
            (1, 1), bands, np.column_stack([of_cuts, border])
        ).T
        beta = (of_beta - border @ solved) / (-border.sum() - border @ along_border)
        return solved - beta * along_border, float(beta)

    def derivatives(self) -> Array:
        """Give ∂β / ∂c for a row in each arm and category: (2, K).

        A row's score is f / π at the cut above its category, and −f / π at the one below.
        """
        _, slopes, chances = self._curve()
        of_cuts, of_beta = self._solve(np.zeros(len(self.cuts)), 1.0)
        pulls = slopes * (of_cuts - of_beta * _ARMS)
        return np.asarray(np.diff(pulls, prepend=0, append=0) / chances)


def _refuse_no_overlap(masses: Array, rows: Rows) -> None:
    """Raise unless each arm has a row above some row of the other."""
    if masses.shape[1] == 1:
        raise SkcarraError("Every row is in the same category, so there is no odds ratio.")
    used = [np.flatnonzero(own) for own in masses]
    for higher, lower in ((1, 0), (0, 1)):
        if used[higher].min() >= used[lower].max():
            raise InfiniteEffectError(
                f"No outcome in arm {rows.labels[higher]!r} is below any in arm "
                f"{rows.labels[lower]!r}, so the odds ratio is {'infinite' if higher else 'zero'}. "
                "Cut the scale in two and use Proportion(), or for a p-value use "
                "randomization_test.",
                statistic=(higher - lower) * np.inf,
            )
