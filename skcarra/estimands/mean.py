"""The default estimand, whose derived outcome is y itself."""

from collections.abc import Sequence

from skcarra._typing import Array
from skcarra.core.scales import SCALES, Scale
from skcarra.estimands.arms import ArmValues, count_higher, count_rarer
from skcarra.estimands.base import RowWiseEstimand, Rule
from skcarra.estimands.rows import Rows
from skcarra.inputs.variables import Variable


class Mean(RowWiseEstimand):
    """The mean of one outcome, which ``estimand=None`` stands for."""

    @property
    def _name(self) -> str:
        return "mean"

    def _rule(self, rows: Rows) -> Rule:
        return _unchanged

    def _describe(self, rows: Rows, z: Array) -> ArmValues:
        moments = rows.moments(0)
        extremes = rows.extremes(0)
        return ArmValues(
            name=self._name,
            counts=moments.counts,
            values=moments.means,
            extremes=extremes,
            sds=moments.sds,
            events=count_higher(rows) if extremes == (0, 1) else None,
            rare_events=count_rarer(rows),
        )

    def _scales(self) -> dict[str, Scale]:
        return SCALES

    def _shifted(self, y: Variable, amounts: Array) -> Variable:
        return y.with_values(y.values - amounts)


def _unchanged(columns: Sequence[Array], arms: Array) -> Array:
    return columns[0]
