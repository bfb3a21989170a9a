"""What every estimand does: read y, derive an outcome z from it, and describe the arms."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from skcarra._messages import about, listed, warn
from skcarra._typing import Array
from skcarra._validation import check_choice, check_integer
from skcarra.core.effects import DIFFERENCE, RATIO, SCALES, Scale
from skcarra.core.intervals import Intervals, Proportions
from skcarra.estimands.rows import SEEN, ArmValues, Rows, count_rare_events, plain_means, two_values
from skcarra.exceptions import SkcarraError, SkcarraWarning, SmallSampleWarning
from skcarra.inputs.variables import RawColumns, Variable, read_numbers, read_one_outcome

_FEWEST_DECIDING_ROWS = 5
_CENTRED = 1e-4  # Loose enough for an influence from numerical derivatives.
_ROUNDING = 1e-10
# Gives z for any rows, from y's columns and the rows' arms.
Rule = Callable[[Sequence[Array], Array], Array]


class Estimand(BaseEstimator, ABC):
    """What the rest of the library asks of an estimand. Its public members are the whole protocol.

    An estimand has a value θ, and derives from y an outcome z: the estimate plus its influence
    function. The fits run on z as they would on any outcome. Users subclass ``ArmEstimand``.
    """

    is_of_a_pair: ClassVar[bool] = False
    is_an_average: ClassVar[bool] = False  # Whether any group's value is the mean of its z.
    averages_y: ClassVar[bool] = False  # Whether one extreme value in y would decide the estimate.
    averages_z: ClassVar[bool] = False  # Whether z is y with some values changed.
    _comparisons: ClassVar[tuple[Scale, ...]] = DIFFERENCE, RATIO  # Of two arms' values.
    _moves_with_y: ClassVar[bool] = False  # Whether adding to y adds as much to θ.
    _held_values: tuple[float, float] | None = None  # The two values of the whole trial's outcome.

    @property
    @abstractmethod
    def name(self) -> str:
        """Name an arm's value, with any horizon or level."""

    @abstractmethod
    def derive_outcome(self, rows: Rows) -> Array:
        """Give z for each row: (n,)."""

    @property
    def averages_strata(self) -> bool:
        """Whether the strata count by their shares of the trial."""
        return True

    def check_parameters(self) -> None:
        """Refuse parameters that make no sense."""

    def read_outcome(self, raw: RawColumns) -> Variable:
        """Read and check the user's columns."""
        return read_one_outcome(raw)

    def describe_columns(self, names: Sequence[str]) -> str:
        """Say in a sentence what each of y's columns was taken for."""
        return f"The outcome is {', '.join(names)}."

    def chosen_for(self, rows: Rows) -> "Estimand":
        """Settle any choice of method that depends on the rows."""
        return self

    def held_at(self, rows: Rows) -> "Estimand":
        """Keep any units, clip points or choices that these rows set, for fits to some of them."""
        held = copy(self.chosen_for(rows))
        held._held_values = self._two_values(rows)
        return held

    def _two_values(self, rows: Rows) -> tuple[float, float] | None:
        """Give the outcome's values, if it has two and θ is their mean. It then has score tests."""
        return None

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        """Give each arm's plug-in value, θ = Σ u z."""
        values = rows.arm_sums(rows.weights * z)
        events = count_rare_events(rows)
        return ArmValues(self.name, rows.counts, values, rows.extremes(-1), rare_events=events)

    def intervals(self, rows: Rows, observed: ArmValues, has_few_units: bool) -> Intervals:
        """Choose the score intervals for an outcome with two values, and else Student's."""
        if (values := self._two_values(rows)) is None:
            return Intervals(observed.extremes, observed.events)
        sizes = rows.poststratified_sizes * observed.more.get(SEEN, rows.counts) / rows.counts
        return Proportions(observed.extremes, observed.events, values, sizes, has_few_units)

    def describe_counts(self, rows: Rows) -> ArmValues:
        """Say what can be said of the arms where there is no z."""
        return ArmValues.of_counts(rows.counts)

    def scales_by_name(self) -> dict[str, Scale]:
        """List the scales that make sense, by the name that users ask for."""
        return {
            scale.name: replace(scale, words=f"{scale.words} {scale.preposition} {self.name}")
            for scale in self._comparisons
        }

    def scale_named(self, name: str) -> Scale:
        """Find the scale that a user asks for."""
        scales = self.scales_by_name()
        check_choice("scale", name, SCALES | scales)
        if name not in scales:
            raise SkcarraError(
                f"scale={name!r} has no meaning for {self!r}. Its scales are {listed(scales)}."
            )
        return scales[name]

    def value_scale(self) -> Scale:
        """Give the scale of one arm's value."""
        return replace(DIFFERENCE, words=self.name)

    def require_arm_values(self, question: str) -> None:
        """Raise if the arms have no values of their own, which a question needs."""

    def _warn_of_few(self, rows: Rows, counts: Array, where: str, remedy: str) -> None:
        """Warn where the estimate rests on a few of an arm's rows, which ``counts`` counts."""
        few = np.flatnonzero(counts < _FEWEST_DECIDING_ROWS - 1e-9)
        if len(few):
            message = (
                f"{rows.title(few[0])}, under {_FEWEST_DECIDING_ROWS} rows {where}, so the "
                f"interval for the {self.name} may be too short. {remedy}"
            )
            warn(SmallSampleWarning(message))

    def without_effects(self, y: Variable, amounts: Array) -> Variable:
        """Take an effect from each row's outcome."""
        if self._moves_with_y:
            return y.with_values(y.values - amounts)
        raise SkcarraError(
            f"null must be 0, which means no effect, for {self!r}: a common shift of its outcome "
            "has no meaning."
        )


