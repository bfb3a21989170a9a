"""Columns that are valid, but mean something other than what they are read as."""

import contextlib
import csv
import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skcarra import CARTreatmentEffect, baseline_table, fit_outcomes
from skcarra.estimands import (
    HazardRatio,
    MeanWithDropout,
    Quantile,
    RatioOfMeans,
    RestrictedMean,
    SummaryIndex,
    WinProbability,
    WinsorizedMean,
)
from skcarra.exceptions import LikelyMistakeWarning, OutlierWarning, SkcarraError
from tests.trials import assert_same

N = 400
RNG = np.random.default_rng(0)
ARM = np.arange(N) % 2
DAYS = np.ceil(RNG.exponential(300, N))
DIED = 1 * (RNG.random(N) < 0.6)
SCALE = RNG.integers(1, 6, N).astype(float)


def fit(y, estimand=None, X=None, arm=ARM, **options):
    return CARTreatmentEffect(estimand=estimand, **options).fit(X, y, arm)


def warns(due, match, category=LikelyMistakeWarning):
    return pytest.warns(category, match=match) if due else contextlib.nullcontext()


CENSORING = "CNSR", "OS_CNSR", "censored", "isCensored", "Censor", "alive", "event_free", "no_event"
EVENTS = (
    "event",
    "died",
    "cens",
    "status",
    "not_censored",
    "uncensored",
    "census_death",
    "not alive",
)

CENSORING += "PFSCNSR", "rightcensored", "still_active"
EVENTS += "event_free_survival_event", "non_fatal_event", "death_without_relapse"


@pytest.mark.parametrize("name", CENSORING + EVENTS)
def test_a_flag_of_censoring(name):
    refused = pytest.raises(SkcarraError, match=f"{name}.* suggests the reverse")
    with refused if name in CENSORING else contextlib.nullcontext():
        fit(pd.DataFrame({"AVAL": DAYS, name: DIED}), HazardRatio())


@pytest.mark.parametrize(
    "container", [pl.DataFrame, pa.table, lambda d: pd.DataFrame(d).to_records(False)]
)
def test_a_flag_of_censoring_in_any_container(container):
    y = container({"AVAL": DAYS, "CNSR": DIED})
    with pytest.raises(SkcarraError, match="CNSR"):
        fit_outcomes(CARTreatmentEffect(estimand=RestrictedMean(100)), None, {"OS": y}, ARM)


def test_several_codes_of_status():
    with pytest.raises(SkcarraError, match=r"reason for censoring.* == 0"):
        fit(pd.DataFrame({"AVAL": DAYS, "CNSR": np.arange(N) % 3}), HazardRatio())
    with pytest.raises(SkcarraError, match=r"competing risks.* overstates"):
        fit([DAYS, np.arange(N) % 3], RestrictedMean(100))


@pytest.mark.parametrize("column", [0, 1])
def test_blanks_for_the_censored(column):
    y = np.column_stack([DAYS, DIED])
    y[::21, column] = np.nan
    fit(y, HazardRatio(), missing="drop")
    y[DIED == 0, column] = np.nan
    with pytest.raises(SkcarraError, match="Dropping the censored rows"):
        fit(y, HazardRatio(), missing="drop")


@pytest.mark.parametrize("unit", ["m8[ns]", "m8[M]", "M8[ns]", "m8[D]"])
@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        list,
        lambda values: np.ma.masked_array(values, np.arange(N) == 3),
        lambda values: pd.Series(list(values), dtype=object),
    ],
)
def test_numpy_times_are_no_numbers(unit, form):
    y = form(DAYS.astype(int).astype(unit))
    with pytest.raises(SkcarraError, match="holds dates or times"):
        fit(y, missing="drop")


def test_numpy_times_beside_events():
    durations = DAYS.astype(int).astype("m8[ns]")
    for y in ([durations, DIED], np.rec.fromarrays([DIED > 0, durations])):
        with pytest.raises(SkcarraError, match="holds dates or times"):
            fit(y, HazardRatio())


@pytest.mark.parametrize(
    "horizon", [np.timedelta64(90, "D"), np.timedelta64(90, "ns"), pd.Timedelta(days=90)]
)
def test_a_duration_for_a_number(horizon):
    with pytest.raises(SkcarraError, match="plain number, in the units of y"):
        fit([DAYS, DIED], RestrictedMean(horizon))
    with pytest.raises(SkcarraError, match="null must be"):
        fit(DAYS).effect().test(horizon)


