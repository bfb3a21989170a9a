"""Any split of the rows gives the answer of tests/dense.py, which sees them all at once."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skcarra.core.passes import UnitRecord, add_sums, measure_piece, summarise_piece
from skcarra.core.pieces import Layout
from skcarra.core.solve import solve
from skcarra.core.summarise import merge
from skcarra.core.units import Request, Units, list_fits
from tests import dense
from tests.trials import changed, degenerate_trial, make_trial


def after_constants(trial, count):
    """Put the features last in a wide matrix, so that QR reaches them in its late rows."""
    return changed(trial, X=np.column_stack([np.ones((len(trial.y), count)), trial.X]))


DESIGNS = [
    make_trial,
    degenerate_trial,
    lambda seed: degenerate_trial(seed, ((14, 12, 4), (13, 15, 6), (11, 12, 9))),
    lambda seed: make_trial(seed, ((6, 7, 30), (5, 8, 31)), k=12),
    lambda seed: after_constants(make_trial(seed, ((9, 3, 12), (4, 11, 8)), k=2), 30),
]


def in_pieces(trial, X, y, parts, slopes, one_by_one):
    shape = trial.treatment.max() + 1, trial.strata.max() + 1
    layout = Layout(Units(X, y, trial.treatment, trial.strata, shape), np.arange(shape[1]))
    pieces = [layout.piece(rows) for rows in parts]
    found = [summarise_piece(piece, pooled=slopes == "pooled") for piece in pieces]
    moments = reduce(lambda a, b: merge([a, b]), found) if one_by_one else merge(found)
    solutions = [solve(moments, fit, len(y)) for fit in list_fits(slopes, None)]
    record = UnitRecord(pieces[0].layout.units, leverage=1)
    rest = (
        moments.cells,
        solutions,
        len(y),
        Request(list_fits(slopes, None), "crossfit", map),
        record,
    )
    sums = add_sums([measure_piece(piece, *rest) for piece in pieces])
    return moments.cells, solutions, sums, record.values["leverage"][-1]


@pytest.mark.slow
@given(
    make=st.sampled_from(DESIGNS),
    seed=st.integers(0, 10_000),
    n_pieces=st.integers(1, 12),
    order=st.sampled_from(["random", "treatment", "strata", "y"]),
    offset=st.sampled_from([0, 2.0**20, -(2.0**36)]),
    slopes=st.sampled_from(["stratum", "pooled", "both"]),
    one_by_one=st.booleans(),
)
def test_any_split(make, seed, n_pieces, order, offset, slopes, one_by_one):
    trial, rng = make(seed), np.random.default_rng(seed)
    # On this grid the offset is added without rounding, so the answer must not move.
    trial.X, trial.y = np.round(trial.X * 1024) / 1024, np.round(trial.y * 1024) / 1024
    if trial.X.shape[1] == 7:
        trial.X[:, 2] = 2 * trial.X[:, 0] - trial.X[:, 1]
    n = len(trial.y)
    rows = rng.permutation(n) if order == "random" else trial[order].argsort()
    parts = np.split(rows, np.sort(rng.integers(n + 1, size=n_pieces - 1)))  # Some are empty.
    found = in_pieces(trial, trial.X + offset, trial.y + offset, parts, slopes, one_by_one)
    cells, solutions, sums, leverage = found
    by_cell = pd.DataFrame(trial.X).assign(y=trial.y).groupby([trial.treatment, trial.strata])
    squares = by_cell.var(ddof=0).mul(by_cell.size(), axis=0)
    assert_allclose(cells.squares.reshape(squares.shape), squares, atol=1e-8)
    largest = (
        pd.Series(leverage * (leverage < 1 - 1e-8)).groupby([trial.treatment, trial.strata]).max()
    )
    assert_allclose(sums.largest_below_one[-1].ravel(), largest)

    expected = dense.Dense(trial, slopes=slopes).fits
    assert_allclose(leverage, expected[-1].leverage, atol=1e-9)
    for e, fit in enumerate(expected):
        means = (
            (solutions[e].regressions.intercepts[..., 0] - offset) @ np.bincount(trial.strata) / n
        )
        assert_allclose(means, fit.means, atol=1e-9 + 4e-16 * abs(offset))
        known = np.where(np.isnan(fit.loo), 0, fit.variances)
        for d, smaller in enumerate(expected[: e + 1]):
            noise = np.bincount(trial.treatment, smaller.weights * fit.weights * known)
            assert_allclose(sums.noise[0, d, e].sum(axis=1), noise, rtol=1e-8, atol=1e-11)
