"""Every fit's estimates with their covariance, and how they are combined into one effect.

A contrast g has a weight for each arm. A method of inference gives every fit's arm means μ, of
shape (fits, arms), and the covariance V of the estimates τ = μ g, of shape (fits, fits). Both are
in the outcome's working units. g is scaled to a largest weight of one, so that V cannot overflow.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from skcarra._typing import Array
from skcarra.core.balance import BalanceSums
from skcarra.core.describe import ArmMoments
from skcarra.core.effects import DIFFERENCE, Effect, RatioOfArms, Scale
from skcarra.core.solve import OutcomeModel
from skcarra.core.units import WorkingScale
from skcarra.exceptions import SkcarraError

_ROUNDING = 1e-10
_ROUNDING_OF_A_MEAN = 1e-13  # In working units.
_NO_EFFECT = 1e-9
_HARMLESS_SKEWNESS = 0.1
Pair = tuple[int, int]  # (arm, versus)
_AMPLE_DF = 40


class Skew(NamedTuple):
    """The sums behind an estimate's skewness: (fits, arms). Those of other strata add."""

    residual_squares: Array  # Σ e²
    residual_cubes: Array  # Σ e³
    weight_squares: Array  # Σ ℓ²
    weight_cubes: Array  # Σ ℓ³

    def of_part(self, share: float) -> "Skew":
        """Give the sums of strata that make up this share of the trial."""
        return self._replace(
            weight_squares=share**2 * self.weight_squares, weight_cubes=share**3 * self.weight_cubes
        )

    def slopes(self, contrast: Array, is_ratio: bool) -> Array:
        """Give each fit's b = (Σ e³ / Σ e²) Σ (g ℓ)³ / Σ (g ℓ)², with e from the compared arms.

        A ratio's arms are alike only relative to their means, so there |g| goes with e. Arms that
        have no residuals, as with no events, take those of all the arms.
        """
        of_residuals = np.abs(contrast) if is_ratio else (contrast != 0) * 1.0
        g = np.sign(contrast) if is_ratio else contrast
        if not (self.residual_squares @ of_residuals).max() > _ROUNDING_OF_A_MEAN**2:
            of_residuals = np.ones(len(g))
        cubes = (self.residual_cubes @ of_residuals**3) * (self.weight_cubes @ g**3)
        squares = (self.residual_squares @ of_residuals**2) * (self.weight_squares @ g**2)
        return np.asarray(cubes / np.where(squares > 0, squares, np.inf))


def optimal_weights(covariance: Array, ridge: float = 0.0) -> Array:
    """Minimise wᵀ V w + ridge (1 − w_0)² over the simplex.

    V need not be positive definite, so every face on which it is gets a try. Faces
    of smaller fits come first and win ties. The diagonal must be positive.
    """
    objective = covariance.copy()
    objective[1:, 1:] += ridge
    weights = np.zeros(len(covariance))
    weights[0] = 1
    least = objective[0, 0]
    count = len(covariance)
    for members in range(2, 2**count):
        face = [fit for fit in range(count) if members >> fit & 1]
        solution = _solve_for_ones(objective, face)
        if not solution or min(solution) <= 0:
            continue
        total = sum(solution)  # On this face, w = V⁻¹ 1 / total and wᵀ V w = 1 / total.
        if 1 / total < least * (1 - _ROUNDING):
            least = 1 / total
            weights[:] = 0
            weights[face] = [value / total for value in solution]
    return weights


def few_units_factor(weights: Array, df: Array) -> float:
    """Give 1 + 6 (1 − Σ w²) max(1 / ν − 1 / 40, 0), for the least df ν of a fit with weight.

    With few units the weights chase noise in V, so that wᵀ V w is too small.
    """
    shortage = max(1 / df[weights > 0].min() - 1 / _AMPLE_DF, 0)
    return float(1 + 6 * (1 - weights @ weights) * shortage)