def visits(names):
    """Let a twelfth of the rows leave before each visit but the first."""
    n_seen = (1 + np.arange(N) // 2 % 12).clip(max=len(names))
    values = np.random.default_rng(1).normal(size=(N, len(names)))
    return pd.DataFrame(
        np.where(np.arange(len(names)) < n_seen[:, None], values, np.nan), columns=names
    )


@pytest.mark.parametrize(
    "names",
    [
        ["Week 2", "Week 4", "Week 12"],
        ["v1", "v2", "v10"],
        ["phq9_wk4", "phq9_wk8", "phq9_wk16"],
        ["Day 7", "Week 4", "Month 6"],
        ["3 months", "6 months", "1 year"],
        ["Baseline", "Week 4", "Final"],
        ["Screening", "Day 1", "Day 8"],
        ["Day -7", "Day 2", "Day 14"],
        ["one", "two", "three"],  # Only the pattern of blanks shows this, so it gets a warning.
        ["pre", "post", "followup"],
        ["baseline", "midline", "endline"],
        ["pain_last_week_1", "pain_last_week_2", "pain_last_week_10"],
        ["Visit 2 (Week 2)", "Visit 3 (Week 4)", "Visit 10 (Week 12)"],
        ["Cycle 1 Day 8", "Cycle 2 Day 1", "Cycle 10 Day 1"],
        ["15m", "30m", "1h"],
    ],
    ids=str,
)
def test_visits_sorted_as_text(names):
    y = visits(names)
    fit(y[names], MeanWithDropout())
    with pytest.raises((SkcarraError, LikelyMistakeWarning), match="out of order"):
        fit(y[sorted(names)], MeanWithDropout())


def test_a_gap_between_visits_is_no_disorder():
    y = visits(["a", "b", "c"])
    y.loc[RNG.random(N) < 0.4, "b"] = np.nan
    fit(y, MeanWithDropout())
    fit(y.to_numpy(), MeanWithDropout())


def test_too_many_visits_are_refused_at_once():
    y = np.where(np.arange(365) > np.arange(N)[:, None], np.nan, 1.0)
    with pytest.raises(SkcarraError, match="365 visits, and the limit for 400 rows is 292"):
        fit(y, MeanWithDropout())


PERSON = np.arange(N) % 100


@pytest.mark.filterwarnings("ignore::skcarra.exceptions.TreatmentLeakWarning")
@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"subject": [f"S{i}" for i in PERSON]}),
        pd.DataFrame({"age": DAYS, "subject": np.sort(PERSON // 2) * 2 + ARM}),
        pl.DataFrame({"subject": 1.0 * PERSON}),
        np.column_stack([DAYS + 0.5, PERSON]),
    ],
)
def test_a_row_for_each_visit(X):
    with pytest.raises(SkcarraError, match=r"100 repeated values.*pass it as cluster"):
        fit(SCALE, X=X, learner="ridge", slopes="pooled")


def test_clusters_inside_what_was_assigned():
    X = pd.DataFrame({"school": PERSON})
    model = CARTreatmentEffect()
    model.fit(X, SCALE, ARM, cluster=PERSON)
    with pytest.raises(SkcarraError, match="'school' of X has 100 repeated"):
        model.fit(X, SCALE, ARM, cluster=np.arange(N) % 200)


def test_a_row_for_each_visit_on_dask():
    frame = dd.from_pandas(pd.DataFrame({"id": PERSON, "arm": ARM, "y": SCALE}), npartitions=3)
    with pytest.raises(SkcarraError, match="'id' of X"):
        CARTreatmentEffect(treatment_column="arm").fit(frame, "y")


def test_levels_that_were_meant_for_another_argument():
    with pytest.warns(LikelyMistakeWarning, match=r"lower=0.95 .* pass upper=0.95"):
        fit(DAYS, WinsorizedMean(0.95))
    with pytest.raises(SkcarraError, match=r"pass upper=0\.99"):
        fit(DAYS, WinsorizedMean(0.99))
    with pytest.raises(SkcarraError, match=r"pass level=0\.95"):
        fit(DAYS).effect().conf_int(0.05)


@pytest.mark.parametrize(
    ("values", "codes", "n_rows"),
    [
        (SCALE, [99], 4),
        (SCALE, [99], 1),
        (SCALE, [98, 99], 80),
        (SCALE, [9], 6),
        (SCALE, [-9, 99], 8),
        (1.0 * DIED, [9], 2),
        (1.0 * DIED, [8], 20),
        (SCALE, [-1], 12),
        (RNG.normal(70, 10, N), [-1], 8),
        (DAYS % 100, [-9], 5),
        (DAYS % 100, [999], 3),
        (RNG.normal(50, 10, N), [-99], 3),
    ],
)
def test_the_usual_codes_for_missing(values, codes, n_rows):
    y = values.copy()
    fit(y)
    y[:n_rows] = np.resize(codes, n_rows)
    with pytest.warns(OutlierWarning, match=f"y is {', '.join(f'{c}.0' for c in codes)} in row"):
        fit(y)


@pytest.mark.parametrize(
    "estimand", [WinProbability(), Quantile(), WinsorizedMean(), SummaryIndex()], ids=repr
)
def test_codes_for_missing_under_an_estimand(estimand):
    with pytest.warns(OutlierWarning, match="999"):
        fit(np.append(DAYS[3:] % 100, [999] * 3), estimand)


@pytest.mark.parametrize("top", [9, 99])
@pytest.mark.parametrize("bottom", [0, -1, -2, -9])
def test_a_scale_that_reaches_a_code(top, bottom):
    fit(bottom + np.arange(N) // 2 % (top + 1 - bottom))


@pytest.mark.parametrize(
    ("label", "due"),
    [
        *(
            (text, True)
            for text in ("Don't know", "Don\u2019t Know", "REFUSED", "N/A", "9. Missing")
        ),
        *((text, True) for text in ("Not applicable", "Prefer not to say", "Unknown", "No answer")),
        *((text, True) for text in ("Not sure", "No response", "Withdrawn", "Can't remember")),
        *(
            (text, False)
            for text in ("Refuses all food", "Does not apply at all", "None", "Not at all", "Never")
        ),
    ],
)
def test_a_non_answer_among_ordered_categories(label, due):
    y = pd.Categorical.from_codes(SCALE.astype(int) - 1, [*"abcd", label], ordered=True)
    with warns(due, "If that means no answer"):
        fit(y, WinProbability())
    fit(y.set_categories([*"abcd"]).add_categories(label), WinProbability(), missing="drop")


def test_a_code_among_ordered_categories():
    with pytest.warns(LikelyMistakeWarning, match="ranks 99"):
        fit(pd.Categorical(np.where(SCALE == 5, 99, SCALE), ordered=True), WinProbability())


STATE = pd.Categorical.from_codes(np.sort(SCALE.astype(int) - 1)[::-1], list("vwdxa"), ordered=True)


@pytest.mark.parametrize(
    "wrap", [lambda a: a, lambda a: pd.Series(pd.arrays.ArrowExtensionArray(a))]
)
def test_arrow_chunks_with_their_own_ordered_dictionaries(wrap):
    def chunks(*parts):
        return wrap(pa.chunked_array([pa.array(part) for part in parts]))

    first, second = (part.remove_unused_categories() for part in (STATE[:200], STATE[200:]))
    assert_same(fit(chunks(first, second), WinProbability()), fit(STATE, WinProbability()))
    at_odds = chunks(STATE[:200], STATE[200:].reorder_categories(list("axdwv")))
    apart = chunks(*(pd.Categorical(np.resize([*p], 200), ordered=True) for p in ("ab", "cd")))
    for y in (at_odds, apart):
        with pytest.raises(SkcarraError, match="What is their order"):
            fit(y, WinProbability())


def test_of_polars_types_only_an_enum_is_ordered():
    y = pl.Series(list(STATE))
    found = fit(y.cast(pl.Enum(list("vwdxa"))), WinProbability())
    assert_same(found, fit(STATE, WinProbability()))
    with pytest.raises(SkcarraError, match="no order"):
        fit(y.cast(pl.Categorical), WinProbability())


@pytest.mark.parametrize(
    ("estimand", "fields", "order"),
    [(RatioOfMeans(), [DAYS, SCALE], [0, 1]), (HazardRatio(), [DIED > 0, DAYS], [1, 0])],
)
def test_a_masked_structured_outcome(estimand, fields, order):
    y = np.ma.masked_array(np.rec.fromarrays(fields).view(np.ndarray))
    y["f0"][:30] = np.ma.masked
    kept = [fields[position][30:] for position in order]
    assert_same(fit(y, estimand, missing="drop"), fit(kept, estimand, arm=ARM[30:]))


@pytest.mark.parametrize("label", ["a;=1+1;b", "a; @x", "a\t=1", "a\n=1", 'a;"=1', "=1;-2"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_delimiter_sets_a_formula_free(label, delimiter):
    text = baseline_table(pd.DataFrame({"q": np.where(DIED, label, "c")}), ARM).to_csv()
    fields = [f for row in csv.reader(io.StringIO(text), delimiter=delimiter) for f in row]
    assert not [field for field in fields if field.strip().startswith(("=", "@", "-2"))]


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint64"])
@pytest.mark.parametrize("values", [np.arange(7, 19), np.arange(100)], ids=["ages", "percents"])
def test_narrow_integers_have_no_false_codes(values, dtype):
    """Both run up to a usual code, 7 or 99, with no gap. The mean is NumPy's."""
    X = pd.DataFrame({"x": np.tile(values, 10).astype(dtype)})
    table = baseline_table(X, np.arange(len(X)) >= len(X) / 2).to_dict()
    assert table["category"] == [None, None]
    assert table["mean"] == pytest.approx([values.mean()] * 2)
