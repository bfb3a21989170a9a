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
from skcarra.core.multiplicity import SignTest
from skcarra.estimator import CARTreatmentEffect
from skcarra.model_selection.scorer import DesignScorer
from skcarra.model_selection.search import CARTreatmentEffectCV
from skcarra.model_selection.split import CellKFold
from skcarra.questions.allocation import AllocationTest, allocation_test
from skcarra.questions.bounds import AttritionBounds, attrition_bounds
from skcarra.questions.characteristics import baseline_table
from skcarra.questions.compliers import ComplierEffect, complier_effect
from skcarra.questions.conditional import ConditionalEffects, conditional_effects
from skcarra.questions.conventional import conventional_effect
from skcarra.questions.factorials import FactorialEffects, factorial_effects
from skcarra.questions.fisher import RandomizationTest, randomization_test
from skcarra.questions.imbalance import BalanceTest, balance_test
from skcarra.questions.logrank import LogRankTest, logrank_test
from skcarra.questions.moderators import ModeratorEffects, moderator_effects
from skcarra.questions.outcomes import OutcomeModels, fit_outcomes
from skcarra.questions.sensitivity import VisitEffects
from skcarra.questions.subgroups import SubgroupEffects, subgroup_effects
from skcarra.questions.visits import visit_effects
from skcarra.summary.comparison import results_table
from skcarra.summary.document import write_report
from skcarra.summary.report import Summary
from skcarra.summary.table import Table

__all__ = [
    "AllocationTest",
    "AttritionBounds",
    "BalanceTest",
    "CARTreatmentEffect",
    "CARTreatmentEffectCV",
    "CellKFold",
    "ComplierEffect",
    "ConditionalEffects",
    "DesignScorer",
    "Effect",
    "FactorialEffects",
    "JointTest",
    "LogRankTest",
    "ModeratorEffects",
    "OutcomeModels",
    "PolynomialSieve",
    "RandomizationTest",
    "RawFeatures",
    "SaturatedDummies",
    "SignTest",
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
    "balance_test",
    "baseline_table",
    "complier_effect",
    "conditional_effects",
    "conventional_effect",
    "factorial_effects",
    "fit_outcomes",
    "logrank_test",
    "moderator_effects",
    "randomization_test",
    "results_table",
    "subgroup_effects",
    "visit_effects",
    "write_report",
]
