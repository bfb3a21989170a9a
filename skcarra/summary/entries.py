"""The lines of every table and forest, and the answers to questions, which are made of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from skcarra.core.effects import DIFFERENCE, Effect, Scale, not_estimable, scale_named
from skcarra.core.inference import Pair
from skcarra.estimands.base import Estimand
from skcarra.estimands.dropout import MeanWithDropout
from skcarra.estimands.rows import SEEN, ArmValues
from skcarra.exceptions import SkcarraWarning
from skcarra.fitting.result import ESTIMATORS, Result
from skcarra.summary.arms import Observed, weighting_notes
from skcarra.summary.effect_cells import effect_columns, effect_values
from skcarra.summary.formatting import label, pvalue
from skcarra.summary.table import Column, Table, Tabulated

NO_ARMS = None, None
COUNTS = "rows", "strata", "clusters", "features"
LEVEL = 0.05  # At which an opening sentence says that something was found.


@dataclass(frozen=True)
class Entry:
    """One effect of an arm against another, with the sample that it comes from."""

    pair: Pair  # The arms' positions in the model.
    arms: tuple[Any, Any]
    scale: Scale
    effects: dict[str, Effect]  # "combined", and for a model the ``fits`` that could be computed.
    observed: Sequence[Observed] = ()  # The arm, then the control.
    counts: dict[str, int | None] = field(default_factory=lambda: dict.fromkeys(COUNTS))
    fits: tuple[str, ...] = ()
    weighting: tuple[str, ...] = ()  # Notes on the observed values.
    part: Any = None  # Which of an outcome's effects this is, such as a subgroup's.
    outcome: Any = None
    adjusted_pvalue: float | None = None
    own_pvalue: float | None = None  # Of a test in place of the effect's, such as the log-rank.
    estimator: str = "combined"  # The one of the effects to show.
    seen: int | None = None  # The rows with an outcome, where those with none are kept.
    is_adjusted: bool | None = None  # Whether any fit has a regressor, if that is known.
    is_aside: bool = False  # If so, only its own result's table shows it.
    beside: Mapping[str, "Entry | None"] = field(default_factory=dict)  # By estimator or scale.
    margin: float | None = None  # Of non-inferiority.

    @classmethod
    def of(
        cls, result: Result, pair: Pair, scale: Scale, effects: dict[str, Effect], part: Any = None
    ) -> "Entry":
        own, places = result.behind(*pair)
        described, places = (own, places) if result.pairs_keep_more_rows else (result, pair)
        return cls(
            pair=pair,
            arms=(result.arms[pair[0]], result.arms[pair[1]]),
            observed=[Observed.of(described, arm) for arm in places],
            counts={
                "rows": own.n_rows,
                "strata": len(own.strata),
                "clusters": own.n_clusters,
                "features": len(own.feature_map.names),
            },
            scale=scale,
            effects=effects,
            fits=own.fits,
            weighting=tuple(weighting_notes(own)),
            part=part,
            seen=int(own.observed.more[SEEN].sum()) if SEEN in own.observed.more else None,
            is_adjusted=bool(own.regressors.names),
        )

    @classmethod
    def of_effect(cls, effect: Effect, part: Any = None, is_aside: bool = False) -> "Entry":
        """Describe an effect that comes with no sample, such as a contrast."""
        scale = replace(scale_named(effect.scale), words=effect.name)
        entry = cls((1, 0), NO_ARMS, scale, {"combined": effect}, part=part, is_aside=is_aside)
        return replace(entry, is_adjusted=effect._is_adjusted)

    @classmethod
    def of_counts(
        cls, pair: Pair, arms: list[Any], scale: Scale, observed: list[Observed], part: Any = None
    ) -> "Entry":
        names = arms[pair[0]], arms[pair[1]]
        counts = dict.fromkeys(COUNTS) | {"rows": sum(arm.rows for arm in observed)}
        effects = {"combined": not_estimable(scale)}
        return cls(pair, names, scale, effects, observed, counts, part=part)

    @property
    def effect(self) -> Effect:
        return self.effects[self.estimator]

    @property
    def by_estimator(self) -> dict[str, Effect]:
        fits = "unadjusted", self.fits[-1] if self.fits else "", "combined"
        chosen = zip(ESTIMATORS, fits, strict=True)
        return {estimator: self.effects[fit] for estimator, fit in chosen if fit in self.effects}

    @property
    def shown(self) -> dict[str, Effect]:
        """The estimates to print, with nothing said twice. Clusters' sizes can part fits."""
        combined = self.effects["combined"]
        are_alike = (
            not abs(effect.estimate - combined.estimate) > 1e-6 * combined.std_error
            and math.isclose(effect.std_error, combined.std_error, rel_tol=1e-6)
            for effect in self.effects.values()
        )
        if len(self.effects) > 1 and not self.is_adjusted and all(are_alike):
            return {"unadjusted": combined}
        return self.effects if len(self.fits) > 2 else self.by_estimator

    @property
    def pvalue(self) -> float:
        """The p-value to show beside it."""
        return self.effect.pvalue if self.own_pvalue is None else self.own_pvalue

    @property
    def margin_pvalue(self) -> float:
        if self.margin is None or not self.is_estimable:
            return math.nan
        side = "less" if self.margin > self.scale.null else "greater"
        return self.effect.test(self.margin, side).pvalue

    @property
    def is_of_shares(self) -> bool:
        has_events = any(arm.sd is not None and arm.events is not None for arm in self.observed)
        is_bounded = self.effect._limits == (-1, 1)
        return self.scale.name == DIFFERENCE.name and (has_events or is_bounded)

    @property
    def scale_words(self) -> str:
        """The scale for a table's cell. That it allows for drop-out is said in a note."""
        return self.scale.words.removesuffix(f" {self.scale.preposition} {MeanWithDropout().name}")

    @property
    def is_estimable(self) -> bool:
        return not math.isnan(self.effect.estimate)


