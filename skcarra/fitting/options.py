"""An estimator's parameters, checked once."""

from dataclasses import MISSING, dataclass, fields, replace
from typing import Any

from sklearn.base import clone

from skcarra._messages import counted
from skcarra._validation import (
    check_choice,
    check_integer,
    check_n_jobs,
    check_number,
    random_generator,
)
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.learner import is_learner, is_ridge
from skcarra.core.units import KeptErrors
from skcarra.estimands.base import Estimand, Mean
from skcarra.exceptions import SkcarraError
from skcarra.inputs.selection import as_list, positions_among

_CHOICES = {
    "slopes": ("stratum", "pooled", "both"),
    "variance": ("crossfit", "published", "hc3", "homoskedastic", "cjn"),
    "missing": ("raise", "drop", "keep"),
    "incomplete_strata": ("raise", "drop", "pool"),
    "randomized": ("clusters", "rows"),
    "adjust_for_size": (True, False),
}
_MAY_BE_RANDOM = "learner", "adjustment", "estimand"


@dataclass(frozen=True)
class Options:
    """The parameters of a ``CARTreatmentEffect``, whose docstring explains them."""

    adjustment: Any
    slopes: str
    prior: tuple[Any, ...] | None
    variance: str
    weight_ridge: float
    control: Any
    treatment_column: Any
    strata_column: Any
    cluster_column: Any
    sampling_weight_column: Any
    covariate_columns: list[Any] | None
    missing: str
    incomplete_strata: str
    n_jobs: int | None
    learner: Any
    n_folds: int
    seed: int  # Drawn once from random_state, so that every refit deals the same way.
    adjust_for_size: bool
    estimand: Estimand
    randomized: str
    keep_errors: KeptErrors = None  # No parameter: a question sets it, to relate its estimates.
    keep_residuals: bool = True  # Nor this. A model that refers to its frame can find them later.

    @classmethod
    def of(cls, estimator: Any) -> "Options":
        seed = 0
        if any(getattr(estimator, name) is not None for name in _MAY_BE_RANDOM):
            seed = int(random_generator(estimator.random_state).integers(2**31))
        listing = estimator.covariate_columns
        read: dict[str, Any] = {
            "adjustment": None if is_raw_features(estimator.adjustment) else estimator.adjustment,
            "prior": None if estimator.prior is None else tuple(as_list(estimator.prior)),
            "covariate_columns": None if listing is None else as_list(listing),
            "seed": seed,
            "estimand": estimand_of(estimator),
        }
        rest = (f.name for f in fields(cls) if f.name not in read and f.default is MISSING)
        return cls(**read, **{name: getattr(estimator, name) for name in rest})

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        check_number("weight_ridge", self.weight_ridge, low=0, ends="[)")
        check_n_jobs(self.n_jobs)
        can = (hasattr(self.adjustment, name) for name in ("fit", "transform", "get_params"))
        if self.adjustment is not None and (isinstance(self.adjustment, type) or not all(can)):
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
        what = f"adjustment's {counted(len(feature_map.names), 'feature')}"
        return positions_among(feature_map.names, self.prior, "prior", what)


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
