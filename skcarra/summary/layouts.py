"""Three ways to lay out several models' effects."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from skcarra.core.results import Effect
from skcarra.core.scales import Scale
from skcarra.estimation.result import ESTIMATORS, Result
from skcarra.summary.formatting import formatter, label, percent, to_precision_of
from skcarra.summary.table import Column, Table, by_column

_STARS = 0.1, 0.05, 0.01

Write = Callable[[float], str]


@dataclass(frozen=True)
class Entry:
    """One outcome's effect of one arm against the control."""

    outcome: Any
    result: Result
    arm: int
    effects: dict[str, Effect]

    @property
    def arms(self) -> tuple[Any, Any]:
        """The labels of the arm and the control."""
        return self.result.arms[self.arm], self.result.arms[0]

    @property
    def names(self) -> dict[str, Any]:
        """The first columns of any layout's frame."""
        return dict(zip(("outcome", "arm", "versus"), (self.outcome, *self.arms), strict=True))

    def observed(self, arm: int) -> tuple[int, float, float]:
        """Give an arm's size, and its outcome's mean and standard deviation."""
        found = self.result.description.outcomes
        sd = math.nan if found.sds is None else float(found.sds[arm])
        return int(found.counts[arm]), float(found.values[arm]), sd

    def record(self, level: float) -> dict[str, Any]:
        """Give all that the layouts for papers print, unrounded."""
        effect, result = self.effects["combined"], self.result
        low, high = effect.conf_int(level)
        found = self.names | {"estimate": effect.estimate, "std_error": effect.std_error}
        found |= {"ci_lower": low, "ci_upper": high, "pvalue": effect.pvalue}
        for name, arm in (("arm", self.arm), ("control", 0)):
            keys = f"{name}_rows", f"{name}_mean", f"{name}_sd"
            found |= zip(keys, self.observed(arm), strict=True)
        return found | {
            "rows": result.n_rows,
            "strata": len(result.strata),
            "clusters": int(result.counts["cluster"].sum()) if "cluster" in result.counts else None,
            "features": len(result.feature_map.names),
        }


@dataclass(frozen=True)
class Style:
    """The options of ``results_table`` that every layout follows."""

    scale: Scale
    level: float
    digits: int | None
    stars: bool

    @property
    def interval(self) -> str:
        """What to call an interval."""
        return f"{100 * self.level:g}% interval"

    @property
    def scale_name(self) -> str:
        """The scale in words."""
        return self.scale.words

    def writer(self, errors: Sequence[float], figures: int) -> Write:
        """Round to the digits given, or to so many figures of the smallest error."""
        if self.digits is None:
            return to_precision_of(errors, figures)
        return formatter(f"z.{self.digits}f")

    def writers(self, entries: Sequence[Entry], figures: int) -> tuple[Write, Write]:
        """Choose the digits of one outcome's effects, and of its means."""
        effects = [entry.effects["combined"] for entry in entries]
        if not self.scale.is_logarithmic:
            return (self.writer([effect.std_error for effect in effects], figures),) * 2
        of_ratios = [self.scale.spread(effect.estimate, effect.std_error) for effect in effects]
        observed = (entry.observed(arm) for entry in entries for arm in (0, entry.arm))
        of_means = [sd / math.sqrt(n) for n, _, sd in observed]
        return self.writer(of_ratios, 2), self.writer(of_means, figures)

    def marks(self, effect: Effect | None) -> str:
        """Give an estimate's stars, padded so that the digits of a column stay aligned."""
        count = sum(effect.pvalue < limit for limit in _STARS) if effect else 0
        return ("*" * count).ljust(len(_STARS)) if self.stars else ""

    def star_note(self) -> list[str]:
        """Explain any stars."""
        meanings = (f"{'*' * count} p < {limit}" for count, limit in enumerate(_STARS, start=1))
        return [f"{', '.join(meanings)}, with no adjustment for multiplicity."] * self.stars

    def title(self, entries: Sequence[Entry]) -> str:
        """Name the scale, and the arms if every entry has the same."""
        arm, control = map(label, entries[0].arms)
        of = f" of {arm} against {control}" if _one_comparison(entries) else ""
        return f"Effects ({self.scale_name}){of}"


def _estimators(in_frame: Sequence[Entry], shown: Sequence[Entry], style: Style) -> Table:
    keys = ["outcome"] if _one_comparison(shown) else ["outcome", "arm", "versus"]
    rows, records = [], []
    for entry in shown:
        effects = [entry.effects.get(name) for name in ESTIMATORS]
        errors = [effect.std_error if effect else math.nan for effect in effects]
        write = style.writer(errors, 4)
        estimates = (write(e.estimate if e else math.nan) + style.marks(e) for e in effects)
        rows.append([*(entry.names[key] for key in keys), *estimates, f"{entry.result.n_rows:,}"])
        rows.append([*[""] * len(keys), *(f"({write(e)}){style.marks(None)}" for e in errors), ""])
    for entry in in_frame:
        record = entry.names
        for name, effect in entry.effects.items():
            record |= {name: effect.estimate, f"{name}_std_error": effect.std_error}
        records.append(record | {"rows": entry.result.n_rows})
    columns = [Column(key, key) for key in keys]
    columns += [Column(key, key, str) for key in (*ESTIMATORS, "rows")]
    note = f"Standard errors{' of the logarithm' * style.scale.is_logarithmic} are in parentheses."
    return Table(style.title(shown), columns, rows, [note], by_column(records))


