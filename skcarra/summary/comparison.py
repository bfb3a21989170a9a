"""Several fitted models in one table."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skcarra._messages import about, in_a_sentence
from skcarra._validation import check_choice, check_integer, check_number
from skcarra.core.effects import DIFFERENCE, RATIO, SCALES
from skcarra.exceptions import SkcarraError
from skcarra.fitting.result import result_of
from skcarra.inputs.selection import as_list
from skcarra.summary.entries import Entry, Section
from skcarra.summary.formatting import label
from skcarra.summary.layouts import LAYOUTS, Laid
from skcarra.summary.sections import sections_of
from skcarra.summary.sheet import ADJUSTMENTS, Sheet
from skcarra.summary.table import Table

_MOST_DIGITS = 20
_AN_ARM = re.compile(r"(?<=\b[Aa]rm )('[^']*'|\w+)")  # As a note names it.


def results_table(
    models: Mapping[Any, Any],
    *,
    scale: str | Mapping[Any, str] = "difference",
    layout: str = "estimators",
    level: float = 0.95,
    digits: int | None = None,
    stars: bool = False,
    adjust: str | None = None,
    labels: Mapping[Any, Any] | None = None,
    rows: Mapping[Any, Any] | None = None,
    estimator: str = "combined",
    beside: Any = None,
    per: int | None = None,
    margin: float | Mapping[Any, float] | None = None,
) -> Table:
    """Put several models, such as one per outcome, in a table for a paper.

    Parameters
    ----------
    models : mapping
        Fitted models by name, such as the result of ``fit_outcomes``. A search or a pipeline
        that ends in one works too. So does any ``Effect``, such as a contrast, and so does any
        question's result that has effects, such as ``subgroup_effects``. Those keep their scale.
    scale : {"difference", "ratio", "odds_ratio"} or mapping, default="difference"
        How to compare each arm with the control, for all the models or by name for some.
        A hazard ratio or a win probability takes the default to mean its own scale.
    layout : {"estimators", "economics", "clinical", "lift"}, default="estimators"
        "estimators" sets the fits' estimates and the combined one side by side.
        "economics" has outcomes across and arms down, with each combined estimate over
        its standard error, then the control's value and the counts. "clinical" has a
        line for each outcome and arm, with both arms' outcomes, the combined estimate,
        its interval and its p-value. "lift" has such a line for an online test, with the
        relative change in per cent and the variance that adjusting saved; check for a
        sample ratio mismatch with ``allocation_test``.
    level : float, default=0.95
        The coverage of any intervals. In the "economics" layout, a ratio has an interval
        in place of a standard error.
    digits : int, optional
        Decimal places, or in the "lift" layout those of the lift. By default they follow
        each standard error.
    stars : bool, default=False
        Whether to mark estimates with p-values under 0.1, 0.05 and 0.01.
    adjust : {"max-t", "holm", "fdr"}, optional
        For the result of ``fit_outcomes``: add the table's p-values adjusted as by its
        ``adjusted_pvalues``. Any stars then follow those.
    labels : mapping, optional
        What to print for some arms, outcomes or row headings, as in
        ``{0: "Placebo", "Rows": "Pupils"}``. The data frame keeps the names as they were.
    rows : mapping, optional
        Further rows to print, as in ``{"Controls": ["yes", "no"]}``, with a cell for each model,
        in a list or by name. Where a layout has the models going down, each becomes a column.
    estimator : str, default="combined"
        The fit to show, as for ``CARTreatmentEffect.effect``. With any other than the default, the
        "estimators" layout shows that one alone.
    beside : str or list of str, optional
        In the "clinical" layout, as are the next two: other estimators or scales for each model's
        line, such as "unadjusted" or "ratio".
    per : int, optional
        Print differences in proportions per so many: 100 for percentage points, or 1000.
    margin : float or mapping, optional
        Test non-inferiority at this value of the effect, on the harmful side of no effect: 0.05
        for a risk that may rise by five points, or 1.3 for a ratio. A mapping has some models'.

    Returns
    -------
    Table
        Its data frame has one row for each effect, unrounded. Its notes say what any warning
        means for the reader. An effect that cannot be estimated keeps its counts, and a note gives
        the reason.
    """
    check_choice("layout", layout, LAYOUTS)
    check_choice("stars", stars, (False, True))
    check_number("level", level, 0, 1)
    if digits is not None:
        check_integer("digits", digits, 0, _MOST_DIGITS)
    for name, given in {"labels": labels, "rows": rows}.items():
        if not isinstance(given, Mapping | None):
            raise SkcarraError(f"{name} must be a mapping, such as a dict; got {given!r:.60}.")
    if layout != "clinical" and any(option is not None for option in (beside, per, margin)):
        raise SkcarraError('beside, per and margin need layout="clinical".')
    if per is not None:
        check_integer("per", per, 10)
    default_scale = RATIO.name if layout == "lift" else DIFFERENCE.name
    with about("A lift is a ratio" if layout == "lift" else None):
        sections = sections_of(models, scale, level, estimator, default_scale=default_scale)
    groups = [group for section in sections.values() for group in section.groups]
    if adjust == "max-t" and estimator != "combined":
        raise SkcarraError('"max-t" is for the combined estimates. With another, use "holm".')
    if adjust is not None:
        groups = _with_adjusted_pvalues(groups, models, adjust)
    for name in as_list(beside):
        groups = _with_others(groups, models, name, scale, level, estimator)
    if margin is not None:
        groups = _with_margins(groups, margin)
    sheet = Sheet(groups, level, digits, stars, adjust, labels or {}, rows or {}, estimator, per)
    laid = LAYOUTS[layout](sheet)
    return laid.table._with_notes(_notes(sheet, laid, sections))


def _notes(sheet: Sheet, laid: Laid, sections: Mapping[Any, Section]) -> list[str]:
    """Explain the layout in one paragraph, and then say each other thing once."""
    legend = list(laid.legend)
    remarks = []
    if laid.says_the_arms:
        with_values = [e for e in sheet.entries if e.observed and e.observed[0].name]
        for text in dict.fromkeys(text for entry in with_values for text in entry.weighting):
            concerned = [entry for entry in with_values if text in entry.weighting]
            if len(concerned) == len(with_values):
                legend.append(text)
            else:
                remarks += [(entry.outcome, text) for entry in concerned]
    for name, section in sections.items():
        sentences = [warning.sentence for warning in section.warnings if warning.sentence]
        remarks += [(name, text) for text in (*section.notes, *sentences)]

    own_labels = {repr(arm): sheet.arm(arm) for arm in sheet.arms}

    def in_own_words(text: str) -> str:
        return _AN_ARM.sub(lambda found: own_labels.get(found[0], found[0]), text)

    remarks = [(sheet.renamed(name), in_own_words(text)) for name, text in remarks]
    notes = [" ".join([*legend, *sheet.notes_on_tests()]), *said_once(remarks, len(sections))]
    return list(filter(None, notes))


def _with_adjusted_pvalues(
    groups: list[list[Entry]], models: Any, method: str
) -> list[list[Entry]]:
    """Adjust the p-values on the table's own scales, so that none falls below the one beside it."""
    check_choice("adjust", method, ADJUSTMENTS)
    if not hasattr(models, "_adjusted"):
        raise SkcarraError(
            "adjust needs the result of fit_outcomes itself, which knows the family of tests. "
            "Fit the outcomes with that, and pass what it returns."
        )
    n_arms = len(next(iter(models.values())).arms_)
    pvalues = {name: np.full(n_arms - 1, np.nan) for name in models}
    for entry in (entry for group in groups for entry in group if entry.is_estimable):
        pvalues[entry.outcome][entry.pair[0] - 1] = entry.effect.pvalue
    by_outcome = models._adjusted(np.array([*pvalues.values()]), method)
    adjusted = dict(zip(models, by_outcome, strict=True))

    def with_pvalue(entry: Entry) -> Entry:
        pvalue = adjusted[entry.outcome][entry.pair[0] - 1] if entry.is_estimable else np.nan
        return replace(entry, adjusted_pvalue=float(pvalue))

    return [list(map(with_pvalue, group)) for group in groups]


