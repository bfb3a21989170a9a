"""The scikit-learn estimator."""

from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.utils import Tags

from skcarra._base import EffectEstimator
from skcarra._typing import Seed
from skcarra.adjustment import RawFeatures, SaturatedDummies, TidyFeatures
from skcarra.adjustment.feature_map import has_part
from skcarra.adjustment.learner import accepted_input
from skcarra.exceptions import SkcarraError
from skcarra.fitting.options import Options, is_raw_features
from skcarra.fitting.sample import Sample
from skcarra.sources.row_source import RowSource

__all__ = ["CARTreatmentEffect"]


class CARTreatmentEffect(EffectEstimator):
    """Average treatment effects under covariate-adaptive randomization.

    Combines the unadjusted and the regression-adjusted estimate with the weights of
    least variance. The standard error allows for the noise that many features add.
    ``skcarra.analyze`` fits it with the recommended options, which are not the defaults.

    Parameters
    ----------
    adjustment : transformer or "passthrough", optional
        Turns covariates into features; None is ``RawFeatures()``. A clone is fitted
        on the covariates alone, and never sees the outcome, treatment or strata.
    slopes : {"stratum", "pooled", "both"}, default="stratum"
        Give each arm its own slopes in every stratum, share an arm's slopes across
        strata, or combine the two fits.
    prior : list of str or int, optional
        Names or positions among the adjustment's output features, chosen before
        seeing outcomes. A fit on them alone joins the combination.
    variance : {"crossfit", "published", "hc3", "homoskedastic", "cjn"}, default="crossfit"
        How to estimate the covariance of the fits. "published" is the paper's
        formulas to the letter, for replication.
    weight_ridge : float, default=0.0
        The paper's λ, which shrinks the weights towards the unadjusted estimate. It
        is in the units of n times the estimate's variance.
    control : label, optional
        The control arm. Needed unless the arms are booleans or integers that include 0.
    treatment_column : str or list of str, optional
        Take the treatment from this column of a data frame X, or from a factorial's columns.
    strata_column : str or list of str, optional
        Take the strata from these columns of X.
    cluster_column : str, optional
        Take the clusters from this column of X.
    missing : {"raise", "drop", "keep"}, default="raise"
        What to do about rows with a missing outcome or label, or a missing covariate
        that the adjustment does not impute. "keep" fits the same rows as "drop", and then
        standardises a mean or a proportion to those with no outcome as well. That is right
        if leaving depends only on the arm, the stratum and the covariates.
    incomplete_strata : {"raise", "drop", "pool"}, default="raise"
        What to do about strata that lack an arm. "pool" makes them one stratum, which the
        smallest complete ones join while an arm is rare in it. Strata that are too large
        to lack an arm by chance are then an error.
    n_jobs : int, optional
        Threads over the rows, each with one BLAS thread; -1 is all cores. None uses as
        many threads as BLAS is allowed, where the data is large enough to share out. A
        learner's folds run in this many of joblib's workers, and one by one with None.
    learner : "ridge", regressor or classifier, optional
        Turns the features into one held-out score, which replaces them in the fits.
        "ridge" is an exact leave-one-out ridge regression, with no folds, no seed and
        nothing to tune; use it with ``slopes="pooled"``. For a relation that is far from
        linear, pass a model. Its clones are fitted out of fold, on a matrix of the
        features, then dummies for the arms and the larger strata.
    n_folds : int, default=10
        The learner's folds, which keep clusters and matched sets whole. "ridge" has none.
    random_state : int, Generator, RandomState or None, default=0
        Deals those folds, and fills in any of the learner's seeds that is unset. With a
        Dask frame, it draws the sample that the adjustment is fitted on.
    adjust_for_size : bool, default=False
        With clusters, whether every fit adjusts for their size. That can add precision, and
        is right only if size was settled before assignment. It counts as False if some
        clusters lose rows for missing values, or if there are sampling weights.
    estimand : estimand, optional
        What to estimate, from ``skcarra.estimands``, such as ``HazardRatio()``. None is
        the mean. Effects, tables and figures are then about it, and on its own scale.
    sampling_weight_column : str, optional
        Take the sampling weights from this column of X.
    covariate_columns : list of str, optional
        The only columns of X to use as covariates. No column that is not named somewhere is then
        read. None uses every column that has no other role.
    randomized : {"clusters", "rows"}, default="clusters"
        What was assigned to the arms, if there are clusters. With "rows", a cluster may hold every
        arm, and says only how rows were sampled. The estimates are then those without clusters,
        and the standard errors allow for an effect that varies between clusters.

    Attributes
    ----------
    ate_, std_error_, pvalue_ : float or ndarray of shape (n_arms - 1,)
        The combined estimate against the control: floats with two arms, else arrays
        in the order of ``arms_[1:]``.
    arms_ : ndarray
        The arms' labels, control first.
    strata_ : ndarray
        The strata's labels; tuples where several columns define them.
    clusters_ : ndarray or None
        The clusters' labels, in order of first appearance.
    fits_ : tuple of str
        The fits that are combined, in the order of an effect's ``weights``.
    loo_residuals_, leverage_ : ndarray of shape (n_rows,)
        Of the largest fit, in the input's row order. Both are NaN for dropped rows,
        and the residual is NaN at leverage one. With assigned clusters there is one value for
        each of ``clusters_``, and the residual is that of the cluster's total. In a matched set it
        leaves out the whole set, and there is no leverage. Those of a Dask frame's rows are lazy
        series, which a pickle leaves out. After ``analyze`` of several outcomes with millions of
        values, they are found from the frame when first asked for.
    adjustment_ : transformer or None
        The fitted adjustment; None without covariates.
    n_features_in_ : int
        The number of columns of X that were read, not counting an outcome's.
    feature_names_in_ : ndarray of str
        Their names, where X is a data frame.

    References
    ----------
    Jiang, Li, Miao and Zhang (2025); Lin (2013); Cattaneo, Jansson and Newey (2018); Kline, Saggio
    and Sølvsten (2020); Jochmans (2022); Bugni, Canay and Shaikh (2019); Fogarty (2018); Wu and
    Gagnon-Bartsch (2018).

    Examples
    --------
    >>> from skcarra import CARTreatmentEffect
    >>> from skcarra.datasets import load_iron_supplements
    >>> trial = load_iron_supplements()
    >>> model = CARTreatmentEffect().fit(trial.X, trial.y, trial.treatment, trial.strata)
    >>> round(model.ate_, 4), round(model.std_error_, 4)
    (0.0735, 0.148)
    """

    def __init__(
        self,
        adjustment: Any = None,
        *,
        slopes: str = "stratum",
        prior: Any = None,
        variance: str = "crossfit",
        weight_ridge: float = 0.0,
        control: Any = None,
        treatment_column: Any = None,
        strata_column: Any = None,
        cluster_column: Any = None,
        missing: str = "raise",
        incomplete_strata: str = "raise",
        n_jobs: int | None = None,
        learner: Any = None,
        n_folds: int = 10,
        random_state: Seed = 0,
        adjust_for_size: bool = False,
        estimand: Any = None,
        sampling_weight_column: Any = None,
        covariate_columns: Any = None,
        randomized: str = "clusters",
    ) -> None:
        self.adjustment = adjustment
        self.slopes = slopes
        self.prior = prior
        self.variance = variance
        self.weight_ridge = weight_ridge
        self.control = control
        self.treatment_column = treatment_column
        self.strata_column = strata_column
        self.cluster_column = cluster_column
        self.missing = missing
        self.incomplete_strata = incomplete_strata
        self.n_jobs = n_jobs
        self.learner = learner
        self.n_folds = n_folds
        self.random_state = random_state
        self.adjust_for_size = adjust_for_size
        self.estimand = estimand
        self.sampling_weight_column = sampling_weight_column
        self.covariate_columns = covariate_columns
        self.randomized = randomized

    def __sklearn_tags__(self) -> Tags:
        """Take what the adjustment takes, and missing values if anything deals with them."""
        tags = super().__sklearn_tags__()
        adjustment = RawFeatures() if is_raw_features(self.adjustment) else self.adjustment
        if not isinstance(adjustment, BaseEstimator):
            return tags
        accepted = accepted_input(adjustment)
        tags.input_tags.categorical = accepted.categorical
        tags.input_tags.string = accepted.string
        tags.input_tags.positive_only = accepted.positive_only
        tags.input_tags.allow_nan = (
            self.missing != "raise"
            or has_part(adjustment, TidyFeatures | SimpleImputer | KNNImputer)
            or (accepted.allow_nan and accepted_input(self.learner).allow_nan)
        )
        # Out of fold, a learner can say nothing of a combination of categories that it never saw.
        is_saturated = isinstance(adjustment, SaturatedDummies)
        tags.regressor_tags.poor_score = is_saturated and self.learner is not None
        return tags

    def _settings(self) -> "CARTreatmentEffect":
        return self

    def _after(self, steps: list[tuple[str, Any]]) -> Self:
        if self.covariate_columns is not None:
            raise SkcarraError(
                "covariate_columns cannot follow other steps of a pipeline here. Put those steps "
                "in the adjustment."
            )
        own = [] if is_raw_features(self.adjustment) else [self.adjustment]
        self.adjustment = make_pipeline(*(step for _, step in steps), *own)
        return self

    def _sample(self, rows: RowSource) -> Sample:
        return rows.sample(Options.of(self))
