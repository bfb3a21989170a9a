"""Four ways to lay out several outcomes' effects."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from skcarra._messages import in_a_sentence
from skcarra.core.effects import RATIO, SCALES, RatioOfArms, error_ratio
from skcarra.exceptions import SkcarraError
from skcarra.fitting.result import ESTIMATORS
from skcarra.summary.arms import Observed, digits_of
from skcarra.summary.effect_cells import error_for_digits, with_interval
from skcarra.summary.entries import NO_ARMS, Entry
from skcarra.summary.formatting import Write, formatter, label, percent, to_precision_of
from skcarra.summary.sheet import NOT_ESTIMABLE, Record, Sheet
from skcarra.summary.table import Column, Table

_COUNTS = "Rows", "Seen", "Strata", "Clusters", "Features"
_FITS = "unadjusted", "prior", "pooled", "stratum", "adjusted", "combined"


class Laid(NamedTuple):
    """A table with no notes, and the sentences that explain its layout."""

    table: Table
    legend: list[str]
    says_the_arms: bool = True  # Whether it shows the arms' own values.


def _estimators(sheet: Sheet) -> Laid:
    names_fits = any(len(entry.fits) > 2 for entry in sheet.entries)
    is_one = sheet.estimator != "combined" or all(len(e.shown) == 1 for e in sheet.entries)
    last = "estimate" if is_one else "combined"
    own = sheet.own_cells()
    lines = []
    for position, group in enumerate(sheet.groups):
        for entry in group:
            effects = {last: entry.effect}
            if entry.arms == NO_ARMS:  # A bare effect may be from any fit.
                effects = {"estimate": entry.effect}
            elif not is_one:
                effects = entry.effects if names_fits else entry.by_estimator
            above = {_words("outcome"): sheet.title(entry)}
            if len(sheet.comparisons) > 1 and sheet.arms:
                above[_words("arm")], above[_words("versus")] = map(sheet.arm, entry.arms)
            if sheet.scale not in [scale.words for scale in SCALES.values()]:  # LaTeX has no title.
                above[_words("scale")] = entry.scale_words
            if len(effects) > 1:  # A model's fit may have no value on this scale.
                expected = entry.fits if names_fits else ESTIMATORS
                above |= {_numbers(name): f"n/a{sheet.marks()}" for name in expected}
            if not entry.is_estimable:
                above[_numbers(last)] = NOT_ESTIMABLE + sheet.marks()
                effects = {}

            write = sheet.writer(to_precision_of(map(error_for_digits, effects.values())))
            below = {}
            for name, effect in effects.items():
                above[_numbers(name)] = write(effect.estimate) + sheet.starred(entry, effect)
                below[_numbers(name)] = f"({write(effect.std_error)}){sheet.marks()}"
            if entry.adjusted_pvalue is not None:
                above[_numbers("adjusted p")] = _pvalue(entry.adjusted_pvalue)
            for name, count in {"rows": entry.counts["rows"], "seen": entry.seen}.items():
                if count is not None:
                    above[_numbers(name)] = f"{count:,}"
            above |= {Column("own", name, str): cells[position] for name, cells in own.items()}
            lines += [above, below] if below else [above]

    order = ["outcome", "arm", "versus", "scale", *_FITS, "estimate", "adjusted p", "rows", "seen"]
    present = dict.fromkeys(column for line in lines for column in line)
    columns = sorted(present, key=lambda c: len(order) if c.key else order.index(c.heading))
    rows = [[line.get(column, "") for column in columns] for line in lines]
    table = Table(sheet.heading + sheet.of_arms, columns, rows, (), sheet.frame(_by_estimator))
    general = [*sheet.notes_on_estimates()] if is_one else []
    return Laid(table, [*general, _on_errors(sheet)], says_the_arms=False)


def _on_errors(sheet: Sheet) -> str:
    has_ratios = any(entry.scale.is_logarithmic for entry in sheet.entries)
    of_ratios = ", and for a ratio are those of its logarithm" if has_ratios else ""
    return f"Standard errors are in parentheses{of_ratios}."


def _by_estimator(entry: Entry) -> Record:
    record: Record = {}
    for name, effect in entry.by_estimator.items():
        record[name] = effect.estimate
        record[f"{name}_std_error"] = effect.std_error
    return record | {"rows": entry.counts["rows"]}


def _economics(sheet: Sheet) -> Laid:
    stubs = []
    for arms in sheet.comparisons:
        stubs += [sheet.comparison(arms), ""]
        if sheet.adjust is not None:
            stubs.append(f"  {sheet.renamed('adjusted p')}")
    beneath = [_control_lines(sheet, group) | _count_lines(group) for group in sheet.groups]
    names = list(dict.fromkeys(name for lines in beneath for name in lines))
    names.sort(key=lambda name: _COUNTS.index(name) if name in _COUNTS else -1)
    own = sheet.own_cells()

    cells = [[*stubs, *map(sheet.renamed, names), *own]]
    for position, (group, lines) in enumerate(zip(sheet.groups, beneath, strict=True)):
        of_arms = {entry.arms: _stacked(sheet, group, entry) for entry in group}
        absent = [""] * (len(stubs) // len(sheet.comparisons))
        column = [text for arms in sheet.comparisons for text in of_arms.get(arms, absent)]
        texts = [*(lines.get(name, "") for name in names), *(row[position] for row in own.values())]
        cells.append(column + [text and text + sheet.marks() for text in texts])

    legend = list(sheet.notes_on_estimates())
    if sheet.control is not None:
        what = "effect is" if sheet.scale is None else f"effect is the {sheet.scale}"
        legend.append(f"Each arm's {what} against {sheet.control}.")
    kinds = {entry.scale.is_logarithmic for entry in sheet.entries}
    if False in kinds:
        legend.append("Standard errors are in parentheses.")
    if True in kinds:
        legend.append(f"A ratio has its {sheet.interval} in brackets.")
    columns = [_words(""), *(_numbers(sheet.title(group[0])) for group in sheet.groups)]
    rows = zip(*cells, strict=True)
    return Laid(
        Table(sheet.heading, columns, rows, (), sheet.frame(sheet.record), [len(stubs)]), legend
    )


def _count_lines(group: Sequence[Entry]) -> dict[str, str]:
    lines = {}
    for name in _COUNTS:
        counts = (entry.seen if name == "Seen" else entry.counts[name.lower()] for entry in group)
        if found := sorted(n for n in counts if n is not None):
            lines[name] = _first_to_last([f"{n:,}" for n in found])
    return lines


def _stacked(sheet: Sheet, group: Sequence[Entry], entry: Entry) -> list[str]:
    """Set an estimate over its standard error or its interval, and any adjusted p-value."""
    write = sheet.of_effects(group, 3)
    effect = entry.effect
    below = f"({write(effect.std_error)})"
    if entry.scale.is_logarithmic:
        below = "[{}, {}]".format(*map(write, effect.conf_int(sheet.level)))
    texts = [write(effect.estimate) + sheet.starred(entry, effect), below + sheet.marks()]
    if not entry.is_estimable:
        texts = [NOT_ESTIMABLE + sheet.marks(), ""]
    if entry.adjusted_pvalue is not None:
        texts.append(_pvalue(entry.adjusted_pvalue) + sheet.marks())
    return texts


def _control_lines(sheet: Sheet, group: Sequence[Entry]) -> dict[str, str]:
    """Describe the control. Where each arm has a fit of its own, that may take a range."""
    lines = {"Scale": group[0].scale_words} if sheet.scale is None else {}
    if not group[0].observed:
        return lines
    write = sheet.of_values(group, 3)
    controls = [entry.observed[1] for entry in group]
    controls.sort(key=lambda arm: (math.isnan(arm.value), arm.value))
    first = controls[0]
    if first.name:
        is_a_mean = first.name in ("summary index", "proportion") or first.seen is not None
        name = "mean" if is_a_mean else first.name
        lines[f"Control {name}"] = _first_to_last([arm.text(write) for arm in controls])
    if first.sd is not None:
        lines["Control sd"] = write(first.sd)
    elif first.events is not None:
        events = sorted(arm.events or 0 for arm in controls)
        lines[f"Control {first.events_name}"] = _first_to_last([f"{n:,}" for n in events])
    return lines


def _first_to_last(texts: Sequence[str]) -> str:
    return " to ".join(dict.fromkeys([*texts[:1], *texts[-1:]]))


def _clinical(sheet: Sheet) -> Laid:
    def cells(group: Sequence[Entry], entry: Entry) -> list[str]:
        arms = [_clinical_arm(arm, sheet.of_values(group, 2))[1] for arm in entry.observed]
        return [*arms, sheet.with_interval(group, entry)]

    name = sheet.scale or "effect"
    if "unadjusted" in sheet.entries[0].beside and all(e.is_adjusted for e in sheet.entries):
        name = f"adjusted {name}"
    columns, rows = _line_by_line(sheet, "outcome", name, cells)
    table = Table(sheet.heading + sheet.of_arms, columns, rows, (), sheet.frame(sheet.record))
    on_arms = _on_arms(sheet, lambda arm: _clinical_arm(arm, str)[0])
    return Laid(table, [*sheet.notes_on_estimates(), *on_arms])


def _on_arms(sheet: Sheet, kind_of: Callable[[Observed], str]) -> Iterator[str]:
    """Say what the arms' cells hold: first the commonest kind, and then each exception."""
    outcomes: dict[str, dict[str, None]] = {}
    for entry in sheet.entries:
        if entry.observed and (kind := kind_of(entry.observed[0])):
            outcomes.setdefault(kind, {})[sheet.renamed(entry.outcome)] = None
    kinds = sorted(outcomes, key=lambda kind: -len(outcomes[kind]))
    for kind in kinds[:1]:
        yield f"Arms show {kind}."
    for kind in kinds[1:]:
        yield f"For {in_a_sentence(list(outcomes[kind]))} they show {kind}."


