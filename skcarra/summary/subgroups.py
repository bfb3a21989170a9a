"""The effects in several subgroups, as people read them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from skcarra.core.results import Effect, JointTest
from skcarra.summary.arms import Observed
from skcarra.summary.columns import COUNT, effect_columns, effect_values, f_test_text
from skcarra.summary.entries import Entry, Section
from skcarra.summary.formatting import label
from skcarra.summary.table import Column, Table, Tabulated


@dataclass(frozen=True, eq=False, repr=False)
class SubgroupEffects(Tabulated, Mapping[Any, Effect]):
    """Each subgroup's ``Effect``, by label. It prints as a table, and converts as tables do.

    Attributes
    ----------
    overall : Effect
        The effect in all the rows.
    heterogeneity : JointTest
        The test that the subgroups' effects are equal; for ratios, on their logarithms.
        Its p-value is NaN if only one subgroup could be analysed.
    not_estimable : dict
        The reason, by label, for each subgroup that could not be analysed.
    table : Table
        The subgroups' rows in the two arms, and their effects; then the overall ones.
    """

    effects: dict[Any, Effect]
    not_estimable: dict[Any, str]
    sizes: dict[Any, Observed]  # Of every subgroup's two arms together, in the order to show them.
    overall: Effect
    overall_size: Observed
    heterogeneity: JointTest
    arms: tuple[Any, Any]
    _entries: list[Entry]  # Of those that could be analysed, and then the overall one.
    _notes: list[str]
    _warnings: tuple[Warning, ...]

    def __getitem__(self, subgroup: Any) -> Effect:
        return self.effects[subgroup]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.effects)

    def __len__(self) -> int:
        return len(self.effects)

    @property
    def notes(self) -> list[str]:
        """All that was dropped or warned about."""
        return [*self._notes, *map(str, self._warnings)]

    def _section(self, level: float) -> Section:
        notes = [f"Subgroup {label(name)} is not estimable." for name in self.not_estimable]
        notes += [f"{self._test_text}.", *self._notes]
        return Section([[entry] for entry in self._entries], notes, self._warnings)

    @property
    def _lines(self) -> list[tuple[Any, Observed, Effect | None]]:
        return [(name, size, self.effects.get(name)) for name, size in self.sizes.items()]

    @property
    def _test_text(self) -> str:
        if len(self) < 2:
            return "No test that subgroups are equal: only one could be analysed"
        return f"All subgroups equal: {f_test_text(self.heterogeneity)}"

    @property
    def table(self) -> Table:
        """The subgroups' sizes and effects, then the overall ones."""
        of_effects = effect_columns([*self.values(), self.overall])
        columns = [Column("subgroup", "subgroup"), Column("rows", "rows", COUNT), *of_effects]
        if self.not_estimable:
            columns.append(Column("note", ""))
        rows = []
        for name, size, effect in [*self._lines, ("overall", self.overall_size, self.overall)]:
            values = [math.nan] * len(of_effects) if effect is None else effect_values(effect)
            rows.append([name, size.rows, *values])
            if self.not_estimable:
                rows[-1].append("not estimable" if effect is None else "")
        arm, versus = map(label, self.arms)
        title = f"Effects ({self.overall.name}) of {arm} against {versus}, by subgroup"
        return Table(title, columns, rows, [f"{self._test_text}.", *self.notes])
