"""An estimator's parameters, checked once."""

from collections.abc import Iterable
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, Literal, get_args

import numpy as np
from sklearn.base import clone

from skcarra._validation import (
    check_choice,
    check_integer,
    check_n_jobs,
    check_number,
    random_generator,
)
from skcarra._wording import counted, listed
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.learner import is_learner, is_ridge
from skcarra.core.units import KeptErrors
from skcarra.estimands.base import Estimand, Mean
from skcarra.exceptions import SkcarraError
from skcarra.inputs.selection import as_list

Slopes = Literal["stratum", "pooled", "both"]
Variance = Literal["crossfit", "published", "hc3", "homoskedastic", "cjn"]
Policy = Literal["raise", "drop", "keep"]
StrataPolicy = Literal["raise", "drop", "pool"]
Randomized = Literal["clusters", "rows"]
_SLOPES, _VARIANCES, _POLICIES = map(get_args, (Slopes, Variance, Policy))
_MAY_BE_RANDOM = "learner", "adjustment", "estimand"


@dataclass(frozen=True)
class Options:
    """The parameters of a ``CARTreatmentEffect``, whose docstring explains them."""

    adjustment: Any
    slopes: Slopes
    prior: tuple[Any, ...] | None
    variance: Variance
    weight_ridge: float
    control: Any
    treatment_column: Any
    strata_column: Any
    cluster_column: Any
    sampling_weight_column: Any
    covariate_columns: list[Any] | None
    missing: Policy
    incomplete_strata: StrataPolicy
    n_jobs: int | None
    learner: Any
    n_folds: int
    seed: int  # Drawn once from random_state, so that every refit deals the same way.
    adjust_for_size: bool
    estimand: Estimand
    randomized: Randomized
    keep_errors: KeptErrors = None  # No parameter: a question sets it, to relate its estimates.
    keep_residuals: bool = True  # Nor this. A model that refers to its frame can find them later.

    @classmethod
    def of(cls, estimator: Any) -> "Options":
        prior = estimator.prior
        if prior is not None:
            several = isinstance(prior, Iterable) and not isinstance(prior, str)
            prior = tuple(prior) if several else (prior,)
        seed = 0
        if any(getattr(estimator, name) is not None for name in _MAY_BE_RANDOM):
            seed = int(random_generator(estimator.random_state).integers(2**31))
        listing = estimator.covariate_columns
        read: dict[str, Any] = {
            "adjustment": None if is_raw_features(estimator.adjustment) else estimator.adjustment,
            "prior": prior,
            "covariate_columns": None if listing is None else as_list(listing),
            "seed": seed,
            "estimand": estimand_of(estimator),
        }
        rest = (f.name for f in fields(cls) if f.name not in read and f.default is MISSING)
        return cls(**read, **{name: getattr(estimator, name) for name in rest})

    def __post_init__(self) -> None:
        check_choice("slopes", self.slopes, _SLOPES)
        check_choice("variance", self.variance, _VARIANCES)
        check_choice("missing", self.missing, _POLICIES)
        check_choice("incomplete_strata", self.incomplete_strata, get_args(StrataPolicy))
        check_choice("randomized", self.randomized, get_args(Randomized))
        check_number("weight_ridge", self.weight_ridge, low=0, ends="[)")
        if not isinstance(self.adjust_for_size, bool | np.bool_):
            check_choice("adjust_for_size", self.adjust_for_size, (True, False))
        check_n_jobs(self.n_jobs)
        if not _is_none_or_has(self.adjustment, "fit", "transform", "get_params"):
            raise SkcarraError(
                'adjustment must be None, "passthrough" or an instance of a scikit-learn '
                f"transformer, such as SplineSieve(); got {self.adjustment!r}."
            )
        check_integer("n_folds", self.n_folds, 2, 10**9)
        if self.learner is not None and not (is_ridge(self.learner) or is_learner(self.learner)):
            raise SkcarraError(
                'learner must be None, "ridge", or an instance of a scikit-learn regressor or '
                f"classifier, such as RidgeCV(); got {self.learner!r}."
            )
        if self.learner is not None and self.variance == "published":
            raise SkcarraError(
                'variance="published" cannot go with a learner: the paper\'s formulas are for '
                "linear regressions on the features. Use the default variance."
            )
        if self.prior == ():
            raise SkcarraError("prior lists no features. Name some, or leave it as None.")

    def plain(self) -> "Options":
        plain: dict[str, Any] = {"slopes": "stratum", "variance": "crossfit"}
        return replace(self, **plain, prior=None, learner=None, keep_errors=None)

    def prior_columns(self, feature_map: FeatureMap) -> tuple[int, ...] | None:
        """Find the ``prior`` features among the adjustment's."""
        if self.prior is None:
            return None
        names = feature_map.names
        positions = set()
        for feature in self.prior:
            is_position = isinstance(feature, int | np.integer) and not isinstance(feature, bool)
            if is_position and -len(names) <= feature < len(names):
                positions.add(int(feature) % len(names))
            elif isinstance(feature, str) and feature in names:
                positions.update(i for i, name in enumerate(names) if name == feature)
            else:
                raise SkcarraError(
                    f"prior lists {feature!r}, which is neither a name nor a position among the "
                    f"adjustment's {counted(len(names), 'feature')}: {listed(names, 12) or 'none'}."
                )
        return tuple(sorted(positions))


def is_raw_features(adjustment: Any) -> bool:
    """Tell whether an adjustment is one of scikit-learn's words for no transformer."""
    return adjustment is None or (isinstance(adjustment, str) and adjustment == "passthrough")


def estimand_of(estimator: Any) -> Estimand:
    """Give a checked copy of an estimator's estimand, which later changes leave alone."""
    if estimator.estimand is None:
        return Mean()
    if not isinstance(estimator.estimand, Estimand):
        raise SkcarraError(
            "estimand must be None, for the mean, or an instance of a class in skcarra.estimands, "
            f"such as HazardRatio() or Quantile(0.5), or of a subclass of ArmEstimand; got "
            f"{estimator.estimand!r}."
        )
    estimand: Estimand = clone(estimator.estimand)
    estimand.check_parameters()
    return estimand


def _is_none_or_has(value: Any, *methods: str) -> bool:
    if value is None:
        return True
    return not isinstance(value, type) and all(hasattr(value, name) for name in methods)