def _clinical_arm(arm: Observed, write: Write) -> tuple[str, str]:
    """Say what an arm's cell holds, unless that is plain, and write it."""
    if arm.seen is not None:
        seen = f"{arm.seen:,} of {arm.rows:,} seen"
        if not arm.name:
            return "", seen
        return f"the unadjusted {arm.name}; the number seen", f"{arm.text(write)}; {seen}"
    if not arm.name and arm.events is not None:
        return f"{arm.events_name}/n", f"{arm.events:,}/{arm.rows:,}"
    if not arm.name:
        return "", f"n = {arm.rows:,}"
    if arm.person_time is not None:
        time = f"{arm.person_time:,.{0 if arm.person_time >= 100 else 1}f}"
        return f"events/person-time; {arm.name}", f"{arm.events:,}/{time}; {arm.text(write)}"
    if arm.events is not None:
        events = f"{arm.events:,}/{arm.rows:,}"
        if arm.sd is not None:
            return "events/n (%)", f"{events} ({percent(arm.value)})"
        interval = "" if arm.limits is None else " (interval)"
        return f"{arm.events_name}/n; {arm.name}{interval}", f"{events}; {arm.text(write)}"
    if arm.sd is not None:
        return f"{arm.name} (sd); n", f"{write(arm.value)} ({write(arm.sd)}); {arm.rows:,}"
    return f"{arm.name}; n", f"{arm.text(write)}; {arm.rows:,}"