def _solve_for_ones(matrix: Array, face: list[int]) -> list[float]:
    """Solve V w = 1 on a face, or give nothing if V is not positive definite there."""
    if len(face) == 1:
        return [1 / float(matrix[face[0], face[0]])]
    if len(face) == 2:  # The usual case, for which LAPACK's overhead shows in a small fit.
        (a, b), (_, c) = matrix[face][:, face].tolist()
        r = b / math.sqrt(a) / math.sqrt(c)
        if not 1 - abs(r) > _ROUNDING:
            return []
        return [(1 - b / c) / a / (1 - r * r), (1 - b / a) / c / (1 - r * r)]
    spread = np.sqrt(matrix.diagonal()[face])
    values, vectors = np.linalg.eigh(matrix[np.ix_(face, face)] / spread / spread[:, None])
    vectors /= spread[:, None]
    return (vectors @ (vectors.sum(axis=0) / values)).tolist() if values[0] > _ROUNDING else []


def published_weights(covariance: Array, ridge: float = 0.0) -> Array:
    """Take w_1 = (V_00 − V_01) / (V_00 − 2 V_01 + V_11 + ridge), or 0 if that divides by 0."""
    (unadjusted, cross), (_, adjusted) = covariance
    denominator = unadjusted - 2 * cross + adjusted + ridge
    if abs(denominator) <= _ROUNDING * np.abs(covariance).max():
        return np.array([1.0, 0.0])
    weight = (unadjusted - cross) / denominator
    return np.array([1 - weight, weight])


class ZeroVarianceError(SkcarraError):
    """A fit leaves no residual, as when the arms' outcomes are perfectly separated."""


@dataclass(frozen=True)
class Estimates:
    """Every fit's view of one contrast g, for the outcome in working units."""

    means: Array  # (fits, arms); the estimates are means @ g.
    covariance: Array  # V: (fits, fits)
    df: Array  # (fits,)
    for_weights: Array | None = None  # A steadier V, if V is too noisy to choose the weights by.


@dataclass(frozen=True)
class Influence:
    """Each part's pull on an estimate, in working units.

    The units' values are the influence function ψ. A stratum's is what it has as one block.
    """

    units: Array
    strata: Array


class Inference(Protocol):
    """A way to estimate contrasts of the arms. Only ``estimates`` has no default."""

    def estimates(self, contrast: Array) -> Estimates:
        """Estimate a contrast by every fit."""

    def require(self, question: str) -> None:
        """Raise unless the method covers more than the difference of two arms."""
        return None

    @property
    def skew(self) -> Skew | None:
        """The sums behind the skewness; None takes every estimate as symmetric."""
        return None

    def influence(self, contrast: Array, weights: Array) -> Influence:
        """Split the error of a combined estimate among the units, and among the strata."""
        raise SkcarraError("This variance does not tell how estimates from shared data covary.")

    def without_errors(self) -> "Inference":
        """Let go of the values per unit that ``influence`` needs."""
        return self

    def combine(self, covariance: Array, used: Array, ridge: float) -> tuple[Array, float]:
        """Give the weights w of the ``used`` fits, and wᵀ V w, for a contrast of size about one."""
        if covariance.diagonal()[used].min() <= max(1e-31, 1e-24 * covariance[0, 0]):
            raise ZeroVarianceError(
                "The estimate has zero variance, so it has no standard error: in the arms "
                "concerned, the outcome is constant or an exact function of the features. "
                "Check y, and that X does not contain it."
            )
        weights = np.zeros(len(covariance))
        weights[used] = optimal_weights(covariance[used[:, None], used], ridge)
        return weights, float(weights @ covariance @ weights)

    def inflation(self, weights: Array, df: Array) -> float:
        """Give the factor on V for having chosen the ``weights`` of fits with these df."""
        return 1.0

    def covariance_of_effects(self, weights: Array, n_arms: int) -> Array:
        """Give the covariance of the weighted effects against the control: (arms − 1, arms − 1)."""
        variances = np.zeros((n_arms, n_arms))
        for (a, b), contrast in pair_contrasts(n_arms).items():
            V = self.estimates(contrast).covariance
            variances[a, b] = variances[b, a] = weights @ V @ weights
        return from_pairs(variances)

    def joint_df(self, weights: Array, n_arms: int) -> tuple[float, float]:
        """Give the df for testing those effects together, and the divisor of Wald's statistic."""
        pairs = pair_contrasts(n_arms).values()
        return min(float(weights @ self.estimates(g).df) for g in pairs), 1.0


