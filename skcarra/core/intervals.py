"""How an estimate gets its interval: by Student's t or, for proportions, by a score test.

The score tests are the classical ones, with the variance multiplied by the design effect r. See
"Score tests" in docs/method.md.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations, repeat
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from skcarra._messages import in_a_sentence
from skcarra._typing import Array
from skcarra.core.effects import DIFFERENCE, UNLIMITED, Effect, RatioOfArms, Scale
from skcarra.core.inference import Contrasts, Pair, from_pairs, pair_contrasts
from skcarra.exceptions import SkcarraError

_EDGE = 1e-14  # The likelihood is searched this far inside its range.
_FEW_SURPRISES = 25
_FEW_EVENTS = 8
_AMPLE_DF = 100
_NO_VARIANCE = 1e-24
_LARGEST_LOG = 25.0  # A ratio's limit beyond it is infinite.


@dataclass(frozen=True)
class Intervals:
    """Student's intervals, with the delta method for a ratio. ``used`` lists the fits to weigh."""

    extremes: tuple[float, float]  # Between which any arm's value must lie.
    events: Array | None  # By arm, if the outcome counts any.

    @property
    def span(self) -> float:
        """The largest difference that two arms' values can have, if that is known."""
        return math.inf

    def of_pair(self, contrasts: Contrasts, pair: Pair, used: Array, scale: Scale) -> Effect:
        return Intervals.of_contrast(self, contrasts, contrasts.difference(*pair), used, scale)

    def usable_fits(self, contrasts: Contrasts, pair: Pair, scale: Scale) -> Iterable[bool]:
        """Mark the fits whose means lie where a scale is defined."""
        if not isinstance(scale, RatioOfArms):
            return repeat(True)
        return contrasts.ratio(contrasts.difference(*pair), scale).usable

    def of_arm(self, contrasts: Contrasts, arm: int, used: Array, scale: Scale) -> Effect:
        only_this_arm = np.eye(len(contrasts.scaling.baseline))[arm]
        effect = contrasts.or_unweighted(only_this_arm, used, scale)
        # With no events there is no variance, but the other arms' skew gives an interval.
        if self.events is not None and not self.events[arm] and effect._skew:
            return effect
        return contrasts.linear(only_this_arm, used, scale)

    def of_contrast(self, contrasts: Contrasts, g: Array, used: Array, scale: Scale) -> Effect:
        """Estimate a weighted sum of the arms' values or, on a ratio's scale, of their f."""
        if not isinstance(scale, RatioOfArms):
            return contrasts.linear(g, used, scale)
        contrasts.inference.require("A ratio")
        scale.check_outcome(*self.extremes)
        ratio = contrasts.ratio(g, scale)
        for name, fit in ("the unadjusted fit", 0), ("this fit", used[0]):
            if not ratio.usable[fit]:
                means = in_a_sentence([f"{mean:.4g}" for mean in ratio.means[fit]])
                raise SkcarraError(
                    f"scale={scale.name!r} needs arm means that are {scale.domain}, but {name} "
                    f"gives {means}. Use the difference."
                )
        return contrasts.of_ratio(ratio, used)

    def if_equal(
        self, contrasts: Contrasts, weights: Array, covariance: Array, df: float, divisor: float
    ) -> tuple[Array, float]:
        """Move the effects' ``covariance`` to where all arms are equal, and give the test's df.

        Each arm gets the most variance that the null adds to a pair in which it is the noisier.
        """
        added = np.zeros(len(covariance) + 1)
        if (skew := contrasts.inference.skew) is not None:
            noise, unit = weights @ skew.weight_squares, contrasts.scaling.divisor
            for pair, g in pair_contrasts(len(added)).items():
                effect = contrasts.weighted(g, weights)
                arm = max(pair, key=noise.__getitem__)
                added[arm] = max(added[arm], -(effect._skew / unit) * (effect.estimate / unit))
        return (covariance + np.diag(added[1:]) + added[0]) * divisor, df


class _Link(NamedTuple):
    """The function f of a chance whose difference between two arms is the effect."""

    of: Callable[[float], float]
    inverse: Callable[[float], float]
    slope: Callable[[float], float]
    largest_effect: float


_LINKS = {
    "difference": _Link(float, float, lambda q: 1.0, 1 - 1e-12),
    "ratio": _Link(np.log, math.exp, lambda q: 1 / q, _LARGEST_LOG),
    "odds_ratio": _Link(special.logit, special.expit, lambda q: 1 / q / (1 - q), _LARGEST_LOG),
}


