"""incomplete_strata="pool". The expected fits are those of strata that the test merges itself."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcarra import (
    CARTreatmentEffect,
    CARTreatmentEffectCV,
    fit_outcomes,
    randomization_test,
    subgroup_effects,
)
from skcarra._messages import gathering
from skcarra.estimands import Quantile, WinProbability
from skcarra.exceptions import SkcarraError
from tests.designs import values

DESIGN = {"treatment_column": "arm", "strata_column": "site"}
BOTH_ARMS = {"a": (30, 28), "b": (9, 12), "c": (2, 0), "d": (0, 1), "e": (0, 2)}
ONE_ARM = {"a": (30, 28), "b": (9, 12), "c": (2, 0), "d": (1, 0)}


def sites(sizes, seed=0, rows_per_unit=1):
    rng = np.random.default_rng(seed)
    units = [(s, arm) for s, cell in sizes.items() for arm, n in enumerate(cell) for _ in range(n)]
    frame = pd.DataFrame(units, columns=["site", "arm"]).rename_axis("unit").reset_index()
    frame = frame.loc[frame.index.repeat(rows_per_unit)].reset_index(drop=True)
    frame["x"] = rng.normal(size=len(frame))
    frame["y"] = frame.x + frame.arm + rng.normal(size=len(frame))
    return frame if rows_per_unit > 1 else frame.drop(columns="unit")


def merged(frame, names):
    return frame.assign(site=frame.site.replace(dict.fromkeys(names, "z")))


def pooling(**options):
    return CARTreatmentEffect(incomplete_strata="pool", slopes="pooled", **DESIGN, **options)


@pytest.mark.parametrize(("sizes", "names"), [(BOTH_ARMS, "cde"), (ONE_ARM, "bcd")])
@pytest.mark.parametrize(
    "options", [{}, {"learner": "ridge"}, {"estimand": Quantile()}, {"cluster_column": "unit"}]
)
def test_it_is_the_fit_of_merged_strata(sizes, names, options):
    frame = sites(sizes, rows_per_unit=3 if "cluster_column" in options else 1)
    model = pooling(**options).fit(frame, "y")
    expected = pooling(**options).set_params(incomplete_strata="raise")
    expected.fit(merged(frame, names), "y")
    assert_allclose(values(model.effect()), values(expected.effect()), rtol=1e-9)
    assert f"these 3 count as one: {', '.join(map(repr, names))}." in " ".join(
        model.summary().notes
    )
    if "estimand" not in options:
        stored = pickle.loads(pickle.dumps(model))
        assert_allclose(stored.predict(frame), expected.predict(merged(frame, names)))


@pytest.mark.parametrize("rows_per_unit", [1, 3])
def test_on_dask(rows_per_unit):
    frame = sites(BOTH_ARMS, rows_per_unit=rows_per_unit)
    model = pooling(cluster_column="unit" if rows_per_unit > 1 else None)
    expected = values(model.fit(frame, "y").effect())
    assert_allclose(values(model.fit(dd.from_pandas(frame, 4), "y").effect()), expected)


@pytest.mark.parametrize(
    ("sizes", "named"),
    [
        (BOTH_ARMS | {"f": (25, 0)}, "1 stratum with 25 units: 'f'"),
        ({"a": (90, 90)} | {f"s{i}": (3, 0) for i in range(30)}, "30 strata with 90 units"),
    ],
)
def test_what_chance_cannot_explain_is_refused(sizes, named):
    with pytest.raises(SkcarraError, match=f"Arm 1 is absent from {named}.*confound"):
        pooling().fit(sites(sizes), "y")


def test_a_coin_in_many_small_strata_is_seldom_refused():
    rng = np.random.default_rng(0)
    refusals = 0
    for _ in range(300):
        strata = np.arange(40).repeat(rng.integers(1, 12, 40))
        arms = rng.random(len(strata)) < 1 / 3
        model = CARTreatmentEffect(incomplete_strata="pool")
        try:
            with gathering():
                model.fit(None, rng.normal(size=len(arms)), arms, strata)
        except SkcarraError:
            refusals += 1
    assert refusals / 300 < 0.02


def test_pairs_that_lose_an_outcome_keep_the_other():
    frame = sites({f"p{i:02}": (1, 1) for i in range(30)})
    frame.loc[[0, 3, 4, 7], "y"] = np.nan
    model = pooling(missing="drop").fit(frame, "y")
    with gathering():  # It has no way to know why so small a stratum is there.
        expected = pooling(missing="drop").fit(merged(frame, ["p00", "p01", "p02", "p03"]), "y")
    assert_allclose(values(model.effect()), values(expected.effect()))
    assert len(model.strata_) == 27


def test_a_cell_of_one_unit_is_a_note():
    notes = pooling().fit(sites(BOTH_ARMS | {"f": (3, 1)}), "y").summary().notes
    assert any("only one unit in 1 cell" in note for note in notes)


def test_the_randomization_test_keeps_the_strata_as_given():
    frame = sites({"a": (3, 3), "c": (2, 0), "d": (0, 2)}).drop(columns="x")
    # Only stratum a has a choice: C(6, 3) ways. Within the pooled one there would be 6 more.
    assert randomization_test(pooling(), frame, "y").n_draws == 20


def test_a_search_a_family_and_three_arms():
    frame = sites({"a": (30, 28, 25), "b": (9, 12, 8), "c": (2, 1, 0), "d": (0, 1, 2)})
    expected = pooling().fit(merged(frame, "cd"), "y").ate_
    search = CARTreatmentEffectCV(pooling(), {"slopes": ["pooled"]}, cv=3)
    assert_allclose(search.fit(frame, "y").ate_, expected)
    assert_allclose(fit_outcomes(pooling(), frame, ["y"])["y"].ate_, expected)
    wins = pooling(estimand=WinProbability())
    expected = wins.fit(merged(frame, "cd"), "y").ate_[1]
    assert_allclose(wins.fit(frame, "y").ate_[1], expected)


@pytest.mark.slow
def test_subgroups_that_split_pairs_allow_for_the_pairs():
    """Each pair has a unit in each subgroup, and a level that moves their effects apart."""
    rng = np.random.default_rng(0)
    pairs = np.arange(100).repeat(2)
    rejections = 0
    for _ in range(300):
        arms = (np.arange(200) + rng.integers(2, size=100)[pairs]) % 2
        y = 3 * rng.normal(size=100)[pairs] + rng.normal(size=200)
        model = CARTreatmentEffect(incomplete_strata="pool")
        with gathering():
            found = subgroup_effects(model, None, y, arms, pairs, by=np.arange(200) % 2)
        rejections += found.heterogeneity.pvalue < 0.05
    # Ignoring the pairs gives 15%. The Monte Carlo error is 1.3 points.
    assert 0.02 < rejections / 300 < 0.09
