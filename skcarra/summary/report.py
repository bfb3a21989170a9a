"""The summary of one fitted model, and the sentences above and below its tables."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from skcarra._messages import counted, in_a_sentence, listed
from skcarra._validation import check_number
from skcarra.adjustment.ridge import RidgeModel
from skcarra.core.effects import Effect
from skcarra.diagnostics.cells import COSTLY_ERROR_RATIO, advice_on_cells, noisiest_fit
from skcarra.fitting.assigned_units import Clusters, SampledRows
from skcarra.fitting.pairwise import notes_on_parts
from skcarra.fitting.result import Result
from skcarra.summary.arms import arms_table, flow_table
from skcarra.summary.effect_cells import digits_of_effects
from skcarra.summary.entries import Entry
from skcarra.summary.formatting import label, one_line, p_equals
from skcarra.summary.methods import methods_paragraph, outcome_in_words
from skcarra.summary.report_tables import balance_table, cells_table, effects_table, precision_table
from skcarra.summary.sections import compare
from skcarra.summary.table import Table, Tabulated, html_paragraph, markdown_paragraph, wrap

_MOST_COVARIATES_NAMED = 100
_LEAST_GAIN = 0.005


class Summary(Tabulated):
    """The report that ``summary()`` returns. It prints as text and shows as HTML.

    It opens with the answer. The arms and the effects follow, and then what was done. The other
    tables print only where they show a problem.

    Attributes
    ----------
    notes : list of str
        All that was dropped, left unadjusted or warned about.
    """

    def __init__(self, result: Result, level: float, scale: str, comparisons: str) -> None:
        check_number("level", level, 0, 1)
        self._result = result
        self._level = level
        found = compare(result, scale, comparisons)
        self._entries = [entry for entry in found.entries if "unadjusted" in entry.effects]
        self._estimates = [entry.by_estimator for entry in self._entries]
        advice = advice_on_cells(result, self._estimates)
        notes = [*result.notes, *map(str, result.warnings), *found.notes, *advice]
        self.notes = [one_line(note) for note in notes]

    @cached_property
    def flow(self) -> Table:
        """The rows assigned, dropped and analysed. Its frame has a row for each arm and stage."""
        return flow_table(self._result)

    @cached_property
    def arms(self) -> Table:
        """Each arm's size, and its observed mean and sd, or the estimand's ``value`` and events."""
        return arms_table(self._result)

    @cached_property
    def effects(self) -> Table:
        """Each comparison's unadjusted, adjusted and combined estimates, with their tests."""
        return effects_table(self._result, self._entries, self._level)

    @property
    def table(self) -> Table:
        """The effects, which are what the summary gives as a frame or as CSV."""
        return self.effects

    @cached_property
    def precision(self) -> Table:
        """The fits' weights, the variance saved, and the extra units that would save as much."""
        return precision_table(self._result, self._entries)

    @cached_property
    def cells(self) -> Table:
        """Each cell's size, rank, features per unit and largest leverage, in the largest fit."""
        return cells_table(self._result)

    @cached_property
    def balance(self) -> Table:
        """Differences of the features' means from the control's, in standard deviations."""
        return balance_table(self._result)

    @cached_property
    def methods(self) -> str:
        """A paragraph for a paper's methods section."""
        return methods_paragraph(self._result, self._entries[0].scale, self._level)

    def _answer(self) -> list[str]:
        return [*_effects_in_words(self._result, self._entries, self._level), *self._gain()]

    def _gain(self) -> Iterator[str]:
        result = self._result
        if not result.regressors.names:
            return
        precision = self.precision.to_dict()
        saved = precision["variance_saved"]
        if not np.max(saved) >= _LEAST_GAIN:
            yield "Adjusting for the covariates gained no precision."
            return
        extra = _span(np.maximum(precision["extra_sample"], 0))
        yield (
            f"Adjusting saved {_span(np.maximum(saved, 0), '.0%')} of the variance, as much as "
            f"randomizing {extra} more {result.unit}s would."
        )

    def _what_was_done(self) -> str:
        result = self._result
        counts = [counted(by_arm.sum(), noun) for noun, by_arm in result.counts.items()]
        counts.append(counted(len(result.strata), "stratum"))
        counts.append(counted(len(result.feature_map.names), "feature"))
        variance = result.options.variance
        with_variance = "" if variance == "crossfit" else f", with the {variance} variance"
        covariates = result.covariates
        of_x = f"The covariates are {listed(covariates, _MOST_COVARIATES_NAMED)}."
        if len(covariates) == 1:
            of_x = f"The covariate is {listed(covariates)}."
        elif not covariates:
            of_x = "There are no covariates."
        return " ".join(
            [
                f"The analysis has {in_a_sentence(counts)}{with_variance}.",
                one_line(f"{result.options.estimand.describe_columns(result.y_names)} {of_x}"),
                *_on_design(result),
                *_on_learner(result),
            ]
        )

    def _printed_tables(self) -> list[Table]:
        result = self._result
        tables = [arms_table(result, with_assigned=True), self.effects]
        if not all(loss.lacks_only_y for loss in result.losses):
            tables.insert(0, self.flow)
        is_noisy = noisiest_fit(self._estimates) > COSTLY_ERROR_RATIO
        if is_noisy:
            tables.append(self.precision)
        if is_noisy or any(warning.scope == "cells" for warning in result.warnings):
            tables.append(cells_table(result, is_brief=True))
        return tables

    def _beneath(self) -> list[str]:
        return [self._what_was_done(), *(f"Note: {note}" for note in self.notes)]

    def __repr__(self) -> str:
        above, below = ("\n".join(map(wrap, lines)) for lines in (self._answer(), self._beneath()))
        return "\n\n".join([above, *map(str, self._printed_tables()), below])

    def to_html(self) -> str:
        """Write the whole summary as HTML."""
        return "\n".join(["<div>", *self._written(html_paragraph, Table.to_html), "</div>"])

    def _written(self, paragraph: Callable[[str], str], table: Callable[[Table], str]) -> list[str]:
        above, below = (map(paragraph, texts) for texts in (self._answer(), self._beneath()))
        return [*above, *map(table, self._printed_tables()), *below]

    def to_latex(self) -> str:
        """Write the effects as LaTeX, with the counts and the notes beneath."""
        notes = [f"{self.effects._title}.", self._what_was_done(), *self.notes]
        return self.effects._with_notes(notes).to_latex()

    def to_markdown(self) -> str:
        """Write the whole summary as Markdown."""
        return "\n\n".join(self._written(markdown_paragraph, Table.to_markdown))