@dataclass(frozen=True)
class DerivedOutcome:
    """What the fits run on: z, the estimate plus its influence function, for each row."""

    role: str  # Of the trial's variable that it comes from.
    estimand: Estimand
    rows: Rows
    z: Array
    warnings: tuple[SkcarraWarning, ...]

    @property
    def is_y(self) -> bool:
        return self.z is self.rows.y.columns[0]


class ArmEstimand(Estimand):
    """The base class for an estimand of your own, which has a value in each arm.

    Give a ``name``, and write ``estimate``. Strata, clusters, matched sets, sampling weights,
    learners, subgroups, the randomization test and tables then follow. Any parameters are set in
    ``__init__`` under their own names, as scikit-learn requires. See Hampel (1974), and Tsiatis
    (2006).

    Attributes
    ----------
    name : str
        What an arm's value is called in tables, such as "geometric mean".
    n_columns : int, default=1
        The number of columns of ``y``. A row that lacks any of them is missing.

    Examples
    --------
    >>> from skcarra import CARTreatmentEffect
    >>> from skcarra.estimands import ArmEstimand
    >>> class Variance(ArmEstimand):
    ...     name = "variance"
    ...
    ...     def estimate(self, y, weights):
    ...         squares = (y - weights @ y) ** 2
    ...         return weights @ squares, squares - weights @ squares
    >>> model = CARTreatmentEffect(estimand=Variance())
    >>> round(model.fit(None, [1, 2, 3, 0, 3, 6], [0, 0, 0, 1, 1, 1]).ate_, 4)
    5.3333
    """

    n_columns: int = 1

    @abstractmethod
    def estimate(self, y: Array, weights: Array) -> tuple[float, Array]:
        """Return one arm's plug-in estimate and its influence function.

        Parameters
        ----------
        y : ndarray of shape (n_rows,), or (n_rows, n_columns) for several columns
            The arm's outcomes, as floats with none missing.
        weights : ndarray of shape (n_rows,)
            Positive post-stratification weights that sum to one. They include any sampling
            weights. Use them in every sum or mean.

        Returns
        -------
        value : float
            The arm's value.
        influence : ndarray of shape (n_rows,)
            The rate at which the value changes as weight moves to each row from all the rows.
            Its weighted mean is zero. For a mean, it is y less that mean.
        """

    def check_parameters(self) -> None:
        check_integer(f"{type(self).__name__}'s n_columns", self.n_columns, 1)
        if not isinstance(self.name, str):
            raise SkcarraError(f"{type(self).__name__}'s name must be text; got {self.name!r}.")

    def read_outcome(self, raw: RawColumns) -> Variable:
        if self.n_columns == 1:
            return read_one_outcome(raw)
        what = f"{type(self).__name__} needs y to have {self.n_columns} columns."
        return read_numbers(raw, self.n_columns, what)

    def derive_outcome(self, rows: Rows) -> Array:
        z = np.empty(len(rows.arms))
        for group in map(rows.of_arm, range(len(rows.labels))):
            columns = [column[group] for column in rows.y.columns]
            y = columns[0] if len(columns) == 1 else np.array(columns).T
            weights = rows.weights[group]
            weights /= weights.sum()
            with about(rows.title(rows.arms[group[0]])):
                z[group] = self._checked(self.estimate(y, weights.copy()), weights)
        return z

    def _checked(self, returned: Any, weights: Array) -> Array:
        """Give z = value + influence from what ``estimate`` returned, if that can be right."""
        method = f"{type(self).__name__}.estimate"
        is_a_pair = isinstance(returned, tuple | list) and len(returned) == 2
        value, influence = map(np.asarray, returned if is_a_pair else (None, None))
        are_numbers = value.dtype.kind in "iuf" and influence.dtype.kind in "iuf"
        if not (are_numbers and value.shape == () and influence.shape == weights.shape):
            raise SkcarraError(
                f"{method} must return two things: the arm's value, which is one number, and an "
                f"influence for each of its {len(weights):,} rows. It returned {returned!r:.60}."
            )
        mean = weights @ influence
        if not (math.isfinite(value) and math.isfinite(mean)):
            raise SkcarraError(f"{method} returned a value or an influence that is not finite.")
        if abs(mean) > _CENTRED * (weights @ np.abs(influence)) + _ROUNDING * abs(value):
            raise SkcarraError(
                f"{method} returned an influence whose weighted mean is {mean:.4g}, and it must be "
                "zero. Use the weights in every sum, and do not add the value to the influence."
            )
        return np.asarray(influence + (value - mean))


