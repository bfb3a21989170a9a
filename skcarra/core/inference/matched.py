"""The method for matched designs: small strata, with any large ones analysed apart."""

from dataclasses import dataclass, field

import numpy as np

from skcarra._typing import Array
from skcarra.core.inference import crossfit
from skcarra.core.inference.balance import BalanceSums
from skcarra.core.inference.base import (
    Analysis,
    Caveats,
    CellDiagnostics,
    Estimates,
    Inference,
    Influence,
    pair_contrasts,
)
from skcarra.core.inference.checks import Checks
from skcarra.core.inference.sets import SetFit, Sets
from skcarra.core.regression.clusters import less_baseline
from skcarra.core.scaling import Scaling
from skcarra.core.units import Units


@dataclass(frozen=True)
class Matched(Inference):
    """Inference from comparing small strata, joined with that of the large ones."""

    sets: Sets
    columns: tuple[tuple[int, ...] | None, ...]  # Each fit's features in the small strata.
    large: Inference | None
    small: Array  # Marks the small strata,
    in_small: Array  # and their units.
    large_shares: Array  # Each large stratum's share of the units in large strata.
    _solved: dict[bytes, list[SetFit]] = field(default_factory=dict)

    @property
    def share(self) -> float:
        """The small strata's share of the units, q."""
        return self.sets.balance.n / len(self.in_small)

    def set_fits(self, contrast: Array) -> list[SetFit]:
        """Fit a contrast in the small strata, when it is first asked for."""
        if (key := contrast.tobytes()) not in self._solved:
            distinct = {columns: self.sets.fit(contrast, columns) for columns in set(self.columns)}
            self._solved[key] = [distinct[columns] for columns in self.columns]
        return self._solved[key]

    def estimates(self, contrast: Array) -> Estimates:
        """Estimate a contrast by every fit."""
        small, q = self._of_small(contrast), self.share
        if self.large is None:
            return small
        large = self.large.estimates(contrast)
        first, second = q**2 * small.covariance, (1 - q) ** 2 * large.covariance
        covariance = first + second + self._between(contrast) ** 2
        a, b = first.diagonal(), second.diagonal()
        denominator = a**2 / small.df + b**2 / large.df
        df = np.divide((a + b) ** 2, denominator, out=small.df + large.df, where=denominator > 0)
        return Estimates(q * small.means + (1 - q) * large.means, covariance, df)

    def checks(self, contrast: Array, weights: Array) -> Checks | None:
        """Check the large strata, and scale what is found by their part in the estimate."""
        if self.large is None or (found := self.large.checks(contrast, weights)) is None:
            return None
        rest = 1 - self.share
        own, whole = (
            weights @ m.estimates(contrast).covariance @ weights for m in (self.large, self)
        )
        skewness = found.skewness * min(max(rest**2 * own / whole, 0), 1) ** 1.5
        return Checks(rest * found.bias, rest * found.bias_sd, skewness)

    def influence(self, contrast: Array, weights: Array) -> Influence:
        """Split the error of a combined estimate among the units, and among the strata."""
        units, strata, q = np.zeros(len(self.in_small)), np.zeros(len(self.small)), self.share
        strata[self.small] = q * (weights @ [fit.influence for fit in self.set_fits(contrast)])
        if self.large is not None:
            large = self.large.influence(contrast, weights)
            gap = self.large.estimates(contrast).means - self.estimates(contrast).means
            units[~self.in_small] = (1 - q) * large.units
            strata[~self.small] = (1 - q) * (
                large.strata + self.large_shares * (weights @ gap @ contrast)
            )
        return Influence(units, strata)

    def joint_covariance(self, weights: Array, n_arms: int) -> tuple[Array, float]:
        """Give the covariance of the weighted effects against the control, and its df."""
        pairs, q = pair_contrasts(n_arms), self.share
        effects = [pairs[0, arm] for arm in range(1, n_arms)]
        influence = np.array([weights @ [f.influence for f in self.set_fits(g)] for g in effects])
        df = min(float(weights @ [f.df for f in self.set_fits(g)]) for g in pairs.values())
        reduced = max(df - n_arms + 2, 1)  # As in Hotelling's test.
        covariance = q**2 * df / reduced * influence @ influence.T
        if self.large is None:
            return covariance, reduced
        between = np.array([self._between(g) for g in effects])
        covariance += (1 - q) ** 2 * self.large.joint_covariance(weights, n_arms)[0]
        df = min(float(weights @ self.estimates(g).df) for g in pairs.values())
        return covariance + np.outer(between, between), df

    def _of_small(self, contrast: Array) -> Estimates:
        fits = self.set_fits(contrast)
        covariance = np.array([[d.influence @ e.influence for e in fits] for d in fits])
        return Estimates(
            np.array([f.means for f in fits]), covariance, np.array([f.df for f in fits])
        )

    def _between(self, contrast: Array) -> float:
        """Give the root of the variance that comes from the two parts' differing effects."""
        assert self.large is not None
        gap = self.set_fits(contrast)[-1].means - self.large.estimates(contrast).means[-1]
        return float(gap @ contrast * np.sqrt(self.share * (1 - self.share) / len(self.in_small)))


