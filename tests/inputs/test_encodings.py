"""Every way to store a column gives the answer that its plain codes give."""

from datetime import timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from skcarra import CARTreatmentEffect, baseline_table, subgroup_effects
from skcarra.exceptions import SkcarraError
from tests.trials import assert_same

ROW = np.arange(120)
ARM = ROW % 2
SITE = ROW // 2 % 3
X = np.random.default_rng(0).normal(size=120)
Y = np.where(ROW == 5, np.nan, X + ARM + SITE + np.random.default_rng(1).normal(size=120))


def each(write, codes):
    return [None if code is None else write(code) for code in codes]


def text(codes):
    return each("s{:02}".format, codes)


def huge(codes):
    return each(lambda code: 2**60 + code, codes)


def dictionary_of_views(codes):
    levels = pa.array(text(range(40)), pa.string_view())
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int8()), levels)


CATEGORIES = {
    "string view": lambda c: pa.array(text(c), pa.string_view()),
    "binary view": lambda c: pa.array(each(str.encode, text(c)), pa.binary_view()),
    "dictionary": lambda c: pa.array(text(c)).dictionary_encode(),
    "dictionary with a null": lambda c: pa.array(text(c)).dictionary_encode("encode"),
    "dictionary of integers": lambda c: pa.array(huge(c)).dictionary_encode(),
    "dictionary of views": dictionary_of_views,
    "ordered": lambda c: pa.array(pd.Categorical(text(c), ordered=True)),
    "sliced runs": lambda c: pc.run_end_encode(pa.array(text([7, 7, 8, *c])))[3:],
}
LABELS = {
    "huge": lambda c: pa.array(huge(c)),
    "decimal": lambda c: pa.array(each(Decimal, huge(c)), pa.decimal128(30)),
    "timestamp": lambda c: pa.array(c, pa.timestamp("ns", "UTC")),
    "duration": lambda c: pa.array(c, pa.duration("ns")),
    "time": lambda c: pa.array(c, pa.time64("ns")),
}
if hasattr(pa, "json_"):
    CATEGORIES["json"] = lambda c: pa.array(text(c), pa.json_())
POLARS = [pl.Duration("ns"), pl.Datetime("ns"), pl.Datetime("ns", "UTC"), pl.Time, pl.Int128]


def in_pandas(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


def stores(kinds):
    for name, make in kinds.items():
        yield pytest.param(make, pa.table, id=name)
        yield pytest.param(lambda c, m=make: in_pandas(m(c)), pd.DataFrame, id=f"pandas {name}")


def in_polars(kind):
    return pytest.param(lambda c: pl.Series(c).cast(kind), pl.DataFrame, id=f"polars {kind}")


def storage(column):
    return column.dtype if isinstance(column, pd.Series) else column.type


def holed(codes):
    return [None, *codes[1:].tolist()]


def plain(codes):
    return np.array(codes, dtype=float)


def model(**options):
    return CARTreatmentEffect(missing="drop", **options)


@pytest.mark.parametrize(("make", "frame"), [*stores(CATEGORIES | LABELS), *map(in_polars, POLARS)])
def test_the_design_in_any_encoding(make, frame):
    for strata in (SITE.tolist(), holed(SITE)):
        expected = model().fit(X[:, None], Y, ARM, plain(strata))
        assert_same(model().fit(X[:, None], Y, ARM, make(strata)), expected)
    named = model(strata_column="site").fit(frame({"x": X, "site": make(strata)}), Y, ARM)
    assert_same(named, expected)

    cluster = holed(ROW % 40)
    found, expected = (model().fit(None, Y, ARM, None, f(cluster)) for f in (make, plain))
    assert_same(found, expected)

    control = model().fit(None, Y, ROW // 2 % 2, make(holed(ARM))).strata_[0]
    found = model(control=control).fit(None, Y, make(holed(ARM)))
    assert_same(found, model().fit(None, Y, plain(holed(ARM))))


@pytest.mark.parametrize(("make", "frame"), list(stores(CATEGORIES)))
def test_covariates_and_subgroups_in_any_encoding(make, frame):
    table = frame({"x": X, "site": make(holed(SITE))})
    stored = storage(table["site"])
    expected = pd.DataFrame({"x": X, "site": text(holed(SITE))})
    assert_same(model().fit(table, Y, ARM), model().fit(expected, Y, ARM))
    assert storage(table["site"]) == stored

    found, wanted = (subgroup_effects(model(), t, Y, ARM, by="site") for t in (table, expected))
    assert [e.estimate for e in found.values()] == [e.estimate for e in wanted.values()]
    found, wanted = (baseline_table(t, ARM).to_dict()["count"] for t in (table, expected))
    assert found == wanted


@pytest.mark.parametrize(
    ("make", "frame"),
    [
        *stores({"runs": lambda c: pc.run_end_encode(pa.array(c))}),
        *stores({"bytes": lambda c: pa.array(c, pa.bool8())} if hasattr(pa, "bool8") else {}),
        in_polars(pl.Int128),
    ],
)
def test_numbers_in_any_encoding(make, frame):
    for codes in ((SITE > 0).astype(int).tolist(), holed((SITE > 0).astype(int))):
        found = model().fit(frame({"x": make(codes)}), Y, ARM)
        assert_same(found, model().fit(plain(codes)[:, None], Y, ARM))
        found, expected = (model().fit(None, f(codes), ARM) for f in (make, plain))
        assert_same(found, expected)


def test_the_order_of_an_arrow_dictionary_in_pandas():
    order = ["low", "mid", "high"]
    dose = in_pandas(pa.array(pd.Categorical.from_codes(SITE, order, ordered=True)))
    assert baseline_table(dose.to_frame("dose"), ARM).to_dict()["category"][::2] == order


def test_nanoseconds_are_kept_exactly():
    times = pl.Series(np.array([0, 1, 1000])[SITE]).cast(pl.Duration("ns"))
    labels = sorted(map(repr, model().fit(None, Y, ARM, times).strata_))
    exact = timedelta(0), timedelta(microseconds=1), np.timedelta64(1, "ns")
    assert labels == sorted(map(repr, exact))
    with pytest.raises(SkcarraError, match="dates or times"):
        model().fit(pl.DataFrame({"wait": times}), Y, ARM)
