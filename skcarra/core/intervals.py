"""How an estimate gets its interval: by Student's t here, and by a score test in ``score``."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from skcarra._messages import in_a_sentence
from skcarra._typing import Array
from skcarra.core.effects import Effect, RatioOfArms, Scale
from skcarra.core.inference import Contrasts, Pair, pair_contrasts
from skcarra.exceptions import SkcarraError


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
