"""Predict new rows from a result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skcarra._messages import listed, warn
from skcarra._parallel import within_cores
from skcarra._typing import Array
from skcarra.adjustment.missing import with_features
from skcarra.estimands.base import Mean
from skcarra.estimands.dropout import MeanAtAVisit
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError
from skcarra.fitting.centres import prediction_blocks
from skcarra.fitting.result import Result
from skcarra.inputs.labels import UNSEEN, Labels, read_labels
from skcarra.inputs.trial import SAMPLED, Trial


def check_can_predict(result: Result) -> None:
    """Raise if the fits ran on a derived outcome, whose predictions would mean nothing."""
    if not isinstance(result.options.estimand, Mean | MeanAtAVisit):
        raise SkcarraError(
            f"With estimand={result.options.estimand!r}, the fits are of each row's influence on "
            "the estimate, so predict has no meaning. To tune the adjustment, use score, or "
            "CARTreatmentEffectCV."
        )


def predict_with(result: Result, labels: Mapping[str, Any], trial: Trial) -> Array:
    """Predict with one label for all the rows in some roles. None means that it is not known."""
    known = {role: own for role, own in trial.labels.items() if role not in labels}
    for role, label in labels.items():
        if label is not None:
            known[role] = read_labels(np.array([label]), role).take(0 * trial.rows)
    return predict(result, replace(trial, labels=known))


def predict(result: Result, trial: Trial) -> Array:
    """Predict each row from what is known of it alone, with a mean over whatever is not."""
    trial = replace(with_assigned_units(result, trial), variables={})
    if extra := [role for role in trial.labels if role not in result.roles]:
        raise SkcarraError(f"The model was fitted without {extra[0]}, so it cannot use it now.")
    if len(result.strata) > 1 and "strata" not in trial.labels:
        message = (
            "The model was fitted with strata, but this call has none, so each prediction is a "
            "mean over the strata. That is poor if the covariates differ between them. Pass "
            "strata, or set strata_column. With metadata routing, use scoring=DesignScorer()."
        )
        warn(LikelyMistakeWarning(message), stacklevel=4)
    if result.options.missing == "raise":
        trial.complete("raise")
    result.assignment.warn_of_split(trial)
    arms, strata = _cells_of(result, trial)
    with within_cores(result.options.n_jobs):
        found = with_features(trial, result.feature_map, result.options.missing)
        kept, features = found or (None, None)
        usable = np.full(len(arms), kept is trial)
        if kept and kept is not trial:
            usable = np.isin(trial.rows, kept.rows)
        predicted = np.empty(len(arms))
        for rows, own in ((usable, features), (~usable, None)):
            if rows.any():
                predicted[rows] = _over_unknown_cells(result, own, arms[rows], strata[rows])
    return predicted


def with_assigned_units(result: Result, trial: Trial) -> Trial:
    """Leave out clusters that were only sampled, since they bear on no fitted value."""
    if result.options.randomized != "rows":
        return trial
    labels = {role: own for role, own in trial.labels.items() if role not in ("cluster", SAMPLED)}
    return replace(trial, labels=labels)


def _cells_of(result: Result, trial: Trial) -> tuple[Array, Array]:
    """Code the rows' arms and strata, with a negative code for one that is not known."""
    arms = trial.group("treatment").codes_among(result.arms)
    strata = trial.group("strata").codes_among(result.strata)
    small = result.analysis.cells.small
    if "treatment" in trial.labels:
        _refuse_unseen(trial.labels["treatment"], arms, "treatment", result.arms)
    if small.any():  # Any set stands for a new one, since all have the same model.
        is_a_set = np.append(small, ["strata" in trial.labels, False])[strata]
        strata = np.where(is_a_set, small.argmax(), strata)
    elif "strata" in trial.labels and result.options.incomplete_strata == "raise":
        _refuse_unseen(trial.labels["strata"], strata, "strata", result.strata)
    return arms, strata


def _over_unknown_cells(result: Result, features: Any, arms: Array, strata: Array) -> Array:
    """Average each row's predictions over the cells that it may be in, by their fitted sizes."""
    if min(arms.min(), strata.min()) >= 0:
        return _in_cells(result, features, arms, strata)
    cells = result.analysis.cells
    sizes = cells.sizes * ~cells.small
    sizes[:, cells.small.argmax()] += cells.sizes[:, cells.small].sum(axis=1)
    totals, counts = np.zeros((2, len(arms)))
    for (arm, stratum), size in np.ndenumerate(sizes):
        rows = np.flatnonzero(((arms < 0) | (arms == arm)) & ((strata < 0) | (strata == stratum)))
        if size and len(rows):
            own = None if features is None else features[rows]
            codes = np.full((len(rows), 2), (arm, stratum)).T
            totals[rows] += size * _in_cells(result, own, *codes)
            counts[rows] += size
    return np.asarray(totals / counts)


def _in_cells(result: Result, features: Any, arms: Array, strata: Array) -> Array:
    """Predict rows of known cells. Without ``features``, each gets its cell's fitted mean."""
    analysis = result.analysis
    if features is not None:
        features = result.regressors.of_new_rows(features, strata)
    if result.outcome_centres is not None:
        blocks = prediction_blocks(analysis.cells.small)[strata]
        if features is None:
            return np.asarray(result.outcome_centres[arms, blocks])
        return _about_the_centres(result, features, arms, blocks)
    assert analysis.model is not None
    if features is None:
        features = analysis.model.stratum_means[strata]
    return analysis.model.predict(features, arms, strata)


def _about_the_centres(result: Result, features: Any, arms: Array, blocks: Array) -> Array:
    """Predict m_c(y) + (x − m_c(x))ᵀ β, from the means m_c of each row's arm in its block.

    Clusters, sets and sampling weights change what is regressed, so only the slopes of the fit
    are those of the rows as they come.
    """
    analysis = result.analysis
    assert result.outcome_centres is not None
    slopes = np.empty((*result.outcome_centres.shape, len(result.column_names)))
    if analysis.model is not None:
        slopes[:, : np.count_nonzero(~analysis.cells.small)] = analysis.model.slopes
    if analysis.set_slopes is not None:
        slopes[:, -1] = analysis.set_slopes
    slopes = result.assignment.slopes_of_rows(slopes, analysis.scaling)
    centred = np.asarray(features[:], dtype=np.float64) - result.regressors.centres[arms, blocks]
    from_slopes = np.einsum("ik,ik->i", centred, slopes[arms, blocks])
    return np.asarray(result.outcome_centres[arms, blocks] + analysis.scaling.divisor * from_slopes)


def _refuse_unseen(labels: Labels, codes: Array, role: str, known: list[Any]) -> None:
    if (codes == UNSEEN).any():
        unseen = [labels.values[code] for code in np.unique(labels.codes[codes == UNSEEN])]
        raise SkcarraError(
            f"{role} has values that fit did not see: {listed(unseen)}. It saw {listed(known)}. "
            "In cross-validation, use CellKFold, which keeps every cell in every training set."
        )