def from_pairs(variances: Array) -> Array:
    """Give C_ab = (v_a0 + v_b0 − v_ab) / 2, from the variances v of the pairs: (arms, arms)."""
    return np.asarray(variances[1:, :1] + variances[:1, 1:] - variances[1:, 1:]) / 2


def against_control(n_arms: int) -> Array:
    """List the contrast of each later arm against the first: (arms − 1, arms)."""
    arms = np.eye(n_arms)
    return arms[1:] - arms[0]


def pair_contrasts(n_arms: int) -> dict[tuple[int, int], Array]:
    """List the contrast of each later arm b against each earlier arm a, by (a, b)."""
    arms = np.eye(n_arms)
    return {(a, b): arms[b] - arms[a] for a, b in combinations(range(n_arms), 2)}


@dataclass(frozen=True)
class CellDiagnostics:
    """What the largest fit looks like, cell by cell."""

    sizes: Array
    rank: Array
    features_per_unit: Array
    largest_below_one: Array  # Of the leverages.
    interpolated: Array  # Units at leverage one.
    small: Array  # Marks small strata, whose values are those of the fit across them.

    @property
    def largest_leverage(self) -> Array:
        return np.where(self.interpolated > 0, 1.0, self.largest_below_one)


@dataclass(frozen=True)
class Caveats:
    """What a method met that its user should know. Masks mark cells, unless they say not."""

    single_unit: Array | np.bool_ = np.False_
    high_leverage: Array | np.bool_ = np.False_
    rank_deficient: Array | np.bool_ = np.False_
    no_residual_df: Array | np.bool_ = np.False_
    fell_back: dict[str, Array] = field(default_factory=dict)  # By fit, a mask of strata.
    no_variance: tuple[str, ...] = ()  # Estimators whose variance is not positive.
    suspect_features: tuple[int, ...] = ()  # Those that seem to depend on the arm.


class ErrorProducts(NamedTuple):
    """Sums of the products of the influence values of one run's m outcomes."""

    residual: Array  # Of the terms in the residuals, by arm: (arms, m, fits, m, fits)
    # Of the largest fit's (m_a(i) − μ_a) / n, against the first arm: (m, arms, m, arms) each.
    between_strata: Array
    within_strata: Array


@dataclass(frozen=True)
class Analysis:
    """What a method leaves. With clusters, a unit is a cluster."""

    inference: Inference
    scaling: WorkingScale
    model: OutcomeModel | None  # For the large strata, if there are any.
    cells: CellDiagnostics
    balance: BalanceSums
    caveats: Caveats
    # Of the largest fit, for each unit in the input's order: an array, a Dask series or None.
    leverage: Any
    loo_residuals: Any
    set_residuals: Array | None = None  # Of small strata left out: (arms − 1, small strata)
    set_slopes: Array | None = None  # Across small strata, on the working scale: (k,)
    # What the joint covariance needs, on request. It is either the products of the errors of a
    # run's outcomes, with this one's position among them,
    error_products: "ErrorProducts | None" = None
    position: int = 0
    unit_strata: Array | None = None  # or else the units' strata, beside the inference's errors.
    is_standardised: bool = False  # To a population that has units with no outcome.
    by_cell: ArmMoments | None = None  # Of the units' outcomes, if every cell is large: (cells,)
    score_noise: float = 0.0  # The share by which fits on a ridge score understate their variance.

    @property
    def n_units(self) -> int:
        return int(self.cells.sizes.sum())

    def without_errors(self) -> "Analysis":
        """Let go of what only the joint covariance needs."""
        inference = self.inference.without_errors()
        return replace(self, inference=inference, error_products=None, unit_strata=None)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out lazy values per row, whose graph holds the whole Dask frame."""
        if isinstance(self.leverage, np.ndarray):
            return vars(self)
        return vars(self) | dict.fromkeys(["leverage", "loo_residuals"])


@dataclass(frozen=True)
class Ratio:
    """Every fit's view of a ratio, or an odds ratio: exp Σ g f(μ), over the arms that have a g."""

    scale: RatioOfArms
    weights: Array  # g: (those arms,)
    means: Array  # (fits, those arms), in the outcome's own units.
    usable: Array  # (fits,), marks those whose means are in the scale's domain.
    gradient: Array  # (arms,), of the logarithm at the unadjusted means, in working units.


