"""The steps of a fit, in order."""

from dataclasses import replace

import numpy as np

from skcarra.core.units import list_fits
from skcarra.estimation.diagnosis import diagnose
from skcarra.estimation.methods import analyse
from skcarra.estimation.options import Options
from skcarra.estimation.result import Result
from skcarra.estimation.rows import Sample, make_sample
from skcarra.estimation.units import assigned_units
from skcarra.inputs.design import read_design
from skcarra.inputs.trial import Trial


def fit_trial(options: Options, trial: Trial) -> Result:
    """Settle the rows, make their features, and analyse them."""
    return fit_sample(options, make_sample(options, trial))


def fit_sample(options: Options, sample: Sample) -> Result:
    """Analyse rows whose features are made."""
    trial = sample.trial
    design = read_design(trial, options.control)
    fits = list_fits(options.slopes, options.prior_columns(sample.feature_map.names))
    units, scaling, clusters = assigned_units(sample, design)
    if clusters is not None:
        fits = tuple(fit.after_size() for fit in fits)
    result = Result(
        options=options,
        analysis=analyse(options, units, scaling, fits),
        feature_map=sample.feature_map,
        arms=design.arms.values,
        strata=design.strata.values,
        clusters=clusters,
        roles=tuple(trial.labels),
        fits=tuple(fit.name for fit in fits),
        rows=trial.rows,
        n_input_rows=trial.n_input_rows,
        outcome_range=(np.asarray(trial.outcome).min(), np.asarray(trial.outcome).max()),
        notes=trial.dropped,
    )
    result = replace(result, warnings=tuple(diagnose(result)))
    _ = result.effects  # An effect without a standard error is an error now, not later.
    return result
