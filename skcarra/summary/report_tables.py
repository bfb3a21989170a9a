"""A summary's tables of effects, precision, cells and balance."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from skcarra._messages import capitalised
from skcarra.core.effects import Scale, error_ratio
from skcarra.core.multiplicity import holm
from skcarra.exceptions import SkcarraError
from skcarra.fitting.result import Result
from skcarra.summary.effect_cells import COUNT, PAIR, effect_columns, effect_values, f_test_text
from skcarra.summary.entries import Entry
from skcarra.summary.formatting import formatter, pvalue
from skcarra.summary.table import Column, Table

_MOST_PRINTED_CELLS = 20


def effects_table(result: Result, entries: Sequence[Entry], level: float) -> Table:
    """Give every fit's estimate of each comparison."""
    of_pairs: dict[Column, list[Any]] = {}  # These go on a comparison's last line.
    if len(entries) > 1:
        pvalues = holm(np.array([entry.pvalue for entry in entries]))
        of_pairs[Column("pvalue_holm", "Holm", pvalue)] = pvalues.tolist()
    if result.of_some_arms:
        of_pairs[Column("rows", "rows", COUNT)] = [entry.counts["rows"] for entry in entries]
    pair = PAIR if len(result.arms) > 1 else ()
    rows = []
    for position, entry in enumerate(entries):
        for name, effect in (shown := entry.shown).items():
            is_last = name == list(shown)[-1]
            more = [values[position] if is_last else None for values in of_pairs.values()]
            rows.append([*entry.arms[: len(pair)], name, *effect_values(effect, level), *more])
    of_effects = effect_columns((entry.effect for entry in entries), level)
    columns = [*pair, Column("estimator", "estimator"), *of_effects, *of_pairs]
    title = f"Effects ({entries[0].scale.words})" if pair else capitalised(result.observed.name)
    return Table(title, columns, rows, list(_tests(result, entries[0].scale)))


def precision_table(result: Result, entries: Sequence[Entry]) -> Table:
    pair = PAIR if len(result.arms) > 1 else ()
    rows = []
    for entry in entries:
        ratio = error_ratio(entry.effect, entry.effects["unadjusted"]) ** 2
        n_units = result.behind(*entry.pair)[0].analysis.n_units
        gain = 1 - ratio, n_units / ratio - n_units
        rows.append([*entry.arms[: len(pair)], *entry.effect.weights.tolist(), *gain])
    columns = [
        *pair,
        *(Column(f"weight_{fit}", fit, formatter("z.3f")) for fit in result.fits),
        Column("variance_saved", "variance saved", formatter("z.1%")),
        Column("extra_sample", f"as if extra {result.unit}s", formatter("z,.0f")),
    ]
    return Table("Weights of the fits, and the gain over the unadjusted one", columns, rows)


def _tests(result: Result, scale: Scale) -> Iterator[str]:
    if scale.null and len(result.arms) > 1:
        yield f"The p-values test no effect, at which the {scale.words} is {scale.null:g}."
    if len(result.arms) < 3 or len(result.parts) > 1:
        return
    try:
        yield f"All arms equal: {f_test_text(result.joint_test())}."
    except SkcarraError as error:
        yield str(error)


def cells_table(result: Result, is_brief: bool = False) -> Table:
    """Describe the largest fit, cell by cell. In brief, many cells give way to the worst ten."""
    cells = result.analysis.cells
    title = "Cells"
    chosen = [(a, s) for s in np.flatnonzero(~cells.small).tolist() for a in result.arm_order]
    if is_brief and len(chosen) > _MOST_PRINTED_CELLS:
        title = f"The 10 cells with the most leverage (all {len(chosen):,} are in .cells)"
        chosen = sorted(chosen, key=lambda cell: -cells.largest_below_one[cell])[:10]
    share = formatter(".3f")
    measures = {
        Column("size", f"{result.unit}s", COUNT): cells.sizes,
        Column("rank", "rank", COUNT): cells.rank,
        Column("features_per_unit", f"features per {result.unit}", share): cells.features_per_unit,
    }
    if not (is_brief and cells.interpolated.any()):
        measures[Column("largest_leverage", "largest leverage", share)] = cells.largest_leverage
    if not is_brief or cells.interpolated.any():
        measures[Column("at_leverage_one", "at leverage 1", COUNT)] = cells.interpolated
        measures[Column("largest_below_one", "largest below 1", share)] = cells.largest_below_one
    rows = [
        [result.strata[s], result.arms[a], *(values[a, s].item() for values in measures.values())]
        for a, s in chosen
    ]
    if cells.small.any():
        sizes, *others = (values[:, cells.small] for values in measures.values())
        name = f"{cells.small.sum():,} small strata"
        rows.insert(0, [name, None, sizes.sum().item(), *(v.max().item() for v in others)])
    return Table(title, [Column("stratum", "stratum"), Column("arm", "arm"), *measures], rows)


def balance_table(result: Result) -> Table:
    """Compare the features' means with the control's."""
    names, differences = result.feature_map.names, result.feature_balance
    if differences is None:
        names, differences = result.column_names, result.analysis.balance.standardised_differences
    difference = Column("standardised_difference", "standardised difference", formatter("z.3f"))
    rows = [
        [name, result.arms[arm], result.arms[0], values[arm - 1].item()]
        for name, values in zip(names, differences.T, strict=True)
        for arm in result.arm_order
        if arm
    ]
    return Table("Balance within strata", [Column("feature", "feature"), *PAIR, difference], rows)
