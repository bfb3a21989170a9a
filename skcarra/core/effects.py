"""An effect on its scale, with its interval and its tests."""

import datetime
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from skcarra._typing import Array
from skcarra.exceptions import SkcarraError

UNLIMITED = -math.inf, math.inf
_LARGEST_EXPONENT = 700  # Beyond it, exp overflows.
_LIKE_AN_ALPHA = 0.1


@dataclass(frozen=True)
class Scale:
    """A scale on which an estimate is about normal as it stands, as a difference is."""

    name: str  # What users pass, and find in ``Effect.scale``.
    words: str
    null: float = 0.0  # The value that means no effect.
    limits: tuple[float, float] = UNLIMITED  # Between which the true value must lie.

    is_logarithmic = False
    preposition = "in"

    def link(self, value: float) -> float:
        """Move a value to where the standard error applies."""
        return value

    def unlink(self, value: float) -> float:
        return value

    def interval(self, estimate: float, margin: float) -> tuple[float, float]:
        """Give the values whose link is within ``margin`` of the estimate's."""
        return estimate - margin, estimate + margin

    def distance(self, estimate: float, null: float) -> float:
        """Give link(estimate) − link(null)."""
        return estimate - null

    def of_difference(self, difference: float) -> tuple[float, float]:
        """Turn the arms' difference into an estimate, with the slope of the estimate's link."""
        return self.null + difference, 1.0

    def spread(self, estimate: float, std_error: float) -> float:
        """Give about one standard error in the estimate's own units, to choose its digits by."""
        return std_error


