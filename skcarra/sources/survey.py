"""The first pass: count the cells, and draw a sample that shows every kind of row.

Beside its random rows, the sample has *witnesses*: a row for each category in each arm,
for each column's missing values, and for the most extreme outcomes. The adjustment and the checks
of the inputs then see what they would in all the rows.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.adjustment.expansion import MOST_FEATURES, RawFeatures
from skcarra.adjustment.feature_map import has_part
from skcarra.adjustment.sieves import SaturatedDummies
from skcarra.core.describe import ArmMoments
from skcarra.fitting.options import Options
from skcarra.inputs.columns import missing_by_column
from skcarra.inputs.containers import plain_numbers
from skcarra.inputs.design import MOST_ARMS
from skcarra.inputs.labels import InputColumn, combinations_of
from skcarra.inputs.partitions import stacked
from skcarra.inputs.trial import Trial, read_trial
from skcarra.inputs.variables import Outcomes, with_equal_keys

SAMPLE_ROWS = 100_000
NO_OUTCOME = 1  # The marks of a tally.
LACKS_A_COVARIATE = 2
_ROWS_TO_SCREEN = 2000  # Where nothing is learned from the sample.
_EXTREMES = 10


@dataclass(frozen=True)
class Rules:
    """What the whole trial has shown that one partition could not know."""

    named: dict[str, Any]
    outcomes: Outcomes  # Each is given as a list of the frame's columns.
    blank_strata: bool
    needed: tuple[int, ...] = ()  # The covariates in which a missing value costs its row.
    strata: list[Any] | None = None  # Those to keep, if not all.

    @property
    def design_columns(self) -> list[Any]:
        """The names of the columns that hold arms, strata and clusters."""
        given = (names for names in self.named.values() if names is not None)
        return list(dict.fromkeys(n for names in given for n in np.array(names, object).ravel()))

    @property
    def outcome_columns(self) -> list[Any]:
        return list(dict.fromkeys(name for y in self.outcomes.values() for name in y.given))

    def read(self, part: Any) -> Trial:
        X = part.drop(columns=self.outcome_columns)
        X.columns = X.columns.infer_objects()
        outcomes = {role: replace(y, given=part[y.given]) for role, y in self.outcomes.items()}
        return read_trial(X, outcomes, {}, self.named, None, self.blank_strata)

    def missing_covariates(self, trial: Trial) -> Array:
        """Mark the missing values in each covariate that is needed: (columns, rows)."""
        marks = np.zeros((len(self.needed), len(trial.rows)), dtype=bool)
        if self.needed:
            for c, rows in missing_by_column(trial.covariates.iloc[:, list(self.needed)]).items():
                marks[c] = rows
        return marks

    def usable(self, trial: Trial, is_missing: Array) -> Array:
        unwanted = np.any([*trial.missing().values(), *is_missing], axis=0)
        if self.strata is not None:
            unwanted |= trial.group("strata").codes_among(self.strata) < 0
        return np.flatnonzero(~unwanted)

    def rows_of(self, part: Any) -> Trial | None:
        """Read the usable rows of a partition; None if it has none."""
        if not len(part):
            return None
        trial = self.read(part)
        if len(rows := self.usable(trial, self.missing_covariates(trial))) == len(part):
            return trial
        return trial.take(rows) if len(rows) else None


@dataclass(frozen=True)
class Tally:
    """A row for each combination of labels and mark, in order of first appearance."""

    design: Any  # A frame of the labels, with the types that they came in.
    marks: Array  # Small integers that keep rows apart.
    sums: Array  # The first column counts the rows.

    @classmethod
    def of(cls, design: Any, marks: Array, columns: Iterable[Array | None]) -> "Tally":
        """Add up some columns of values, of which None counts the rows."""
        keys = [column.factorize()[0] for _, column in design.items()]
        groups, first = combinations_of([*keys, marks])
        sums = np.column_stack([np.bincount(groups, values) for values in columns])
        order = first.argsort()
        return cls(design.take(first[order]), marks[first[order]], sums[order])

    @classmethod
    def merge(cls, parts: Sequence["Tally | None"]) -> "Tally | None":
        """Tally the rows of several tallies, of which None has none."""
        if not (found := [part for part in parts if part is not None]):
            return None
        marks = np.concatenate([part.marks for part in found])
        sums = np.concatenate([part.sums for part in found])
        return cls.of(stacked([part.design for part in found]), marks, sums.T)

    def as_trial(self, rules: Rules) -> Trial:
        """Make a trial of labels, whose rows each stand for all that were tallied in them."""
        trial = read_trial(self.design, None, {}, rules.named, None, rules.blank_strata)
        return replace(trial, repeats=self.sums[:, 0].astype(np.intp))


@dataclass(frozen=True)
class Drawn:
    """A sample of the usable rows."""

    frame: Any
    random_keys: Array  # Each row's random number; the lowest make the sample.
    positions: Array  # In the input.
    coded: frozenset[int]  # The covariates that may be categories.

    def take(self, rows: Array) -> "Drawn":
        return Drawn(
            self.frame.take(rows), self.random_keys[rows], self.positions[rows], self.coded
        )


@dataclass(frozen=True)
class Survey:
    """What the first pass finds in a run of partitions."""

    n_input_rows: int = 0
    n_usable: int = 0
    # Of all the rows: their count, their missing values in each needed covariate, and their
    # totals of each of the outcomes' columns.
    tally: Tally | None = None
    missing_keys: Sequence[Mapping[str, bytes]] = ()  # For each partition, by the outcomes' roles.
    drawn: Drawn | None = None
    # Each partition's arms, and the moments in them of each of the outcomes' columns.
    arms: Sequence[Any] = ()
    moments: Sequence[Array] = ()  # For each partition: (columns, 3, its arms).

    def outcomes_by_missing_rows(self) -> list[list[str]]:
        """Group the outcomes' roles, so that those of a group are missing in the same rows."""
        roles = self.missing_keys[0]
        return with_equal_keys({r: tuple(keys[r] for keys in self.missing_keys) for r in roles})

    def arm_moments(self, column: int, arms: list[Any]) -> ArmMoments:
        """Describe one of the outcomes' columns among the usable rows of each arm."""
        codes = np.array([arms.index(arm) for arm in self.arms])
        parts = np.hstack([moments[column] for moments in self.moments])
        return ArmMoments(*parts).merged(len(arms), codes)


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
        if not len(part):
            return Survey()
        trial = self.rules.read(part)
        is_missing = self.rules.missing_covariates(trial)
        no_outcome = next(iter(trial.variables.values())).missing
        marks = NO_OUTCOME * no_outcome + LACKS_A_COVARIATE * is_missing.any(axis=0)
        tally = Tally.of(
            part[self.rules.design_columns], marks, [None, *is_missing, *_outcomes(trial)]
        )
        rows = self.rules.usable(trial, is_missing)
        keys = [{role: variable.missing_key for role, variable in trial.variables.items()}]
        if not len(rows):
            return Survey(len(part), 0, tally, keys)
        if len(rows) < len(part):
            trial = trial.take(rows)

        random_keys = np.random.default_rng([self.options.seed, number]).random(len(rows))
        coded = frozenset(self._coded(trial))
        kept = self._choose(trial, random_keys, coded)
        drawn = Drawn(part.take(rows[kept]), random_keys[kept], rows[kept], coded)
        arms = trial.group("treatment")
        moments = [
            astuple(ArmMoments.of(y, arms.codes, len(arms.values))) for y in _outcomes(trial)
        ]
        return Survey(len(part), len(rows), tally, keys, drawn, arms.values, [np.array(moments)])

    def merge(self, parts: Sequence[Survey]) -> Survey:
        """Merge the surveys of consecutive runs of partitions."""
        samples = []
        n_input_rows = 0
        for part in parts:
            if part.drawn is not None:
                samples.append(replace(part.drawn, positions=part.drawn.positions + n_input_rows))
            n_input_rows += part.n_input_rows
        return Survey(
            n_input_rows=n_input_rows,
            n_usable=sum(part.n_usable for part in parts),
            tally=Tally.merge([part.tally for part in parts]),
            missing_keys=[keys for part in parts for keys in part.missing_keys],
            drawn=self._merge_samples(samples) if samples else None,
            arms=[arm for part in parts for arm in part.arms],
            moments=[moments for part in parts for moments in part.moments],
        )

    def _merge_samples(self, samples: Sequence[Drawn]) -> Drawn:
        frame = stacked([sample.frame for sample in samples])
        random_keys = np.concatenate([sample.random_keys for sample in samples])
        positions = np.concatenate([sample.positions for sample in samples])
        trial = self.rules.read(frame)
        coded = frozenset(self._coded(trial)).union(*(sample.coded for sample in samples))
        return Drawn(frame, random_keys, positions, coded).take(
            self._choose(trial, random_keys, coded)
        )

    def _coded(self, trial: Trial) -> Iterator[int]:
        """Find the covariates that are text, or whose first numbers often repeat."""
        most = min(len(trial.rows) // 2, _ROWS_TO_SCREEN // 2 if self.learns else MOST_ARMS)
        for position, column in enumerate(_covariates(trial)):
            numbers = plain_numbers(column.raw.iloc[:_ROWS_TO_SCREEN])
            if numbers is None or len(np.unique(numbers)) <= most:
                yield position

    def _choose(self, trial: Trial, random_keys: Array, coded: frozenset[int]) -> Array:
        """Pick the rows with the lowest random_keys, and the witnesses."""
        columns = _covariates(trial)
        arms = trial.group("treatment").codes
        numbers = [column.numbers for column in columns]
        has_text = any(values is None for values in numbers)
        size = SAMPLE_ROWS if self.learns or has_text else _ROWS_TO_SCREEN
        if len(random_keys) <= size:
            return np.arange(len(random_keys))
        chosen = [np.flatnonzero(random_keys <= np.partition(random_keys, size - 1)[size - 1])]
        for outcome in _outcomes(trial):
            chosen += [v.argpartition(_EXTREMES)[:_EXTREMES] for v in (outcome, -outcome)]
        chosen += [combinations_of([arms])[1]]
        chosen += [np.isnan(v).argmax(0, keepdims=True) for v in numbers if v is not None]
        codes = [columns[position].codes for position in sorted(coded)]
        # One more than the limit is enough to be refused for passing it.
        chosen += [combinations_of([c])[1][: MOST_FEATURES + 2] for c in codes]
        chosen += [combinations_of([c, arms])[1] for c in codes if c.max() < MOST_ARMS]
        if codes and self.learns and has_part(self.options.adjustment, SaturatedDummies):
            chosen += [combinations_of(codes)[1][: MOST_FEATURES + 1]]
        return np.unique(np.concatenate(chosen))


def _outcomes(trial: Trial) -> list[Array]:
    return [column for variable in trial.variables.values() for column in variable.columns]


def _covariates(trial: Trial) -> list[InputColumn]:
    return [] if trial.table is None else trial.table.columns
