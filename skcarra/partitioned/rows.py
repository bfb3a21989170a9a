"""Settle which rows of a Dask frame a fit uses, and fit the adjustment on a sample of them."""

from dataclasses import replace

import numpy as np

from skcarra._notices import gathering
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.missing import holes_behind, without_holes
from skcarra.estimation.options import Options
from skcarra.estimation.rows import Sample, analysable_rows
from skcarra.estimation.screening import screen
from skcarra.exceptions import SkcarraError
from skcarra.inputs.partitions import CHANGED, OUTCOME, Partitions
from skcarra.inputs.trial import Trial
from skcarra.partitioned.rules import Rules
from skcarra.partitioned.survey import NO_OUTCOME, Survey, Surveyor


def settle(options: Options, partitions: Partitions) -> tuple[Rules, Sample, Survey, list[str]]:
    """Return the rules, the sample, the last survey, and any notes.

    The sample's trial is the tally of the cells. Each new reason to drop rows costs
    another survey, since the adjustment must not learn from rows that are dropped.
    """
    rules = Rules(partitions.named)
    names = [str(n) for n in partitions.frame.columns if n not in {OUTCOME, *rules.design_columns}]
    while True:
        surveyor = Surveyor(options, rules)
        survey = partitions.reduce(surveyor.survey, surveyor.merge)
        original, cells = _cells(options, rules, survey, names)
        if cells.count() != survey.n_usable:
            if rules.strata == (strata := cells.group("strata").values):
                raise SkcarraError(CHANGED)
            rules = replace(rules, strata=strata)
            continue
        drawn = replace(rules.read(survey.sample), rows=np.asarray(survey.positions))
        with gathering() as warnings:
            try:
                feature_map, features = FeatureMap.fit(options.adjustment, drawn)
            except ValueError as error:
                holes = holes_behind(
                    error, drawn, lambda t: FeatureMap.fit(options.adjustment, t)[0]
                )
                rules = replace(rules, needed=tuple(sorted({*rules.needed, *holes})))
                continue
            left_out, found = screen(drawn, feature_map, features)
        sample = Sample(
            cells, feature_map, features, original, tuple(left_out), (*warnings, *found)
        )
        note = f"The adjustment was fitted on a seeded sample of {drawn.count():,} rows."
        return rules, sample, survey, [note] * (surveyor.learns and drawn.count() < cells.count())


def _cells(options: Options, rules: Rules, survey: Survey, names: list[str]) -> tuple[Trial, Trial]:
    """Apply the policies to the tally, as a fit in memory does to the rows."""
    if (tally := survey.tally) is None:
        raise SkcarraError("The input has no rows.")
    original = tally.as_trial(rules.named, np.where(tally.marks & NO_OUTCOME, np.nan, 0))
    cells = analysable_rows(options, original, original)
    if rules.needed:
        holes = dict(zip(rules.needed, tally.sums[cells.rows, 1:].T, strict=True))
        cells = without_holes(cells, holes, names, options.missing)
        cells = analysable_rows(options, cells, original)
    return original, cells