@dataclass(frozen=True)
class Contrasts:
    """Combines the fits' estimates. ``used`` lists the fits that may have weight."""

    inference: Inference
    scaling: WorkingScale
    ridge: float  # λ / n
    is_standardised: bool = False
    score_noise: float = 0.0
    seen: Array | None = None  # Each arm's rows with an outcome, where z stands in for the rest.

    @classmethod
    def of(
        cls, analysis: Analysis, weight_ridge: float = 0.0, seen: Array | None = None
    ) -> "Contrasts":
        """Take an analysis's estimates, with the paper's λ on their weights."""
        inference, scaling = analysis.inference, analysis.scaling
        ridge = weight_ridge / analysis.n_units
        return cls(inference, scaling, ridge, analysis.is_standardised, analysis.score_noise, seen)

    def difference(self, arm: int, versus: int) -> Array:
        contrast = np.zeros(len(self.scaling.baseline))
        contrast[arm] = 1
        contrast[versus] = -1
        return contrast

    def by_fit(self, contrast: Array, found: Estimates) -> Array:
        """Give τ = μ g for each fit, in the outcome's own units: (fits,)."""
        scaling = self.scaling
        working = (found.means + scaling.baseline) @ contrast
        return scaling.level * contrast.sum() + scaling.divisor * working

    def linear(self, contrast: Array, used: Array, scale: Scale = DIFFERENCE) -> Effect:
        """Estimate a weighted sum of the arms' means, as wᵀ τ with variance wᵀ V w."""
        size = float(np.abs(contrast).max())
        found = self.inference.estimates(contrast / size)
        estimates = size * self.by_fit(contrast / size, found)
        divisor = size * self.scaling.divisor
        return self._combine(estimates, contrast / size, found, divisor, used, scale)

    def or_unweighted(self, contrast: Array, used: Array, scale: Scale = DIFFERENCE) -> Effect:
        """Do the same, but where there is no variance to weigh the fits by, take the first."""
        try:
            return self.linear(contrast, used, scale)
        except ZeroVarianceError:
            n_fits = len(self.inference.estimates(contrast).df)
            return self.weighted(contrast, np.eye(n_fits)[used[0]], scale)

    def statistic(self, contrast: Array, used: Array) -> float:
        """Give a contrast's t statistic. With no variance it is infinite, or 0 with no effect."""
        try:
            return self.linear(contrast, used).statistic
        except ZeroVarianceError:
            found = self.inference.estimates(contrast)
        exact_fit = used[found.covariance.diagonal()[used].argmin()]
        estimate = self.by_fit(contrast, found)[exact_fit]
        if abs(estimate) <= _NO_EFFECT * self.scaling.divisor:
            return 0.0
        return math.copysign(math.inf, estimate)

    def unadjusted_pvalue(self, contrast: Array) -> float:
        """Test a contrast by the first fit alone, even if it has no variance."""
        statistic = self.statistic(contrast, np.array([0]))
        df = self.inference.estimates(contrast).df[0]
        return float(2 * special.stdtr(df, -abs(statistic)))

    def weighted(self, contrast: Array, weights: Array, scale: Scale = DIFFERENCE) -> Effect:
        found = self.inference.estimates(contrast)
        estimates = self.by_fit(contrast, found)
        variance = max(float(weights @ found.covariance @ weights), 0)
        divisor = self.scaling.divisor
        return self._effect(estimates, contrast, found, divisor, weights, variance, scale)

    def ratio(self, contrast: Array, scale: RatioOfArms) -> Ratio:
        """Find the means behind Σ g f(μ), and its gradient in the arms' means.

        The gradient is taken at the unadjusted means, so it needs that fit to be usable. In a
        matched design the slopes depend on it, so the means are then found again.
        """
        arms = [arm for arm in np.argsort(-contrast, kind="stable").tolist() if contrast[arm]]
        plain = self._ratio_at(contrast, contrast, arms, scale)
        if not plain.usable[0]:
            return plain
        gradient = contrast.copy()
        gradient[arms] *= self.scaling.divisor * scale.slope(plain.means[0])
        return self._ratio_at(contrast, gradient, arms, scale)

    def of_ratio(self, ratio: Ratio, used: Array) -> Effect:
        """Estimate a ratio by the delta method, from those of the ``used`` fits that are usable."""
        means = np.where(ratio.usable[:, None], ratio.means, ratio.means[0])
        log_ratios = ratio.scale.transform(means) @ ratio.weights
        size = float(np.abs(ratio.gradient).max())
        found = self.inference.estimates(ratio.gradient / size)
        used = used[ratio.usable[used]]
        return self._combine(log_ratios, ratio.gradient / size, found, size, used, ratio.scale)

    def _ratio_at(self, g: Array, gradient: Array, arms: list[int], scale: RatioOfArms) -> Ratio:
        found = self.inference.estimates(gradient / np.abs(gradient).max())
        means = (self.scaling.arm_levels + self.scaling.divisor * found.means)[:, arms]
        margin = _ROUNDING_OF_A_MEAN * self.scaling.divisor
        in_domain = (means > margin) & (means < scale.largest_value - margin)
        return Ratio(scale, g[arms], means, np.asarray(in_domain.all(axis=1)), gradient)

    def ridge_in(self, divisor: float) -> float:
        """Give λ / n for a variance of estimates over ``divisor``."""
        return min(self.ridge / divisor / divisor, 1e200)

    def for_weights(self, contrast: Array, found: Estimates) -> Array:
        """Give the matrix whose least value chooses the weights. As a rule that is V.

        Where outcomes are missing, a smaller fit is biased by what it does not adjust for. So it
        is charged its gap from the largest as a bias.
        """
        V = found.covariance if found.for_weights is None else found.for_weights
        if not self.is_standardised:
            return V
        gaps = (found.means - found.means[-1]) @ contrast
        return np.asarray(V + np.outer(gaps, gaps))

    def _combine(
        self,
        estimates: Array,
        contrast: Array,
        found: Estimates,
        divisor: float,
        used: Array,
        scale: Scale,
    ) -> Effect:
        ridge = self.ridge_in(divisor)
        weights, variance = self.inference.combine(found.covariance, used, ridge)
        if (other := self.for_weights(contrast, found)) is not found.covariance:
            weights, _ = self.inference.combine(other, used, ridge)
            variance = float(weights @ found.covariance @ weights)
        return self._effect(estimates, contrast, found, divisor, weights, variance, scale)

    def _effect(
        self,
        estimates: Array,
        contrast: Array,
        found: Estimates,
        divisor: float,
        weights: Array,
        variance: float,
        scale: Scale,
    ) -> Effect:
        """Report wᵀ τ on a scale. Its ``variance`` and V are of estimates over ``divisor``.

        So multiplying by that undoes the working scale. For a difference, the slope is 1.
        """
        estimate, slope = scale.of_difference(float(weights @ estimates))
        divisor *= slope * math.sqrt(self.inflation(weights, found.df))
        with np.errstate(over="ignore"):  # V can overflow where the standard error does not.
            covariance = found.covariance * divisor * divisor
        df = math.inf if np.isinf(found.df[0]) else float(weights @ found.df)
        return Effect(
            estimate=min(max(estimate, scale.limits[0]), scale.limits[1]),
            std_error=divisor * math.sqrt(variance),
            df=min(df, self.most_df(contrast)),
            weights=weights,
            covariance=covariance,
            scale=scale.name,
            name=scale.words,
            _limits=scale.limits,
            _skew=divisor * self._skew(contrast, weights, variance, scale),
        )

    def inflation(self, weights: Array, df: Array) -> float:
        """Give the factor on V for what few units have chosen: the weights, and any ridge score."""
        return self.inference.inflation(weights, df) * (1 + self.score_noise * (1 - weights[0]))

    def most_df(self, contrast: Array) -> float:
        if self.seen is None:
            return math.inf
        variances = contrast**2 / self.seen
        return float(variances.sum() ** 2 / (variances**2 / np.maximum(self.seen - 1, 1)).sum())

    def _skew(self, contrast: Array, weights: Array, variance: float, scale: Scale) -> float:
        """Give b, faded in by max(1 − (0.1 / γ)², 0) for the skewness γ = b / √V."""
        if (skew := self.inference.skew) is None:
            return 0.0
        b = float(weights @ skew.slopes(contrast, isinstance(scale, RatioOfArms)))
        harmless = _HARMLESS_SKEWNESS**2 * variance
        return b - harmless / b if b * b > harmless else 0.0
