"""Predict new rows from a result, and find what the predictions should be scored against."""

from dataclasses import replace
from typing import Any

import numpy as np

from skcarra._compat import Array
from skcarra._notices import gathering
from skcarra._parallel import within_cores
from skcarra.adjustment.missing import without_unusable_rows
from skcarra.estimands.base import Mean
from skcarra.estimation.centres import prediction_blocks
from skcarra.estimation.result import Result
from skcarra.estimation.sample import Sample
from skcarra.exceptions import SkcarraError
from skcarra.inputs.labels import UNSEEN, Labels
from skcarra.inputs.options import listed
from skcarra.inputs.trial import SAMPLED, NothingLeftError, Trial, at_input_rows


def check_can_predict(result: Result) -> None:
    """Raise if the fits ran on a derived outcome, whose predictions would mean nothing."""
    if not isinstance(result.options.estimand, Mean):
        raise SkcarraError(
            f"With estimand={result.options.estimand!r}, the fits are of each row's influence on "
            "the estimate, so predict has no meaning. To tune the adjustment, use score, or "
            "CARTreatmentEffectCV."
        )


def outcome_to_predict(result: Result, trial: Trial) -> Array:
    """Give y, or with an estimand the z of these rows alone. It is NaN where a row is dropped."""
    if isinstance(result.options.estimand, Mean):
        return trial.variables["y"].values
    # A fold's strata are small, and may lack an arm.
    options = replace(result.options, learner=None, prior=None, incomplete_strata="pool")
    trial = replace(_with_assigned_units(result, trial), covariates=None)
    with gathering():
        sample = Sample.of(options, trial)
        return at_input_rows(sample.derive().z, sample.trial.rows, trial.n_input_rows)


def predict(result: Result, trial: Trial) -> Array:
    """Predict every input row, with NaN for those that the policies drop."""
    trial = _with_assigned_units(result, trial)
    _check_roles(result, trial)
    with within_cores(result.options.n_jobs):
        return _predict(result, trial)


def _with_assigned_units(result: Result, trial: Trial) -> Trial:
    """Leave out clusters that were only sampled, since they bear on no fitted value."""
    if result.options.randomized != "rows":
        return trial
    labels = {role: own for role, own in trial.labels.items() if role not in ("cluster", SAMPLED)}
    return replace(trial, labels=labels)


def _predict(result: Result, trial: Trial) -> Array:
    options = result.options
    small = result.analysis.cells.small
    trial = trial.complete(options.missing)
    unseen = trial.group("strata").codes_among(result.strata) == UNSEEN
    if options.incomplete_strata != "raise" and unseen.any() and not small.any():
        if unseen.all():
            raise NothingLeftError(
                "All these rows are in strata that fit did not use. In cross-validation, use "
                "CellKFold, which keeps every stratum in every training set."
            )
        trial = trial.without(unseen, "in strata that fit did not use")
    try:
        features = result.feature_map.transform(trial)
    except ValueError as error:
        trial = without_unusable_rows(trial, lambda _: result.feature_map, error, options.missing)
        features = result.feature_map.transform(trial)
    arms = _known_codes(trial.group("treatment"), result.arms, "treatment")
    if small.any():  # Any set stands for a new one, since all have the same model.
        strata = trial.group("strata").codes_among(result.strata)
        strata = np.where(np.append(~small, [False] * -UNSEEN)[strata], strata, small.argmax())
    else:
        strata = _known_codes(trial.group("strata"), result.strata, "strata")
    features = result.regressors.of_new_rows(features, strata)
    result.assignment.warn_of_split(trial)
    if result.outcome_centres is None:
        assert result.analysis.model is not None
        predicted = result.analysis.model.predict(features, arms, strata)
    else:
        predicted = _about_the_centres(result, features, arms, prediction_blocks(small)[strata])
    return at_input_rows(predicted, trial.rows, trial.n_input_rows)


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


def within_sets(result: Result, trial: Trial, values: Array, kept: Array) -> Array:
    """Take each matched set's own level out of some rows' ``values``, since no fit predicts it."""
    small = result.analysis.cells.small
    if not small.any():
        return values[kept]
    strata = trial.group("strata").take(np.flatnonzero(kept))
    is_large = np.append(~small, [False] * -UNSEEN)[strata.codes_among(result.strata)]
    values = values[kept]
    levels = np.bincount(strata.codes, values) / np.bincount(strata.codes)
    return np.where(
        is_large,
        values,
        values - levels[strata.codes] + values[~is_large].sum() / max((~is_large).sum(), 1),
    )


def _check_roles(result: Result, trial: Trial) -> None:
    if extra := [role for role in trial.labels if role not in result.roles]:
        raise SkcarraError(f"The model was fitted without {extra[0]}, so it cannot use it now.")
    if absent := [
        r for r in ("treatment", "strata") if r in result.roles and r not in trial.labels
    ]:
        raise SkcarraError(
            f"The model was fitted with {' and '.join(absent)}, which predict and score need "
            "too. Pass the same arguments as to fit. In a search or a cross-validation, keep "
            f"them as columns of X and set {', '.join(f'{role}_column' for role in absent)}, "
            "or use CARTreatmentEffectCV. Metadata routing also works, but only with the "
            "default scoring, and not in cross_val_predict."
        )


def _known_codes(labels: Labels, known: list[Any], role: str) -> Array:
    codes = labels.codes_among(known)
    if (codes == UNSEEN).any():
        unseen = [labels.values[code] for code in np.unique(labels.codes[codes == UNSEEN])]
        raise SkcarraError(
            f"{role} has values that fit did not see: {listed(unseen)}. In cross-validation, "
            "use CellKFold, which keeps every stratum and arm in every training set."
        )
    return codes
