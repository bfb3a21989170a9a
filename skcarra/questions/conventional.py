"""The model that an analysis plan usually names, fitted by statsmodels."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from skcarra._compat import require
from skcarra._memory import require_memory
from skcarra._messages import counted
from skcarra._steps import results_of
from skcarra._typing import Array
from skcarra.core.effects import Effect
from skcarra.core.groups import less_means
from skcarra.core.inference import Pair
from skcarra.estimands import EventRate, HazardRatio, Proportion
from skcarra.estimands.base import Mean
from skcarra.estimands.working_models import standardised
from skcarra.exceptions import SkcarraError
from skcarra.fitting.options import estimand_of
from skcarra.fitting.sample import Sample
from skcarra.inputs.containers import dense
from skcarra.inputs.trial import by_role
from skcarra.questions.common import ask, complete_cases, settings_of
from skcarra.summary.entries import Answer, Entry, Remarks, against

_CERTAIN = 1e-6
_MOST_SEPARATED = 0.1  # Of the rows. A few, as in a small site with no event, do no harm.
_LARGEST_ERROR = 50  # Of a logarithm.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConventionalEffect(Answer, Effect):
    """An ``Effect`` that prints with the model that it comes from."""

    _part = "model"


def conventional_effect(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    treatment: Any = None,
    strata: Any = None,
    cluster: Any = None,
    sampling_weight: Any = None,
    *,
    arm: Any = None,
) -> Effect:
    """Fit the conventional model to one arm and the control, with the same features.

    That is ANCOVA for a mean, standardised logistic regression for a ``Proportion``, Cox's model
    for a ``HazardRatio``, and Poisson regression for an ``EventRate``. The last two give a
    conditional ratio, which is another quantity than the marginal one. It needs statsmodels.

    Parameters
    ----------
    estimator : CARTreatmentEffect, CARTreatmentEffectCV or Pipeline
        It supplies the estimand and the features.
    X, y, treatment, strata, cluster, sampling_weight
        As for ``CARTreatmentEffect.fit``. A model from ``analyze`` needs none of them.
    arm : label, optional
        The arm to compare with the control. With two arms it may be left out.

    Returns
    -------
    Effect
        Its standard error is robust, but for Cox's, and is clustered if the design is.
    """
    sm = require("statsmodels.api", "statsmodels")
    estimand = estimand_of(settings_of(estimator))
    if type(estimand) not in _MODELS:
        raise SkcarraError(
            f"A {estimand.name} has no conventional model. Those are for a mean, a Proportion, a "
            "HazardRatio and an EventRate."
        )
    name, fit, scale_name = _MODELS[type(estimand)]
    design = by_role(treatment, strata, cluster, sampling_weight)
    question = ask(estimator, X, y, design, (arm, None), **complete_cases(estimator))
    sample, pair = question.sample, question.pair
    rows = _Rows.of(sample, pair, with_dummies=fit is not _cox)
    with np.errstate(all="ignore"):
        estimate, error, how = fit(sm, rows)
    scale = estimand.scale_named(scale_name)
    if not 0 < error < (_LARGEST_ERROR if scale.is_logarithmic else math.inf):
        raise SkcarraError(f"The {name} has no finite estimate. An arm may have no event.")

    n_terms = rows.X.shape[1]
    df = len(rows.X) - n_terms if fit is _ancova else math.inf
    notes = [f"This is the conventional {name}, {how}, on the {len(rows.X):,} rows of these arms."]
    if rows.clusters is not None:
        df = len(np.unique(rows.clusters)) - 1
        notes.append("Its standard error is clustered.")
    words = scale.words
    has_other_terms = n_terms > 2 - (fit is _cox) or len(sample.design.strata.values) > 1
    if scale.is_logarithmic and has_other_terms:
        words = f"conditional {words.removeprefix('stratified ')}"
        notes.append(
            "Its ratio is among people who are alike in its terms, and so is another quantity "
            "than the marginal ratio."
        )
    effect = Effect(
        scale.unlink(estimate), error, df, np.ones(1), np.array([[error**2]]), scale.name
    )
    effect = replace(effect, name=f"{words} by {name}", _is_adjusted=rows.has_features)
    (plain,) = results_of(sample.without_features())
    entry = Entry.of(plain, pair, scale, {"combined": effect}, name)
    counts = entry.counts | {"rows": len(rows.X), "features": len(sample.feature_map.names)}
    notes += plain.paper_notes
    return ConventionalEffect(
        **vars(effect),
        _title=f"Effect ({words}) of {against(entry)}",
        _entries=[replace(entry, counts=counts, fits=(), is_adjusted=rows.has_features)],
        _remarks=Remarks(notes, notes, ()),
    )


@dataclass(frozen=True)
class _Rows:
    """Two arms' rows. The first of X's columns is the arm, and none depends on the others."""

    X: Array
    y: list[Array]
    strata: Array
    clusters: Array | None
    weights: Array
    has_features: bool

    @classmethod
    def of(cls, sample: Sample, pair: Pair, with_dummies: bool) -> "_Rows":
        design = sample.design
        own = np.flatnonzero(np.isin(design.arms.codes, pair))
        labels = design.strata if with_dummies else design.given_strata or design.strata
        strata = labels.codes[own]
        features = dense(sample.usable_features(own)).astype(np.float64)
        n, n_strata = len(own), strata.max() + 1
        if features.shape[1] + len(np.unique(strata)) + 1 >= n:
            raise SkcarraError(
                f"The conventional model has {counted(features.shape[1], 'feature')} and "
                f"{counted(n_strata, 'stratum')}, which is too many for {n:,} rows. Name fewer "
                "covariates."
            )
        if np.isnan(features).any():
            raise SkcarraError("The conventional model needs complete features. Use TidyFeatures.")
        width = n_strata * with_dummies + features.shape[1]
        require_memory(4 * n * width, "The model", "Name fewer covariates or strata.")
        arm = 1.0 * (design.arms.codes[own] == pair[0])
        columns = standardised(features)
        strata = np.unique(strata, return_inverse=True)[1]
        a, rest = less_means(arm[:, None], strata), less_means(columns, strata)
        rest -= a @ (a.T @ rest) / (a.T @ a)
        kept = np.arange(0)
        if rest.size:
            root, pivots = linalg.qr(np.linalg.qr(rest, "r"), mode="r", pivoting=True)
            kept = np.sort(pivots[np.abs(root.diagonal()) > 1e-7 * math.sqrt(n)])
        dummies = strata[:, None] == np.arange((strata.max() + 1) * with_dummies)
        clusters = design.any_clusters
        return cls(
            np.column_stack([arm, columns[:, kept], dummies]),
            [column[own] for column in sample.trial.variables["y"].columns],
            strata,
            None if clusters is None else np.unique(clusters.codes[own], return_inverse=True)[1],
            sample.rows().case_weights[own],
            bool(len(kept)),
        )

    def errors(self, kind: str) -> dict[str, Any]:
        """Ask statsmodels for a kind of robust errors, or for clustered ones."""
        if self.clusters is None:
            return {"cov_type": kind}
        return {"cov_type": "cluster", "cov_kwds": {"groups": self.clusters}}


def _ancova(sm: Any, rows: _Rows) -> tuple[float, float, str]:
    model = sm.WLS(rows.y[0], rows.X, rows.weights, hasconst=True)  # Or it would take two SVDs.
    found = model.fit(**rows.errors("nonrobust"))
    error = found.bse[0]
    if rows.clusters is None:  # statsmodels' HC2 is 0 / 0 for a row that has a dummy of its own.
        pulls = model.pinv_wexog
        room = 1 - np.einsum("ik,ki->i", model.wexog, pulls)
        error = np.linalg.norm((pulls[0] * found.wresid / np.sqrt(room))[room > 1e-8])
    how = "with dummies for any strata" + " and HC2 errors" * (rows.clusters is None)
    return float(found.params[0]), float(error), how


def _logistic(sm: Any, rows: _Rows) -> tuple[float, float, str]:
    (y,) = rows.y
    family = sm.families.Binomial()
    model = sm.GLM(y, rows.X, family, var_weights=rows.weights / rows.weights.mean())
    found = model.fit(maxiter=50, **rows.errors("HC0"))
    is_certain = np.abs(found.fittedvalues - y) < _CERTAIN
    if is_certain.mean() > _MOST_SEPARATED:
        raise SkcarraError(
            f"The logistic regression has separation: its terms decide the outcome of "
            f"{is_certain.sum():,} of {len(y):,} rows. Name fewer covariates, or join sparse "
            "strata."
        )
    shares = rows.weights / rows.weights.sum()
    differences = gradient = np.zeros(1)
    for arm, sign in (1, 1), (0, -1):
        X = np.column_stack([np.full(len(y), arm), rows.X[:, 1:]])
        chances = found.predict(X)
        differences = differences + sign * chances
        gradient = gradient + sign * (shares * chances * (1 - chances)) @ X
    estimate = float(shares @ differences)
    parts = shares * (differences - estimate)  # The covariates are a sample too.
    parts = parts if rows.clusters is None else np.bincount(rows.clusters, parts)
    variance = gradient @ found.cov_params() @ gradient + parts @ parts
    return estimate, float(np.sqrt(variance)), "with the delta method on robust errors"


def _cox(sm: Any, rows: _Rows) -> tuple[float, float, str]:
    if np.ptp(rows.weights):
        raise SkcarraError("statsmodels' Cox model takes no sampling weights.")
    times, events = rows.y
    model = sm.PHReg(times, rows.X, events, strata=rows.strata, ties="efron")
    try:
        found = model.fit(groups=rows.clusters)
    except np.linalg.LinAlgError:
        raise SkcarraError(
            "Cox's model has too few events for its terms. Name fewer covariates."
        ) from None
    return float(found.params[0]), float(found.bse[0]), "within any strata and with Efron's ties"


def _poisson(sm: Any, rows: _Rows) -> tuple[float, float, str]:
    events, times = rows.y
    if not np.bincount(rows.X[:, 0].astype(np.intp), events).all():
        raise SkcarraError("An arm has no event, so the Poisson regression has no finite ratio.")
    options = {"exposure": np.maximum(times, 1e-12 * times.max()), "var_weights": rows.weights}
    found = sm.GLM(events, rows.X, sm.families.Poisson(), **options).fit(**rows.errors("HC0"))
    return float(found.params[0]), float(found.bse[0]), "with robust errors"


_MODELS: dict[type, tuple[str, Any, str]] = {
    Mean: ("ANCOVA", _ancova, "difference"),
    Proportion: ("standardised logistic regression", _logistic, "difference"),
    HazardRatio: ("Cox model", _cox, "ratio"),
    EventRate: ("Poisson regression", _poisson, "ratio"),
}
