"""Several fitted models in one table."""

import math
from collections.abc import Mapping
from typing import Any

from skcarra.estimation.comparisons import compare
from skcarra.estimation.result import ESTIMATORS, NO_TREATMENT, result_of
from skcarra.exceptions import SkcarraError
from skcarra.summary.formatting import label, to_precision_of
from skcarra.summary.table import Column, RecordTable, Table


def results_table(models: Mapping[Any, Any], *, scale: str = "difference") -> Table:
    """Put several models, such as one per outcome, in a table for a paper.

    Parameters
    ----------
    models : mapping
        Fitted models by name. A search or a pipeline that ends in one works too.
    scale : {"difference", "ratio", "odds_ratio"}, default="difference"
        How to compare each arm with the control.

    Returns
    -------
    Table
        The unadjusted, adjusted and combined estimates, with standard errors in
        parentheses. Its data frame has one row for each model and arm.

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
    if not isinstance(models, Mapping) or not models:
        raise SkcarraError('models must map names to fitted models, as in {"Grades": model}.')
    of_logarithm = " of the logarithm" * (scale != "difference")
    records, notes = [], [f"Standard errors{of_logarithm} are in parentheses."]
    for name, model in models.items():
        result = result_of(model)
        if len(result.arms) == 1:
            raise SkcarraError(f"{name!r}: {NO_TREATMENT}")
        compared = compare(result, scale, "control")
        for (arm, versus), found in compared.effects.items():
            record = {
                "outcome": name,
                "arm": result.arms[arm],
                "versus": result.arms[versus],
            }
            for estimator, effect in found.items():
                record |= {
                    estimator: effect.estimate,
                    f"{estimator}_std_error": effect.std_error,
                }
            records.append(record | {"rows": result.n_rows})
        notes += [f"{label(name)}: {note}" for note in compared.notes]
    return _lay_out(f"Effects ({scale.replace('_', ' ')})", records, notes)


def _lay_out(title: str, records: list[dict[str, Any]], notes: list[str]) -> Table:
    keys = ["outcome", "arm", "versus"]
    if len({(record["arm"], record["versus"]) for record in records}) == 1:
        title += f" of {label(records[0]['arm'])} against {label(records[0]['versus'])}"
        keys = keys[:1]
    rows = []
    for record in records:
        errors = [record.get(f"{name}_std_error", math.nan) for name in ESTIMATORS]
        write = to_precision_of(errors)
        estimates = [write(record.get(name, math.nan)) for name in ESTIMATORS]
        rows.append([*(record[key] for key in keys), *estimates, f"{record['rows']:,}"])
        rows.append([*[""] * len(keys), *(f"({write(error)})" for error in errors), ""])
    columns = [Column(key, key) for key in keys]
    columns += [Column(key, key, str) for key in (*ESTIMATORS, "rows")]
    return RecordTable(title, columns, rows, notes, records)
