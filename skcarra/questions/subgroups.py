"""An effect in each subgroup, and the test that they are all the same."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from skcarra._base import Refit
from skcarra._messages import about, counted, listed
from skcarra._steps import results_of
from skcarra._typing import Array
from skcarra.core.effects import Effect, JointTest
from skcarra.core.equality import heterogeneity_test
from skcarra.core.inference import Pair
from skcarra.core.joint import Estimate, joint_covariance
from skcarra.diagnostics.checks import check_effects
from skcarra.diagnostics.findings import by_part
from skcarra.exceptions import (
    LikelyMistakeWarning,
    NotEstimableWarning,
    OutlierWarning,
    SkcarraError,
    SkcarraWarning,
)
from skcarra.fitting.result import Result
from skcarra.fitting.sample import Sample
from skcarra.inputs.design import per_cluster
from skcarra.inputs.labels import BLANK, Labels
from skcarra.inputs.notation import is_number, usual_codes
from skcarra.inputs.selection import names_in
from skcarra.inputs.source import source_of
from skcarra.inputs.trial import Trial, by_role
from skcarra.questions.common import Question, ask, settings_of, warn_once
from skcarra.summary.arms import Observed
from skcarra.summary.effect_cells import COUNT, f_test_text
from skcarra.summary.entries import Answer, Entry, Remarks, against
from skcarra.summary.table import Column, Named

MOST_SUBGROUPS = 50
_FEWEST_ROWS = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SubgroupEffects(Answer, Named[Effect]):
    """Each subgroup's ``Effect``, by label. It prints as a table, and converts as tables do.

    Attributes
    ----------
    overall : Effect
        The effect in all the rows.
    heterogeneity : JointTest
        The test that the subgroups' effects are equal; for ratios, on their logarithms.
        Its p-value is NaN if only one subgroup could be analysed.
    not_estimable : dict
        The reason, by label, for each subgroup that could not be analysed.
    """

    overall: Effect
    heterogeneity: JointTest
    not_estimable: dict[Any, str]
    _by_name: dict[Any, Effect]
    _part = "subgroup"

    def _in_words(self, level: float) -> list[str]:
        if self.heterogeneity.df_numerator:
            return [f"All subgroups equal: {f_test_text(self.heterogeneity)}."]
        cause = "only one could be analysed" if len(self) < 2 else "too few have events"
        return [f"No test that subgroups are equal: {cause}."]

    def _counts(self, entry: Entry) -> dict[Column, Any]:
        return {Column("rows", "rows", COUNT): sum(arm.rows for arm in entry.observed)}

    def _tests(self) -> dict[str, float]:
        return {"heterogeneity_pvalue": self.heterogeneity.pvalue}


class _Subgroup(NamedTuple):
    """One subgroup's fit, with all that it has to say."""

    result: Result
    pair: Pair  # The compared arms, among those that it has.
    effect: Effect
    warnings: list[SkcarraWarning]


def subgroup_effects(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    treatment: Any = None,
    strata: Any = None,
    cluster: Any = None,
    *,
    by: Any,
    arm: Any = None,
    versus: Any = None,
    scale: str = "difference",
    sampling_weight: Any = None,
) -> Any:
    """Estimate an effect in each subgroup, and test that all are equal.

    The features, an index's units and any clip points are found once, from all rows. Everything
    else is fitted anew to each subgroup's rows. The test allows for subgroups that share clusters
    or matched sets. See Wang, Lagakos, Ware, Hunter and Drazen (2007).

    Parameters
    ----------
    estimator : CARTreatmentEffect, CARTreatmentEffectCV or Pipeline
        The settings of the fits. It is cloned.
    X, y, treatment, strata, cluster
        As for ``CARTreatmentEffect.fit``. A model from ``analyze`` needs none of them.
    by : array-like of shape (n_rows,), a column name of X, or a list of names
        Each unit's subgroup, known before assignment. There may be up to 50.
    arm, versus, scale
        The comparison, as for ``CARTreatmentEffect.effect``.
    sampling_weight : array-like of shape (n_rows,), optional
        As for ``CARTreatmentEffect.fit``.

    Returns
    -------
    SubgroupEffects
        A list of names gives a dict of these, which ``results_table`` and ``plot_subgroups`` take.
    """
    design = by_role(treatment, strata, cluster, sampling_weight)
    if isinstance(by, list | tuple) and by and all(isinstance(name, str) for name in by):
        is_named = X is None and settings_of(estimator).treatment_column is not None
        if set(by) <= set(names_in(source_of(estimator).frame if is_named else X) or ()):
            rest = {"arm": arm, "versus": versus, "scale": scale, **design}
            return {name: subgroup_effects(estimator, X, y, by=name, **rest) for name in by}
    return subgroups_of(ask(estimator, X, y, design | {"by": by}, (arm, versus)), scale)


