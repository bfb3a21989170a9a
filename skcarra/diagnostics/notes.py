"""Notes on what a fit did, which are no cause for a warning."""

from collections.abc import Iterator

import numpy as np

from skcarra._messages import counted, listed
from skcarra.diagnostics.findings import Fit
from skcarra.diagnostics.stray_rows import blank_stratum_rows
from skcarra.fitting.assigned_units import Clusters
from skcarra.fitting.leavers import BY_COVARIATES
from skcarra.inputs.labels import Pooled
from skcarra.inputs.trial import SAMPLED


def notes_on_rows(fit: Fit) -> Iterator[str]:
    """Say which rows and strata the estimates are for. A table's reader needs these too."""
    sample, n_kept = fit.sample, fit.result.n_kept
    for loss in sample.trial.losses:
        if n_kept and loss.lacks_only_y:
            yield f"{counted(loss.count, 'row')} with no outcome took no part in the regressions."
        else:
            yield str(loss)
    if count := blank_stratum_rows(sample.original):
        yield f"The stratum is blank in {counted(count, 'row')}, and that counts as a stratum."
    for stratum in fit.result.strata:
        if isinstance(stratum, Pooled):
            names = [member for member in stratum.members if not isinstance(member, Pooled)]
            yield (
                f"Some strata were too small to have every arm, so these {len(names):,} count as "
                f"one: {listed(names, 12)}."
            )
    if n_kept:
        total = sample.trial.count() + n_kept
        yield f"The estimates are for all {total:,} rows. That assumes that {BY_COVARIATES}."
    elif sample.options.missing == "keep" and sample.leavers is not None:
        yield f"The {fit.outcome.estimand.name} is that of the rows with an outcome."


def notes_on_clusters(fit: Fit) -> Iterator[str]:
    sample, clusters = fit.sample, fit.result.assignment
    if sample.options.adjust_for_size and sample.sizes_may_vary:
        yield (
            f"No fit adjusts for cluster size, because {sample.sizes_may_vary}. Treatment may "
            "then have changed how many rows a cluster has."
        )
    is_adjusted = bool(fit.result.regressors.names)
    if is_adjusted and type(clusters) is Clusters and clusters.sizes_follow_the_arm:
        yield (
            "The arms' clusters differ in size by more than chance. So the fits adjust for each "
            "cluster's mean of the features, and not for its total, which treatment may change."
        )
    if (sampled := sample.design.sampled) is not None:
        codes = sample.original.labels[SAMPLED].codes[sample.original.positions(sample.trial.rows)]
        if (joined := len(sampled.values)) < (given := len(np.unique(codes))):
            became = f"the {given:,} became {joined:,}"
            yield f"Clusters that share a matched set count as one, so {became}."
