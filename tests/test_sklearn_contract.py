import pickle
from itertools import product

import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.preprocessing import SplineTransformer
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import estimator_checks as checks

from skcarra import (
    CARTreatmentEffect,
    CARTreatmentEffectCV,
    PolynomialSieve,
    RawFeatures,
    SaturatedDummies,
    SplineSieve,
    TidyFeatures,
)
from tests.trials import assert_same, fit

TRANSFORMERS = [
    RawFeatures(),
    TidyFeatures(),
    SplineSieve(),
    PolynomialSieve(),
    SaturatedDummies(),
    SaturatedDummies(order=2),
]
LEARNERS = ["ridge", Ridge(), DecisionTreeRegressor(max_depth=4)]
POLICIES = ["raise", "drop", "keep"]


def models():
    """Cross every adjustment with every kind of learner, and both with each policy."""
    adjustments = [None, "passthrough", SplineTransformer(), *TRANSFORMERS[:-1]]
    pairs = product(enumerate(adjustments), enumerate([None, *LEARNERS]))
    for (row, adjustment), (column, learner) in pairs:
        missing = POLICIES[(row + column) % 3]
        model = CARTreatmentEffect(adjustment, learner=learner, n_folds=3, missing=missing)
        yield model
        if row % 4 == column:
            yield CARTreatmentEffectCV(model, {"slopes": ["pooled", "stratum"]})


ESTIMATORS = [*models(), *TRANSFORMERS]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_estimator_checks(estimator):
    results = checks.check_estimator(estimator, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] != "passed"] == []


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_names(estimator):
    checks.check_dataframe_column_names_consistency(type(estimator).__name__, clone(estimator))


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("transformer", TRANSFORMERS, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        checks.check_transformer_get_feature_names_out,
        checks.check_transformer_get_feature_names_out_pandas,
        checks.check_get_feature_names_out_error,
        checks.check_set_output_transform,
        checks.check_set_output_transform_pandas,
        checks.check_set_output_transform_polars,
        checks.check_global_output_transform_pandas,
    ],
)
def test_output_names_and_containers(transformer, check):
    check(type(transformer).__name__, clone(transformer))


def test_a_pickled_model_keeps_its_effects(trial):
    model = fit(trial, SplineSieve(2, 2), slopes="both")
    restored = pickle.loads(pickle.dumps(model))
    assert_same(restored, model)
    assert str(restored.summary()) == str(model.summary())