def subgroups_of(question: Question, scale: str) -> SubgroupEffects:
    sample, pair = question.sample, question.pair
    trial = sample.trial
    groups = _subgroups(sample)
    (whole,) = results_of(sample)
    overall = whole.effect(*pair, scale)
    held = sample.options.estimand.held_at(sample.rows())
    refit = partial(question.refit, estimand=held, keep_errors="by unit")
    found = {}
    not_estimable = {}
    entries = []
    own_scale = whole.scale(scale)
    compared = whole.arms[pair[0]], whole.arms[pair[1]]
    for code, name in enumerate(groups.values):
        rows = np.flatnonzero(groups.codes == code)
        try:
            found[name] = own = _fit(trial, refit, name, rows, compared, scale)
            entries.append(
                Entry.of(own.result, own.pair, own_scale, {"combined": own.effect}, name)
            )
        except SkcarraError as error:
            is_tiny = 0 < len(rows) < _FEWEST_ROWS
            too_few = f"It has {counted(len(rows), 'row')}, which is too few."
            not_estimable[name] = too_few if is_tiny else str(error)
            sizes = [Observed(int((sample.design.arms.codes[rows] == arm).sum())) for arm in pair]
            entries.append(Entry.of_counts(pair, whole.arms, own_scale, sizes, name))
    reasons = {n: f"Subgroup {n!r} is not estimable. {why}" for n, why in not_estimable.items()}
    if not found:
        raise SkcarraError(f"No subgroup can be analysed. {next(iter(reasons.values()))}")

    met = _warnings(whole, pair, overall)
    # An outlier's rows would be named again in its subgroup.
    said = {OutlierWarning if type(w) is OutlierWarning else str(w) for w in met}
    new = {n: [w for w in g.warnings if not said & {type(w), str(w)}] for n, g in found.items()}
    met += by_part(new, "subgroup")
    met += (NotEstimableWarning(why) for name, why in reasons.items() if name != BLANK)
    numbers = np.array([value if is_number(value) else np.nan for value in groups.values], float)
    if codes := usual_codes(numbers[groups.codes]):
        message = (
            f"by has the value {listed(codes)}, which stands apart. If that is a code for missing, "
            "make it NaN, so that it is left out of the test."
        )
        met.append(LikelyMistakeWarning(message))
    notes = []
    if BLANK in groups.values:
        notes.append(f"Subgroup {BLANK} has no value of the factor, and is left out of the test.")
    # With no events in either arm, a ratio's interval is everything.
    tested = {name: g for name, g in found.items() if not math.isnan(g.effect.estimate)}
    if untested := [name for name in found if name not in tested]:
        notes.append(
            f"The test that subgroups are equal leaves out {listed(untested)}, where neither "
            "arm has an event."
        )
    remarks = Remarks.of(whole, warn_once(met, stacklevel=4), *notes)
    of_groups = [
        f"Subgroup {name!r}: {note}" for name, g in found.items() for note in g.result.notes
    ]
    entries.append(Entry.of(whole, pair, own_scale, {"combined": overall}, "overall"))
    return SubgroupEffects(
        overall=overall,
        heterogeneity=_heterogeneity(
            [g for name, g in tested.items() if name != BLANK], sample, whole, scale
        ),
        not_estimable=not_estimable,
        _by_name={name: group.effect for name, group in found.items()},
        _title=f"Effects ({overall.name}) of {against(entries[-1])}, by subgroup",
        _entries=entries,
        _remarks=replace(remarks, notes=(*remarks.notes, *of_groups)),
    )


