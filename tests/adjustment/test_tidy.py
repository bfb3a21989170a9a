"""TidyFeatures. Expected features are written out by hand, or come from scikit-learn's imputer."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from skcarra import CARTreatmentEffect, RawFeatures, SplineSieve, TidyFeatures
from skcarra.inputs import labels
from skcarra.inputs.columns import InputTable
from skcarra.inputs.containers import factorise
from skcarra.inputs.labels import InputColumn
from skcarra.inputs.untidy import unrecorded

NAN = np.nan


def tidied(values, dtype=None):
    frame = pd.DataFrame({"x": pd.Series(values, dtype=dtype)})
    tidy = TidyFeatures().fit(frame)
    return dict(zip(tidy.get_feature_names_out(), tidy.transform(frame).T.tolist(), strict=True))


def test_tidy_columns_are_left_as_they_are():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.normal(size=50),
            "site": rng.choice(list("abc"), 50),
            "male": [True, False] * 25,
        }
    )
    tidy, raw = TidyFeatures().fit(frame), RawFeatures().fit(frame)
    assert_array_equal(tidy.transform(frame), raw.transform(frame))
    assert_array_equal(tidy.get_feature_names_out(), raw.get_feature_names_out())
    assert not list(tidy._notes())


def test_missing_numbers_are_imputed_as_scikit_learn_does():
    rng = np.random.default_rng(0)
    X = np.where(rng.random((60, 3)) < 0.2, NAN, rng.normal(size=(60, 3)))
    expected = SimpleImputer(add_indicator=True).fit_transform(X)[:, [0, 3, 1, 4, 2, 5]]
    assert_allclose(TidyFeatures().fit_transform(X), expected)


def test_equal_indicators_are_kept_once():
    frame = pd.DataFrame({"a": [1, 2, NAN, 4, 5], "b": [3, 1, np.inf, 2, 2]})
    frame["c"] = ["u", "v", None, "u", "v"]
    names = TidyFeatures().fit(frame).get_feature_names_out().tolist()
    assert names == ["a", "a_missing", "b", "c_v"]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1,5", "2,5", ".", "5"], [1.5, 2.5, NAN, 5]),
        (["1,200", " 300", "n/a", "$1,500.50"], [1200, 300, NAN, 1500.5]),
        (["1.200,5", "3,5", "NA", "−2"], [1200.5, 3.5, NAN, -2]),  # noqa: RUF001
        (["1.5", "2.5", "haemolysed", "<0.1", "4"], [1.5, 2.5, NAN, NAN, 4]),
        (["0,125", "1,250", "", "2,100"], [0.125, 1.25, NAN, 2.1]),
        (["71.5 kg", "80kg", "?", "64 KG"], [71.5, 80, NAN, 64]),
        ([31, 45, 999, 52, 38, 60], [31, 45, NAN, 52, 38, 60]),
        (["120 mm Hg", "95 mm Hg", "\uff11\uff10\uff15", "?"], [120, 95, 105, NAN]),
        (["1970-02", "1970-03-02", None], [31, 60, NAN]),
        ([b"01/13/1970", b"02/01/1970", None], [12, 31, NAN]),
        (["06:00", "18:00:00", "."], [0.25, 0.75, NAN]),
        (["31/12/68", "01/01/69", "01/01/70", None], [-366, -365, 0, NAN]),
        ([1, "2", b"3", None], [1, 2, 3, NAN]),
        ([True, False, None, True], [1, 0, NAN, 1]),
        ([*map(str, range(20, 50, 2)), "old"], [*range(20, 50, 2), NAN]),
        (["1970-01-02", "1970-02-01T10:00", "unknown"], [1, 31 + 10 / 24, NAN]),
        (["02/01/1970", "13/01/1970", ""], [1, 12, NAN]),
        (["01/02/70", "01/13/70", None], [1, 12, NAN]),
        (["2 January 1970", "Feb 1, 1970", "01MAR1970", "-"], [1, 31, 59, NAN]),
        (["1.5 days", "3 days", None], [1.5, 3, NAN]),
        ([datetime.date(1970, 1, 3), datetime.datetime(1970, 1, 2, 12), None], [2, 1.5, NAN]),
        (pd.to_datetime(["1970-01-03", "1970-01-05", None], utc=True), [2, 4, NAN]),
        (pd.to_timedelta([36, 48, None], unit="h"), [1.5, 2, NAN]),
    ],
)
def test_what_becomes_numbers(values, expected):
    found = tidied(values)
    missing = np.isnan(expected)
    assert_allclose(found.pop("x"), np.where(missing, np.nanmean(expected), expected))
    assert_array_equal(np.sum(list(found.values()), axis=0), missing)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["f", "m", None, "m", "f"], {"x_m": [0, 1, 0, 1, 0], "x_missing": [0, 0, 1, 0, 0]}),
        (["Male", "male ", "F", "f", "Male"], {"x_Male": [1, 1, 0, 0, 1]}),
        (["caf\u00e9", "cafe\u0301", "bar", "bar"], {"x_cafe\u0301": [1, 1, 0, 0]}),
        ([1, "1.0", "other", "other"], {"x_other": [0, 0, 1, 1]}),
        (list("aabbcd"), {"x_b": [0, 0, 1, 1, 0, 0], "x_other": [0, 0, 0, 0, 1, 1]}),
        (list("aabbbc"), {"x_b": [0, 0, 1, 1, 1, 0], "x_other": [0, 0, 0, 0, 0, 1]}),
        (
            ["f", "m", ".", "m", "f", "NA"],
            {"x_m": [0, 1, 0, 1, 0, 0], "x_other": [0, 0, 1, 0, 0, 1]},
        ),
        ([[1], [2], [1], [2]], {"x_[2]": [0, 1, 0, 1]}),
        (["AA", "Aa", "AA", "Aa"], {"x_Aa": [0, 1, 0, 1]}),
        ([1.0, NAN, 1.0], {"x_missing": [0, 1, 0]}),
    ],
)
def test_what_becomes_categories(values, expected):
    assert tidied(values) == expected


def test_a_minus_beside_a_plus_is_a_result_and_no_blank():
    found = tidied(["+", "-", None, "++"] * 2)
    assert found["x_-"] == [0, 1, 0, 0] * 2
    assert found["x_missing"] == [0, 0, 1, 0] * 2
    assert (
        unrecorded(InputColumn(pd.Series(["+", "-", None] * 2))).tolist()
        == [False, False, True] * 2
    )


def test_a_categorical_type_is_believed():
    assert list(tidied(["Aa", "AA", "aa"] * 2, "category")) == ["x_Aa", "x_aa"]
    assert list(tidied([1, 2, 3] * 2, "category")) == ["x_2", "x_3"]


@pytest.mark.parametrize(
    "values",
    [
        [NAN] * 5,
        [None, "", " "],
        [3, 3, 3],
        [f"P{i}" for i in range(30)],
        ["felt ill", "no complaint", "came late"],
        list(range(101, 131)),
    ],
)
def test_what_is_left_out(values):
    assert tidied(values) == {}


def test_new_rows_may_hold_anything():
    tidy = TidyFeatures().fit(pd.DataFrame({"n": [1.0, 2, 3, 4, 5], "c": list("aabbb")}))
    new = pd.DataFrame({"n": ["7", "?", None], "c": [NAN, "A ", "z"]})
    assert_array_equal(pickle.loads(pickle.dumps(tidy)).transform(new), [[7, 1], [3, 0], [3, 1]])


def test_every_kind_of_frame_gives_the_same_features():
    columns = {
        "n": [1.0, None, 3.0, 8.0],
        "t": ["1,5", "2", None, "."],
        "c": ["a", "B", "b", "a"],
        "d": [datetime.datetime(2020, 1, day) for day in (1, 2, 5)] + [None],
        "w": [datetime.timedelta(days) for days in (1, 2, 5, 9)],
    }
    expected = TidyFeatures().fit_transform(pd.DataFrame(columns))
    assert expected.shape == (4, 9)
    for frame in pl.DataFrame(columns), pa.table(columns), pd.DataFrame(columns).convert_dtypes():
        assert_allclose(TidyFeatures().fit_transform(frame), expected)


def test_intervals_are_categories_in_every_kind_of_frame():
    frame = pd.DataFrame({"x": pd.cut([1, 2, 8, 9], 2)})
    for kind in pd.DataFrame, pa.table, pl.from_pandas:
        try:
            converted = kind(frame)
        except (pl.exceptions.ComputeError, pl.exceptions.PanicException):
            pytest.skip("This version of polars cannot hold pandas' intervals.")
        assert TidyFeatures().fit_transform(converted).tolist() == [[0], [0], [1], [1]]


def test_a_sieve_can_follow():
    frame = pd.DataFrame({"age": [*np.sin(np.arange(40)), NAN], "sex": [*"mf" * 20, None]})
    steps = make_pipeline(TidyFeatures(), SplineSieve())
    assert np.isfinite(steps.fit_transform(frame)).all()
    assert {"age_missing", "sex_m"} < set(steps.get_feature_names_out())


CELLS = [
    st.floats(),
    st.integers(-(10**30), 10**400),
    st.booleans(),
    st.text(max_size=6),
    st.text("0123456789.,-/: e%", max_size=10),
    st.from_regex(r"\d{1,4}[-/ ](\d{1,2}|may|Okt)[-/ ]\d{1,4}", fullmatch=True),
    st.sampled_from([None, pd.NA, pd.NaT, "", ".", "Yes", "yes ", "inf", "missing", "rare"]),
    st.binary(max_size=3),
    st.decimals(allow_nan=False),
    st.dates() | st.datetimes() | st.times() | st.timedeltas(),
]


@st.composite
def untidy_columns(draw):
    kinds = draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3))
    values = draw(st.lists(st.one_of(kinds), min_size=1, max_size=15))
    return pd.Series(
        draw(st.lists(st.sampled_from(values), min_size=25, max_size=25)), dtype=object
    )


@given(st.lists(untidy_columns(), min_size=2, max_size=4))
def test_any_columns_give_finite_features_for_every_row(columns):
    frame = pd.DataFrame(dict(zip("abcd", columns, strict=False)))
    tidy = TidyFeatures().fit(frame)
    swapped = frame.iloc[:, ::-1].set_axis(frame.columns, axis=1)
    for rows in frame, swapped:
        features = tidy.transform(rows)
        assert features.shape == (25, len(tidy.get_feature_names_out()))
        assert np.isfinite(features).all()
    assert_allclose(
        TidyFeatures().fit(frame[::-1]).transform(frame),
        tidy.transform(frame),
        atol=1e-9 * np.abs(tidy.transform(frame)).max(initial=0),
    )


def test_a_large_frame_stays_in_columns_with_the_same_answer(monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 3))).add_prefix("x").mask(rng.random((200, 3)) < 0.1)
    X = X.assign(twin=X["x0"] ** 2, site=rng.choice(["a", "b", None], 200))
    trial = X, rng.normal(size=200), np.arange(200) % 2
    as_array = CARTreatmentEffect(TidyFeatures()).fit(*trial)
    monkeypatch.setattr("skcarra.adjustment.expansion._WORTH_NO_COPY", 0)
    assert as_array.adjustment_._as_columns(InputTable(X)) is not None
    as_columns = CARTreatmentEffect(TidyFeatures()).fit(*trial)
    np.testing.assert_allclose(as_columns.effect().covariance, as_array.effect().covariance)


@given(untidy_columns(), st.lists(st.integers(0, 24), min_size=1, max_size=5))
def test_a_row_has_the_same_features_in_any_company(column, rows):
    frame = column.to_frame("x")
    tidy = TidyFeatures().fit(frame)
    assert_array_equal(tidy.transform(frame.iloc[rows]), tidy.transform(frame)[rows])


@given(untidy_columns())
def test_no_value_that_was_present_becomes_a_blank(column):
    column[:2] = None
    is_blank = np.array([pd.isna(v) or (type(v) in (str, bytes) and not v.strip()) for v in column])
    tidy = TidyFeatures().fit(column.to_frame("x"))
    if tidy.n_features_out_:  # The indicator of blanks comes last.
        assert_array_equal(tidy.transform(column.to_frame("x"))[:, -1], is_blank)


def test_values_beyond_limits_and_labelled_codes_have_their_own_dummies():
    numbers = np.arange(6.0, 36)
    limits = tidied([*map(str, numbers), "<5", "<5", ">40", ">40"])
    assert {name: sum(values) for name, values in limits.items()} == {
        "x": 697,
        "x_<5": 2,
        "x_>40": 2,
    }
    assert list(tidied([*numbers[::-1], "Refused", "Refused"], "category")) == ["x", "x_Refused"]


def test_names_are_distinct():
    frame = pd.DataFrame({"x": [1, 2, None, 4], "x_missing": [0, 1, 1, 0]})
    assert TidyFeatures().fit(frame).get_feature_names_out().tolist() == [
        "x",
        "x_missing",
        "x_missing_",
    ]


@pytest.mark.parametrize("adjustment", [None, TidyFeatures()])
def test_a_fit_codes_a_column_of_text_once(adjustment, monkeypatch):
    """The adjustment's fit, its transform and the checks for leaks all read the column."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": rng.choice(list("abc"), 300), "age": rng.normal(size=300)})
    coded = []
    monkeypatch.setattr(labels, "factorise", lambda raw: coded.append(raw) or factorise(raw))
    CARTreatmentEffect(adjustment).fit(X, rng.normal(size=300), np.arange(300) % 2)
    assert [column.name for column in coded] == ["site"]
