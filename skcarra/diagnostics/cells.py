"""Check the cells of a fit: their sizes, their rank and their leverage."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from skcarra._messages import counted, listed
from skcarra.core.effects import Effect, error_ratio
from skcarra.core.solve import FEWEST_RESIDUAL_DF
from skcarra.diagnostics.findings import Effects, Findings
from skcarra.exceptions import (
    HighLeverageWarning,
    NonPositiveVarianceWarning,
    RankDeficiencyWarning,
    SingleUnitCellWarning,
    SkcarraError,
    TooFewUnitsWarning,
)
from skcarra.fitting.result import Result
from skcarra.inputs.labels import Pooled

_RIDGE = 'learner="ridge" with slopes="pooled"'
_COSTLY_FEATURES_PER_UNIT = 0.2  # Where variance inflation reaches an eighth.
COSTLY_ERROR_RATIO = 1.5


def thin_cells(result: Result, _: Effects) -> Findings:
    """Warn of cells that are too small for their variance, or for the features."""
    caveats = result.analysis.caveats
    if result.options.incomplete_strata != "pool" and (single := _single_unit_text(result)):
        yield SingleUnitCellWarning(single)
    if (fallbacks := _fallback_text(result)) and _fallbacks_matter(result):
        yield TooFewUnitsWarning(fallbacks + _remedy_for_fallbacks(result))
    if (high := caveats.high_leverage).any():
        yield HighLeverageWarning(
            f'variance="cjn" needs leverage under 1/2, but it reaches '
            f"{result.analysis.cells.largest_leverage.max():.2f}, and passes 1/2 in "
            f"{_name_cells(result, high)}. "
            "Tests may reject too often. Use the default variance, or fewer features."
        )


def _single_unit_text(result: Result) -> str:
    if not (single := result.analysis.caveats.single_unit).any():
        return ""
    return (
        f"There is only one {result.unit} in {_name_cells(result, single)}. The variance there is "
        "borrowed from the rest of the arm."
    )


def _fallback_text(result: Result) -> str:
    sentences = []
    for fit, marked in result.analysis.caveats.fell_back.items():
        if marked.any():
            strata = [result.strata[s] for s in np.flatnonzero(marked)]
            where = f"{len(strata):,} of {len(marked):,} strata ({listed(strata)})"
            sizes_only = fit == "unadjusted" or not result.regressors.names
            lost = "ignores cluster size" if sizes_only else "uses no features"
            sentences.append(
                f"The {fit} fit {lost} in {where if len(marked) > 1 else 'the sample'}."
            )
    if not sentences:
        return ""
    short = f"{result.unit}s: an arm" if _fell_back_in_large(result) else "matched sets: their fit"
    return (
        f"Too few {short} would be left with under 3 residual degrees of freedom. "
        f"{' '.join(sentences)}"
    )


def _fallbacks_matter(result: Result) -> bool:
    """Tell whether the features go unused somewhere, with no pooled fit to make up for it."""
    pooled = result.analysis.caveats.fell_back.get("pooled")
    if not result.regressors.names or pooled is None:
        return bool(result.regressors.names)
    # The few rows of strata that lacked an arm may go unadjusted, unless they are all there is.
    unadjusted = [result.strata[s] for s in np.flatnonzero(pooled)]
    return bool(pooled.all()) or not all(isinstance(label, Pooled) for label in unadjusted)


def _fell_back_in_large(result: Result) -> bool:
    large = ~result.analysis.cells.small
    return any((marked & large).any() for marked in result.analysis.caveats.fell_back.values())


def _remedy_for_fallbacks(result: Result) -> str:
    pool = 'share slopes across strata with slopes="pooled" or "both"'
    can_pool = result.can_pool and _fell_back_in_large(result)
    if result.options.learner is not None:
        return f" Instead, {pool}." if can_pool else ""
    remedies = ["Use fewer features"]
    if can_pool:
        remedies.append(pool)
    if _could_use_ridge(result):
        remedies.append(f"turn them into one score by {_RIDGE}")
    return f" {', or '.join(remedies)}."


def _could_use_ridge(result: Result) -> bool:
    """Tell whether the ridge score would be allowed, fewer regressors, and few enough to fit."""
    in_memory = result.rows is not None
    if result.options.learner is not None or not in_memory or len(result.regressors.names) < 2:
        return False
    cells = result.analysis.cells
    rooms = []  # Residual degrees of freedom before any slope, where slopes are shared.
    if cells.small.any():
        rooms.append(cells.small.sum() - 1)
    if not cells.small.all():
        rooms.append((cells.sizes[:, ~cells.small] - 1).sum(axis=1).min())
    n_slopes = 1 + len(result.assignment.own_features)
    return bool(min(rooms) - n_slopes >= FEWEST_RESIDUAL_DF)


def published_formulas(result: Result, _: Effects) -> Findings:
    """Warn of the cases that the paper's formulas handle badly, and refuse one."""
    caveats = result.analysis.caveats
    if (exhausted := caveats.no_residual_df).any():
        raise SkcarraError(
            'variance="published" needs a residual degree of freedom in every cell, and there is '
            f"none in {_name_cells(result, exhausted)}. Use fewer features, or the default "
            "variance."
        )
    if (deficient := caveats.rank_deficient).any():
        yield RankDeficiencyWarning(
            f"The features are rank deficient in {_name_cells(result, deficient)}. With "
            'variance="published", the estimate then depends on the units and coding of the '
            "data. With the default variance it does not."
        )
    if caveats.no_variance:
        yield NonPositiveVarianceWarning(
            " ".join(
                f"The published formula gives the {estimator} estimate a variance that is not "
                "positive, so its standard error is NaN."
                for estimator in caveats.no_variance
            )
            + " The default variance avoids this."
        )


