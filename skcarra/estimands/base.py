"""What every estimand does: read y, derive an outcome z from it, and describe the arms."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from sklearn.base import BaseEstimator

from skcarra._typing import Array
from skcarra.core.scales import DIFFERENCE, RATIO, SCALES, Scale
from skcarra.estimands.arms import ArmValues
from skcarra.estimands.rows import Rows
from skcarra.exceptions import SkcarraError
from skcarra.inputs.options import check_choice, listed
from skcarra.inputs.variables import Variable, read_one_outcome

# Gives z for any rows, from y's columns and the rows' arms.
Rule = Callable[[Sequence[Array], Array], Array]


class Estimand(BaseEstimator, ABC):
    """An arm's value θ, and the derived outcome z: θ plus each row's influence on it.

    The methods are internal. The fits run on z as they would on any outcome.
    """

    _comparisons: ClassVar[tuple[Scale, ...]] = DIFFERENCE, RATIO  # Of two arms' values.

    @property
    @abstractmethod
    def _name(self) -> str:
        """Name an arm's value, with any horizon or level."""

    @abstractmethod
    def _derive(self, rows: Rows) -> Array:
        """Give z for each row: (n,)."""

    def _check_parameters(self) -> None:
        """Refuse parameters that make no sense."""

    def _read(self, columns: Sequence[Any], names: Sequence[str]) -> Variable:
        """Read and check the user's columns."""
        return read_one_outcome(columns, names)

    def _describe(self, rows: Rows, z: Array) -> ArmValues:
        """Give each arm's plug-in value, θ = Σ u z."""
        values = rows.arm_sums(rows.shares * z)
        return ArmValues(self._name, rows.counts, values, rows.extremes(-1))

    def _scales(self) -> dict[str, Scale]:
        """List the scales that make sense, by the name that users ask for."""
        return {
            scale.name: replace(scale, words=f"{scale.words} {scale.preposition} {self._name}")
            for scale in self._comparisons
        }

    def _scale(self, name: str) -> Scale:
        """Find the scale that a user asks for."""
        check_choice("scale", name, SCALES)
        scales = self._scales()
        if name not in scales:
            raise SkcarraError(
                f"scale={name!r} has no meaning for {self!r}. Its scales are {listed(scales)}."
            )
        return scales[name]

    def _averaged_columns(self, y: Variable) -> Sequence[int]:
        """List the columns of y in which one extreme value would decide the estimate."""
        return ()

    def _shifted(self, y: Variable, amounts: Array) -> Variable:
        """Take an effect from each row's outcome."""
        raise SkcarraError(
            f"null must be 0, which means no effect, for {self!r}: a common shift of its outcome "
            "has no meaning."
        )


class RowWiseEstimand(Estimand):
    """An estimand whose z needs only a row's own values, and sums over the cells.

    So its rule can be found from a tally of a Dask frame, and then run on each partition.
    """

    @abstractmethod
    def _rule(self, rows: Rows) -> Rule:
        """Find the function that gives z."""

    def _derive(self, rows: Rows) -> Array:
        return self._rule(rows)(rows.y.columns, rows.arms)

    def _averaged_columns(self, y: Variable) -> Sequence[int]:
        return range(len(y.columns))