def _lift(sheet: Sheet) -> Laid:
    for entry in sheet.entries:
        if not isinstance(entry.scale, RatioOfArms) or entry.scale.name != RATIO.name:
            raise SkcarraError(
                f"{label(entry.outcome)}: the {entry.scale.words} is no ratio of two arms' values. "
                'Use layout="clinical".'
            )

    def cells(group: Sequence[Entry], entry: Entry) -> list[str]:
        errors = [100 * e.scale.spread(e.effect.estimate, e.effect.std_error) for e in group]
        write = sheet.writer(to_precision_of(errors, 2))

        def change(ratio: float) -> str:
            return f"{'+' if ratio > 1 else ''}{write(100 * (ratio - 1))}%"

        of_values = digits_of([arm for e in group for arm in e.observed], 2)
        arms = [arm.text(of_values) for arm in entry.observed]
        return [*arms, with_interval(entry.effect, sheet.level, change)]

    def record(entry: Entry) -> Record:
        found = sheet.record(entry)
        sources = {"lift": "estimate", "lift_lower": "ci_lower", "lift_upper": "ci_upper"}
        found |= {key: found[source] - 1 for key, source in sources.items()}
        return found | {"variance_saved": _variance_saved(entry)}

    columns, rows = _line_by_line(sheet, "metric", "lift", cells, names_scales=False)
    columns.append(Column("", "variance saved", formatter("z.1%")))
    for row, entry in zip(rows, sheet.entries, strict=True):
        row.append(_variance_saved(entry))
    legend = [
        "Lift is the relative change.",
        *sheet.notes_on_estimates(),
        *_on_arms(sheet, lambda arm: arm.name and f"the {arm.name}"),
    ]
    return Laid(Table(f"Lift{sheet.of_arms}", columns, rows, (), sheet.frame(record)), legend)