class RowWiseEstimand(ArmEstimand):
    """An estimand whose z needs only a row's own values, and sums over the cells.

    So its rule can be found from a tally of a Dask frame, and then run on each partition.
    """

    averages_y = True

    @abstractmethod
    def row_rule(self, rows: Rows) -> Rule:
        """Find the function that gives z."""


class PairEstimand(Estimand):
    """An estimand that belongs to one arm and the control, and is their difference in z."""

    is_of_a_pair = True

    @abstractmethod
    def _of_pair(self, rows: Rows) -> Array:
        """Give z for the rows of two arms."""

    def derive_outcome(self, rows: Rows) -> Array:
        """With more arms, give the control the mean of its z's. Only the checks use that."""
        n_pairs = len(rows.labels) - 1
        if n_pairs == 0:
            raise SkcarraError(
                f"{self!r} compares two arms. Pass treatment to fit, or set treatment_column."
            )
        if n_pairs == 1:
            return self._of_pair(rows)
        z = np.zeros(len(rows.arms))
        for arm in range(1, n_pairs + 1):
            both = np.flatnonzero((rows.arms == arm) | (rows.arms == 0))
            z[both] += self._of_pair(rows.take(both))
        z[rows.arms == 0] /= n_pairs
        return z

    def require_arm_values(self, question: str) -> None:
        raise SkcarraError(
            f"{question} is not available, since a {self.name} belongs to two arms together. Use "
            "effect(arm, versus). If that is refused too, make versus the control."
        )


def z_of_a_coefficient(rows: Rows, beta: float, pulls: Array) -> Array:
    """Give z for a model's coefficient β on the arm, from each row's c (∂β / ∂c): (n,).

    With v = c (∂β / ∂c) / u, less its arm's Σ u v, z is β + v in the arm and −v in the control.
    """
    v = pulls / rows.weights
    v -= rows.arm_sums(rows.weights * v)[rows.arms]
    return np.where(rows.arms == 1, beta + v, -v)


class InfiniteEffectError(SkcarraError):
    """The arms are so far apart that an estimand has no finite estimate."""

    def __init__(self, message: str, statistic: float = math.inf) -> None:
        super().__init__(message)
        self.statistic = statistic  # A score statistic, or else infinite, with the effect's sign.


class Mean(RowWiseEstimand):
    """The mean of one outcome, which ``estimand=None`` stands for."""

    is_an_average = _moves_with_y = True

    name = "mean"

    def estimate(self, y: Array, weights: Array) -> tuple[float, Array]:
        """Return the weighted mean, and y less that."""
        mean = float(weights @ y)
        return mean, y - mean

    def _coded(self, raw: RawColumns) -> RawColumns:
        """Turn any labels that this mean knows into numbers, in every column."""
        return raw

    def _two_values(self, rows: Rows) -> tuple[float, float] | None:
        return self._held_values or two_values(rows)

    def derive_outcome(self, rows: Rows) -> Array:
        return rows.y.values  # The estimate plus its influence, with no copy and no rounding.

    def row_rule(self, rows: Rows) -> Rule:
        return lambda columns, _: columns[0]

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        return plain_means(self.name, rows)

    def describe_counts(self, rows: Rows) -> ArmValues:
        described = plain_means(self.name, rows)
        lowest, highest = described.extremes
        if lowest == highest and highest in (0, 1):  # Nobody had the event, or everybody did.
            return replace(described, events=int(highest) * described.counts)
        return described

    def scales_by_name(self) -> dict[str, Scale]:
        return SCALES
