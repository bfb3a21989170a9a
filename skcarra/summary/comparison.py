"""Several fitted models in one table."""

from collections.abc import Mapping
from typing import Any

from skcarra._notices import about
from skcarra.estimation.comparisons import compare
from skcarra.estimation.result import named_results
from skcarra.inputs.options import check_choice, check_integer, check_number
from skcarra.summary.formatting import label
from skcarra.summary.layouts import LAYOUTS, Entry, Style
from skcarra.summary.table import Table

_MOST_DIGITS = 20


def results_table(
    models: Mapping[Any, Any],
    *,
    scale: str = "difference",
    layout: str = "estimators",
    level: float = 0.95,
    digits: int | None = None,
    stars: bool = False,
) -> Table:
    """Put several models, such as one per outcome, in a table for a paper.

    Parameters
    ----------
    models : mapping
        Fitted models by name. A search or a pipeline that ends in one works too.
    scale : {"difference", "ratio", "odds_ratio"}, default="difference"
        How to compare each arm with the control.
    layout : {"estimators", "economics", "clinical"}, default="estimators"
        "estimators" sets the unadjusted, adjusted and combined estimates side by side.
        "economics" has outcomes across and arms down, with each combined estimate over
        its standard error, then the control's mean and the counts. "clinical" has a
        line for each outcome and arm, with both arms' outcomes, the combined estimate,
        its interval and its p-value.
    level : float, default=0.95
        The coverage of any intervals. In the last two layouts, a ratio has an interval
        in place of a standard error.
    digits : int, optional
        Decimal places. By default they follow each standard error.
    stars : bool, default=False
        Whether to mark estimates with p-values under 0.1, 0.05 and 0.01.

    Returns
    -------
    Table
        Its data frame has one row for each model and arm, unrounded.

    Examples
    --------
    >>> from skcarra import CARTreatmentEffect, results_table
    >>> from skcarra.datasets import load_iron_supplements
    >>> trial = load_iron_supplements()
    >>> model = CARTreatmentEffect().fit(trial.X, trial.y, trial.treatment, trial.strata)
    >>> print(results_table({"Grades": model}))
    Effects (difference) of 1 against 0
    outcome  unadjusted  adjusted  combined  rows
    ---------------------------------------------
    Grades       0.1827    0.0376    0.0735   215
               (0.1779)  (0.1515)  (0.1480)
    Standard errors are in parentheses.
    """
    check_choice("layout", layout, LAYOUTS)
    check_choice("stars", stars, (False, True))
    check_number("level", level, 0, 1)
    if digits is not None:
        check_integer("digits", digits, 0, _MOST_DIGITS)
    in_frame, shown, notes = list[Entry](), [], []
    for name, result in named_results(models).items():
        with about(label(name)):
            found = compare(result, scale, "control")
        entries = {pair: Entry(name, result, pair[0], e) for pair, e in found.effects.items()}
        in_frame += entries.values()
        shown += [entries[pair] for pair in found.shown]
        notes += [f"{label(name)}: {note}" for note in found.notes]
    style = Style(found.scale, level, digits, stars)
    return LAYOUTS[layout](in_frame, shown, style)._with_notes([*style.star_note(), *notes])