def _with_others(
    groups: list[list[Entry]], models: Any, name: str, scale: Any, level: float, estimator: str
) -> list[list[Entry]]:
    """Set beside each model's effects those of another estimator, or those on another scale."""
    check_choice("beside", name, [*SCALES, "unadjusted", "adjusted", "combined"])
    others: dict[Any, Entry] = {}
    for outcome, model in models.items():
        own = scale.get(outcome, DIFFERENCE.name) if isinstance(scale, Mapping) else scale
        if isinstance(model, BaseEstimator):
            chosen = (name, level, estimator) if name in SCALES else (own, level, name)
            if chosen[0] in result_of(model).options.estimand.scales_by_name():
                with suppress(SkcarraError):  # A mean may have no ratio, and so an empty cell.
                    (section,) = sections_of({outcome: model}, *chosen).values()
                    others |= {(outcome, entry.arms): entry for entry in section.entries}

    def joined(entry: Entry) -> Entry:
        other = others.get((entry.outcome, entry.arms))
        is_new = other is not None and (name not in SCALES or other.scale != entry.scale)
        return replace(entry, beside={**entry.beside, name: other if is_new else None})

    return [list(map(joined, group)) for group in groups]


def _with_margins(groups: list[list[Entry]], margin: Any) -> list[list[Entry]]:
    names = list(dict.fromkeys(group[0].outcome for group in groups))
    margins = margin if isinstance(margin, Mapping) else dict.fromkeys(names, margin)
    for name, value in margins.items():
        check_choice("A name in margin", name, names)
        check_number("margin", value)
    if not isinstance(margin, Mapping) and len({group[0].scale.null for group in groups}) > 1:
        raise SkcarraError("The effects have different scales, so margin must map names to theirs.")
    if any(margins.get(group[0].outcome) == group[0].scale.null for group in groups):
        raise SkcarraError(
            "margin is the value of no effect. Give the most harm that is acceptable."
        )
    return [[replace(e, margin=margins.get(e.outcome)) for e in group] for group in groups]


def said_once(remarks: Iterable[tuple[Any, str]], everyone: int = 0) -> list[str]:
    """Give each distinct text once, after its outcomes unless they number ``everyone``.

    Texts about the same outcomes share a paragraph, and those about everyone come first.
    """
    names_by_text: dict[str, dict[Any, None]] = {}
    for name, text in remarks:
        names_by_text.setdefault(text, {})[name] = None
    paragraphs: dict[str, list[str]] = {"": []}
    for text, names in names_by_text.items():
        about = "" if len(names) == everyone else f"{in_a_sentence(list(map(label, names)))}: "
        paragraphs.setdefault(about, []).append(text)
    return [about + " ".join(texts) for about, texts in paragraphs.items() if texts]
