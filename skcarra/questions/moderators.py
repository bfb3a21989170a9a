"""How the effect varies with each covariate, and whether it varies at all."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from skcarra._memory import require_memory
from skcarra._messages import listed
from skcarra._parallel import threads_for
from skcarra._steps import results_of
from skcarra._typing import Array, Seed
from skcarra._validation import check_choice, random_generator
from skcarra.adjustment.feature_map import covariates_in_use
from skcarra.core.effects import Effect
from skcarra.core.inference import Pair
from skcarra.core.multiplicity import SignTest, sign_test
from skcarra.diagnostics.checks import check_effects
from skcarra.exceptions import SkcarraError
from skcarra.fitting.sample import Sample
from skcarra.inputs.columns import covariate_names
from skcarra.inputs.containers import as_table, columns_of, take_rows
from skcarra.inputs.labels import BLANK, MISSING, InputColumn
from skcarra.inputs.selection import as_list, check_names, names_in
from skcarra.inputs.trial import by_role
from skcarra.inputs.untidy import ReadColumn, read_columns
from skcarra.questions.common import Question, warn_once
from skcarra.questions.residuals import (
    Derived,
    Residuals,
    ask_who_benefits,
    residuals_of,
    sign_blocks,
)
from skcarra.summary.entries import LEVEL, Answer, Entry, Remarks
from skcarra.summary.formatting import label, p_equals
from skcarra.summary.methods import outcome_in_words
from skcarra.summary.table import Named

_MOST_LEVELS = 50
_N_BINS = 5
_N_POINTS = 21
_SAME = 0.9999  # A correlation.


class Curve(NamedTuple):
    """What ``plot_moderator`` draws: the effects in some bins, and along any line."""

    bins: dict[Any, Effect]  # By the bin's mean, or by the level.
    line: dict[float, Effect]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModeratorEffects(Answer, Named[Effect]):
    """Each moderator's ``Effect``. It prints as a table, and converts as tables do.

    A number's name maps to the change in the effect per unit of it. A category's further levels are
    each ``(name, level)``, which maps to that level's effect less the first level's.

    Attributes
    ----------
    heterogeneity : SignTest
        The test that the effect varies with none of the moderators.
    not_estimable : dict
        The reason for each moderator that has no slope.
    """

    heterogeneity: SignTest
    not_estimable: dict[Any, str]
    _by_name: dict[Any, Effect]
    _effect_of: str
    _rows: tuple[Residuals, dict[str, ReadColumn]] | None
    _part = "moderator"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rows": None}  # Patients' rows must not travel with a result.

    def adjusted_pvalues(self) -> dict[Any, float]:
        """Give p-values that hold the chance of any false finding among the moderators."""
        return {key: entry.pvalue for key, entry in zip(self, self._entries, strict=True)}

    def _in_words(self, level: float) -> list[str]:
        notes = [
            "An estimate is the change in the effect per unit of a number, or from one level to "
            "another. A moderator was not randomized, so it may only stand for what causes that."
        ]
        if len(self) > 1:
            notes.append(f"The last column's p-values allow for testing all {len(self):,}.")
        return notes

    def _tests(self) -> dict[str, float]:
        return {"heterogeneity_pvalue": self.heterogeneity.pvalue}

    def _curve(self, name: Any) -> Curve:
        if self._rows is None:
            raise SkcarraError("A pickle leaves out the rows. Call moderator_effects again.")
        residuals, columns = self._rows
        check_choice("name", name, columns)
        column = columns[name]
        w = column.numbers
        if not column.is_numeric:
            bins = {level: marks == 1 for (_, level), marks in column.terms()}
        elif len(values := np.unique(w[~np.isnan(w)])) <= 2 * _N_BINS:
            bins = {value: w == value for value in values.tolist()}
        else:
            cuts = np.unique(np.nanquantile(w, np.arange(1, _N_BINS) / _N_BINS))
            marked = ((w > low) & (w <= high) for low, high in pairwise([-np.inf, *cuts, np.inf]))
            bins = {w[marks].mean(): marks for marks in marked if marks.any()}
        curve = Curve({}, {})
        for place, marks in bins.items():
            with suppress(SkcarraError):  # It has too few rows in an arm.
                (curve.bins[place],) = residuals.effects([residuals.among(marks)], "effect")
        if column.is_numeric:
            lines = residuals.lines(w)
            ends = np.nanquantile(w, [0.01, 0.99])
            points = np.linspace(min(ends[0], *bins), max(ends[1], *bins), _N_POINTS).tolist()
            heights = residuals.effects((residuals.derive(lines, at) for at in points), "effect")
            curve.line.update(zip(points, heights, strict=True))
        return curve


def moderator_effects(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    treatment: Any = None,
    strata: Any = None,
    cluster: Any = None,
    sampling_weight: Any = None,
    *,
    by: Any = None,
    arm: Any = None,
    random_state: Seed = 0,
) -> ModeratorEffects:
    """Estimate the effect's slope in each of some covariates, and test whether it varies at all.

    A slope is that of the best straight line through the effect, in one moderator alone. Rows that
    lack the moderator are left out of its slope, and rows that lack the outcome out of all. See
    Romano and Wolf (2005).

    Parameters
    ----------
    estimator : CARTreatmentEffect, CARTreatmentEffectCV or Pipeline
        The settings of the fits. Its estimand must be an average, as a mean or a proportion is.
    X, y, treatment, strata, cluster, sampling_weight
        As for ``CARTreatmentEffect.fit``. A model from ``analyze`` needs none of them.
    by : str or list of str, optional
        The columns of X to try, all known before assignment. The default is every covariate.
    arm : label, optional
        The arm to compare with the control. With two arms it may be left out.
    random_state : int, Generator or None, default=0
        The seed of the test's random signs.
    """
    rng = random_generator(random_state)
    design = by_role(treatment, strata, cluster, sampling_weight)
    question = ask_who_benefits(estimator, X, y, design, arm)
    sample, pair = question.sample, question.pair
    outcome = sample.derive()
    columns = _covariates(sample) if by is None else _named(question, by)
    residuals = Residuals.of(sample, pair, residuals_of(sample, outcome.z))
    blocks = sign_blocks(sample.design, rng)

    def fit(moderator: _Moderator) -> tuple[Derived, Array] | str:
        try:
            lines = residuals.lines(moderator.values())
        except SkcarraError as error:
            return str(error)
        return residuals.derive(lines), residuals.parts(lines, blocks)

    tried = [moderator for column in columns for moderator in _moderators(column)]
    n = len(outcome.z)
    require_memory(2 * n * len(tried), f"{len(tried):,} moderators", "Name fewer in by.")
    with threads_for(sample.options.n_jobs, (n, 1)) as mapper:
        found = dict(zip(tried, (mapper if n > 2**15 else map)(fit, tried), strict=True))
    failed = {moderator: why for moderator, why in found.items() if isinstance(why, str)}
    fitted = {moderator: own for moderator, own in found.items() if not isinstance(own, str)}
    reasons = [f"{moderator.title} has no slope. {why}" for moderator, why in failed.items()]
    names = {moderator.column.name: moderator.column for moderator in fitted}
    if not fitted or (by is not None and len(names) < len(columns)):
        lacking = (
            why for m, why in zip(failed, reasons, strict=True) if m.column.name not in names
        )
        raise SkcarraError(next(lacking, "There is no covariate to try. Name some columns in by."))

    effects = residuals.effects((derived for derived, _ in fitted.values()), "change in the effect")
    parts = np.array([own for _, own in fitted.values()])[:, : blocks.max() + 1]
    test, adjusted = sign_test(np.array([effect.estimate for effect in effects]), parts, rng)
    if len(effects) == 1:  # One test must not have two p-values.
        test, adjusted = SignTest(abs(effects[0].statistic), effects[0].pvalue), np.zeros(1)
    entries = [
        replace(Entry.of_effect(effect, moderator.title), own_pvalue=max(float(p), effect.pvalue))
        for moderator, effect, p in zip(fitted, effects, adjusted, strict=True)
    ]
    (whole,) = results_of(residuals.sample, [outcome])
    effect_of = name_the_effect(sample, pair)
    met = warn_once(check_effects(whole, {pair: whole.effect(*pair)}))
    remarks = Remarks.of(whole, met)
    return ModeratorEffects(
        heterogeneity=test,
        not_estimable={moderator.key: why for moderator, why in failed.items()},
        _by_name={moderator.key: e for moderator, e in zip(fitted, effects, strict=True)},
        _effect_of=effect_of,
        _rows=(residuals, names),
        _lead=[_verdict(effect_of, test, dict(zip(fitted, entries, strict=True)))],
        _title="Changes in the effect, by moderator",
        _entries=entries,
        _remarks=replace(remarks, notes=(*reasons, *whole.paper_notes)),
    )


@dataclass(frozen=True, eq=False)
class _Moderator:
    """A column's numbers, or one of its levels against a reference, given by their codes."""

    column: ReadColumn
    level: int | None = None
    reference: int = MISSING

    @property
    def key(self) -> Any:
        column = self.column
        return (
            column.name if self.level is None else (column.name, column.labels.values[self.level])
        )

    @property
    def title(self) -> str:
        name, levels = self.column.name, [*self.column.labels.values, BLANK]
        if self.level is None:
            return f"{name} (days)" if self.column.kind == "dates" else name
        return f"{name}: {label(levels[self.level])} against {label(levels[self.reference])}"

    def values(self) -> Array:
        codes = self.column.labels.codes
        if self.level is None:
            return self.column.numbers
        if len(self.column.labels.values) > _MOST_LEVELS:
            raise SkcarraError(f"It has over {_MOST_LEVELS} levels. Group them.")
        return np.select([codes == self.level, codes == self.reference], [1, 0], np.nan)