@dataclass(frozen=True)
class Section:
    """All that one name adds to a table."""

    groups: list[list[Entry]]  # A group has one part's arms, in the order to show them.
    notes: Sequence[str] = ()
    warnings: Sequence[SkcarraWarning] = ()

    @property
    def entries(self) -> list[Entry]:
        return [entry for group in self.groups for entry in group]


@dataclass(frozen=True)
class NotEstimable:
    """An outcome of a family that has no model, but still has its line in a table."""

    reason: str
    estimand: Estimand
    arms: list[Any]  # Control first.
    arm_order: list[int]
    outcomes: ArmValues

    def section(self, scale: str) -> Section:
        chosen = self.estimand.scale_named(scale)
        arms = [Observed.among(self.outcomes, self.estimand, arm) for arm in range(len(self.arms))]
        entries = [
            Entry.of_counts((a, 0), self.arms, chosen, [arms[a], arms[0]])
            for a in self.arm_order
            if a
        ]
        return Section([entries], [f"Not estimable. {self.reason}"])


@dataclass(frozen=True)
class Remarks:
    """What must be said beneath an answer."""

    notes: Sequence[str]
    paper_notes: Sequence[str]  # Those of them that a reader of a table needs.
    warnings: Sequence[SkcarraWarning]

    @classmethod
    def of(cls, result: Result, warnings: Sequence[SkcarraWarning], *more: str) -> "Remarks":
        """Take a fit's notes, and some ``more`` that every reader needs."""
        return cls((*result.notes, *more), (*result.paper_notes, *more), warnings)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Answer(Tabulated):
    """Some effects, which print as a table and can stand in ``results_table`` or in a forest."""

    _title: str
    _entries: Sequence[Entry]
    _remarks: Remarks
    _lead: Sequence[str] = ()  # The answer in a sentence, where the table alone could mislead.
    _part: ClassVar[str] = "effect"  # What an entry's part is.

    def _in_words(self, level: float) -> list[str]:
        """Say what the effects' lines do not, such as a joint test or an assumption."""
        return []

    def _counts(self, entry: Entry) -> dict[Column, Any]:
        """Give an entry's cells that come before its effect."""
        return {}

    def _tests(self) -> dict[str, float]:
        """Give the numbers that are printed only in words, for the frame."""
        return {}

    @property
    def notes(self) -> list[str]:
        """All that was dropped or warned about."""
        return [*self._remarks.notes, *map(str, self._remarks.warnings)]

    @property
    def table(self) -> Table:
        """The effects, each with its interval and its test."""
        entries = self._entries
        effects = [entry.effect for entry in entries]
        columns = [
            Column(self._part, self._part),
            *self._counts(entries[0]),
            *effect_columns(effects),
        ]
        rows = [[e.part, *self._counts(e).values(), *effect_values(e.effect)] for e in entries]
        if entries[0].own_pvalue is not None:
            columns.append(Column("adjusted_pvalue", "adjusted p", pvalue))
            rows = [[*row, entry.own_pvalue] for row, entry in zip(rows, entries, strict=True)]
        if any(math.isnan(effect.df) for effect in effects):
            columns.append(Column("note", ""))
            for row, effect in zip(rows, effects, strict=True):
                row.append("not estimable" if math.isnan(effect.df) else "")
        notes = [*self._in_words(0.95), *self.notes]
        return Table(self._title, columns, rows, notes, tests=self._tests(), lead=self._lead)

    def _section(self, level: float) -> Section:
        shown = [entry for entry in self._entries if not entry.is_aside]
        groups = [[entry if len(shown) > 1 else replace(entry, part=None)] for entry in shown]
        notes = [*self._lead, *self._in_words(level), *self._remarks.paper_notes]
        return Section(groups, notes, self._remarks.warnings)


def against(entry: Entry) -> str:
    return " against ".join(map(label, entry.arms))
