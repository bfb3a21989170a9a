"""What the estimands of a time to an event share: reading y, and describing the arms."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skcarra._messages import counted, listed, warn
from skcarra._typing import Array
from skcarra.estimands.kaplan_meier import COMPETING, KaplanMeier
from skcarra.estimands.proportion import are_events
from skcarra.estimands.rows import Rows
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError
from skcarra.inputs.columns import refuse_rows, tied_times
from skcarra.inputs.containers import is_boolean
from skcarra.inputs.notation import words_of
from skcarra.inputs.variables import RawColumns, Variable, read_numbers

_MOST_CAUSES = 50
# These match a name's words, with spaces between them.
_NO_EVENT = re.compile(
    r"cnsr|(?<!un)(?<!not )(?<!non )cens(or|ur)|free$"
    r"|\b(?<!not )(alive|survived|survivor|active|retained)\b"
    r"|^(no|not|non) ?(event|death|died|dead|relapse|relapsed|failure)$"
)


def read_times(raw: RawColumns, horizon: float | None = None) -> Variable:
    if raw.are_fields and is_boolean(raw.columns[0]):  # As scikit-survival orders them.
        raw = replace(raw, columns=raw.columns[::-1], keys=raw.keys[::-1])
    what = (
        'y must have two columns, the time and then the event, as in y=["days", "died"]. An event '
        "is True or 1, and a censored time False or 0."
    )
    y = read_numbers(raw, 2, what)
    times, events = y.columns
    time_name, event_name = y.names
    # R's "cens" is mostly 1 for an event, so that name says nothing.
    names_censoring = bool(_NO_EVENT.search(" ".join(words_of(raw.keys[1]))))
    if not are_events(events):
        found = listed(np.unique(events[~np.isnan(events)]).tolist(), 4)
        raise SkcarraError(
            f"{event_name} must be True or 1 for an event, and False or 0 for a censored time, but "
            f"it holds {found}. {_remedy_for_codes(times, events, names_censoring)}"
        )
    remedy = "Pass the time since assignment, and make any code for missing NaN."
    refuse_rows(times < 0, times, f"{time_name} is negative", remedy)
    if names_censoring:
        raise SkcarraError(
            f"{event_name} must be 1 for an event and 0 for a censored time, but its name suggests "
            "the reverse. If 1 marks a censored time, as CDISC's CNSR does, make a column of "
            "whether it is 0. Either way, give the column a name such as 'event'."
        )
    _refuse_blanks_for_the_censored(y)
    return replace(y, columns=(tied_times(times, horizon), events))


def read_causes(raw: RawColumns, horizon: float, cause: int) -> Variable:
    """Read each row's time and status, and recode that as 0, 1 for the ``cause``, or COMPETING."""
    what = (
        'y must have two columns, the time and then the status, as in y=["days", "cause"]. The '
        "status is 0 for a censored time, and otherwise the cause."
    )
    given = read_numbers(raw, 2, what)
    times, status = given.columns
    codes = np.unique(status[~np.isnan(status)])
    if (codes < 0).any() or (codes % 1).any() or len(codes) > _MOST_CAUSES:
        raise SkcarraError(
            f"{given.names[1]} must be 0 for a censored time, and otherwise a whole number for the "
            f"cause, but it holds {listed(codes.tolist(), 4)}. Pass the time first, and then the "
            "status."
        )
    if cause not in codes:
        causes = [int(code) for code in codes if code]
        raise SkcarraError(
            f"cause={cause} never occurs in {given.names[1]}, whose causes are "
            f"{listed(causes) or 'none'}. Pass one of those as cause."
        )
    if 0 not in codes:
        message = (
            f"{given.names[1]} has no 0, so no time is taken as censored. If 1 means censored, as "
            "in R, subtract 1 from the status."
        )
        warn(LikelyMistakeWarning(message))
    y = read_times(replace(raw, columns=[times, np.sign(status)], are_fields=False), horizon)
    times, any_event = y.columns
    return replace(y, columns=(times, any_event * np.where(status == cause, 1, COMPETING)))


def _remedy_for_codes(times: Array, events: Array, names_censoring: bool) -> str:
    if are_events(times) or (are_events(times - 1) and not are_events(events - 1)):
        return "The columns appear to be swapped: pass the time first, and then the event."
    if are_events(events - 1):
        return "Which is the event? If it is 2, as in R's survival, pass status == 2."
    if names_censoring:
        return "If every code but 0 is a reason for censoring, as in CDISC, pass that column == 0."
    return (
        "Pass status == code, with the code of the event, if the other codes are all reasons for "
        "censoring. If some are competing risks, such as death from another cause, censoring them "
        "overstates the risk. Use CumulativeIncidence(horizon, cause) for that risk, pass "
        "status > 0 for the first event of any kind, or use HazardRatio for the hazard of one "
        "cause."
    )


def _refuse_blanks_for_the_censored(y: Variable) -> None:
    """Raise where the rows that have a blank seem to be just those that had no event."""
    times, events = y.columns
    has_time = ~np.isnan(times)
    n_censored = np.count_nonzero(events == 0)
    n_without_status = np.count_nonzero(has_time & np.isnan(events))
    n_without_time = np.count_nonzero(~has_time & (events == 0))
    events_have_times = 2 * np.count_nonzero(has_time & (events == 1)) > np.nansum(events)

    if n_without_status and not n_censored:
        cause = f"{y.names[1]} is never 0, and is missing in {counted(n_without_status, 'row')}"
        remedy = "If a blank means no event, make it 0"
    elif 2 * n_without_time > n_censored and events_have_times:
        cause = (
            f"{y.names[0]} is missing in {n_without_time:,} of {n_censored:,} rows with no event"
        )
        remedy = "Give those rows the time at which they were last seen"
    else:
        return
    raise SkcarraError(
        f"{cause}. Dropping the censored rows would bias the estimate. {remedy}. If nothing is "
        "known of them, drop them yourself."
    )


def name_times(names: Sequence[str]) -> str:
    return f"The time is {names[0]}, and there is an event where {names[1]} is 1 or True."


def curve_of(rows: Rows, positions: Array) -> KaplanMeier:
    times, events = rows.y.columns
    clusters = rows.design.any_clusters
    weights = rows.weights[positions]
    curve = KaplanMeier.of(times[positions], events[positions], weights / weights.sum())
    return replace(
        curve,
        clusters=None if clusters is None else clusters.codes[positions],
        sampling_weights=None if rows.sampling_weights is None else rows.case_weights[positions],
    )


def curves_of(rows: Rows) -> tuple[KaplanMeier, ...]:
    return tuple(curve_of(rows, rows.of_arm(arm)) for arm in range(len(rows.labels)))


def count_events(rows: Rows, horizon: float = np.inf) -> Array:
    times, events = rows.y.columns
    return rows.arm_sums((events == 1) & (times <= horizon)).astype(np.intp)