@dataclass(frozen=True)
class LogScale(Scale):
    """A scale of ratios, whose standard error is that of the logarithm."""

    null: float = 1.0

    is_logarithmic = True
    preposition = "of"

    def link(self, value: float) -> float:
        return math.log(value) if value else -math.inf

    def unlink(self, value: float) -> float:
        return math.exp(min(max(value, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))

    def interval(self, estimate: float, margin: float) -> tuple[float, float]:
        """Divide and multiply the estimate by exp(margin)."""
        factor = math.inf if margin > _LARGEST_EXPONENT else math.exp(margin)
        return estimate / factor, estimate * factor

    def distance(self, estimate: float, null: float) -> float:
        """Give log(estimate / null)."""
        if not null > 0:
            raise SkcarraError(
                f"The null value of a ratio must be positive, and 1 means no effect; got {null}."
            )
        return math.log(estimate / null)

    def of_difference(self, difference: float) -> tuple[float, float]:
        return math.exp(difference), 1.0

    def spread(self, estimate: float, std_error: float) -> float:
        """Give the delta method's standard error, but no more than the estimate."""
        return estimate * min(std_error, 1)


@dataclass(frozen=True)
class RatioOfArms(LogScale):
    """The ratio of two arms' values, whose logarithm is f(μ_a) − f(μ_b) with f = log."""

    domain = "positive"
    largest_value = math.inf

    def transform(self, values: Array) -> Array:
        return np.asarray(np.log(values))

    def slope(self, values: Array) -> Array:
        return 1 / values

    def check_outcome(self, lowest: float, highest: float) -> None:
        """Refuse an outcome whose range gives this scale no meaning."""


@dataclass(frozen=True)
class OddsRatioOfArms(RatioOfArms):
    """The ratio of two arms' odds, for which f = logit."""

    domain = "strictly between 0 and 1"
    largest_value = 1.0

    def transform(self, values: Array) -> Array:
        return np.asarray(special.logit(values))

    def slope(self, values: Array) -> Array:
        return 1 / values / (1 - values)

    def check_outcome(self, lowest: float, highest: float) -> None:
        if lowest < 0 or highest > 1:
            raise SkcarraError(
                "An odds ratio needs an outcome between 0 and 1, but y runs from "
                f"{lowest:g} to {highest:g}."
            )


@dataclass(frozen=True)
class WinChance(Scale):
    """The chance θ that one arm beats another, where the arms differ by θ − ½."""

    null: float = 0.5

    def interval(self, estimate: float, margin: float) -> tuple[float, float]:
        lower, upper = np.clip(super().interval(estimate, margin), 0, 1).tolist()
        return lower, upper


@dataclass(frozen=True)
class WinOdds(LogScale):
    """The odds θ / (1 − θ) that one arm beats another, where the arms differ by θ − ½."""

    def of_difference(self, difference: float) -> tuple[float, float]:
        """Give the odds, and the slope 1 / (θ (1 − θ)) of their logarithm."""
        chance = 0.5 + difference
        if not 0 < chance < 1:
            raise SkcarraError(
                f"The win probability is estimated at {chance:.4g}, which has no odds. Leave "
                "scale at its default."
            )
        return chance / (1 - chance), 1 / (chance * (1 - chance))


DIFFERENCE = Scale("difference", "difference")
RATIO = RatioOfArms("ratio", "ratio")
ODDS_RATIO = OddsRatioOfArms("odds_ratio", "odds ratio")
WIN_PROBABILITY = WinChance("probability", "probability")

SCALES = {scale.name: scale for scale in (DIFFERENCE, RATIO, ODDS_RATIO)}  # Of two arms' means.
_BY_NAME = SCALES | {WIN_PROBABILITY.name: WIN_PROBABILITY}


def scale_named(name: str) -> Scale:
    """Find the scale that an ``Effect`` names. Any other name is that of a ratio."""
    return _BY_NAME.get(name, RATIO)


@dataclass(frozen=True)
class WaldTest:
    """A test of one null value.

    Attributes
    ----------
    statistic : float
        The distance from the null, in standard errors.
    df : float
        Degrees of freedom of Student's t; infinite for the normal distribution.
    pvalue : float
        The p-value against the chosen alternative.
    """

    statistic: float
    df: float
    pvalue: float


@dataclass(frozen=True, eq=False)
class JointTest:
    """An F test that all arms have the same mean, or all subgroups the same effect.

    Attributes
    ----------
    statistic : float
        The Wald statistic over ``df_numerator``.
    df_numerator : int
        The number of arms or subgroups, less one.
    df : float
        The denominator's degrees of freedom.
    pvalue : float
        The upper tail of the F distribution.
    weights : ndarray of shape (n_fits,)
        The one set of weights that all the arms' effects share. Subgroups each have
        their own, so theirs is empty.
    """

    statistic: float
    df_numerator: int
    df: float
    pvalue: float
    weights: Array


@dataclass(frozen=True, eq=False)
class Effect:
    """An estimate with its inference.

    For a ratio or an odds ratio, ``estimate`` and ``conf_int`` are on the ratio's
    scale, while ``std_error`` and ``covariance`` are those of its logarithm. The interval
    and the tests need not be those of ``std_error`` alone. For an outcome with two values they
    are the score ones, and where the estimate is skewed the interval is longer on one side.

    Attributes
    ----------
    estimate : float
        The point estimate.
    std_error : float
        Its standard error.
    df : float
        Degrees of freedom of Student's t; infinite for the normal distribution.
    weights : ndarray of shape (n_fits,)
        The weight of each fit, in the order of the model's ``fits_``.
    covariance : ndarray of shape (n_fits, n_fits)
        The covariance of the fits' estimates, V.
    scale : {"difference", "ratio", "odds_ratio", "probability"}
        The scale of the estimate. An arm's mean counts as a difference, a hazard ratio as a
        ratio, and a win probability as a probability.
    name : str
        What is estimated, in words.
    """

    estimate: float
    std_error: float
    df: float
    weights: Array
    covariance: Array
    scale: str = "difference"
    name: str = ""
    _limits: tuple[float, float] = UNLIMITED  # Of its interval.
    _skew: float = 0.0  # b: a null at δ above the estimate has the variance V + max(b δ, 0).
    _n_rows: int = 0  # Of its fit, by which interim looks are checked.
    _is_adjusted: bool | None = None  # Whether it may use covariates, if that is known.

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.name or scale_named(self.scale).words)
        self.weights.setflags(write=False)
        self.covariance.setflags(write=False)

    def __repr__(self) -> str:
        scale = "" if self.scale == DIFFERENCE.name else f", scale={self.scale!r}"
        name = "" if self.name == scale_named(self.scale).words else f", name={self.name!r}"
        return (
            f"Effect(estimate={self.estimate:.6g}, std_error={self.std_error:.6g}, "
            f"df={self.df:.5g}, pvalue={self.pvalue:.4g}{scale}{name})"
        )

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Effect) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        arrays = self.weights.tobytes(), self.covariance.tobytes()
        return self.estimate, self.std_error, self.df, self.scale, arrays

    @property
    def statistic(self) -> float:
        """The t statistic for no effect: a difference of 0, or a ratio of 1."""
        return self.test().statistic

    @property
    def pvalue(self) -> float:
        """The two-sided p-value for no effect."""
        return self.test().pvalue

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Compute a two-sided confidence interval.

        Parameters
        ----------
        level : float, default=0.95
            The coverage, between 0 and 1.

        Returns
        -------
        tuple of float
            The lower and the upper limit.
        """
        return self._limits_at(critical_value(level, self.df))

    def _limits_at(self, critical: float) -> tuple[float, float]:
        """Give the null values at which the statistic meets a critical value."""
        below = above = math.inf if math.isinf(critical) else critical * self.std_error
        if self._skew:
            h = critical * critical * abs(self._skew) / 2
            longer = h + math.hypot(above, h)
            below, above = (below, longer) if self._skew > 0 else (longer, above)
        interval = partial(scale_named(self.scale).interval, self.estimate)
        lower, upper = np.clip([interval(below)[0], interval(above)[1]], *self._limits).tolist()
        return lower, upper

    def test(self, null: float | None = None, alternative: str = "two-sided") -> WaldTest:
        """Test a null value.

        Parameters
        ----------
        null : float, optional
            The value under the null, on the scale of ``estimate``. The default is
            no effect: 0 for a difference, 1 for a ratio and 1/2 for a win probability.
        alternative : {"two-sided", "greater", "less"}, default="two-sided"
            Where the truth lies, relative to ``null``, under the alternative.

        Returns
        -------
        WaldTest
            The statistic, its degrees of freedom and the p-value.
        """
        is_duration = isinstance(null, datetime.timedelta | np.timedelta64)
        if null is not None and (is_duration or not math.isfinite(null)):
            raise SkcarraError(f"null must be a finite number; got {null}.")
        lowest, highest = self._limits
        if null is not None and not lowest <= null <= highest:
            in_percent = lowest <= null / 100 <= highest <= 1
            remedy = f" If that is in percent, pass {null / 100:g}." if in_percent else ""
            raise SkcarraError(
                f"null={null:g} is impossible, since the {self.name} lies between {lowest:g} and "
                f"{highest:g}.{remedy}"
            )
        scale = scale_named(self.scale)
        t = self._statistic_for(scale.null if null is None else null, scale)
        tails = {"two-sided": (-abs(t), 2), "greater": (-t, 1), "less": (t, 1)}
        if alternative not in tails:
            raise SkcarraError(f"alternative must be one of {list(tails)}; got {alternative!r}.")
        point, count = tails[alternative]
        tail = special.ndtr(point) if math.isinf(self.df) else special.stdtr(self.df, point)
        return WaldTest(t, self.df, count * float(tail))

    def _statistic_for(self, null: float, scale: Scale) -> float:
        distance = scale.distance(self.estimate, null)
        error = self.std_error
        if self._skew * np.sign(distance) < 0:
            error = math.hypot(error, math.sqrt(abs(self._skew)) * math.sqrt(abs(distance)))
        if error == 0:  # As is the first stage's under perfect compliance.
            return math.copysign(math.inf, distance) if distance else math.nan
        return distance / error


def not_estimable(scale: Scale, n_fits: int = 1) -> Effect:
    covariance = np.full((n_fits, n_fits), np.nan)
    return Effect(
        math.nan, math.nan, math.nan, np.eye(n_fits)[0], covariance, scale.name, scale.words
    )


def critical_value(level: float, df: float) -> float:
    """Give the multiple of a standard error that makes a two-sided interval."""
    if not 0 < level < 1:
        raise SkcarraError(f"level must lie between 0 and 1, as 0.95 does; got {level}.")
    if level <= _LIKE_AN_ALPHA:
        raise SkcarraError(
            f"level={level} asks for an interval that covers {100 * level:g}% of the time. For a "
            f"test at that level, pass level={1 - level:g}. If you do want so short an interval, "
            "make it from the effect's estimate, std_error and df."
        )
    return upper_quantile((1 - level) / 2, df)


def upper_quantile(tail: float, df: float) -> float:
    """Give the value that Student's t, or the normal, passes with a chance under a half."""
    # For a tiny tail, stdtrit can give infinity with the wrong sign.
    return abs(
        float(special.ndtri(tail) if math.isinf(df) or not tail else special.stdtrit(df, tail))
    )


