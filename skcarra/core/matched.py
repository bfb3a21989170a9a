"""The method for matched designs: small strata are compared, and any large ones analysed apart.

The symbols are those of "Matched designs" in docs/method.md. There are S small strata, k features
and m outcomes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skcarra._typing import Array, Mapper
from skcarra.core import crossfit
from skcarra.core.balance import BalanceSums, permutation_factors
from skcarra.core.clusters import effective_share, less_baseline
from skcarra.core.inference import (
    Analysis,
    Caveats,
    CellDiagnostics,
    Estimates,
    Inference,
    Influence,
    Skew,
    against_control,
    few_units_factor,
    pair_contrasts,
)
from skcarra.core.least_squares import Root, column_squares, decompose
from skcarra.core.measure import LEVERAGE_ONE_TOLERANCE
from skcarra.core.pieces import runs_of
from skcarra.core.solve import FEWEST_RESIDUAL_DF
from skcarra.core.summarise import ROUNDING
from skcarra.core.units import Request, Units, WorkingScale

# Each fit's features in the small strata; None is all of them.
FitColumns = tuple[tuple[int, ...] | None, ...]


@dataclass(frozen=True)
class SetFit:
    """One outcome's fit of the strata's contrasts d_s on their imbalances Δ_s."""

    means: Array  # Of each arm, with this contrast's slopes.
    influence: Array  # ψ_s
    df: float
    rank: int
    leverage: Array
    loo_residuals: Array
    slopes: Array  # β, with zeros for the features that the fit lacks: (k,)
    fell_back: bool


@dataclass(frozen=True)
class _Regression:
    """A regression across the strata, of all the outcomes."""

    means: Array  # (m, arms)
    residuals: Array  # r_s: (m, S)
    leverage: Array  # h_s: (S,)
    slopes: Array  # (m, k)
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
    variance_ratios: Array | None  # With clusters or weights, each cell's total of its units'.
    residual_powers: Array  # Σ e² and Σ e³, about the arms' and the strata's means: (m, 2, arms)
    mapper: Mapper

    @classmethod
    def summarise(cls, units: Units, mapper: Mapper) -> "Sets":
        n_arms, n_strata = units.shape
        k = units.features.shape[1]
        entries = np.ones(len(units), dtype=bool), (units.strata, np.arange(len(units)))
        members = sparse.csr_array(entries)  # That sorts them by counting.
        gaps = np.empty((n_arms - 1, n_strata, k))

        def summarise_some(strata: slice) -> tuple[BalanceSums, Array]:
            rows = members.indices[members.indptr[strata.start] : members.indptr[strata.stop]]
            return _feature_sums(units, rows, units.sizes[:, strata], gaps[:, strata])

        width = max(k * len(units) // n_strata, 8)
        parts = mapper(summarise_some, runs_of((n_strata, width), fewest=3 * width))
        balances, level_squares = zip(*parts, strict=True)
        outcomes = np.empty((units.n_outcomes, *units.shape))
        powers = np.zeros((units.n_outcomes, 2, n_arms))
        for position, means in enumerate(outcomes):
            outcome = units.one_outcome(position)
            np.divide(units.cell_sums(outcome), units.sizes, out=means)
            if len(units) > 2 * n_strata:  # In pairs, the residuals are symmetric.
                powers[position] = _residual_powers(units, outcome, means)
        ratios = units.variance_ratios
        return cls(
            sizes=units.sizes,
            outcomes=outcomes,
            gaps=gaps,
            rounding=ROUNDING**2 * np.sum(level_squares, axis=0) / n_strata,
            balance=BalanceSums.total(balances),
            variance_ratios=None if ratios is None else units.cell_sums(ratios),
            residual_powers=powers,
            mapper=mapper,
        )

    def of_outcome(self, position: int) -> "Sets":
        own = slice(position, position + 1)
        return replace(self, outcomes=self.outcomes[own], residual_powers=self.residual_powers[own])

    @property
    def skew(self) -> Skew:
        """The unadjusted fit's sums, in which ℓ = p_s / n_c, for the only outcome: (arms,) each."""
        weights = self.sizes.sum(axis=0) / self.balance.n / self.sizes
        squares, cubes = ((self.sizes * weights**power).sum(axis=1) for power in (2, 3))
        return Skew(self.residual_powers[0, 0], self.residual_powers[0, 1], squares, cubes)

    def fit(self, contrast: Array, columns: tuple[int, ...] | None) -> list[SetFit]:
        """Regress each outcome's d_s on 1 and the given columns of Δ_s, with weights p_s.

        ψ_s = p_s √(1 − p_s) r_s / (1 − h_s), with p_s rescaled over the strata below leverage
        one, and df = (S − 1 − rank) / (S Σ p_s²). The contrast g is (arms,).
        """
        shares = self.sizes.sum(axis=0) / self.balance.n
        count = len(shares)
        means = self.outcomes @ shares
        residuals = contrast @ self.outcomes - (means @ contrast)[:, None]
        plain = _Regression(means, residuals, shares, np.zeros((len(means), self.gaps.shape[-1])))
        found = self._adjusted(plain, contrast, columns, shares)

        room = 1 - found.leverage
        free = room >= LEVERAGE_ONE_TOLERANCE
        loo_residuals = found.residuals / np.where(free, room, np.nan)
        kept = np.where(free, shares, 0)
        kept /= kept.sum()
        influence = kept * np.sqrt(1 - kept) * np.where(free, loo_residuals, 0)
        df = max((count - 1 - found.rank) / (count * shares @ shares), 1)
        df = max(df * self._effective_share(contrast), 1)
        by_outcome = zip(found.means, influence, loo_residuals, found.slopes, strict=True)
        return [
            SetFit(of_arms, psi, df, found.rank, found.leverage, left_out, slopes, found.fell_back)
            for of_arms, psi, left_out, slopes in by_outcome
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

        runs = runs_of((count, max(imbalance.size, 8)), fewest=3 * imbalance.size)
        root = Root.of(np.concatenate(list(self.mapper(compress, runs)), axis=2), k)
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

        list(self.mapper(measure, runs))
        slopes = np.zeros_like(plain.slopes)
        slopes[:, chosen] = (basis @ coordinates).T
        means = plain.means - slopes[:, chosen] @ imbalance.T
        return _Regression(means, residuals, leverage, slopes, rank)

    def _effective_share(self, contrast: Array) -> float:
        """Find the df's factor, from strata's sums of u = (g_a n_s / n_c)² and u × the ratio."""
        if self.variance_ratios is None:
            return 1.0
        each = (contrast[:, None] * self.sizes.sum(axis=0) / self.sizes) ** 2
        plain = (each * self.sizes).sum(axis=0)
        sized = (each * self.variance_ratios).sum(axis=0)
        return float(effective_share(plain.sum(), plain @ plain, sized.sum(), sized @ sized))


def _residual_powers(units: Units, outcome: Array, cell_means: Array) -> list[Array]:
    """Give each arm's Σ e² and Σ e³, with what a stratum's own mean takes from them put back."""
    n = units.sizes.sum(axis=0)
    e = outcome - (cell_means @ n / n.sum())[units.arms]
    e -= (np.bincount(units.strata, e) / n)[units.strata]
    of_cubes = (n > 2) * (n / (n - 1)) * (n / np.maximum(n - 2, 1))
    squares = e * e
    return [units.cell_sums(squares) @ (n / (n - 1)), units.cell_sums(squares * e) @ of_cubes]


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


@dataclass(frozen=True)
class Matched(Inference):
    """Inference from comparing small strata, joined with that of the large ones."""

    sets: Sets  # Of one outcome.
    columns: FitColumns
    against_control: Sequence[list[SetFit]]  # By later arm and fit, kept for most questions.
    large: Inference | None
    small: Array  # Marks the small strata,
    in_small: Array  # and their units.
    large_shares: Array  # Each large stratum's share of the units in large strata.
    n: int  # With any units of the large strata that have no outcome.
    unit_strata: Array | None = None  # Where errors are kept.

    @property
    def share(self) -> float:
        """The small strata's share of the units, q."""
        return self.sets.balance.n / self.n

    def set_fits(self, contrast: Array) -> list[SetFit]:
        known = zip(against_control(len(contrast)), self.against_control, strict=True)
        for effect, fits in known:
            if (contrast == effect).all():
                return fits
        (fits,) = _fit_sets(self.sets, contrast, self.columns)
        return fits

    def estimates(self, contrast: Array) -> Estimates:
        """Estimate a contrast by every fit.

        τ = q τ^S + (1 − q) τ^L, and V = q² V^S + (1 − q)² V^L + q (1 − q) (τ^S − τ^L)² / n, which
        is (fits, fits). V^S_de = Σ_s ψ^d_s ψ^e_s. The df follow Satterthwaite's rule.
        """
        fits = self.set_fits(contrast)
        small = Estimates(
            means=np.array([fit.means for fit in fits]),
            covariance=np.array([[d.influence @ e.influence for e in fits] for d in fits]),
            df=np.array([fit.df for fit in fits]),
        )
        if self.large is None:
            return small
        large = self.large.estimates(contrast)
        q = self.share
        from_small = q**2 * small.covariance
        from_large = (1 - q) ** 2 * large.covariance
        covariance = from_small + from_large + self._between(contrast, fits[-1], large) ** 2
        numerator = (from_small + from_large).diagonal() ** 2
        denominator = from_small.diagonal() ** 2 / small.df + from_large.diagonal() ** 2 / large.df
        df = np.divide(numerator, denominator, out=small.df + large.df, where=denominator > 0)
        return Estimates(q * small.means + (1 - q) * large.means, covariance, df)

    def inflation(self, weights: Array, df: Array) -> float:
        return few_units_factor(weights, df)

    @property
    def skew(self) -> Skew:
        """The sums behind the skewness. In the small strata, every fit has the unadjusted one's."""
        small = Skew(*np.repeat(np.array(self.sets.skew)[:, None], len(self.columns), axis=1))
        if self.large is None or (large := self.large.skew) is None:
            return small
        return Skew(*np.add(small.of_part(self.share), large.of_part(1 - self.share)))

    def influence(self, contrast: Array, weights: Array) -> Influence:
        """Split the error of a combined estimate among the units, and among the strata.

        Each unit also has the gap between its part's effect and the whole trial's, over n. A small
        stratum's units share its value equally. V takes their gaps as independent, so as one
        block they add as squares.
        """
        assert self.unit_strata is not None
        q = self.share
        counts = np.bincount(self.unit_strata)
        strata = np.zeros(len(self.small))
        strata[self.small] = q * (weights @ [fit.influence for fit in self.set_fits(contrast)])
        units = (strata / counts)[self.unit_strata]
        if self.large is not None:
            large = self.large.influence(contrast, weights)
            gaps = self.large.estimates(contrast).means - self.estimates(contrast).means
            gap = weights @ gaps @ contrast  # τ^L − τ
            gap_of_small = -gap * (1 - q) / q
            units[self.in_small] += gap_of_small / self.n
            units[~self.in_small] = (1 - q) * large.units + gap / self.n
            strata[self.small] += gap_of_small * np.sqrt(counts[self.small]) / self.n
            strata[~self.small] = (1 - q) * (large.strata + self.large_shares * gap)
        return Influence(units, strata)

    def without_errors(self) -> "Matched":
        return replace(self, large=self.large and self.large.without_errors(), unit_strata=None)

    def covariance_of_effects(self, weights: Array, n_arms: int) -> Array:
        """Give the covariance of the weighted effects against the control: (arms − 1, arms − 1).

        The small strata's part is q² (ν / ν′) Σ_s ψ_s ψ_sᵀ.
        """
        q = self.share
        influence = np.array(
            [weights @ [fit.influence for fit in fits] for fits in self.against_control]
        )
        least_df, reduced_df = self._df_of_sets(weights, n_arms)
        covariance: Array = q**2 * least_df / reduced_df * influence @ influence.T
        if self.large is None:
            return covariance

        of_large = self.large.covariance_of_effects(weights, n_arms)
        effects = zip(against_control(n_arms), self.against_control, strict=True)
        between = [self._between(g, fits[-1], self.large.estimates(g)) for g, fits in effects]
        return np.asarray(covariance + (1 - q) ** 2 * of_large + np.outer(between, between))

    def joint_df(self, weights: Array, n_arms: int) -> tuple[float, float]:
        """Give the df for testing those effects together, which are ν′ with no large strata."""
        if self.large is None:
            return self._df_of_sets(weights, n_arms)[1], 1.0
        return super().joint_df(weights, n_arms)

    def _df_of_sets(self, weights: Array, n_arms: int) -> tuple[float, float]:
        """Give the least df ν of any pair, and Hotelling's ν′ = max(ν − arms + 2, 1)."""
        pairs = pair_contrasts(n_arms).values()
        least_df = min(float(weights @ [fit.df for fit in self.set_fits(g)]) for g in pairs)
        return least_df, max(least_df - n_arms + 2, 1)

    def _between(self, contrast: Array, largest: SetFit, large: Estimates) -> float:
        """Compute (τ^S − τ^L) √(q (1 − q) / n), from the largest fit."""
        q = self.share
        gap = (largest.means - large.means[-1]) @ contrast
        return float(gap * np.sqrt(q * (1 - q) / self.n))


def infer(
    units: Units, scalings: Sequence[WorkingScale], request: Request, small: Array
) -> list[Analysis]:
    """Analyse each outcome, doing the work on the features once.

    A ``hc3_share`` bears only on the large strata, since ψ_s has HC3's factor already.
    """
    stratum_sizes = units.sizes.sum(axis=0)
    if units.has_baselines:
        weights = (stratum_sizes / units.sizes)[units.arms, units.strata]
        units, scalings = less_baseline(units, scalings, weights)
    in_sets = units.in_strata(small)
    sets = Sets.summarise(in_sets, request.mapper)
    of_large: Sequence[Analysis | None] = [None] * len(scalings)
    n = sets.balance.n
    if not small.all():
        if request.share_noise is not None:
            request = replace(request, share_noise=request.share_noise[~small])
        in_large = units.in_strata(~small)
        n += in_large.population_size
        of_large = crossfit.infer(in_large, scalings, request)
    # Here the first fit ignores cluster size.
    columns = (), *(fit.columns for fit in request.fits[1:])
    by_arm = [_fit_sets(sets, g, columns) for g in against_control(units.shape[0])]
    in_small = small[units.strata]
    large_shares = stratum_sizes[~small] / max(len(units) - sets.balance.n, 1)

    analyses: list[Analysis] = []
    for outcome, (scaling, large) in enumerate(zip(scalings, of_large, strict=True)):
        inference = Matched(
            sets=sets.of_outcome(outcome),
            columns=columns,
            against_control=[fits[outcome] for fits in by_arm],
            large=large.inference if large else None,
            small=small,
            in_small=in_small,
            large_shares=large_shares,
            n=n,
            unit_strata=units.strata if request.keep_errors else None,
        )
        # What no outcome affects is found for the first, and shared.
        shared = analyses[0] if analyses else _describe(units, request, inference, scaling, large)
        loo_residuals = _by_unit(in_small, large.loo_residuals if large else None)
        largest = [fits[-1] for fits in inference.against_control]
        set_residuals = np.array([fit.loo_residuals for fit in largest])
        set_residuals *= scaling.divisor * scaling.mean_size
        # A unit has its cell's part in those residuals, about the mean of its set.
        by_cell = np.pad(set_residuals, ((1, 0), (0, 0)))
        by_cell -= np.average(by_cell, axis=0, weights=sets.sizes)
        loo_residuals[in_small] = by_cell[in_sets.arms, in_sets.strata]
        analysis = replace(
            shared,
            inference=inference,
            scaling=scaling,
            model=large.model if large else None,
            loo_residuals=loo_residuals,
            set_residuals=set_residuals,
            set_slopes=np.mean([fit.slopes for fit in largest], axis=0),
        )
        analyses.append(analysis)
    return analyses


def _fit_sets(sets: Sets, contrast: Array, columns: FitColumns) -> list[list[SetFit]]:
    """List every fit of a contrast, for each outcome. Fits with the same features are one."""
    distinct = {chosen: sets.fit(contrast, chosen) for chosen in set(columns)}
    return [list(fits) for fits in zip(*(distinct[chosen] for chosen in columns), strict=True)]


def _describe(
    units: Units,
    request: Request,
    inference: Matched,
    scaling: WorkingScale,
    large: Analysis | None,
) -> Analysis:
    """Make an analysis as far as no outcome affects it: cells, balance, caveats and leverage."""
    small = inference.small
    balances = [inference.sets.balance]
    met = Caveats()
    if large is not None:
        balances.append(large.balance)
        met = large.caveats
    balance = BalanceSums.total(balances)
    fell_back = {}
    for d, fit in enumerate(request.fits):
        in_sets = any(fits[d].fell_back for fits in inference.against_control)
        fell_back[fit.name] = np.full(len(small), in_sets)
        fell_back[fit.name][~small] = met.fell_back.get(fit.name, False)
    suspects = {*balance.imbalanced(), *met.suspect_features}
    return Analysis(
        inference=inference,
        scaling=scaling,
        model=None,
        cells=_describe_cells(units, inference, large.cells if large else None),
        balance=balance,
        caveats=Caveats(fell_back=fell_back, suspect_features=tuple(sorted(suspects))),
        leverage=_by_unit(inference.in_small, large.leverage if large else None),
        loo_residuals=np.empty(0),
        is_standardised=units.absent is not None,
    )


def _describe_cells(
    units: Units, inference: Matched, large: CellDiagnostics | None
) -> CellDiagnostics:
    """Describe the largest fit. A small stratum has the values of the fits across them."""
    small = inference.small
    largest = [fits[-1] for fits in inference.against_control]
    rank = max(fit.rank for fit in largest)
    leverage = np.max([fit.leverage for fit in largest], axis=0)
    across = {"rank": rank, "features_per_unit": rank / small.sum(), "interpolated": 0}
    by_cell = {name: np.full(units.shape, value) for name, value in across.items()}
    by_cell["largest_below_one"] = np.empty(units.shape)
    by_cell["largest_below_one"][:, small] = np.minimum(leverage, 1)
    for name, values in by_cell.items() if large is not None else ():
        values[:, ~small] = getattr(large, name)
    return CellDiagnostics(sizes=units.sizes, small=small, **by_cell)


def _by_unit(in_small: Array, of_large: Array | None) -> Array:
    """Place the values of the large strata's units among NaN for the others."""
    values = np.full(len(in_small), np.nan)
    if of_large is not None:
        values[~in_small] = of_large
    return values
