"""The steps of a fit, in order."""

from dataclasses import replace
from functools import partial

import numpy as np

from skcarra._notices import one_per_class
from skcarra._parallel import within_cores
from skcarra._typing import Array
from skcarra.core.describe import ArmMoments
from skcarra.core.inference.balance import balance_of_sum
from skcarra.core.inference.base import Analysis
from skcarra.estimation.description import Description, references
from skcarra.estimation.diagnosis import diagnose
from skcarra.estimation.methods import analyse
from skcarra.estimation.options import Options
from skcarra.estimation.regressors import Regressors, make_regressors
from skcarra.estimation.result import Result
from skcarra.estimation.rows import Sample, make_sample
from skcarra.estimation.units import SeenClusters, assigned_units
from skcarra.inputs.design import Design, read_design
from skcarra.inputs.trial import Trial


def fit_trial(options: Options, trial: Trial) -> Result:
    """Settle the rows, make their features, and fit them."""
    return fit_sample(options, make_sample(options, trial))


def fit_sample(options: Options, sample: Sample) -> Result:
    """Analyse a sample, estimate its effects, and say what was met."""
    return concluded(analyse_sample(options, sample))


def concluded(result: Result) -> Result:
    """Add the effects against the control, and the warnings."""
    effects = result.effects_against_control()  # One without a standard error is an error.
    warnings = diagnose(result, {(arm, 0): e for arm, e in enumerate(effects, start=1)})
    return replace(result, effects=effects, warnings=one_per_class(warnings))


def analyse_sample(options: Options, sample: Sample, keep_influence: bool = False) -> Result:
    """Analyse rows whose features are made."""
    outcome = np.asarray(sample.trial.outcome)
    design = read_design(sample.trial, options.control)
    regressors, values = make_regressors(options, sample, design, {"score": outcome})
    return analyse_outcome(options, sample, design, regressors, values, outcome, keep_influence)


def analyse_outcome(
    options: Options,
    sample: Sample,
    design: Design,
    regressors: Regressors,
    values: Array,
    outcome: Array,
    keep_influence: bool = False,
) -> Result:
    """Regress any outcome of a sample on the ``values`` of its regressors."""
    with within_cores(options.n_jobs):
        units, scaling, clusters = assigned_units(sample, design, values, outcome)
        fits = [fit if clusters is None else fit.after_size() for fit in regressors.fits]
        analysis = analyse(options, units, scaling, fits, keep_influence)
        description = Description(
            (outcome.min(), outcome.max()),
            ArmMoments.of(outcome, design.arms.codes, design.shape[0]),
            design.arms.shown_order(),
            references(sample, design, regressors, values, partial(balance_of_sum, units)),
        )
    return labelled(options, sample, design, regressors, analysis, clusters, description)


def labelled(
    options: Options,
    sample: Sample,
    design: Design,
    regressors: Regressors,
    analysis: Analysis,
    clusters: SeenClusters | None,
    description: Description,
) -> Result:
    """Join an analysis with the user's labels."""
    trial = sample.trial
    return Result(
        options=options,
        analysis=analysis,
        feature_map=sample.feature_map,
        regressors=regressors,
        arms=design.arms.values,
        strata=design.strata.values,
        clusters=clusters,
        roles=tuple(trial.labels),
        n_rows=trial.count(),
        rows=trial.rows if trial.repeats is None else np.arange(0),
        n_input_rows=trial.n_input_rows,
        description=description,
        warnings=sample.warnings,
        notes=(*trial.dropped, *regressors.notes(design.strata.values)),
    )