def f_test(differences: Array, covariance: Array, df: float, weights: Array) -> JointTest:
    """Test that q differences t with covariance C are all zero, by tᵀ C⁻¹ t / q against F."""
    wald = float(((differences @ whitening_of(covariance)) ** 2).sum())
    return referred_to_f(wald, len(differences), df, weights)


def whitening_of(covariance: Array) -> Array:
    """Give a matrix W with W Wᵀ = C⁻¹."""
    values, vectors = np.linalg.eigh(covariance)
    if not values[0] > 1e-12 * values[-1]:
        raise SkcarraError(
            "The estimated covariance of the effects is not positive definite, so there is no "
            "joint test. Compare fewer of them, or pairs with Holm's adjustment."
        )
    return np.asarray(vectors / np.sqrt(values))


def referred_to_f(wald: float, count: int, df: float, weights: Array) -> JointTest:
    """Refer a statistic for some ``count`` of restrictions, over that count, to F."""
    statistic = wald / count
    tail = special.chdtrc(count, wald) if math.isinf(df) else special.fdtrc(count, df, statistic)
    return JointTest(statistic, count, df, float(tail), weights)


def welch(variances: Array, dfs: Array) -> tuple[float, float]:
    """Give the df of Welch's test that G independent estimates are equal, and its divisor.

    With shares s ∝ 1 / variance, Λ = Σ (1 − s)² / ν. The df are (G² − 1) / (3 Λ), and Wald's
    statistic is divided by 1 + 2 (G − 2) Λ / (G² − 1).
    """
    count = len(variances)
    power = math.sqrt(max(count - 2, 0) / 4)
    dfs = dfs * np.minimum(dfs / 5, 1) ** power  # Its series fails under 5.
    precisions = 1 / np.maximum(variances / variances.max(), 1e-100)
    spread = float(((1 - precisions / precisions.sum()) ** 2 / dfs).sum()) / (count**2 - 1)
    return 1 / (3 * spread) if spread else math.inf, 1 + 2 * (count - 2) * spread


def error_ratio(effect: Effect, reference: Effect) -> float:
    """Divide two standard errors. An arm with no events can leave both zero, or infinite."""
    if reference.std_error in (0, math.inf) or effect.std_error in (0, math.inf):
        return 1.0
    return effect.std_error / reference.std_error
