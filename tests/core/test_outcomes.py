"""Outcomes analysed together each give what the dense formulas give for them alone."""

import pickle
import tracemalloc
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcarra.core import least_squares, pieces
from skcarra.core.units import ColumnMatrix, ScaledColumns, WorkingScale
from tests.core import direct, test_against_dense, test_matched
from tests.core.test_against_dense import assert_agree
from tests.dense import Dense
from tests.dense_matched import DenseMatched
from tests.trials import changed, make_trial

LARGE = test_against_dense.DESIGNS
MATCHED = test_matched.DESIGNS
SLOPES = [{}, {"slopes": "pooled"}, {"slopes": "both", "prior": [1]}]
VARIANCES = [{"variance": v, "slopes": "both"} for v in ("hc3", "homoskedastic", "cjn")]


def outcomes_of(trial):
    noise = np.random.default_rng(1).normal(size=len(trial.y))
    event = noise + trial.X[:, 0] > trial.strata
    return np.column_stack([trial.y, noise - trial.X[:, 0], event, 1e-3 * noise**2])


def assert_each_agrees(analyses, trial, outcomes, reference, **options):
    arms = np.eye(trial.treatment.max() + 1)
    for analysis, y in zip(analyses, outcomes.T, strict=True):
        expected = reference(changed(trial, y=y), adjust_for_size=True, **options)
        for contrast in arms[1] - arms[0], arms[-2] - arms[-1], arms[0]:
            assert_agree(direct.effect(analysis, contrast), expected.contrast(contrast))


@pytest.mark.parametrize("options", SLOPES + VARIANCES, ids=str)
@pytest.mark.parametrize("design", LARGE)
def test_large_strata(design, options):
    trial = LARGE[design](0)
    outcomes = outcomes_of(trial)
    found = direct.of_trial(trial, outcomes, **options)
    assert_each_agrees(found, trial, outcomes, Dense, **options)


@pytest.mark.parametrize("options", SLOPES, ids=str)
@pytest.mark.parametrize("design", MATCHED)
def test_small_strata(design, options):
    trial = MATCHED[design](0)
    outcomes = outcomes_of(trial)
    found = direct.of_trial(trial, outcomes, **options)
    assert_each_agrees(found, trial, outcomes, DenseMatched, **options)


@pytest.mark.parametrize("options", SLOPES, ids=str)
@pytest.mark.parametrize("design", ["full rank", "degenerate", "wider than long", "three arms"])
@pytest.mark.parametrize("analyse", [direct.in_memory, direct.in_pieces])
def test_in_many_chunks(analyse, design, options, monkeypatch):
    monkeypatch.setattr(pieces, "CHUNK_VALUES", 40)
    monkeypatch.setattr(pieces, "SLAB_ROWS", 16)
    monkeypatch.setattr(pieces, "_TOO_FEW_TO_SORT", 0)
    trial = LARGE[design](0)
    outcomes = outcomes_of(trial)
    units = direct.units_of(trial, ColumnMatrix(list(outcomes.T)))
    found = analyse(units, direct.request_for(**options))
    assert_each_agrees(found, trial, outcomes, Dense, **options)


@pytest.mark.parametrize(
    "make", [LARGE["degenerate"], LARGE["clusters"], MATCHED["mixed"], MATCHED["mixed clusters"]]
)
def test_what_is_kept_per_unit_and_the_skew(make):
    trial = make(0)
    outcomes = outcomes_of(trial)
    arms = np.eye(trial.treatment.max() + 1)
    question = arms[1] - arms[0], np.array([0.2, 0.3, 0.5])

    def kept(analysis):
        values = [analysis.leverage, analysis.loo_residuals]
        values += [analysis.model.intercepts, analysis.model.slopes]
        values += vars(analysis.inference.influence(*question)).values()
        values += analysis.inference.skew
        if analysis.set_residuals is not None:
            values.append(analysis.set_residuals)
        return np.concatenate([np.ravel(v) for v in values])

    together = direct.of_trial(trial, outcomes, "both", keep_errors="by unit")
    for analysis, y in zip(together, outcomes.T, strict=True):
        (alone,) = direct.of_trial(trial, y[:, None], "both", keep_errors="by unit")
        assert_allclose(kept(analysis), kept(alone), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "reference"), [(make_trial, Dense), (MATCHED["mixed"], DenseMatched)]
)
@pytest.mark.parametrize("count", [1, 3])
def test_outcomes_scaled_as_they_are_read(make, reference, count):
    trial = make(0)
    outcomes = outcomes_of(trial)[:, :count]
    columns = [*outcomes.T[:2], *outcomes.T[2:].astype(np.int8)]
    levels = [3.0, -1.0, 0.5][:count]
    divisors = [8.0, 2.0, 0.25][:count]
    scalings = [WorkingScale(*pair, np.zeros(2)) for pair in zip(levels, divisors, strict=True)]
    units = direct.units_of(trial, ScaledColumns(columns, levels, divisors))
    found = direct.in_memory(units, direct.request_for(), scalings)
    assert_each_agrees(found, trial, outcomes, reference)
    for analysis, unscaled in zip(found, direct.of_trial(trial, outcomes), strict=True):
        assert_allclose(analysis.loo_residuals, unscaled.loo_residuals, atol=1e-10)


@pytest.mark.parametrize("make", [make_trial, MATCHED["mixed"]])
def test_features_are_factored_as_often_as_for_one_outcome(make, monkeypatch):
    trial = make(0)
    counts = []
    for outcomes in trial.y[:, None], outcomes_of(trial):
        spy = Mock(wraps=least_squares.cholesky)
        with monkeypatch.context() as patched:
            patched.setattr(least_squares, "cholesky", spy)
            direct.of_trial(trial, outcomes, "both")
        counts.append(spy.call_count)
    assert counts[0] == counts[1] > 0


def test_a_matched_analysis_does_not_grow_with_questions():
    trial = MATCHED["four arms"](0)
    (analysis,) = direct.of_trial(trial, trial.y[:, None])
    size = len(pickle.dumps(analysis))
    direct.effect(analysis, [0, 1, 1, -2])
    assert len(pickle.dumps(analysis)) == size


def test_memory(monkeypatch):
    monkeypatch.setattr(pieces, "CHUNK_VALUES", pieces.CHUNK_VALUES // 32)
    monkeypatch.setattr(pieces, "SLAB_ROWS", pieces.SLAB_ROWS // 32)
    trial = make_trial(0, ((8000, 8000), (8000, 8000)), k=2)
    outcomes = np.random.default_rng(0).normal(size=(100, len(trial.y)))
    units = direct.units_of(trial, ScaledColumns(list(outcomes), [0.5] * 100, [4.0] * 100))
    tracemalloc.start()
    direct.in_memory(units, direct.request_for())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.5 * outcomes.nbytes
