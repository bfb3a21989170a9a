"""A sieve is right if it spans the space that its textbook basis does."""

from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import PolynomialFeatures

from skcarra import PolynomialSieve, RawFeatures, SaturatedDummies, SplineSieve
from skcarra.exceptions import SkcarraError

X = np.random.default_rng(0).normal(size=(200, 2))
CODES = np.random.default_rng(0).integers([2, 3, 2], size=(200, 3))


def projection(features):
    design = np.column_stack([np.ones(len(features)), features])
    return design @ np.linalg.pinv(design, rcond=1e-11)


def assert_same_span(found, expected):
    assert_allclose(projection(found), projection(expected), atol=1e-7)


def truncated_powers(x, degree=3, n_knots=4):
    inner = np.quantile(x, np.linspace(0, 1, n_knots))[1:-1]
    return np.column_stack([np.vander(x, degree + 1), np.maximum(x[:, None] - inner, 0) ** degree])


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_additive_splines(degree):
    found = SplineSieve(4, degree).fit_transform(X)
    assert found.shape[1] == 2 * (degree + 2)
    assert_same_span(found, np.hstack([truncated_powers(x, degree) for x in X.T]))


def test_tensor_product_splines():
    first, second = (truncated_powers(x, 1, 3) for x in X.T)
    expected = np.column_stack([a * b for a, b in product(first.T, second.T)])
    assert_same_span(SplineSieve(3, 1, tensor_product=True).fit_transform(X), expected)


@pytest.mark.parametrize("degree", [1, 3])
def test_splines_extrapolate_linearly(degree):
    beyond = SplineSieve(degree=degree).fit(X).transform([[10, -10], [11, -11], [12, -12]])
    assert_allclose(np.diff(beyond, 2, axis=0), 0, atol=1e-9)
    assert np.abs(np.diff(beyond, axis=0)).max() > 0.1


@pytest.mark.parametrize("sieve", [SplineSieve(8), PolynomialSieve(6)], ids=repr)
def test_ties_give_no_redundant_features(sieve):
    for x in (np.maximum(X[:, :1], 0.5), CODES[:, 1:2]):
        features = sieve.fit_transform(x)
        assert np.linalg.matrix_rank(features - features.mean(axis=0)) == features.shape[1]


def test_polynomials():
    assert_same_span(PolynomialSieve(4).fit_transform(X), PolynomialFeatures(4).fit_transform(X))
    high = PolynomialSieve(20).fit_transform(1e6 + np.exp(X[:, :1]))
    assert np.linalg.cond(high) < 1e3


def test_the_cap_adds_one_term_at_a_time():
    full = PolynomialSieve(3).fit_transform(X)
    for terms in range(11):
        assert_allclose(PolynomialSieve(3, max_terms=terms).fit_transform(X), full[:, :terms])


def test_saturated_dummies():
    cell = CODES @ [6, 2, 1]
    found = SaturatedDummies().fit_transform(CODES)
    assert_allclose(found, cell[:, None] == np.unique(cell))
    assert_same_span(SaturatedDummies(order=3).fit_transform(CODES), found)
    main = pd.get_dummies(pd.DataFrame(CODES).astype(str)).to_numpy(float)
    for order in (1, 2):
        expected = PolynomialFeatures(order).fit_transform(main)
        assert_same_span(SaturatedDummies(order=order).fit_transform(CODES), expected)


def test_saturated_dummies_refuse_a_continuous_column():
    with pytest.raises(SkcarraError, match=r"'age' of X looks continuous.*Bin it"):
        SaturatedDummies().fit(pd.DataFrame({"sex": CODES[:, 0], "age": X[:, 0]}))


def test_saturated_dummies_on_new_rows():
    dummies = SaturatedDummies().fit([[0.5, "a"], [1.5, "b"]] * 5)
    assert dummies.transform([[1.5, "b"], [1.5, "a"], [2.5, "c"]]).tolist() == [
        [0, 1],
        [0, 0],
        [0, 0],
    ]
    assert dummies.transform([[0.5, "a"]]).tolist() == [[1, 0]]


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    ("sieve", "names"),
    [
        (RawFeatures(), ["age", "male", "area_town"]),
        (SplineSieve(2, 2), ["age_sp0", "age_sp1", "male", "area_town"]),
        (PolynomialSieve(2), ["age", "male", "area_town", "age^2"]),
    ],
)
def test_mixed_frames(library, sieve, names):
    area = np.array(["farm", "town"])[CODES[:, 2]].tolist()
    frame = library.DataFrame({"age": X[:, 0], "male": CODES[:, 0] == 1, "area": area})
    output = sieve.set_output(transform=library.__name__).fit_transform(frame)
    assert isinstance(output, library.DataFrame)
    assert list(output.columns) == names
    assert_allclose(output[["male", "area_town"]].to_numpy(), CODES[:, [0, 2]])
    unseen = sieve.transform(library.DataFrame({"age": [0.0], "male": [True], "area": ["city"]}))
    assert unseen["area_town"].to_list() == [0]


@pytest.mark.parametrize(
    "sieve",
    [
        SplineSieve(1),
        SplineSieve(knots="equal"),
        PolynomialSieve(2.5),
        SaturatedDummies(0),
    ],
)
def test_bad_options(sieve):
    with pytest.raises(SkcarraError, match="must be"):
        sieve.fit(CODES)


def test_a_missing_category_is_not_sent_to_a_mean_imputer():
    with pytest.raises(SkcarraError, match="a category of their own"):
        PolynomialSieve().fit([["a"], ["b"], [None]])
