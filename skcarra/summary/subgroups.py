"""The effects in several subgroups, as people read them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from skcarra.core.results import Effect, JointTest
from skcarra.summary.columns import COUNT, effect_columns, effect_values, f_test_text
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
    table : Table
        The subgroups' rows in the two arms, and their effects; then the overall ones.
    """

    effects: dict[Any, Effect]
    sizes: list[int]  # Rows in the two arms: of each subgroup, then of the whole.
    overall: Effect
    heterogeneity: JointTest
    arms: tuple[Any, Any]
    notes: list[str]

    def __getitem__(self, subgroup: Any) -> Effect:
        return self.effects[subgroup]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.effects)

    def __len__(self) -> int:
        return len(self.effects)

    @property
    def table(self) -> Table:
        """The subgroups' sizes and effects, then the overall ones."""
        names, effects = [*self, "overall"], [*self.values(), self.overall]
        arm, versus = map(label, self.arms)
        rows = zip(names, self.sizes, effects, strict=True)
        return Table(
            f"Effects ({self.overall.name}) of {arm} against {versus}, by subgroup",
            [
                Column("subgroup", "subgroup"),
                Column("rows", "rows", COUNT),
                *effect_columns(effects),
            ],
            [[name, size, *effect_values(effect)] for name, size, effect in rows],
            [f"All subgroups equal: {f_test_text(self.heterogeneity)}.", *self.notes],
        )