def _effects_in_words(result: Result, entries: Sequence[Entry], level: float) -> Iterator[str]:
    outcome = outcome_in_words(result.y_names, result.options.estimand)
    effects = {entry.pair: entry.effect for entry in entries}
    scale = entries[0].scale
    write = digits_of_effects(effects.values(), scale, 2)

    def in_numbers(effect: Effect) -> str:
        lower, upper = map(write, effect.conf_int(level))
        return f"{write(effect.estimate)} ({100 * level:g}% interval {lower} to {upper})"

    def with_test(effect: Effect) -> str:
        return f"{in_numbers(effect)}, {p_equals(effect.pvalue)}"

    if len(result.arms) == 1:
        yield f"The {result.observed.name} of {outcome} is {in_numbers(*effects.values())}."
        return
    names = [" against ".join(label(result.arms[arm]) for arm in pair) for pair in effects]
    if len(effects) == 1:
        yield f"Effect of {names[0]} on {outcome}"
        yield f"The {scale.words} is {with_test(*effects.values())}."
        return
    against = ""
    if not any(versus for _, versus in effects):
        against = f" against {label(result.arms[0])}"
        names = [label(result.arms[arm]) for arm, _ in effects]
    yield f"Effects on {outcome}{against}, each as the {scale.words}"
    for name, effect in zip(names, effects.values(), strict=True):
        yield f"{name}: {with_test(effect)}."


def _on_design(result: Result) -> Iterator[str]:
    """Say how several arms, matched sets and unequal clusters were analysed."""
    cells = result.analysis.cells
    unit = result.unit
    yield from notes_on_parts(result)
    if cells.small.any():
        sizes = cells.sizes[:, cells.small].sum(axis=0)
        sets = f"pairs of {unit}s" if sizes.max() == 2 else f"sets of {_span(sizes)} {unit}s"
        yield f"There are {len(sizes):,} matched {sets}, whose variance comes from comparing them."
        if n_large := (~cells.small).sum():
            yield f"In {counted(n_large, 'large stratum')}, it comes from within the cells."
    if isinstance(result.assignment, SampledRows):
        yield (
            f"Rows were assigned one by one, and sampled in {result.n_clusters:,} clusters. The "
            "standard errors come from comparing the clusters."
        )
    if isinstance(result.assignment, Clusters) and np.ptp(result.assignment.sizes):
        yield f"Clusters have {_span(result.assignment.sizes)} rows, and {_use_of_size(result)}."


def _use_of_size(result: Result) -> str:
    if not result.assignment.own_features:
        return "no fit adjusts for cluster size, in case treatment changed it"
    analysis = result.analysis
    adjusts = ~analysis.cells.small & ~analysis.caveats.fell_back["unadjusted"]
    if not adjusts.any():
        use = "adjusted fits may adjust for cluster size"
    elif adjusts.all():
        use = "even the unadjusted fit adjusts for cluster size"
    else:
        where = f"{adjusts.sum():,} of {len(adjusts):,} strata"
        use = f"even the unadjusted fit adjusts for cluster size in {where}"
    return f"{use}, which assumes that treatment did not change it"


def _on_learner(result: Result) -> Iterator[str]:
    """Name any learner, and say how well it predicts."""
    if not result.regressors.scores:
        return
    score = result.regressors.scores[0]
    if isinstance(score.model, RidgeModel):
        effective = f"{score.model.effective_features:,.1f} effective features"
        learner = f"A ridge regression, with {effective},"
        held_out = "a leave-one-out"
    else:
        name = textwrap.shorten(repr(result.options.learner), 120, placeholder=" ...")
        learner = f"{name}, in {len(score.model.folds)} folds,"
        held_out = "an out-of-fold"
    yield f"{learner} turns the features into a score with {held_out} R² of {score.check.r2:z.2f}."


def _span(values: Any, spec: str = ",.0f") -> str:
    return " to ".join(dict.fromkeys(format(end(values), spec) for end in (np.min, np.max)))