def analyse(units: Units, scaling: Scaling, request: crossfit.Request, small: Array) -> Analysis:
    """Analyse a design in which the marked strata are small."""
    fits = request.fits
    if units.cluster_sizes is not None:
        weights = (units.sizes.sum(axis=0) / units.sizes)[units.arms, units.strata]
        units, scaling = less_baseline(units, scaling, weights)
    sets, large = Sets.summarise(units.in_strata(small), request.mapper), None
    if not small.all():
        large = crossfit.analyse_centred(units.in_strata(~small), scaling, request)
    columns = (), *(fit.columns for fit in fits[1:])  # Here the first fit ignores cluster size.
    in_small = small[units.strata]
    shares = units.sizes.sum(axis=0)[~small] / max(len(units) - sets.balance.n, 1)
    inference = Matched(sets, columns, large.inference if large else None, small, in_small, shares)
    n_arms = units.shape[0]
    by_arm = [inference.set_fits(g) for (a, _), g in pair_contrasts(n_arms).items() if a == 0]
    largest = [found[-1] for found in by_arm]

    def by_stratum(of_small: Array | float, of_large: Array | None, kind: type = float) -> Array:
        values: Array = np.empty(units.shape, dtype=kind)
        values[:, small] = of_small
        if of_large is not None:
            values[:, ~small] = of_large
        return values

    def by_unit(of_large: Array | None) -> Array:
        values = np.full(len(units), np.nan)
        if of_large is not None:
            values[~in_small] = of_large
        return values

    rank, cells = max(fit.rank for fit in largest), large.cells if large else None
    leverage = np.minimum(np.max([fit.leverage for fit in largest], axis=0), 1)
    met = large.caveats if large else Caveats()
    fell_back = {
        fit.name: by_stratum(
            any(f[d].fell_back for f in by_arm), met.fell_back.get(fit.name), bool
        )[0]
        for d, fit in enumerate(fits)
    }
    balance = BalanceSums.total([sets.balance, *([large.balance] if large else [])])
    suspects = tuple(sorted({*balance.imbalanced(), *met.suspect_features}))
    return Analysis(
        inference=inference,
        scaling=scaling,
        model=large.model if large else None,
        cells=CellDiagnostics(
            sizes=units.sizes,
            rank=by_stratum(rank, cells.rank if cells else None, int),
            features_per_unit=by_stratum(
                rank / small.sum(), cells.features_per_unit if cells else None
            ),
            largest_below_one=by_stratum(leverage, cells.largest_below_one if cells else None),
            interpolated=by_stratum(0, cells.interpolated if cells else None, int),
            small=small,
        ),
        balance=balance,
        caveats=Caveats(fell_back=fell_back, suspect_features=suspects),
        leverage=by_unit(large.leverage if large else None),
        loo_residuals=by_unit(large.loo_residuals if large else None),
        set_residuals=scaling.divisor
        * scaling.mean_size
        * np.array([f.loo_residuals for f in largest]),
    )
