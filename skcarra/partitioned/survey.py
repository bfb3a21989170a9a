"""The first pass: count the cells, and draw a sample that shows every kind of row.

Beside its random rows, the sample has *witnesses*: a row for each category in each arm,
for each column's holes, and for the most extreme outcomes. The adjustment and the checks
of the inputs then see what they would in all the rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.adjustment.base import MOST_FEATURES
from skcarra.adjustment.dummies import SaturatedDummies
from skcarra.adjustment.feature_map import has_part
from skcarra.adjustment.raw import RawFeatures
from skcarra.core.describe import ArmMoments
from skcarra.estimation.options import Options
from skcarra.inputs.containers import columns_of, plain_numbers
from skcarra.inputs.design import MOST_ARMS
from skcarra.inputs.labels import combinations_of, distinct_values
from skcarra.inputs.partitions import stacked
from skcarra.inputs.trial import Trial
from skcarra.partitioned.rules import Rules
from skcarra.partitioned.tally import Tally

SAMPLE_ROWS = 100_000
NO_OUTCOME, HOLED = 1, 2  # A tally's marks.
_ROWS_TO_SCREEN = 2000  # Where nothing is learned from the sample.
_EXTREMES = 10


@dataclass(frozen=True)
class Survey:
    """What the first pass finds in a run of partitions."""

    n_input_rows: int = 0
    n_usable: int = 0
    tally: Tally | None = None  # Of all the rows, with their holes in each needed covariate.
    sample: Any = None  # A frame of usable rows.
    lots: Array | None = None  # Each one's random number; the lowest make the sample.
    positions: Array | None = None
    coded: frozenset[int] = frozenset()  # The covariates that may be categories.
    # Of the usable rows: each partition's arms, and its outcomes' moments in them.
    arms: Sequence[Any] = ()
    outcomes: Array = field(default_factory=lambda: np.empty((3, 0)))

    def arm_moments(self, arms: list[Any]) -> ArmMoments:
        """Describe the outcome in the whole of each arm."""
        codes = np.array([arms.index(arm) for arm in self.arms])
        return ArmMoments(*self.outcomes).merged(codes, len(arms))


@dataclass(frozen=True)
class Surveyor:
    """Surveys partitions, and merges their surveys."""

    options: Options
    rules: Rules

    @property
    def learns(self) -> bool:
        """Whether the adjustment may learn more from the covariates than their categories."""
        return type(self.options.adjustment) not in (type(None), RawFeatures)

    def survey(self, part: Any, number: int) -> Survey:
        """Survey one partition."""
        if not len(part):
            return Survey()
        trial = self.rules.read(part)
        holes = self.rules.holes(trial)
        marks = NO_OUTCOME * np.isnan(np.asarray(trial.outcome)) + HOLED * holes.any(axis=0)
        tally = Tally.of(part[self.rules.design_columns], marks, [None, *holes])
        if not len(rows := self.rules.usable(trial, holes)):
            return Survey(len(part), 0, tally)
        trial = trial if len(rows) == len(part) else trial.take(rows)
        lots = np.random.default_rng([self.options.seed, number]).random(len(rows))
        coded = frozenset(self._coded(trial))
        kept = self._choose(trial, lots, coded)
        arms = trial.group("treatment")
        moments = ArmMoments.of(np.asarray(trial.outcome), arms.codes, len(arms.values))
        drawn = part.take(rows[kept]), lots[kept], rows[kept], coded
        return Survey(len(part), len(rows), tally, *drawn, arms.values, np.array(astuple(moments)))

    def merge(self, parts: Sequence[Survey]) -> Survey:
        """Merge the surveys of consecutive runs of partitions."""
        ends = np.cumsum([0, *(part.n_input_rows for part in parts)])
        counts = int(ends[-1]), sum(part.n_usable for part in parts)
        tally = Tally.merge([part.tally for part in parts])
        found = [(p, start) for p, start in zip(parts, ends, strict=False) if p.n_usable]
        if not found:
            return Survey(*counts, tally)
        sample = stacked([part.sample for part, _ in found])
        lots = np.concatenate([np.asarray(part.lots) for part, _ in found])
        positions = np.concatenate([part.positions + start for part, start in found])
        trial = self.rules.read(sample)
        coded = frozenset(self._coded(trial)).union(*(part.coded for part in parts))
        kept = self._choose(trial, lots, coded)
        drawn = sample.take(kept), lots[kept], positions[kept], coded
        arms = [arm for part in parts for arm in part.arms]
        return Survey(
            counts[0], counts[1], tally, *drawn, arms, np.hstack([part.outcomes for part in parts])
        )

    def _coded(self, trial: Trial) -> Iterator[int]:
        """Find the covariates that are text, or whose first numbers often repeat."""
        most = min(len(trial.rows) // 2, _ROWS_TO_SCREEN // 2 if self.learns else MOST_ARMS)
        for position, column in enumerate(_covariates(trial)):
            numbers = plain_numbers(column.iloc[:_ROWS_TO_SCREEN])
            if numbers is None or len(np.unique(numbers)) <= most:
                yield position

    def _choose(self, trial: Trial, lots: Array, coded: frozenset[int]) -> Array:
        """Pick the rows with the lowest lots, and the witnesses."""
        columns, arms = _covariates(trial), trial.group("treatment").codes
        numbers = [plain_numbers(column) for column in columns]
        has_text = any(values is None for values in numbers)
        size = SAMPLE_ROWS if self.learns or has_text else _ROWS_TO_SCREEN
        if len(lots) <= size:
            return np.arange(len(lots))
        chosen = [np.flatnonzero(lots <= np.partition(lots, size - 1)[size - 1])]
        outcome = np.asarray(trial.outcome)
        chosen += [v.argpartition(_EXTREMES)[:_EXTREMES] for v in (outcome, -outcome)]
        chosen += [combinations_of([arms])[1]]
        chosen += [np.isnan(v).argmax(0, keepdims=True) for v in numbers if v is not None]
        codes = [_codes(columns[position]) for position in sorted(coded)]
        # One more than the limit is enough to be refused for passing it.
        chosen += [combinations_of([c])[1][: MOST_FEATURES + 2] for c in codes]
        chosen += [combinations_of([c, arms])[1] for c in codes if c.max() < MOST_ARMS]
        if codes and self.learns and has_part(self.options.adjustment, SaturatedDummies):
            chosen += [combinations_of(codes)[1][: MOST_FEATURES + 1]]
        return np.unique(np.concatenate(chosen))


def _covariates(trial: Trial) -> list[Any]:
    return [] if trial.covariates is None else columns_of(trial.covariates)


def _codes(column: Any) -> Array:
    try:
        return distinct_values(column, "X").codes
    except TypeError:  # Such values are for the user's own transformer to read.
        return np.zeros(len(column), dtype=np.intp)
