"""The entries of a table for a paper, with the options that every layout follows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcarra._messages import counted, in_a_sentence, listed
from skcarra.core.effects import DIFFERENCE, Effect
from skcarra.exceptions import SkcarraError
from skcarra.summary.arms import digits_of
from skcarra.summary.effect_cells import digits_of_effects, error_for_digits, with_interval
from skcarra.summary.entries import NO_ARMS, Entry
from skcarra.summary.formatting import Write, formatter, label, to_precision_of
from skcarra.summary.table import by_column

NOT_ESTIMABLE = "not estimable"
_STARS = 0.1, 0.05, 0.01
ADJUSTMENTS = {
    "max-t": "the max-t method",
    "holm": "Holm's method",
    "fdr": "Benjamini and Hochberg's method, for the false discovery rate",
}

Record = dict[str, Any]


@dataclass
class Sheet:
    """The entries of a table, and the options of ``results_table`` that every layout follows."""

    groups: Sequence[Sequence[Entry]]
    level: float
    digits: int | None
    stars: bool
    adjust: str | None
    labels: Mapping[Any, Any]
    rows: Mapping[Any, Any]
    estimator: str
    per: int | None = None

    def __post_init__(self) -> None:
        self.entries = [entry for group in self.groups for entry in group]
        self.comparisons = list(dict.fromkeys(entry.arms for entry in self.entries))
        self.arms = {arm for arms in self.comparisons if arms != NO_ARMS for arm in arms}
        self.control = _shared(self.arm(arms[1]) for arms in self.comparisons if arms != NO_ARMS)
        self.scale = _shared(entry.scale.words for entry in self.entries)
        self.has_parts = any(entry.part is not None for entry in self.entries)
        self.interval = f"{100 * self.level:g}% interval"
        self.heading = "Effects" if self.scale is None else f"Effects ({self.scale})"
        self.of_arms = ""
        if len(self.comparisons) == 1 and self.arms:
            self.of_arms = f" of {self.arm(self.comparisons[0][0])} against {self.control}"

    def arm(self, arm: Any) -> str:
        """Write an arm's label, or the user's own for it."""
        return "" if arm is None else label(self.labels.get(arm, arm))

    def renamed(self, heading: Any) -> str:
        """Write a heading, or the user's own for it. A label for an arm renames nothing else."""
        return label(heading if heading in self.arms else self.labels.get(heading, heading))

    def title(self, entry: Entry) -> str:
        name = self.renamed(entry.outcome)
        return name if entry.part is None else f"{name}: {self.renamed(entry.part)}"

    def comparison(self, arms: tuple[Any, Any]) -> str:
        if arms == NO_ARMS:
            return self.renamed("Estimate")
        return " vs ".join(map(self.arm, arms)) if self.control is None else self.arm(arms[0])

    def own_cells(self) -> dict[str, list[str]]:
        """Give each of the user's ``rows`` a cell for each group."""
        outcomes = [group[0].outcome for group in self.groups]
        names = list(dict.fromkeys(outcomes))
        found = {}
        for heading, cells in self.rows.items():
            if hasattr(cells, "items") and any(key in names for key, _ in cells.items()):
                cells = dict(cells.items())  # A pandas Series may be indexed by the names.
            if isinstance(cells, Mapping):
                if unknown := [name for name in cells if name not in names]:
                    raise SkcarraError(
                        f"rows[{heading!r}] names {listed(unknown)}, but the models are "
                        f"{listed(names, 12)}."
                    )
                cells = [cells.get(name) for name in names]
            is_one = isinstance(cells, str) or not isinstance(cells, Iterable)
            cells = [cells] * len(names) if is_one else list(cells)
            if len(cells) == len(names):
                cells = [cells[names.index(outcome)] for outcome in outcomes]
            if len(cells) != len(outcomes):
                raise SkcarraError(
                    f"rows[{heading!r}] has {counted(len(cells), 'cell')}, but needs one for each "
                    f"of {listed(names, 12)}."
                )
            found[label(heading)] = list(map(cell_text, cells))
        return found

    def writer(self, default: Write) -> Write:
        return default if self.digits is None else formatter(f"z.{self.digits}f")

    def of_effects(self, group: Sequence[Entry], figures: int) -> Write:
        """Give a group's effects so many figures of the smallest error, or two for ratios."""
        scale = group[0].scale
        effects = [entry.effect for entry in group]
        return self.writer(
            digits_of_effects(effects, scale, 2 if scale.is_logarithmic else figures)
        )

    def with_interval(self, group: Sequence[Entry], entry: Entry) -> str:
        """Write an effect and its interval, to its group's digits, with shares ``per`` so many."""
        if not entry.is_estimable:
            return NOT_ESTIMABLE
        if self.per is None or not entry.is_of_shares:
            return with_interval(entry.effect, self.level, self.of_effects(group, 2))
        per = self.per
        write = self.writer(to_precision_of([per * error_for_digits(e.effect) for e in group], 2))
        return with_interval(entry.effect, self.level, lambda share: write(per * share))

    def of_values(self, group: Sequence[Entry], figures: int) -> Write:
        if group[0].scale.name == DIFFERENCE.name and any(entry.is_estimable for entry in group):
            return self.of_effects(group, figures)
        return self.writer(digits_of([arm for entry in group for arm in entry.observed], figures))

    def notes_on_estimates(self) -> Iterator[str]:
        by_kind: dict[str, dict[str, None]] = {}
        for entry in self.entries:
            is_other = entry.fits and self.estimator != "combined"
            is_adjusted = self.estimator != "unadjusted" if is_other else entry.is_adjusted
            kind = f"from the {self.estimator} fit" if is_other else "adjusted for covariates"
            kind = kind if is_adjusted else "not adjusted for covariates"
            if entry.is_estimable:
                names = by_kind.setdefault("" if entry.is_adjusted is None else kind, {})
                names[self.renamed(entry.outcome)] = None
        for kind, names in by_kind.items():
            if len(by_kind) > 1 and kind:
                yield f"Estimates for {in_a_sentence(list(names))} are {kind}."
            elif kind and (self.estimator != "combined" or not kind.startswith("not")):
                yield f"Estimates are {kind}."

    def marks(self, pvalue: float | None = None) -> str:
        """Give a p-value's stars, padded so that the digits of a column stay aligned."""
        if not self.stars:
            return ""
        count = 0 if pvalue is None else sum(pvalue < limit for limit in _STARS)
        return ("*" * count).ljust(len(_STARS))

    def starred(self, entry: Entry, effect: Effect) -> str:
        """Mark an estimate. Where p-values are adjusted, only the combined one has any."""
        if self.adjust is None:
            return self.marks(entry.pvalue if effect is entry.effect else effect.pvalue)
        return self.marks(entry.adjusted_pvalue if effect is entry.effect else None)

    def notes_on_tests(self) -> Iterator[str]:
        basis = "with no adjustment for multiplicity"
        if self.adjust is not None:
            basis = "by the adjusted p-value"
            yield (
                f"Adjusted p-values allow for testing every outcome, by {ADJUSTMENTS[self.adjust]}."
            )
        if self.per and any(
            e and e.is_of_shares for own in self.entries for e in (own, *own.beside.values())
        ):
            unit = "in percentage points" if self.per == 100 else f"per {self.per:,}"
            yield f"Differences in proportions are {unit}."
        if tested := {e.outcome: e for e in self.entries if e.margin is not None}:
            margins = (
                f"{e.margin * (self.per if self.per and e.is_of_shares else 1):g} for "
                f"{self.renamed(name)}"
                for name, e in tested.items()
                if e.margin is not None
            )
            each = in_a_sentence(list(margins))
            yield f"The test of non-inferiority is one-sided, at a margin of {each}."
        if self.stars:
            meanings = (f"{'*' * (i + 1)} p < {limit}" for i, limit in enumerate(_STARS))
            yield f"{', '.join(meanings)}, {basis}."

    def frame(self, values: Callable[[Entry], Record]) -> dict[str, list[Any]]:
        records = []
        for entry in self.entries:
            record = {"outcome": entry.outcome} | ({"part": entry.part} if self.has_parts else {})
            record["arm"], record["versus"] = entry.arms
            record |= {"scale": entry.scale.words} | values(entry)
            if self.adjust is not None:
                record["adjusted_pvalue"] = entry.adjusted_pvalue
            records.append(record)
        return by_column(records)

    def record(self, entry: Entry) -> Record:
        """Give all that the layouts for papers print, unrounded."""
        effect = entry.effect
        record: Record = {"estimate": effect.estimate, "std_error": effect.std_error}
        record["ci_lower"], record["ci_upper"] = effect.conf_int(self.level)
        record["pvalue"] = entry.pvalue
        for name, other in entry.beside.items():
            if other is not None:
                found = other.effect.estimate, *other.effect.conf_int(self.level)
                record |= zip((name, f"{name}_lower", f"{name}_upper"), found, strict=True)
        if entry.margin is not None:
            record |= {"margin": entry.margin, "noninferiority_pvalue": entry.margin_pvalue}
        if entry.observed:
            record["value_name"] = entry.observed[0].name
        for side, arm in zip(("arm", "control"), entry.observed, strict=False):
            record[f"{side}_rows"] = arm.rows
            record[f"{side}_events"] = arm.events
            record[f"{side}_value"] = arm.in_frame
            if arm.is_a_mean:
                record[f"{side}_mean"] = arm.value
            record[f"{side}_sd"] = arm.sd
        return record | entry.counts


def _shared(texts: Iterable[str]) -> str | None:
    distinct = set(texts)
    return distinct.pop() if len(distinct) == 1 else None


def cell_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1000 else f"{value:,.0f}"
    return "" if value is None else label(value)
