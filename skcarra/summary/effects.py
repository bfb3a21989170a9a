"""A summary's tables of arms, effects and precision."""

from typing import Any

import numpy as np

from skcarra.core.inference.multiplicity import holm
from skcarra.estimation.comparisons import Comparisons, Pair
from skcarra.estimation.result import Result
from skcarra.exceptions import SkcarraError
from skcarra.summary.columns import COUNT, PAIR, effect_columns, effect_values, f_test_text
from skcarra.summary.formatting import formatter, pvalue, to_precision_of
from skcarra.summary.table import Column, Table


def arms_table(result: Result) -> Table:
    """Give each arm's size, and its outcome's mean and standard deviation."""
    found = result.description.outcomes
    errors = np.abs(found.values) if found.sds is None else found.sds
    number = to_precision_of(errors / np.sqrt(found.counts), 3)
    values = {Column(f"{noun}s", f"{noun}s", COUNT): n for noun, n in result.counts.items()}
    values[Column("mean", found.name, number)] = found.values
    if found.sds is not None:
        values[Column("sd", "sd", number)] = found.sds
    columns = [Column("arm", "arm"), *values]
    rows = [
        [result.arms[arm], *(by_arm[arm].item() for by_arm in values.values())]
        for arm in result.description.arm_order
    ]
    return Table("Outcome by arm, as observed", columns, rows)


def effects_table(result: Result, found: Comparisons, level: float) -> Table:
    """Give the estimates. The frame has three for each comparison, and the print every fit."""
    combined = {pair: effects["combined"] for pair, effects in found.effects.items()}
    adjusted = holm(np.array([effect.pvalue for effect in combined.values()])).tolist()
    holm_pvalues, several = dict(zip(combined, adjusted, strict=True)), len(combined) > 1
    columns = [
        *_pair_columns(result),
        Column("estimator", "estimator"),
        *effect_columns(combined.values(), level),
        *[Column("pvalue_holm", "Holm", pvalue)] * several,
    ]
    rows, shown = (
        [
            [
                *_labels(result, pair),
                name,
                *effect_values(effect, level),
                *[holm_pvalues[pair] if name == "combined" else None] * several,
            ]
            for pair, effects in by_pair.items()
            for name, effect in effects.items()
        ]
        for by_pair in (found.effects, found.shown)
    )
    table = Table(effects_title(result, found), columns, rows, _joint_test(result))
    return table._shown_as(columns, shown)


def effects_title(result: Result, found: Comparisons) -> str:
    """Name what the table of effects holds."""
    return f"Effects ({found.scale.words})" if len(result.arms) > 1 else "Mean"


def precision_table(result: Result, found: Comparisons) -> Table:
    """Give the weights, and what adjusting gained."""
    n, rows = result.fitted.n_units, {}
    for pair, effects in found.effects.items():
        ratio = (effects["combined"].std_error / effects["unadjusted"].std_error) ** 2
        weights = effects["combined"].weights.tolist()
        rows[pair] = [*_labels(result, pair), *weights, 1 - ratio, n / ratio - n]
    columns = [
        *_pair_columns(result),
        *(Column(f"weight_{fit}", fit, formatter("z.3f")) for fit in result.fits),
        Column("variance_saved", "variance saved", formatter("z.1%")),
        Column("extra_sample", f"as if extra {result.unit}s", formatter("z,.0f")),
    ]
    table = Table(
        "Weights of the fits, and the gain over the unadjusted one", columns, rows.values()
    )
    return table._shown_as(columns, [rows[pair] for pair in found.shown])


def _labels(result: Result, pair: Pair) -> list[Any]:
    return [result.arms[arm] for arm in pair] if pair[0] != pair[1] else []


def _pair_columns(result: Result) -> tuple[Column, ...]:
    return PAIR if len(result.arms) > 1 else ()


def _joint_test(result: Result) -> list[str]:
    if len(result.arms) < 3:
        return []
    try:
        return [f"All arms equal: {f_test_text(result.joint_test())}."]
    except SkcarraError as error:
        return [str(error)]
