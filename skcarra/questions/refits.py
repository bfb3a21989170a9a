"""Refit a trial under other assignments of its arms: one at a time, or many in one stack.

A small fit's time is the overhead of its steps. In a stack, D assignments go through each at once.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from skcarra._parallel import ONE_BLAS_THREAD
from skcarra._typing import Array
from skcarra.adjustment.learner import is_ridge, rises_in_each
from skcarra.adjustment.ridge import ReassignedRidge
from skcarra.core.crossfit import crossfit_inference
from skcarra.core.inference import Contrasts, Pair
from skcarra.core.passes import totals_of_each, trials_per_stack
from skcarra.core.units import Request, Specification, Units, list_fits, small_strata
from skcarra.estimands.base import InfiniteEffectError, Mean
from skcarra.exceptions import SkcarraError
from skcarra.fitting.regression import working_scale
from skcarra.fitting.sample import Sample
from skcarra.questions.common import Question
from skcarra.sources.memory import regression_on


def statistic_of(sample: Sample, pair: Pair) -> float:
    """Give the combined t, by only those steps of a fit that it needs.

    Where an arm has no event, a hazard ratio has none, and the log-rank statistic stands in.
    """
    try:
        outcome = sample.derive()
    except InfiniteEffectError as error:
        return error.statistic
    ((analysis, regressors, *_),) = sample.regress([outcome])
    contrasts = Contrasts.of(replace(analysis, score_noise=0.0), sample.options.weight_ridge)
    return contrasts.statistic(contrasts.difference(*pair), np.arange(len(regressors.fits)))


@dataclass(frozen=True)
class Refits:
    """A question whose sample has its outcome under the null."""

    question: Question

    def statistics(self, assignments: Iterable[Array]) -> list[float]:
        """Give the statistic for each array of the rows' arm codes; NaN where there is none."""
        assignments = iter(assignments)
        size = self._stack_size()
        found = []
        with ONE_BLAS_THREAD:
            while stack := list(islice(assignments, size)):
                found += self._together(np.array(stack)) if size > 1 else [self._alone(*stack)]
        return found

    def _reassigned(self, arms: Array) -> Sample:
        trial = self.question.sample.trial
        treatment = replace(trial.labels["treatment"], codes=arms)
        return self.question.refit(replace(trial, labels=trial.labels | {"treatment": treatment}))

    def _alone(self, arms: Array) -> float:
        try:
            return statistic_of(self._reassigned(arms), self.question.pair)
        except SkcarraError:
            return math.nan

    def _stack_size(self) -> int:
        """Count the draws to fit at once. That needs rows as units, in large strata."""
        sample = self.question.sample
        options = sample.options
        has_one_score = (
            is_ridge(options.learner) and options.slopes == "pooled" and options.prior is None
        )
        can_stack = (
            not self.question.is_a_search
            and (options.learner is None or has_one_score)
            and options.variance not in ("published", "cjn")
            and sample.weighting is None
            and sample.design.any_clusters is None
        )
        sizes = sample.design.cell_sizes()
        if not can_stack or small_strata(sizes).any():
            return 1
        return trials_per_stack(sizes, 1 if has_one_score else sample.features.shape[1])

    @cached_property
    def _ridge(self) -> ReassignedRidge:
        features = self.question.sample.usable_features(slice(None))
        return ReassignedRidge.of(features, self.question.sample.design.strata.codes)

    def _together(self, codes: Array) -> list[float]:
        """Give the same statistics as ``_alone``, for D assignments of n rows: (D, n)."""
        sample = self.question.sample
        design = sample.design
        try:
            if isinstance(sample.options.estimand, Mean):  # Its z does not depend on the arms.
                z = np.tile(sample.trial.variables["y"].values, (len(codes), 1))
            else:
                z = np.array([self._reassigned(arms).derive().z for arms in codes])
        except SkcarraError:
            return [self._alone(arms) for arms in codes]
        control_first = [
            design.arms.values.index(a) for a in sample.trial.labels["treatment"].values
        ]
        arms = np.array(control_first)[codes]
        scaling = working_scale(z, design)
        z = (z - scaling.level) / scaling.divisor

        features, fits = self._regressors(arms, z)
        n_arms, n_strata = design.shape
        strata = design.strata.codes + n_strata * np.arange(len(codes))[:, None]
        shape = n_arms, n_strata * len(codes)
        stack = Units(features, z.ravel(), arms.ravel(), strata.ravel(), shape)
        request = Request(fits, sample.options.variance, map)

        ridge = sample.options.weight_ridge / codes.shape[1]
        found = []
        for totals in totals_of_each(stack, request, len(codes)):
            contrasts = Contrasts(crossfit_inference(totals, request, 0), scaling, ridge)
            found.append(
                contrasts.statistic(contrasts.difference(*self.question.pair), np.arange(len(fits)))
            )
        return found

    def _regressors(self, arms: Array, z: Array) -> tuple[Array, tuple[Specification, ...]]:
        """Give the regressors of one assignment's rows after another's, (D n, k), and the fits."""
        if self.question.sample.options.learner is None:
            regression = regression_on(self.question.sample, {})
            features = np.asarray(regression.features, dtype=np.float64)
            return np.tile(features, (len(arms), 1)), regression.regressors.fits
        scores = self._ridge.held_out(arms, z)
        # No fit uses a column of zeros.
        scores[~rises_in_each(scores, z, arms, self.question.sample.design.strata.codes)] = 0
        return scores.reshape(-1, 1), list_fits("pooled", None)
