"""What to estimate, if not the mean. Pass one as ``CARTreatmentEffect(estimand=...)``."""

from skcarra.estimands.base import ArmEstimand
from skcarra.estimands.dropout import MeanWithDropout
from skcarra.estimands.hazard import HazardRatio
from skcarra.estimands.index import SummaryIndex
from skcarra.estimands.ordered import OrdinalOddsRatio, WinProbability
from skcarra.estimands.proportion import Proportion
from skcarra.estimands.quantile import Quantile
from skcarra.estimands.ratio import EventRate, RatioOfMeans
from skcarra.estimands.survival import CumulativeIncidence, RestrictedMean, SurvivalProbability
from skcarra.estimands.winsorized import WinsorizedMean

__all__ = [
    "ArmEstimand",
    "CumulativeIncidence",
    "EventRate",
    "HazardRatio",
    "MeanWithDropout",
    "OrdinalOddsRatio",
    "Proportion",
    "Quantile",
    "RatioOfMeans",
    "RestrictedMean",
    "SummaryIndex",
    "SurvivalProbability",
    "WinProbability",
    "WinsorizedMean",
]
