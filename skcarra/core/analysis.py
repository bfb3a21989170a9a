"""A whole analysis: run a list of fits on a trial, and keep what is read later."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skcarra._typing import Array, Mapper
from skcarra.core.balance import standardised_differences, treatment_dependent
from skcarra.core.cells import Cells
from skcarra.core.clusters import cluster_features, feature_origin
from skcarra.core.contrasts import Contrasts
from skcarra.core.covariance import sum_over_units
from skcarra.core.features import Features
from skcarra.core.prediction import OutcomeModel
from skcarra.core.published import PublishedContrast, cell_designs, fit_published
from skcarra.core.regression import Regressions, regress


@dataclass(frozen=True)
class FitPlan:
    """A set of features and a way of sharing slopes."""

    name: str
    columns: tuple[int, ...] | None  # None is every feature.
    pooled: bool


@dataclass(frozen=True)
class Diagnostics:
    """What the largest fit looks like. With clusters, a unit is a cluster."""

    leverage: Array  # Per unit, in the input's order.
    loo_residuals: Array
    sizes: Array  # This and the next four are (arms, strata).
    rank: Array
    residual_df: Array
    features_per_unit: Array
    largest_leverage: Array
    balance: Array  # (arms − 1, features)
    suspect_features: Array


@dataclass(frozen=True)
class Analysis:
    """Everything that a fitted estimator knows."""

    contrasts: Contrasts | PublishedContrast
    model: OutcomeModel
    diagnostics: Diagnostics
    unadjusted_strata: dict[str, Array]  # By fit: the strata with too few units.


def plan_fits(slopes: str, prior: tuple[int, ...] | None) -> list[FitPlan]:
    """List the fits to combine, smallest first."""
    names = ["pooled", "stratum"] if slopes == "both" else [slopes]
    plans = [FitPlan(name, None, pooled=name == "pooled") for name in names]
    if prior is not None:
        plans.insert(0, FitPlan("prior", prior, plans[0].pooled))
    return [FitPlan("unadjusted", (), pooled=False), *plans]


def analyse(
    matrix: Array,
    outcome: Array,
    cells: Cells,
    plans: Sequence[FitPlan],
    *,
    variance: str = "crossfit",
    weight_ridge: float = 0.0,
    clusters: Array | None = None,
    mapper: Mapper = map,
) -> Analysis:
    """Analyse a trial. With ``clusters``, ``cells`` sorts the clusters, not the rows."""
    level = float(outcome.min() / 2 + outcome.max() / 2)
    unit = power_of_two(outcome.max() - level)
    outcome = (outcome - level) / unit
    origin, mean_size, baseline = None, 1.0, np.zeros(len(cells.sizes))
    if clusters is None:
        features, outcome = (
            Features.measure(matrix, cells, mapper),
            outcome[cells.order],
        )
    else:
        origin, mean_size = feature_origin(matrix), len(clusters) / len(cells.order)
        features = Features.measure(cluster_features(matrix, clusters, origin), cells, mapper)
        plans = [_with_size(plan) for plan in plans]
        baseline, outcome = _excess_totals(features, np.bincount(clusters, outcome))
        outcome /= mean_size
    cell_means, outcome = cells.centre(outcome)

    sums, unadjusted = [], {}
    weights: list[Array] = []
    for plan in plans:
        fit = None  # Free the last fit's arrays before making the next one's.
        fit = regress(
            features.select(plan.columns),
            cell_means,
            outcome,
            pooled=plan.pooled,
            keep_orthonormal=variance == "cjn",
            mapper=mapper,
        )
        sums.append(sum_over_units(fit, weights, cells, outcome, variance))
        weights.append(fit.unit_weights)
        unadjusted[plan.name] = np.broadcast_to(fit.unadjusted, cells.shares.shape)

    assert fit is not None
    means = baseline + np.array([fit_sums.means for fit_sums in sums])
    contrasts = Contrasts(tuple(sums), means, level, unit, weight_ridge / len(outcome))
    model = _outcome_model(fit, features, level + unit * baseline, unit * mean_size)
    diagnostics = _diagnose(fit, features, unit * mean_size)
    return Analysis(contrasts, replace(model, origin=origin), diagnostics, unadjusted)


def analyse_as_published(
    matrix: Array, outcome: Array, cells: Cells, weight_ridge: float = 0.0
) -> Analysis:
    """Analyse a two-arm trial by the paper's formulas."""
    unit = power_of_two(np.abs(outcome).max())
    features, outcome = Features.measure(matrix, cells), outcome[cells.order] / unit
    fit, estimates, covariance = fit_published(cell_designs(features), cells, outcome)
    return Analysis(
        PublishedContrast(estimates, covariance, unit, weight_ridge / len(outcome)),
        _outcome_model(fit, features, np.zeros(2), unit),
        _diagnose(fit, features, unit),
        unadjusted_strata={},
    )


def power_of_two(size: float) -> float:
    """Choose a unit near ``size`` that divides without rounding."""
    return math.ldexp(1.0, math.frexp(size)[1] - 1)


def _with_size(plan: FitPlan) -> FitPlan:
    if plan.columns is None:
        return plan
    return replace(plan, columns=(0, *(column + 1 for column in plan.columns)))


def _excess_totals(features: Features, totals: Array) -> tuple[Array, Array]:
    """Return each arm's mean per unit, m_a, and the sorted totals T − m_a N."""
    cells = features.cells
    sizes, totals = features.matrix[cells.order, 0], totals[cells.order]
    smallest = regress(features.select((0,)), *cells.centre(totals), pooled=False)
    weights, arms = smallest.unit_weights, cells.arms
    per_unit = arms.sum(weights * totals) / arms.sum(weights * sizes)
    return per_unit[:, 0], totals - arms.repeat(per_unit) * sizes


def _outcome_model(
    fit: Regressions, features: Features, levels: Array, unit: float
) -> OutcomeModel:
    return OutcomeModel(unit * fit.intercepts, unit * fit.slopes, features.stratum_means, levels)


def _diagnose(fit: Regressions, features: Features, unit: float) -> Diagnostics:
    cells = features.cells
    filler = np.zeros_like(cells.sizes)
    return Diagnostics(
        leverage=cells.unsort(np.minimum(fit.leverage, 1)),
        loo_residuals=cells.unsort(unit * fit.loo_residuals),
        sizes=cells.sizes,
        rank=filler + fit.rank,
        residual_df=filler + fit.residual_df,
        features_per_unit=filler + fit.rank / fit.runs.sizes,
        largest_leverage=np.minimum(cells.max(fit.leverage), 1),
        balance=standardised_differences(features),
        suspect_features=treatment_dependent(features),
    )
