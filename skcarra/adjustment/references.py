"""Find which features are the dummies of one covariate, wherever skcarra made them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcarra.adjustment.base import Dummies, Expansion
from skcarra.adjustment.feature_map import FeatureMap

_ROWS_TO_CHECK = 200


@dataclass(frozen=True)
class DummyGroup:
    """A covariate's dummies, by position, and the name that its first category would have."""

    covariate: str
    reference: str
    columns: list[int]


def dummy_groups(feature_map: FeatureMap, names: Sequence[str], values: Any) -> list[DummyGroup]:
    """List the groups that reach the named ``values`` whole and unscaled."""
    made = list(_dummies([feature_map.adjustment, feature_map.encoder]))
    if not made:
        return []
    positions = {name.rpartition("__")[2]: i for i, name in enumerate(names)}
    positions |= {name: i for i, name in enumerate(names)}
    groups = []
    first_rows = np.asarray(values[:_ROWS_TO_CHECK])
    for covariate, basis in made:
        columns = [positions.get(covariate + suffix, -1) for suffix in basis.suffixes]
        if columns and min(columns) >= 0:
            some = first_rows[:, columns]
            imputed = np.unique(some[~np.isin(some, (0, 1))])
            if len(imputed) <= len(columns) and ((imputed > 0) & (imputed < 1)).all():
                prefix = names[columns[0]].removesuffix(basis.suffixes[0])
                groups.append(DummyGroup(covariate, f"{prefix}_{basis.levels[0]}", columns))
    return groups


def _dummies(parts: Sequence[Any]) -> Iterator[tuple[str, Dummies]]:
    for part in parts:
        if isinstance(part, Expansion):
            yield from part._dummies()
        elif part is not None:
            steps = getattr(part, "steps", None) or getattr(part, "transformers_", [])
            yield from _dummies([step[1] for step in steps])