def _name_cells(result: Result, marked: Any) -> str:
    cells = [(result.strata[s], result.arms[a]) for s, a in np.argwhere(marked.T)]
    return f"{counted(len(cells), 'cell')} (stratum, arm): {listed(cells)}"


def advice_on_cells(result: Result, estimates: Iterable[dict[str, Effect]]) -> Iterator[str]:
    """Say what is worth knowing about a fit, though it is no cause for a warning."""
    if not _fallbacks_matter(result) and (fallbacks := _fallback_text(result)):
        pooled = result.analysis.caveats.fell_back.get("pooled")
        is_covered = result.regressors.names and pooled is not None and not pooled.any()
        yield fallbacks + (" The pooled fit still uses them everywhere." if is_covered else "")
    if result.options.incomplete_strata == "pool" and (single := _single_unit_text(result)):
        yield single
    if result.options.learner is None:
        cells = result.analysis.cells
        adjusted = ~result.analysis.caveats.fell_back.get(result.fits[-1], np.False_)
        reduced = (cells.rank < len(result.regressors.names)) & adjusted
        if reduced[:, cells.small].any():
            yield "Some features are constant in every set, or collinear, which lowers the rank."
        in_large = reduced[:, ~cells.small]
        if in_large.any():
            yield (
                f"In {in_large.sum():,} of {counted(in_large.size, 'cell')}, some features are "
                "constant, absent or collinear, which lowers the rank."
            )
    if count := int(result.analysis.cells.interpolated.sum()):
        yield f"Leverage is one for {counted(count, result.unit)}."
    if result.regressors.names:
        yield from _on_the_cost_of_slopes(result, estimates)


def noisiest_fit(estimates: Iterable[dict[str, Effect]]) -> float:
    adjusted = (effects for effects in estimates if "adjusted" in effects)
    return max((error_ratio(e["adjusted"], e["unadjusted"]) for e in adjusted), default=0)


def _on_the_cost_of_slopes(result: Result, estimates: Iterable[dict[str, Effect]]) -> Iterator[str]:
    pool = ""
    if result.can_pool:
        end = ", with the default variance." if result.options.variance == "published" else "."
        pool = f' slopes="both" also tries sharing slopes across strata{end}'
    noisiest = noisiest_fit(estimates)
    cells = result.analysis.cells
    costliest = cells.features_per_unit[:, ~cells.small].max(initial=0)
    if noisiest > COSTLY_ERROR_RATIO:
        yield (
            f"The adjusted standard error is up to {noisiest:,.1f} times the unadjusted one, as "
            "happens when slopes rest on a few units. Fewer features, or a sieve of lower "
            f"degree, may gain more.{pool}"
        )
    elif result.can_pool and costliest > _COSTLY_FEATURES_PER_UNIT:
        yield (
            f"Slopes per stratum use up to {costliest:.2f} features per {result.unit}, which costs "
            f"precision.{pool}"
        )
