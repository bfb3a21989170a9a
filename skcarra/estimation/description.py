"""What a fit keeps about its data for the tables, beside what it needs for the effects."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.adjustment.references import DummyGroup, dummy_groups
from skcarra.core.describe import ArmMoments
from skcarra.estimation.regressors import Regressors
from skcarra.estimation.rows import Sample
from skcarra.inputs.design import Design


@dataclass(frozen=True)
class Description:
    """The outcome by arm, and what the balance table adds to the features."""

    outcome_range: tuple[float, float]
    outcomes: ArmMoments  # Of the rows, also where clusters were assigned.
    arm_order: list[int]  # The arms' positions, in the order to show them.
    references: list[tuple[DummyGroup, Array]]  # With the first category's balance.

    @property
    def is_binary(self) -> bool:
        """Whether every outcome is 0 or 1, which alone gives the most spread in that range."""
        means, spreads = self.outcomes.means, self.outcomes.spreads
        return self.outcome_range == (0, 1) and np.allclose(spreads**2, means - means**2, 0, 1e-10)


def references(
    sample: Sample,
    design: Design,
    regressors: Regressors,
    values: Any,
    balance_of_sum: Callable[[list[int]], Array],
) -> list[tuple[DummyGroup, Array]]:
    """Find the balance of each reference category, which is one less the sum of its dummies."""
    groups = dummy_groups(sample.feature_map, regressors.names, values)
    first = design.clusters is not None  # A cluster's size comes before its features.
    return [(group, -balance_of_sum([first + c for c in group.columns])) for group in groups]