def _subgroups(sample: Sample) -> Labels:
    """Label the rows that are used, and keep the subgroups that have lost all of theirs."""
    trial = sample.trial
    groups = sample.original.labels["by"]
    groups = replace(groups, codes=trial.labels["by"].codes_among(groups.values))
    fractions = any(isinstance(value, float) and value % 1 for value in groups.values)
    if len(groups.values) > min(MOST_SUBGROUPS, len(trial.rows) / 4 if fractions else np.inf):
        raise SkcarraError(
            f"by looks continuous, with {len(groups.values):,} distinct values, and at most "
            f"{MOST_SUBGROUPS} subgroups are supported. Bin it first, or use moderator_effects."
        )
    if len(groups.values) - (BLANK in groups.values) < 2:
        raise SkcarraError(
            f"by has one value only, {groups.values[0]!r}, so there are no subgroups."
        )
    return groups.reordered(groups.shown_order())


def _fit(
    trial: Trial, refit: Refit, name: Any, rows: Array, compared: tuple[Any, Any], scale: str
) -> _Subgroup:
    if not len(rows):
        raise SkcarraError("All of its rows were dropped.")
    own = replace(trial.take(rows), losses=())
    if (others := trial.other_arms) is not None:
        in_subgroup = others.labels["by"].codes_among([name]) == 0
        own = replace(own, other_arms=others.take(np.flatnonzero(in_subgroup)))
    present = own.labels["treatment"].values
    if absent := [arm for arm in compared if arm not in present]:
        raise SkcarraError(
            f"It has no unit in arm {listed(absent)}. Merge it with another subgroup, or leave "
            "its rows out."
        )
    if len(present) < len(trial.labels["treatment"].values):  # It may lack the control.
        refit = partial(refit, control=compared[1])
    (result,) = results_of(refit(own))
    pair = result.arms.index(compared[0]), result.arms.index(compared[1])
    effect = result.effect(*pair, scale)
    return _Subgroup(result, pair, effect, _warnings(result, pair, effect))


def _warnings(result: Result, pair: Pair, effect: Effect) -> list[SkcarraWarning]:
    of_the_difference = check_effects(result, {pair: result.effect(*pair)})
    return of_the_difference + result.domain_warnings(*pair, effect.scale)


def _heterogeneity(groups: list[_Subgroup], sample: Sample, whole: Result, scale: str) -> JointTest:
    if len(groups) < 2:
        return JointTest(math.nan, 0, math.nan, math.nan, np.empty(0))
    estimates = [group.result.estimate(group.effect, *group.pair, scale) for group in groups]
    small_strata = list(compress(whole.strata, whole.analysis.cells.small))
    is_pooled = sample.options.incomplete_strata == "pool"
    if is_pooled and small_strata and sample.design.sampled is None:  # Clusters hold their sets.
        estimates = [_with_sets_as_units(e, sample, whole.analysis.cells.small) for e in estimates]
    joint = joint_covariance(estimates, small_strata=small_strata)
    with about("The test that the subgroups' effects are equal"):
        return heterogeneity_test([group.effect for group in groups], joint)


def _with_sets_as_units(estimate: Estimate, sample: Sample, is_small: Array) -> Estimate:
    """Give the units of a matched set one code, since pooling hides that subgroups share it."""
    design = sample.design
    strata = design.strata.codes
    if design.clusters is None:
        units = sample.trial.positions(np.asarray(estimate.units))
    else:
        units = Labels(np.arange(len(estimate.units)), list(estimate.units)).codes_among(
            design.clusters.values
        )
        strata = per_cluster(strata, design.clusters)
    sets = strata[units]
    return replace(estimate, units=np.where(is_small[sets], len(strata) + sets, units))
