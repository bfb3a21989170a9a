"""Settle which rows a fit uses, and make their features."""

from dataclasses import dataclass
from functools import partial

from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.missing import without_unusable_rows
from skcarra.estimation.options import Options
from skcarra.inputs.design import check_arm_count, check_clusters, with_complete_strata
from skcarra.inputs.trial import Trial


@dataclass(frozen=True)
class Sample:
    """The rows to analyse, with a row of features for each."""

    trial: Trial
    feature_map: FeatureMap
    features: Array
    original: Trial  # Before any row was dropped.


def analysable_rows(options: Options, trial: Trial, original: Trial) -> Trial:
    """Apply the policies on missing values and incomplete strata."""
    trial = trial.complete(options.missing)
    check_arm_count(trial, original)
    check_clusters(trial)
    return with_complete_strata(trial, options.incomplete_strata, original)


def make_sample(options: Options, original: Trial) -> Sample:
    """Drop or refuse what cannot be analysed, and fit the adjustment on the rest."""
    make_features = partial(FeatureMap.fit, options.adjustment)
    trial = analysable_rows(options, original, original)
    try:
        return Sample(trial, *make_features(trial), original)
    except ValueError as error:
        trial = without_unusable_rows(trial, make_features, error, options.missing)
    trial = analysable_rows(options, trial, original)
    return Sample(trial, *make_features(trial), original)