class _FewSurprises(NamedTuple):
    """A variance V that the design has made small, and that rests on a few unexpected outcomes.

    With pairs, those are the discordant ones. A null that lies Δ from the estimate needs Δ m more
    of them, for arms of effective size m, and so has the variance V + Δ / m.
    """

    variance: float  # V
    size: float  # m

    def design_effect(self, p: Array, q: Array, n: Array) -> float:
        """Give r at the null's chances q, up to 1, for the shares p and sizes n: (2,) each."""
        distance = abs((p - q) @ [1, -1])
        classical = (q * (1 - q) / n).sum()
        return float(min((self.variance + distance / self.size) / classical, 1))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScoreEffect(Effect):
    """A proportion, or a comparison of two, whose intervals and tests are the score ones."""

    _shares: tuple[float, ...]  # p_a, of the arm and then of any other.
    _sizes: tuple[float, ...]  # n_a
    _design_effect: float  # r
    _sparse: _FewSurprises | None = None
    # A share, or a difference of shares, is reported as origin + unit × itself, with unit > 0.
    _origin: float = 0.0
    _unit: float = 1.0

    def _limits_at(self, critical: float) -> tuple[float, float]:
        """Give the null values at which the statistic meets a critical value."""
        lower, upper = (self._origin + self._unit * end for end in self._in_shares(critical))
        return lower, upper

    def _in_shares(self, critical: float) -> tuple[float, float]:
        if len(self._shares) == 1:
            return _wilson(self._shares[0], self._sizes[0] / self._design_effect, critical)
        end = _LINKS[self.scale].largest_effect

        def limit(sign: int) -> float:
            def excess(effect: float) -> float:
                return -sign * self._statistic_at(effect) - critical

            if excess(sign * end) <= 0:
                return sign * (1.0 if self.scale == DIFFERENCE.name else math.inf)
            return float(optimize.brentq(excess, -end, end, xtol=1e-14))

        lower, upper = limit(-1), limit(1)
        if self.scale == DIFFERENCE.name:
            return lower, upper
        return math.exp(lower), math.exp(upper)

    def _statistic_for(self, null: float, scale: Scale) -> float:
        null = (null - self._origin) / self._unit
        if len(self._shares) == 1:
            gap = self._shares[0] - null
            variance = self._design_effect * null * (1 - null) / self._sizes[0]
            if variance <= 0:  # The null leaves no room for chance.
                return math.copysign(math.inf, gap) if gap else 0.0
            return gap / math.sqrt(variance)
        effect = -scale.distance(scale.null, null)
        end = _LINKS[self.scale].largest_effect
        return self._statistic_at(min(max(effect, -end), end))

    def _statistic_at(self, effect: float) -> float:
        """Give Miettinen and Nurminen's z for the null f(q₁) − f(q₀) = ``effect``.

        With q_a the likeliest chances under it, N = Σ n_a, and f′ taken at q_a,

            z = [f′ (p₁ − q₁) − f′ (p₀ − q₀)] / √(r N / (N − 1) × Σ f′² q_a (1 − q_a) / n_a)
        """
        link = _LINKS[self.scale]
        p = np.array(self._shares)
        n = np.array(self._sizes)
        q = self._likeliest_chances(effect)
        slopes = np.array([link.slope(chance) for chance in q])
        first, second = slopes * (p - q)
        variance = (slopes**2 * q * (1 - q) / n).sum() * n.sum() / (n.sum() - 1)
        r = self._design_effect
        if self._sparse is not None:
            r = max(r, self._sparse.design_effect(p, q, n))
        return float((first - second) / math.sqrt(r * variance))

    def _likeliest_chances(self, effect: float) -> Array:
        """Maximise the two binomial likelihoods, subject to f(q₁) − f(q₀) = ``effect``."""
        link = _LINKS[self.scale]

        def chances(control: float) -> tuple[float, float]:
            in_arm = link.inverse(link.of(control) + effect)
            return min(max(in_arm, 1e-100), 1 - 1e-16), control

        def score(control: float) -> float:
            arms = zip(self._shares, self._sizes, chances(control), strict=True)
            return sum(n * (p - q) / (q * (1 - q) * link.slope(q)) for p, n, q in arms)

        with np.errstate(divide="ignore"):
            ends = [link.inverse(link.of(bound) - effect) for bound in (0.0, 1.0)]
        lowest, highest = np.clip(ends, 0, 1).tolist()
        margin = _EDGE * (highest - lowest)
        lowest = lowest + margin
        highest = min(highest - margin, 1 - 1e-16)
        if score(lowest) <= 0:
            return np.array(chances(lowest))
        if score(highest) >= 0:
            return np.array(chances(highest))
        return np.array(chances(optimize.brentq(score, lowest, highest, xtol=1e-30, maxiter=500)))


