"""The arms themselves: who was analysed in each, and what their outcomes were."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from skcarra._typing import Array
from skcarra.estimands.base import Estimand
from skcarra.estimands.rows import PERSON_TIME, SEEN, ArmValues
from skcarra.fitting.result import Result
from skcarra.summary.effect_cells import COUNT
from skcarra.summary.formatting import Write, formatter, label, to_precision_of
from skcarra.summary.table import Column, Table, by_column

_UNEVEN_DESIGN_EFFECT = 1.2


@dataclass(frozen=True)
class Observed:
    """One arm's size and its own value, which a record with no ``name`` lacks."""

    rows: int
    name: str = ""  # Of the value, such as "median survival".
    value: float = math.nan
    category: Any = None  # The label of an ordered outcome, whose value is a position.
    sd: float | None = None  # Where the value is the mean of a column.
    events: int | None = None
    events_name: str = "events"
    person_time: float | None = None
    seen: int | None = None  # The rows with an outcome, where those with none are kept.
    limits: tuple[float, float] | None = None  # Of the value, where a table shows its interval.

    @classmethod
    def of(cls, result: Result, arm: int) -> "Observed":
        return cls.among(result.observed, result.options.estimand, arm)

    @classmethod
    def among(cls, found: ArmValues, estimand: Estimand, arm: int) -> "Observed":
        value = float(found.values[arm])
        horizon = getattr(estimand, "horizon", None)
        return cls(
            rows=int(found.counts[arm]),
            name=found.name,
            value=value,
            category=found.levels[int(value)] if found.levels else None,
            sd=None if found.sds is None else float(found.sds[arm]),
            events=None if found.events is None else int(found.events[arm]),
            events_name="events" if horizon is None else f"events by time {float(horizon):g}",
            person_time=float(found.more[PERSON_TIME][arm]) if PERSON_TIME in found.more else None,
            seen=int(found.more[SEEN][arm]) if SEEN in found.more else None,
        )

    @property
    def in_frame(self) -> Any:
        """The value, or its category."""
        return self.value if self.category is None else self.category

    @property
    def is_a_mean(self) -> bool:
        """Whether the value is the mean of a column, with or without those who left."""
        return bool(self.name) and (self.sd is not None or self.seen is not None)

    def text(self, write: Write) -> str:
        if not self.name:
            return ""
        if self.category is not None:
            return label(self.category)

        def reached(time: float) -> str:
            return "not reached" if math.isnan(time) else write(time)  # S stays above one half.

        if self.limits is not None and not math.isnan(self.limits[0]):
            return f"{reached(self.value)} ({' to '.join(map(reached, self.limits))})"
        return write(self.value) if self.events is None else reached(self.value)


def digits_of(arms: Sequence[Observed], figures: int = 3) -> Write:
    """Give means so many figures of their standard error, and other values four of their own."""
    if errors := [arm.sd / math.sqrt(arm.rows) for arm in arms if arm.sd is not None]:
        return to_precision_of(errors, figures)
    sizes = [abs(arm.value) for arm in arms if not math.isnan(arm.value)]
    if all(size.is_integer() for size in sizes):
        return formatter("z.0f")
    return to_precision_of([max(sizes)], 4)


def weighting_notes(result: Result) -> Iterator[str]:
    """Say why the arms' values may not be those of their raw rows."""
    if result.effective_sizes is not None:
        yield "The arms' values use the sampling weights; counts do not."
    is_a_mean = result.observed.sds is not None or SEEN in result.observed.more
    if not is_a_mean and len(result.strata) > 1 and len(result.arms) > 1:
        yield "Each arm's value is for the whole sample's mix of strata."
    elif result.observed.sds is not None and _allocations_differ(result.analysis.cells.sizes):
        yield (
            "The arms' values are as observed. The arms have different mixes of the strata, which "
            "the effect allows for."
        )


def _allocations_differ(sizes: Array) -> bool:
    """Tell from the cells, (arms, strata), if weighting an arm to the whole mix costs much."""
    mix = sizes.sum(axis=0) / sizes.sum()
    design_effects = sizes.sum(axis=1) * (mix**2 / sizes).sum(axis=1)
    return bool(design_effects.max() > _UNEVEN_DESIGN_EFFECT)


def arms_table(result: Result, with_assigned: bool = False) -> Table:
    """Give each arm's size and its own value, and on request its rows before any were dropped."""
    arms = [Observed.of(result, arm) for arm in range(len(result.arms))]
    first = arms[0]
    number = digits_of(arms)
    values = {Column("arm", "arm"): result.arms}
    if with_assigned and result.losses:
        lost = [sum(loss.by_arm.get(arm, 0) for loss in result.losses) for arm in result.arms]
        values[Column("assigned", "assigned", COUNT)] = (result.counts["row"] + lost).tolist()
    for noun, counts in result.counts.items():
        values[Column(f"{noun}s", f"{noun}s", COUNT)] = counts.tolist()
    if result.effective_sizes is not None:
        effective = Column("effective_size", "effective size", formatter(",.1f"))
        values[effective] = result.effective_sizes.tolist()
    if first.events is not None:
        values[Column("events", first.events_name, COUNT)] = [arm.events for arm in arms]
    key = "mean" if first.name == "mean" else "value"
    values[Column(key, first.name, str)] = [arm.text(number) for arm in arms]
    if first.sd is not None:
        values[Column("sd", "sd", number)] = [arm.sd for arm in arms]
    for name, more in result.observed.more.items():
        is_a_count = more.dtype.kind == "i" or (name == PERSON_TIME and more.min() >= 1000)
        digits = COUNT if is_a_count else to_precision_of([abs(more).max()], 4)
        values[Column(name.replace(" ", "_"), name, digits)] = more.tolist()

    order = result.arm_order
    rows = [[by_arm[arm] for by_arm in values.values()] for arm in order]
    frame = {column.key: [by_arm[arm] for arm in order] for column, by_arm in values.items()}
    frame[key] = [arms[arm].in_frame for arm in order]
    title = f"Outcome by arm, {'unadjusted' if first.sd is None else 'as observed'}"
    return Table(title, list(values), rows, list(weighting_notes(result)), frame)


def flow_table(result: Result) -> Table:
    losses = result.losses
    counts = result.counts["row"].tolist()
    analysed = {result.arms[arm]: counts[arm] for arm in result.arm_order}
    for loss in losses:
        analysed |= {arm: 0 for arm, lost in loss.by_arm.items() if lost and arm not in analysed}
    lines = [(arm, [loss.by_arm.get(arm, 0) for loss in losses], n) for arm, n in analysed.items()]
    with_no_arm = [loss.count - sum(loss.by_arm.values()) for loss in losses]
    if any(with_no_arm):
        lines.append(("(no arm)", with_no_arm, 0))
    rows = [[arm, sum(dropped) + kept, *dropped, kept] for arm, dropped, kept in lines]

    stages = ["assigned", *(f"dropped {loss.reason}" for loss in losses), "analysed"]
    records = [
        {"arm": arm, "stage": stage, "rows": count}
        for arm, *by_stage in rows
        for stage, count in zip(stages, by_stage, strict=True)
    ]
    headings = ["assigned", *(f"dropped ({i + 1})" for i in range(len(losses))), "analysed"]
    columns = [Column("arm", "arm"), *(Column("", heading, COUNT) for heading in headings)]
    notes = [f"({i + 1}) Rows {loss.reason}." for i, loss in enumerate(losses)]
    return Table("Rows assigned and analysed", columns, rows, notes, by_column(records))