def _variance_saved(entry: Entry) -> float | None:
    if "unadjusted" not in entry.effects:
        return None
    return 1 - error_ratio(entry.effect, entry.effects["unadjusted"]) ** 2


def _line_by_line(
    sheet: Sheet,
    noun: str,
    effect_name: str,
    cells: Callable[[Sequence[Entry], Entry], list[str]],
    names_scales: bool = True,
) -> tuple[list[Column], list[list[Any]]]:
    """Give each entry a line: its names, ``cells`` for both arms and the effect, and its tests."""
    pairs = [arms for arms in sheet.comparisons if arms != NO_ARMS]
    several = len(pairs) > 1
    has_margins = any(entry.margin is not None for entry in sheet.entries)
    names_scales = names_scales and sheet.scale is None
    own = sheet.own_cells()
    rows = []
    for position, group in enumerate(sheet.groups):
        for entry in group:
            is_first = entry is group[0]
            *of_arms, effect = cells(group, entry)
            in_arm, in_control = of_arms or ("", "")
            line = [(_words(noun), sheet.title(entry) if is_first else "")]
            if several:
                line.append((_words("arm"), sheet.comparison(entry.arms) if of_arms else ""))
            if sheet.arms:
                line.append(
                    (_numbers("in that arm" if several else sheet.arm(pairs[0][0])), in_arm)
                )
                line.append((_numbers(sheet.control or "control"), in_control))
            if names_scales:
                line.append((_words("scale"), entry.scale_words if is_first else ""))
            effect = effect if entry.is_estimable else NOT_ESTIMABLE
            cells_of = {effect_name: effect}
            for name, other in entry.beside.items():
                others = [found for e in group if (found := e.beside[name])]
                text = {name.replace("_", " "): sheet.with_interval(others, other) if other else ""}
                cells_of = text | cells_of if name == "unadjusted" else cells_of | text
            line += [(_numbers(f"{name} ({sheet.interval})"), t) for name, t in cells_of.items()]
            tests = {"p-value": _pvalue(entry.pvalue)}
            if entry.adjusted_pvalue is not None:
                tests["adjusted p"] = _pvalue(entry.adjusted_pvalue)
            tests[list(tests)[-1]] += sheet.starred(entry, entry.effect)
            if has_margins:
                tests["non-inferiority p"] = _pvalue(entry.margin_pvalue) * (
                    entry.margin is not None
                )
            line += [(_numbers(heading), text) for heading, text in tests.items()]
            line += [(_numbers(name), by_group[position]) for name, by_group in own.items()]
            rows.append([text for _, text in line])
    return [column for column, _ in line], rows


def _words(heading: str) -> Column:
    return Column("", heading)


def _numbers(heading: str) -> Column:
    return Column("", heading, str)


def _pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else formatter(".3f")(value)


LAYOUTS = {"estimators": _estimators, "economics": _economics, "clinical": _clinical, "lift": _lift}