def _moderators(column: ReadColumn) -> Iterator[_Moderator]:
    if column.is_numeric:
        yield _Moderator(column)
        return
    levels = column.labels.shown_order()
    if len(levels) == 1:  # A flag.
        levels.insert(0, MISSING)
    for level in levels[1 : 2 if len(levels) > _MOST_LEVELS else None]:
        yield _Moderator(column, level, levels[0])


def _covariates(sample: Sample) -> list[ReadColumn]:
    """Read the covariates, but for identifiers and any that seem to come after assignment."""
    columns = read_columns(sample.trial.table)
    if sample.feature_map.excluded:
        in_use = covariates_in_use(sample.feature_map, [column.name for column in columns])
        columns = [column for column in columns if column.name in in_use]
    return [column for column in columns if column.kind != "identifiers"]


def _named(question: Question, by: Any) -> list[ReadColumn]:
    if question.data is None:
        raise SkcarraError("by names columns of X, but X is None.")
    sample, table = question.sample, as_table(question.data)
    by_name = dict(zip(names_in(table) or covariate_names(table), columns_of(table), strict=True))
    y = sample.trial.variables["y"]
    columns = []
    for name in dict.fromkeys(check_names(list(by_name), by, "by")):
        given = InputColumn(take_rows(by_name[name], sample.trial.rows))
        column = replace(ReadColumn.of(given, str(name)), name=name)
        is_the_outcome = (isinstance(name, str) and name in y.keys) or _are_alike(
            column.numbers, y.columns[-1]
        )
        if is_the_outcome or name in as_list(sample.options.treatment_column):
            role = "outcome" if is_the_outcome else "arm"
            raise SkcarraError(f"by names the {role}, {name!r}. Moderators come before assignment.")
        columns.append(column)
    return columns


