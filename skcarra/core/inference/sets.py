"""Small strata, compared with each other: "Small strata" in docs/method.md.

There are S small strata, k features and m outcomes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skcarra._typing import Array, Mapper
from skcarra.core.batching.runs import StratumRows, over_strata
from skcarra.core.inference.balance import BalanceSums, permutation_factors
from skcarra.core.regression.clusters import SIZE_EXPONENT, effective_share
from skcarra.core.regression.decomposition import decompose
from skcarra.core.regression.measure import LEVERAGE_ONE_TOLERANCE
from skcarra.core.regression.roots import Root, column_squares
from skcarra.core.regression.solve import FEWEST_RESIDUAL_DF
from skcarra.core.regression.summarise import ROUNDING
from skcarra.core.units import Units


@dataclass(frozen=True)
class SetFit:
    """One outcome's fit of the strata's contrasts d_s on their imbalances Δ_s."""

    means: Array  # Of each arm, with this contrast's slopes.
    influence: Array  # ψ_s
    df: float
    rank: int
    leverage: Array
    loo_residuals: Array
    fell_back: bool


@dataclass(frozen=True)
class _Regression:
    """A regression across the strata, of all the outcomes."""

    means: Array  # (m, arms)
    residuals: Array  # r_s: (m, S)
    leverage: Array  # h_s: (S,)
    rank: int = 0
    fell_back: bool = False


@dataclass(frozen=True)
class Sets:
    """All that is kept of small strata: their cells' sizes and means."""

    sizes: Array  # (arms, S)
    outcomes: Array  # ȳ_as: (m, arms, S)
    gaps: Array  # Each later arm's mean of the features less the control's: (arms − 1, S, k)
    rounding: Array  # The squared size of each feature's rounding errors.
    balance: BalanceSums
    size_powers: Array | None  # With clusters, each cell's Σ N^1.5.
    mapper: Mapper

    @classmethod
    def summarise(cls, units: Units, mapper: Mapper) -> "Sets":
        """Take the cell means in one pass over the rows."""
        n_arms, n_strata = units.shape
        k = units.features.shape[1]
        members = StratumRows.of(units)
        gaps = np.empty((n_arms - 1, n_strata, k))

        def summarise_some(strata: slice) -> tuple[BalanceSums, Array]:
            return _feature_sums(units, members[strata], units.sizes[:, strata], gaps[:, strata])

        parts = over_strata(summarise_some, n_strata, k * len(units) // n_strata, mapper)
        balances, level_squares = zip(*parts, strict=True)
        outcomes = np.empty((units.n_outcomes, *units.shape))
        for position, means in enumerate(outcomes):
            np.divide(units.cell_sums(units.one_outcome(position)), units.sizes, out=means)
        size_powers = None
        if units.cluster_sizes is not None:
            size_powers = units.cell_sums(units.cluster_sizes**SIZE_EXPONENT)
        return cls(
            sizes=units.sizes,
            outcomes=outcomes,
            gaps=gaps,
            rounding=ROUNDING**2 * np.sum(level_squares, axis=0) / n_strata,
            balance=BalanceSums.total(balances),
            size_powers=size_powers,
            mapper=mapper,
        )

    def of_outcome(self, position: int) -> "Sets":
        """Keep one outcome."""
        return replace(self, outcomes=self.outcomes[position : position + 1])

    def fit(self, contrast: Array, columns: tuple[int, ...] | None) -> list[SetFit]:
        """Regress each outcome's d_s on 1 and the given columns of Δ_s, with weights p_s.

        ψ_s = p_s √(1 − p_s) r_s / (1 − h_s), with p_s rescaled over the strata below leverage
        one, and df = (S − 1 − rank) / (S Σ p_s²). The contrast g is (arms,).
        """
        shares = self.sizes.sum(axis=0) / self.balance.n
        count = len(shares)
        means = self.outcomes @ shares
        residuals = contrast @ self.outcomes - (means @ contrast)[:, None]
        plain = _Regression(means, residuals, leverage=shares)
        found = self._adjusted(plain, contrast, columns, shares)

        room = 1 - found.leverage
        free = room >= LEVERAGE_ONE_TOLERANCE
        loo_residuals = found.residuals / np.where(free, room, np.nan)
        kept = np.where(free, shares, 0)
        kept /= kept.sum()
        influence = kept * np.sqrt(1 - kept) * np.where(free, loo_residuals, 0)
        df = max((count - 1 - found.rank) / (count * shares @ shares), 1)
        df = max(df * self._effective_share(contrast), 1)
        return [
            SetFit(of_arms, psi, df, found.rank, found.leverage, left_out, found.fell_back)
            for of_arms, psi, left_out in zip(found.means, influence, loo_residuals, strict=True)
        ]

    def _adjusted(
        self, plain: _Regression, contrast: Array, columns: tuple[int, ...] | None, shares: Array
    ) -> _Regression:
        """Add features to the regression on 1 alone, whose residuals this overwrites.

        The basis T makes the rows √p_s U_s orthonormal, for U_s = (Δ_s − Σ p Δ)ᵀ T. With
        coordinates c = Σ p_s U_s d_s of shape (rank, m): β = T c, r_s loses U_s c, and
        h_s = p_s (1 + U_s · U_s).
        """
        chosen = slice(None) if columns is None else list(columns)
        imbalance = self.balance.imbalance[:, chosen] / self.balance.n  # Σ p_s x̄_as
        if not imbalance.size:
            return plain
        count = len(shares)
        centre = contrast @ imbalance
        k = len(centre)
        residuals = plain.residuals
        # x̄_as is the arm's gap less the stratum's mean gap, so Δ_s is a sum of gaps.
        multiples = contrast[1:, None] - contrast.sum() * self.sizes[1:] / self.sizes.sum(axis=0)

        def centred(strata: slice) -> Array:
            gaps = self.gaps[:, strata][..., chosen]
            return np.einsum("as,ask->sk", multiples[:, strata], gaps) - centre

        def compress(strata: slice) -> Array:
            rows = np.column_stack([centred(strata), residuals[:, strata].T])
            rows *= np.sqrt(shares[strata, None])
            return Root.of(rows[None, None], k).rows

        roots = over_strata(compress, count, imbalance.size, self.mapper)
        root = Root.of(np.concatenate(roots, axis=2), k)
        squares = column_squares(root.features[0])
        varies = squares > self.rounding[chosen] + (1e-12 * centre) ** 2
        factors = decompose(root, np.empty((1, 1, 0, k)), np.sqrt(np.where(varies, squares, 0)))
        rank = int(factors.rank[0, 0])
        if rank > 0 and count - 1 - rank < FEWEST_RESIDUAL_DF:
            return replace(plain, fell_back=True)
        basis = factors.to_features(factors.basis)[0, 0]
        coordinates = factors.coordinates[0, 0]
        leverage = np.empty(count)

        def measure(strata: slice) -> None:
            U = centred(strata) @ basis
            residuals[:, strata] -= (U @ coordinates).T
            leverage[strata] = shares[strata] * (1 + np.einsum("sk,sk->s", U, U))

        over_strata(measure, count, imbalance.size, self.mapper)
        means = plain.means - (imbalance @ (basis @ coordinates)).T
        return _Regression(means, residuals, leverage, rank)

    def _effective_share(self, contrast: Array) -> float:
        """Find the df's factor, with u = (g_a n_s / n_c)² and w = u N^1.5 summed by stratum."""
        if self.size_powers is None:
            return 1.0
        each = (contrast[:, None] * self.sizes.sum(axis=0) / self.sizes) ** 2
        plain = (each * self.sizes).sum(axis=0)
        sized = (each * self.size_powers).sum(axis=0)
        return float(effective_share(plain.sum(), plain @ plain, sized.sum(), sized @ sized))


def _feature_sums(
    units: Units, rows: Array, sizes: Array, gaps: Array
) -> tuple[BalanceSums, Array]:
    """Fill in the ``gaps`` of some strata, whose ``rows`` come one stratum after another.

    Return their balance, and the sum of squares of each stratum's first row: (k,).
    """
    counts = sizes.sum(axis=0)
    stratum = np.arange(len(counts)).repeat(counts)
    features = units.features[rows].astype(np.float64, copy=False)
    anchors = features[counts.cumsum() - counts]
    features -= anchors.take(stratum, axis=0)  # What is constant becomes exactly zero.

    cell = units.arms[rows] * len(counts) + stratum
    entries = 1 / sizes.ravel()[cell], cell, np.arange(len(rows) + 1)
    averaging = sparse.csc_array(entries, shape=(sizes.size, len(rows)))
    cell_means = (averaging @ features).reshape(*sizes.shape, features.shape[1])
    np.subtract(cell_means[1:], cell_means[0], out=gaps)

    stratum_means = np.einsum("as,ask->sk", sizes / counts, cell_means)
    features -= stratum_means.take(stratum, axis=0)
    squares = np.square(features, out=features)  # x̆²
    permutation = (permutation_factors(sizes) / (counts - 1))[:, stratum] @ squares
    weights = counts.astype(float)
    balance = BalanceSums(
        n=len(rows),
        df=len(rows) - len(counts),
        imbalance=weights @ cell_means - weights @ stratum_means,
        squares=np.ones(len(rows)) @ squares,
        permutation=permutation,
        cautious=permutation,
    )
    return balance, column_squares(anchors)
