"""The error and the warnings that skcarra raises."""

__all__ = [
    "AttritionWarning",
    "BiasWarning",
    "CategoryAsNumberWarning",
    "ClusterSizeWarning",
    "DomainWarning",
    "FailedCandidateWarning",
    "GatheredWarning",
    "HighLeverageWarning",
    "IdentifierWarning",
    "LikelyMistakeWarning",
    "NonPositiveVarianceWarning",
    "NotEstimableWarning",
    "OutcomeLeakWarning",
    "OutlierWarning",
    "PartitionWarning",
    "RankDeficiencyWarning",
    "SingleUnitCellWarning",
    "SkcarraError",
    "SkcarraWarning",
    "SkewWarning",
    "SmallSampleWarning",
    "SplitClusterWarning",
    "SuspectCategoriesWarning",
    "TooFewUnitsWarning",
    "TreatmentLeakWarning",
    "UnassignedArmWarning",
    "WeakInstrumentWarning",
]


class SkcarraError(ValueError):
    """The data, the design or an option cannot give a trustworthy answer."""


class SkcarraWarning(UserWarning):
    """Base class of skcarra's warnings."""


class TooFewUnitsWarning(SkcarraWarning):
    """Some strata are too small for the features, and were left unadjusted."""


class SingleUnitCellWarning(SkcarraWarning):
    """Some cells have one unit, and borrow a variance from the rest of the arm."""


class TreatmentLeakWarning(SkcarraWarning):
    """A feature appears to depend on the treatment."""


class BiasWarning(SkcarraWarning):
    """Follow-up ends early in some strata, so that the estimate borrows from the others."""


class SkewWarning(SkcarraWarning):
    """A few very large outcomes decide an estimate, and the arms are of unequal size."""


class WeakInstrumentWarning(SkcarraWarning):
    """Assignment moves the treatment received too little for a bounded interval."""


class CategoryAsNumberWarning(SkcarraWarning):
    """An adjustment used a categorical column's codes as a number."""


class HighLeverageWarning(SkcarraWarning):
    """Leverage is too high for ``variance="cjn"``."""


class RankDeficiencyWarning(SkcarraWarning):
    """Under ``variance="published"``, the estimate depends on units and coding."""


class NonPositiveVarianceWarning(SkcarraWarning):
    """Under ``variance="published"``, an estimated variance is not positive."""


class DomainWarning(SkcarraWarning):
    """A fit's arm means have no ratio or odds ratio, so the fit was left out."""


class SplitClusterWarning(SkcarraWarning):
    """A prediction is for part of a cluster whose other rows were used to fit."""


class FailedCandidateWarning(SkcarraWarning):
    """Some candidates of a search could not be fitted."""


class IdentifierWarning(SkcarraWarning):
    """A covariate has a level for nearly every row, and was left out."""


class OutcomeLeakWarning(SkcarraWarning):
    """A part of the learner may have seen the trial's outcomes."""


class OutlierWarning(SkcarraWarning):
    """An outcome is so extreme that it decides the estimate."""


class SuspectCategoriesWarning(SkcarraWarning):
    """A covariate's categories may be numbers, dates or misspellings."""


class UnassignedArmWarning(SkcarraWarning):
    """Some strata are too small to give every arm a unit."""


class GatheredWarning(SkcarraWarning):
    """Dask input was brought into memory whole."""


class PartitionWarning(SkcarraWarning):
    """The answer may depend on how Dask has cut up the rows."""


class SmallSampleWarning(SkcarraWarning):
    """The estimate rests on too few events, clusters or rows for the t-test to be reliable."""


class ClusterSizeWarning(SkcarraWarning):
    """Treatment appears to change the sizes of the clusters."""


class NotEstimableWarning(SkcarraWarning):
    """A subgroup or an outcome could not be analysed, and was left out."""


class LikelyMistakeWarning(SkcarraWarning):
    """An argument is valid, but is probably not what was meant."""


class AttritionWarning(SkcarraWarning):
    """The arms lose outcomes at different rates, or few like those who left were observed."""