def _are_alike(first: Array, second: Array) -> bool:
    both = np.array([first[:1000], second[:1000]])
    both = both[:, ~np.isnan(both).any(axis=0)]
    return bool(both.size and np.ptp(both, axis=1).all() and abs(np.corrcoef(both)[0, 1]) > _SAME)


def name_the_effect(sample: Sample, pair: Pair) -> str:
    arm, control = (label(sample.design.arms.values[position]) for position in pair)
    outcome = outcome_in_words(sample.trial.variables["y"].titles, sample.options.estimand)
    return f"effect of {arm} against {control} on {outcome}"


def _verdict(effect_of: str, test: SignTest, entries: dict[_Moderator, Entry]) -> str:
    tried = dict.fromkeys(moderator.column.name for moderator in entries)
    every = listed(tried) if len(tried) == 1 else f"the {len(tried):,} moderators"
    p = p_equals(test.pvalue)
    if test.pvalue >= LEVEL:
        return f"No variation with {every} was found in the {effect_of} ({p})."
    clear = dict.fromkeys(m.column.name for m, entry in entries.items() if entry.pvalue < LEVEL)
    if len(tried) == 1:
        return f"The {effect_of} varies with {every} ({p})."
    which = f"The evidence is clear for {listed(clear)}" if clear else "No one of them stands out"
    return f"The {effect_of} varies with {every}, taken together ({p}). {which}."
