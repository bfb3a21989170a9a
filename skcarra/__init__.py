"""Treatment effects in stratified randomized experiments with many covariates."""

from skcarra import (  # noqa: F401
    datasets,
    estimands,
    exceptions,
    planning,
    plotting,
    randomization,
    sequential,
    simulation,
)
from skcarra._analyze import analyze
from skcarra._version import __version__  # noqa: F401
from skcarra.adjustment import (
    PolynomialSieve,
    RawFeatures,
    SaturatedDummies,
    SplineSieve,
    TidyFeatures,
)
from skcarra.core.effects import Effect, JointTest, WaldTest
from skcarra.estimator import CARTreatmentEffect
from skcarra.model_selection import CARTreatmentEffectCV, CellKFold, DesignScorer
from skcarra.questions import (
    AllocationTest,
    AttritionBounds,
    ComplierEffect,
    LogRankTest,
    OutcomeModels,
    RandomizationTest,
    VisitEffects,
    allocation_test,
    attrition_bounds,
    complier_effect,
    fit_outcomes,
    logrank_test,
    randomization_test,
    subgroup_effects,
    visit_effects,
)
from skcarra.summary import SubgroupEffects, Summary, Table, baseline_table, results_table

__all__ = [
    "AllocationTest",
    "AttritionBounds",
    "CARTreatmentEffect",
    "CARTreatmentEffectCV",
    "CellKFold",
    "ComplierEffect",
    "DesignScorer",
    "Effect",
    "JointTest",
    "LogRankTest",
    "OutcomeModels",
    "PolynomialSieve",
    "RandomizationTest",
    "RawFeatures",
    "SaturatedDummies",
    "SplineSieve",
    "SubgroupEffects",
    "Summary",
    "Table",
    "TidyFeatures",
    "VisitEffects",
    "WaldTest",
    "allocation_test",
    "analyze",
    "attrition_bounds",
    "baseline_table",
    "complier_effect",
    "fit_outcomes",
    "logrank_test",
    "randomization_test",
    "results_table",
    "subgroup_effects",
    "visit_effects",
]
