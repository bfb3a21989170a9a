"""The default method: fit the regressions, and take each unit's variance within its cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skcarra._typing import Array, Mapper
from skcarra.core.batching.passes import Totals, run_passes
from skcarra.core.batching.pieces import Chunk
from skcarra.core.inference import balance
from skcarra.core.inference.base import Analysis, Caveats, CellDiagnostics
from skcarra.core.inference.cjn import cjn_variances
from skcarra.core.inference.covariance import CrossFit, UnitErrors, crossfit_inference
from skcarra.core.regression.clusters import SIZE_EXPONENT, less_baseline
from skcarra.core.regression.measure import UnitValues
from skcarra.core.regression.prediction import OutcomeModel
from skcarra.core.scaling import Scaling
from skcarra.core.units import Specification, Units


@dataclass(frozen=True)
class UnitRecord:
    """Values per unit in the input's order, by name, each with a row for every fit kept."""

    values: dict[str, Array]

    @classmethod
    def empty(cls, units: Units, n_fits: int, *more: str) -> "UnitRecord":
        """Keep leverage and leave-one-out residuals of the last fits, and any ``more``."""
        names = "leverage", "loo_residuals", *more
        width = {"orthonormal": units.features.shape[1:]}
        return cls({name: np.zeros((n_fits, len(units), *width.get(name, ()))) for name in names})

    def __call__(self, chunk: Chunk, measured: UnitValues) -> None:
        """Write down a chunk's values."""
        for name, kept in self.values.items():
            for target, found in zip(kept, getattr(measured, name)[-len(kept) :], strict=True):
                if found is not None:
                    chunk.write(target[:, : found.shape[-1]] if target.ndim > 1 else target, found)


@dataclass(frozen=True)
class Request:
    """The fits to make, and how."""

    fits: Sequence[Specification]
    variance: str
    mapper: Mapper
    keep_influence: bool = False


def analyse(units: Units, scaling: Scaling, request: Request) -> Analysis:
    """Analyse units whose outcome is in working units."""
    if units.cluster_sizes is not None:
        sizes_only = replace(units, features=units.features[:, :1])
        record = UnitRecord.empty(units, 1, "unit_weights")
        run_passes(sizes_only, request.fits[:1], "crossfit", request.mapper, record)
        units, scaling = less_baseline(units, scaling, record.values["unit_weights"][0])
    return analyse_centred(units, scaling, request)


def analyse_centred(units: Units, scaling: Scaling, request: Request) -> Analysis:
    """Analyse units or, once their baseline is taken out, clusters."""
    fits, variance = request.fits, request.variance
    if variance == "cjn":
        record = UnitRecord.empty(units, len(fits), "unit_weights", "residuals", "orthonormal")
        totals = run_passes(units, fits, "hc2", request.mapper, record)
        totals = _with_cjn(totals, units, fits, record)
    else:
        every_fit = units.cluster_sizes is not None or request.keep_influence
        record = (
            UnitRecord.empty(units, len(fits), "unit_weights")
            if every_fit
            else UnitRecord.empty(units, 1)
        )
        totals = run_passes(units, fits, variance, request.mapper, record)
    inference, kept = crossfit_inference(totals, fits, variance), record.values
    np.minimum(kept["leverage"], 1, out=kept["leverage"])
    if units.cluster_sizes is not None:
        plain = kept["unit_weights"] ** 2
        sized = plain * units.cluster_sizes**SIZE_EXPONENT
        sums = [[units.arm_sums(fit) for fit in v] for v in (plain, plain**2, sized, sized**2)]
        inference = replace(inference, cluster_sums=np.array(sums))
    if request.keep_influence:
        errors = np.nan_to_num(kept["loo_residuals"]) * np.sqrt(1 - kept["leverage"])
        errors *= kept["unit_weights"]
        deviations = np.array([fit.intercepts for fit in totals.fits]) - inference.means[..., None]
        deviations *= totals.cells.stratum_sizes / len(units)
        inference = replace(inference, unit_errors=UnitErrors(units.arms, errors, deviations))
    leverage, loo_residuals = kept["leverage"][-1], kept["loo_residuals"][-1]
    loo_residuals *= scaling.divisor * scaling.mean_size
    differing = balance.count_differing(units, balance.lone_constants(totals.cells))
    return conclude(totals, inference, scaling, request, differing, leverage, loo_residuals)


def conclude(
    totals: Totals,
    inference: CrossFit,
    scaling: Scaling,
    request: Request,
    differing: Array,
    leverage: Array,
    loo_residuals: Array,
) -> Analysis:
    """Turn what the passes found, wherever they ran, into an analysis."""
    cells, largest, fits = totals.cells, totals.fits[-1], request.fits
    sizes, leverages = cells.sizes, (totals.sums.largest_below_one, totals.sums.interpolated)
    rank = largest.rank + np.zeros_like(sizes)
    per_unit = rank / (sizes.sum(axis=1, keepdims=True) if fits[-1].pooled else sizes)
    none = np.zeros(sizes.shape[1], dtype=bool)
    found = CellDiagnostics(sizes, rank, per_unit, *leverages, none)
    sums = balance.BalanceSums.of(cells)
    caveats = Caveats(
        single_unit=sizes == 1,
        high_leverage=(found.largest_leverage > 0.5 + 1e-8) & (request.variance == "cjn"),
        fell_back={
            fit.name: solved.fell_back[0] | none
            for fit, solved in zip(fits, totals.fits, strict=True)
        },
        suspect_features=balance.treatment_dependent(cells, sums, differing),
    )
    return Analysis(
        inference=inference,
        scaling=scaling,
        model=OutcomeModel(largest.intercepts, largest.slopes, cells.stratum_means, scaling),
        cells=found,
        balance=sums,
        caveats=caveats,
        leverage=leverage,
        loo_residuals=loo_residuals,
    )


def _with_cjn(
    totals: Totals, units: Units, fits: Sequence[Specification], record: UnitRecord
) -> Totals:
    """Put in variances that need all of a regression's units at once."""
    kept, noise = record.values, np.zeros_like(totals.sums.noise)
    for e, fit in enumerate(fits):
        parts = (kept[name][e] for name in ("orthonormal", "leverage", "residuals"))
        variances = cjn_variances(units, fit.pooled, *parts)
        variances[np.isnan(kept["loo_residuals"][e])] = 0  # The mse stands in, as for HC2.
        for d, weights in enumerate(kept["unit_weights"]):
            noise[d, e] = units.cell_sums(weights * kept["unit_weights"][e] * variances)
    return replace(totals, sums=totals.sums._replace(noise=noise))