def _economics(in_frame: Sequence[Entry], shown: Sequence[Entry], style: Style) -> Table:
    by_outcome, blank = _by_outcome(shown), style.marks(None)
    comparisons = list(dict.fromkeys(entry.arms for entry in shown))
    one_control = len({control for _, control in comparisons}) == 1
    counts = [
        "rows",
        "strata",
        *["clusters"] * any("cluster" in e.result.counts for e in shown),
        "features",
    ]
    stubs = [
        text
        for arm, control in comparisons
        for text in (label(arm) if one_control else f"{label(arm)} vs {label(control)}", "")
    ]
    cells = [[*stubs, "Control mean", "Control sd", *(name.capitalize() for name in counts)]]
    for entries in by_outcome.values():
        (write, of_means), record = style.writers(entries, 3), entries[0].record(style.level)
        found, column = {entry.arms: entry.effects["combined"] for entry in entries}, []
        for effect in map(found.get, comparisons):
            if effect is None:
                column += ["", ""]
                continue
            below = "[{}, {}]".format(*map(write, effect.conf_int(style.level)))
            below = below if style.scale.is_logarithmic else f"({write(effect.std_error)})"
            column += [write(effect.estimate) + style.marks(effect), below + blank]
        column += [of_means(record[key]) + blank for key in ("control_mean", "control_sd")]
        cells.append(
            column + ["" if record[c] is None else f"{record[c]:,}{blank}" for c in counts]
        )
    below = "standard errors in parentheses"
    below = f"{style.interval}s in brackets" if style.scale.is_logarithmic else below
    against = f" against {label(comparisons[0][1])}" * one_control
    return Table(
        f"Effects ({style.scale_name})",
        [Column("", ""), *(Column("", label(outcome), str) for outcome in by_outcome)],
        zip(*cells, strict=True),
        [f"Combined estimates of the {style.scale_name}{against}, with {below}."],
        by_column([entry.record(style.level) for entry in in_frame]),
        rules=[len(stubs)],
    )


def _clinical(in_frame: Sequence[Entry], shown: Sequence[Entry], style: Style) -> Table:
    one, rows, kinds = _one_comparison(shown), [], dict[str, None]()
    controls = {entry.arms[1] for entry in shown}
    for outcome, entries in _by_outcome(shown).items():
        (write, of_means), binary = (
            style.writers(entries, 2),
            entries[0].result.description.outcomes.events is not None,
        )
        kinds["events/n (%)" if binary else "mean (sd); n"] = None
        for entry in entries:
            observed = [
                f"{n * mean:,.0f}/{n:,} ({percent(mean)})"
                if binary
                else f"{of_means(mean)} ({of_means(sd)}); {n:,}"
                for n, mean, sd in map(entry.observed, (entry.arm, 0))
            ]
            effect, arms = entry.effects["combined"], list(map(label, entry.arms))
            low, high = map(write, effect.conf_int(style.level))
            pvalue = "<0.001" if effect.pvalue < 0.001 else formatter(".3f")(effect.pvalue)
            rows.append(
                [
                    outcome if entry is entries[0] else "",
                    *([] if one else [arms[0] if len(controls) == 1 else " vs ".join(arms)]),
                    *observed,
                    f"{write(effect.estimate)} ({low} to {high})",
                    pvalue + style.marks(effect),
                ]
            )
    arm, control = map(label, shown[0].arms)
    headings = [
        arm if one else "in that arm",
        control if len(controls) == 1 else "control",
        f"{style.scale_name} ({style.interval})",
        "p-value",
    ]
    columns = [Column("", "outcome"), *[Column("", "arm")] * (not one)]
    return Table(
        style.title(shown),
        columns + [Column("", heading, str) for heading in headings],
        rows,
        [f"Effects are combined estimates. Arms are as observed: {', or '.join(kinds)}."],
        by_column([entry.record(style.level) for entry in in_frame]),
    )


def _one_comparison(entries: Sequence[Entry]) -> bool:
    return len({entry.arms for entry in entries}) == 1


def _by_outcome(entries: Sequence[Entry]) -> dict[Any, list[Entry]]:
    found: dict[Any, list[Entry]] = {}
    for entry in entries:
        found.setdefault(entry.outcome, []).append(entry)
    return found


LAYOUTS = {"estimators": _estimators, "economics": _economics, "clinical": _clinical}
