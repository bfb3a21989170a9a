"""Small strata, compared with each other: "Small strata" in docs/method.md."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skcarra._typing import Array, Mapper
from skcarra.core.batching import pieces
from skcarra.core.inference.balance import BalanceSums, permutation_factors
from skcarra.core.regression.bases import decompose
from skcarra.core.regression.clusters import SIZE_EXPONENT, effective_share
from skcarra.core.regression.measure import LEVERAGE_ONE_TOLERANCE
from skcarra.core.regression.roots import Root
from skcarra.core.regression.solve import FEWEST_RESIDUAL_DF
from skcarra.core.units import Units


@dataclass(frozen=True)
class SetFit:
    """One fit of the strata's contrasts d_s on their imbalances Δ_s."""

    means: Array  # Of each arm, with this contrast's slopes.
    influence: Array  # ψ_s
    df: float
    rank: int
    leverage: Array
    loo_residuals: Array
    fell_back: bool


@dataclass(frozen=True)
class Sets:
    """All that is kept of small strata: their cells' sizes and means."""

    sizes: Array
    outcomes: Array  # ȳ_as
    gaps: Array  # Each later arm's mean of the features less the control's: (arms − 1, strata, k)
    rounding: Array  # The squared size of each feature's rounding errors.
    balance: BalanceSums
    size_powers: Array | None  # With clusters, each cell's Σ N^1.5.
    mapper: Mapper

    @classmethod
    def summarise(cls, units: Units, mapper: Mapper) -> "Sets":
        """Take the cell means in one pass over the rows."""
        sizes, (n_arms, n_strata), k = units.sizes, units.shape, units.features.shape[1]
        entries = np.ones(len(units), dtype=bool), (units.strata, np.arange(len(units)))
        members = sparse.csr_array(entries, shape=(n_strata, len(units)))  # A counting sort.
        gaps = np.empty((n_arms - 1, n_strata, k))

        def reduce(strata: slice) -> tuple[BalanceSums, Array]:
            bounds, here = members.indptr[strata.start : strata.stop + 1], sizes[:, strata]
            rows, counts = members.indices[bounds[0] : bounds[-1]], here.sum(axis=0)
            stratum = np.arange(len(counts)).repeat(counts)
            features = units.features[rows].astype(np.float64, copy=False)
            anchors = features[bounds[:-1] - bounds[0]]
            features -= anchors.take(stratum, axis=0)  # What is constant becomes exactly zero.
            cell = units.arms[rows] * len(counts) + stratum
            columns = 1 / here.ravel()[cell], cell, np.arange(len(rows) + 1)
            average = sparse.csc_array(columns, shape=(here.size, len(rows)))
            means = (average @ features).reshape(n_arms, len(counts), k)
            np.subtract(means[1:], means[0], out=gaps[:, strata])
            centres = np.einsum("as,ask->sk", here / counts, means)
            features -= centres.take(stratum, axis=0)
            features **= 2
            permutation = (permutation_factors(here) / (counts - 1))[:, stratum] @ features
            sums = BalanceSums(
                n=len(rows),
                df=len(rows) - len(counts),
                imbalance=counts.astype(float) @ means - counts.astype(float) @ centres,
                squares=np.ones(len(rows)) @ features,
                permutation=permutation,
                cautious=permutation,
            )
            return sums, np.einsum("sk,sk->k", anchors, anchors)

        parts = list(mapper(reduce, _runs(n_strata, k * len(units) // n_strata)))
        clusters = units.cluster_sizes
        return cls(
            sizes=sizes,
            outcomes=units.cell_sums(units.outcome) / sizes,
            gaps=gaps,
            rounding=4e-16**2 * np.sum([part[1] for part in parts], axis=0) / n_strata,
            balance=BalanceSums.total([part[0] for part in parts]),
            size_powers=None if clusters is None else units.cell_sums(clusters**SIZE_EXPONENT),
            mapper=mapper,
        )

    def fit(self, contrast: Array, columns: tuple[int, ...] | None) -> SetFit:
        """Regress d_s on 1 and the given columns of Δ_s, with weights p_s."""
        stratum_sizes = self.sizes.sum(axis=0)
        shares, count = stratum_sizes / self.balance.n, len(stratum_sizes)
        means = self.outcomes @ shares
        residuals, leverage = contrast @ self.outcomes - contrast @ means, shares.copy()
        chosen = slice(None) if columns is None else list(columns)
        imbalance = self.balance.imbalance[:, chosen] / self.balance.n  # Σ p_s x̄_as
        rank, fell_back = 0, False
        if imbalance.size:
            centre, runs = contrast @ imbalance, _runs(count, imbalance.size)
            # x̄_as is the arm's gap less the stratum's mean gap, so Δ_s is a sum of gaps.
            multiples = contrast[1:, None] - contrast.sum() * self.sizes[1:] / stratum_sizes

            def centred(strata: slice) -> Array:
                gaps = self.gaps[:, strata][..., chosen]
                return np.einsum("as,ask->sk", multiples[:, strata], gaps) - centre

            def compress(strata: slice) -> Array:
                rows = np.column_stack([centred(strata), residuals[strata]])
                rows *= np.sqrt(shares[strata, None])
                return Root.of(rows[None, None]).rows

            root = Root.of(np.concatenate(list(self.mapper(compress, runs)), axis=2))
            squares = (root.rows[0, :, :, :-1] ** 2).sum(axis=1)
            varies = squares > self.rounding[chosen] + (1e-12 * centre) ** 2
            bases = decompose(root, np.empty((1, 1, 0, len(centre))), np.sqrt(squares * varies))
            rank, basis = int(bases.rank[0, 0]), bases.to_features(bases.basis)[0, 0]
            fell_back = rank > 0 and count - 1 - rank < FEWEST_RESIDUAL_DF

            def measure(strata: slice) -> None:
                orthonormal = centred(strata) @ basis
                residuals[strata] -= orthonormal @ bases.coordinates[0, 0]
                leverage[strata] *= 1 + np.einsum("sk,sk->s", orthonormal, orthonormal)

            if fell_back:
                rank = 0
            else:
                list(self.mapper(measure, runs))
                means = means - imbalance @ (basis @ bases.coordinates[0, 0])

        free = 1 - leverage >= LEVERAGE_ONE_TOLERANCE
        loo_residuals = residuals / np.where(free, 1 - leverage, np.nan)
        kept = shares * free / (shares @ free)
        influence = kept * np.sqrt(1 - kept) * np.where(free, loo_residuals, 0)
        df = max((count - 1 - rank) / (count * shares @ shares), 1)
        df = max(df * self._effective_share(contrast), 1)
        return SetFit(means, influence, df, rank, leverage, loo_residuals, fell_back)

    def _effective_share(self, contrast: Array) -> float:
        if self.size_powers is None:
            return 1.0
        each = (contrast[:, None] * self.sizes.sum(axis=0) / self.sizes) ** 2
        plain, sized = (each * self.sizes).sum(axis=0), (each * self.size_powers).sum(axis=0)
        return float(effective_share(plain.sum(), plain @ plain, sized.sum(), sized @ sized))


def _runs(n_strata: int, values_each: int) -> list[slice]:
    step = max(pieces.CHUNK_VALUES // max(values_each, 8), 3 * values_each, 1)
    return [slice(first, min(first + step, n_strata)) for first in range(0, n_strata, step)]