def _wilson(share: float, size: float, critical: float) -> tuple[float, float]:
    """Solve (p − q)² = c² q (1 − q) / n for q."""
    if math.isinf(critical):
        return 0.0, 1.0
    added = critical**2 / size
    centre = (share + added / 2) / (1 + added)
    margin = math.sqrt(added * share * (1 - share) + added**2 / 4) / (1 + added)
    return max(centre - margin, 0.0), min(centre + margin, 1.0)


@dataclass(frozen=True)
class Proportions(Intervals):
    """The arms of an outcome with two values, each as its share p_a of the higher."""

    values: tuple[float, float]
    sizes: Array  # Each arm's effective number of rows, n_a = 1 / Σ u².
    has_few_units: bool  # If the variance rests on clusters or small strata, tests use Student's t.

    @property
    def span(self) -> float:
        return self.values[1] - self.values[0]

    def of_pair(self, contrasts: Contrasts, pair: Pair, used: Array, scale: Scale) -> Effect:
        if not self._covers(scale):
            return super().of_pair(contrasts, pair, used, scale)
        if scale.is_logarithmic:
            contrasts.inference.require("A ratio")
        return self._effect(contrasts, list(pair), used, scale)

    def usable_fits(self, contrasts: Contrasts, pair: Pair, scale: Scale) -> Iterable[bool]:
        """Mark the fits that a scale can use. A score test clips its shares, and so takes any."""
        return super().usable_fits(contrasts, pair, DIFFERENCE if self._covers(scale) else scale)

    def of_arm(self, contrasts: Contrasts, arm: int, used: Array, scale: Scale) -> Effect:
        return self._effect(contrasts, [arm], used, scale)

    def of_contrast(self, contrasts: Contrasts, g: Array, used: Array, scale: Scale) -> Effect:
        """Estimate a weighted sum, by a score test if it is a multiple of one arm or pair."""
        arms = sorted(np.flatnonzero(g).tolist(), key=lambda arm: -g[arm])
        if scale.is_logarithmic:
            if g[arms].tolist() == [1, -1]:
                return self.of_pair(contrasts, (arms[0], arms[1]), used, scale)
        elif g[arms[0]] > 0 and (g[arms] / g[arms[0]]).tolist() in ([1], [1, -1]):
            return self._effect(contrasts, arms, used, scale, g[arms[0]])
        return super().of_contrast(contrasts, g, used, scale)

    def _covers(self, scale: Scale) -> bool:
        """Tell whether an effect is one of the shares, as a ratio of means may not be."""
        lowest, highest = self.values
        return not scale.is_logarithmic or (lowest == 0 and (highest == 1 or scale.name == "ratio"))

    def _effect(
        self, contrasts: Contrasts, arms: list[int], used: Array, scale: Scale, factor: float = 1.0
    ) -> ScoreEffect:
        """Estimate one arm's mean, or compare two, from the ``used`` fits, times a factor > 0."""
        contrast = np.zeros(len(self.sizes))
        contrast[arms] = [1, -1][: len(arms)]
        plain = contrasts.or_unweighted(contrast, used)
        lowest, span = self.values[0], self.span
        sizes = self.sizes[arms]
        shares = self._shares(contrasts, contrast, plain.weights)[arms]
        variance = (plain.std_error / span) ** 2
        design_effect = _design_effect(variance, shares, sizes)
        sparse = None
        is_small = _ratio_to_classical(variance, shares, sizes) < 1 / 4
        if is_small and variance * sizes.min() ** 2 < _FEW_SURPRISES:
            sparse = _FewSurprises(variance, float(sizes.min()))
            if self.has_few_units:  # The design made it small, and not the chance of a fit.
                design_effect = _ratio_to_classical(variance, shares, sizes)

        origin, unit = factor * lowest * contrast.sum(), factor * span
        estimate = origin + unit * float(shares @ contrast[arms])
        limits = origin + unit * contrast[arms].clip(max=0).sum(), origin + unit
        std_error = factor * plain.std_error if variance > _NO_VARIANCE else 0.0
        covariance = factor * factor * plain.covariance
        if scale.is_logarithmic:
            link = _LINKS[scale.name]
            origin, unit, limits = 0.0, 1.0, UNLIMITED
            with np.errstate(divide="ignore", invalid="ignore"):
                slopes = np.array([link.slope(share) for share in shares])
            std_error = math.inf
            covariance = np.full_like(covariance, np.inf)
            if np.isfinite(slopes).all():  # Then r is taken on this scale, where the arms differ.
                contrast[arms] *= slopes / slopes.max()
                shares = self._shares(contrasts, contrast, plain.weights)[arms]
                linear = contrasts.weighted(contrast, plain.weights)
                std_error = linear.std_error * (slopes.max() / span)
                covariance = linear.covariance * (slopes.max() / span) ** 2
                design_effect = _design_effect(std_error**2, shares, sizes, slopes)
            with np.errstate(divide="ignore", invalid="ignore"):
                estimate = float(np.exp(link.of(shares[0]) - link.of(shares[1])))

        is_crowded = plain.weights[0] < 1 and plain.df < _AMPLE_DF  # Then r is noisy.
        return ScoreEffect(
            estimate=float(estimate),
            std_error=float(std_error),
            df=plain.df if (self.has_few_units or is_crowded) and plain.df > 0 else math.inf,
            weights=plain.weights,
            covariance=covariance,
            scale=scale.name,
            name=scale.words,
            _limits=(float(limits[0]), float(limits[1])),
            _shares=tuple(shares.tolist()),
            _sizes=tuple(sizes.tolist()),
            _design_effect=1.0 if sparse and len(arms) == 1 else design_effect,
            _sparse=sparse,
            _origin=float(origin),
            _unit=unit,
        )

    def if_equal(
        self, contrasts: Contrasts, weights: Array, covariance: Array, df: float, divisor: float
    ) -> tuple[Array, float]:
        """Move the ``covariance`` of the effects against the control to where the arms are equal.

        Each pair gets r q (1 − q) (1 / n_a + 1 / n_b) N / (N − 1), for its own r and the common q.
        All are in working units.
        """
        n_arms = len(self.sizes)
        to_shares = (contrasts.scaling.divisor / self.span) ** 2
        C = np.pad(covariance, (1, 0)) * to_shares
        shares = self._shares(contrasts, np.eye(n_arms)[1] - np.eye(n_arms)[0], weights)
        total = self.sizes.sum()
        common = shares @ self.sizes / total
        variances = np.zeros((n_arms, n_arms))
        for a, b in combinations(range(n_arms), 2):
            sizes = self.sizes[[a, b]]
            r = _design_effect(C[a, a] + C[b, b] - 2 * C[a, b], shares[[a, b]], sizes)
            variances[a, b] = variances[b, a] = r * (1 / sizes).sum()
        moved = from_pairs(variances) * common * (1 - common) * total / (total - 1) / to_shares
        return (moved * divisor, df) if self.has_few_units else (moved, math.inf)

    def _shares(self, contrasts: Contrasts, contrast: Array, weights: Array) -> Array:
        scaling = contrasts.scaling
        working = weights @ contrasts.inference.estimates(contrast).means
        lowest, highest = self.values
        shares = (scaling.arm_levels - lowest + scaling.divisor * working) / (highest - lowest)
        return np.asarray(shares.round(14).clip(0, 1))  # Rounding must not give events to an arm.


def _ratio_to_classical(
    variance: float, shares: Array, sizes: Array, slopes: Array | float = 1.0
) -> float:
    """Give V / Σ f′² p (1 − p) / (n − 1), or 1 if either is zero."""
    classical = (slopes**2 * shares * (1 - shares) / np.maximum(sizes - 1, sizes / 2)).sum()
    return float(variance / classical) if min(variance, classical) > _NO_VARIANCE else 1.0


def _design_effect(
    variance: float, shares: Array, sizes: Array, slopes: Array | float = 1.0
) -> float:
    """Give r. Few events cannot show a gain, so one is cut by the share 1 / (1 + (E / 8)⁴).

    E is the least effective count of either value in either arm.
    """
    r = _ratio_to_classical(variance, shares, sizes, slopes)
    events = float((sizes * np.minimum(shares, 1 - shares)).min())
    return r + max(1 - r, 0) / (1 + (events / _FEW_EVENTS) ** 4)
