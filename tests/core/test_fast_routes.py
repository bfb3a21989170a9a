"""The shortcuts for large data give the answers of the plain route."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skcarra.adjustment import expansion
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.core import least_squares, pieces
from skcarra.exceptions import SkcarraError, TreatmentLeakWarning
from skcarra.inputs.trial import read_trial
from tests.trials import MIXED, assert_same, changed, clustered_trial, fit, fit_quietly, make_trial

LARGE = make_trial(0, ((9000, 7000, 40), (8000, 8000, 30)))
DUMMIES = np.eye(4)[np.arange(len(LARGE.y)) % 4]


@pytest.fixture
def by_column(monkeypatch):
    monkeypatch.setattr(expansion, "_WORTH_NO_COPY", 0)
    monkeypatch.setattr(pieces, "SLAB_ROWS", 5000)
    monkeypatch.setattr(pieces, "CHUNK_VALUES", 2**13)


@pytest.mark.parametrize("store", [pd.DataFrame, pl.DataFrame, np.asfortranarray])
@pytest.mark.parametrize(
    ("trial", "options"),
    [
        (LARGE, {"slopes": "both", "prior": [1]}),
        (make_trial(0, np.full((3, 150), 9)), {"slopes": "both"}),
        (make_trial(), {"variance": "published"}),
        (make_trial(), {"variance": "cjn"}),
        (clustered_trial(), {}),
        (make_trial(0, MIXED), {}),
    ],
)
def test_features_left_in_columns(by_column, store, trial, options):
    found = fit_quietly(changed(trial, X=store(trial.X)), **options)
    expected = fit_quietly(trial, **options)
    assert_same(found, expected)
    assert_allclose(found.loo_residuals_, expected.loo_residuals_, atol=1e-9)


def test_columns_of_every_type(by_column, trial):
    X = pd.DataFrame({"a": trial.X[:, 0].astype("float32"), "b": np.arange(126) % 7})
    X = X.assign(tiny=1e-120 * trial.X[:, 1], flag=trial.X[:, 2] > 1, area=["n", "s", "w"] * 42)
    plain = changed(trial, X=np.ascontiguousarray(pd.get_dummies(X, drop_first=True), float))
    with pytest.warns(TreatmentLeakWarning, match="Left out"):
        model = fit(framed := changed(trial, X=X.assign(offer=trial.treatment)))
    assert_same(model, fit(plain))
    assert_allclose(model.score(**framed), fit(plain).score(**plain))
    X.loc[5, "area"] = None
    with pytest.raises(SkcarraError, match=r"'area' \(1\)"):
        fit(changed(trial, X=X))


@pytest.mark.parametrize("slopes", ["stratum", "pooled"])
def test_redundant_columns_need_no_qr_of_the_rows(monkeypatch, slopes):
    heights, qr = [0], np.linalg.qr
    monkeypatch.setattr(
        least_squares.np.linalg, "qr", lambda a, **k: heights.append(a.shape[-2]) or qr(a, **k)
    )
    reduced = np.column_stack([LARGE.X, DUMMIES[:, 1:]])
    full = np.column_stack([reduced, DUMMIES[:, 0], 7 - 0.3 * LARGE.X[:, 1]])
    model = fit_quietly(changed(LARGE, X=full), slopes=slopes)
    assert max(heights) < 200
    assert_same(model, fit_quietly(changed(LARGE, X=reduced), slopes=slopes))


@pytest.mark.parametrize("size", [1e-6, 1e-3, 1])
def test_a_redundancy_that_three_rows_break(size):
    """The gap between the two columns spans the same space, and is well conditioned."""
    X = np.column_stack([LARGE.X, LARGE.X[:, 0]])
    X[[1, 2, 3], -1] += size * 10
    found = fit_quietly(changed(LARGE, X=X), slopes="pooled")
    gap = np.column_stack([LARGE.X, X[:, -1] - X[:, 0]])
    expected = fit_quietly(changed(LARGE, X=gap), slopes="pooled")
    assert_allclose(found.leverage_, expected.leverage_, atol=1e-7)
    assert_allclose(found.effect().conf_int(), expected.effect().conf_int(), rtol=1e-7)
    assert found.leverage_[1:4].min() > 0.3


def test_a_file_in_column_order_is_read_in_place(tmp_path):
    X = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", float, LARGE.X.shape, True)
    X[:] = LARGE.X
    _, features = FeatureMap.fit(None, read_trial(X, None, {}, {}))
    assert np.shares_memory(features, X)
