"""Settle which rows a fit uses, and make their features."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.learner import takes_missing
from skcarra.adjustment.missing import without_unusable_rows
from skcarra.estimation.options import Options
from skcarra.inputs.design import check_arm_count, check_clusters, with_complete_strata
from skcarra.inputs.trial import Trial


@dataclass(frozen=True)
class Sample:
    """The rows to analyse, with a row of features for each."""

    trial: Trial
    feature_map: FeatureMap
    features: Any  # An array or, for a learner, perhaps a sparse matrix.
    original: Trial  # Before any row was dropped.

    def for_trial(self, options: Options, trial: Trial) -> "Sample":
        """Keep the features, for a trial with some of these rows, or other outcomes or arms."""
        if trial.rows is self.trial.rows:
            return replace(self, trial=trial)
        kept = analysable_rows(options, trial, trial)
        features = self.features[np.searchsorted(self.trial.rows, kept.rows)]
        return replace(self, trial=kept, features=features, original=trial)


def analysable_rows(options: Options, trial: Trial, original: Trial) -> Trial:
    """Apply the policies on missing values and incomplete strata."""
    trial = trial.complete(options.missing)
    check_arm_count(trial, original)
    check_clusters(trial)
    return with_complete_strata(trial, options.incomplete_strata, original)


def make_sample(options: Options, original: Trial) -> Sample:
    """Drop or refuse what cannot be analysed, and fit the adjustment on the rest."""
    make_features = partial(_features, options)
    trial = analysable_rows(options, original, original)
    try:
        return Sample(trial, *make_features(trial), original)
    except ValueError as error:
        trial = without_unusable_rows(trial, make_features, error, options.missing)
    trial = analysable_rows(options, trial, original)
    return Sample(trial, *make_features(trial), original)


def _features(options: Options, trial: Trial) -> tuple[FeatureMap, Any]:
    if options.learner is None:
        return FeatureMap.fit(options.adjustment, trial)
    feature_map, features = FeatureMap.fit(options.adjustment, trial, for_learner=True)
    complete = options.prior_columns(feature_map.names) or ()
    if np.isnan(features.data if sparse.issparse(features) else features).any():
        cells = trial.group("treatment").codes, trial.group("strata").codes
        if not takes_missing(options.learner, features, np.asarray(trial.outcome), cells):
            complete = tuple(range(features.shape[1]))
    feature_map = replace(feature_map, complete=complete)
    feature_map.refuse_missing(features)
    return feature_map, features
