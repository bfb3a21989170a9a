"""Proportion. With a plain design the expected numbers are statsmodels's score tests."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats.proportion import proportion_confint, score_test_proportions_2indep

import skcarra
from skcarra import CARTreatmentEffect
from skcarra._messages import gathering
from skcarra.estimands import Proportion
from skcarra.exceptions import SkcarraError
from skcarra.plotting import plot_effects, plot_subgroups
from tests import designs
from tests.trials import changed

MODEL = CARTreatmentEffect(estimand=Proportion())


def of_counts(events, rows, control_events, control_rows, estimand=MODEL.estimand):
    y = np.append(np.arange(rows) < events, np.arange(control_rows) < control_events)
    arms = np.repeat([1, 0], [rows, control_rows])
    return CARTreatmentEffect(estimand=estimand).fit(None, y, arms)


@pytest.mark.parametrize("counts", [(56, 70, 48, 80), (2, 100, 1, 100), (3, 40, 19, 25)])
@pytest.mark.parametrize(("scale", "compare"), [("ratio", "ratio"), ("odds_ratio", "odds-ratio")])
def test_ratios_against_statsmodels(counts, scale, compare):
    effect = of_counts(*counts).effect(scale=scale)
    for null in 1, 0.7:
        expected = score_test_proportions_2indep(*counts, value=null, compare=compare)
        assert_allclose(effect.test(null).pvalue, expected.pvalue, rtol=1e-6)
    for limit in effect.conf_int(0.9):
        expected = score_test_proportions_2indep(*counts, value=limit, compare=compare)
        assert_allclose(expected.pvalue, 0.1, rtol=1e-6)


def classical_z(shares, rows, null):
    """Miettinen and Nurminen's z for a difference, by a direct search of the likelihood."""

    def deviance(control):
        q = np.clip([control + null, control], 1e-12, 1 - 1e-12)
        return -rows @ (shares * np.log(q) + (1 - shares) * np.log(1 - q))

    bounds = max(0, -null), min(1, 1 - null)
    control = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-12}).x
    q = np.array([control + null, control])
    variance = (q * (1 - q) / rows).sum() * rows.sum() / (rows.sum() - 1)
    return (shares[0] - shares[1] - null) / np.sqrt(variance)


@pytest.mark.parametrize(
    "counts", [(56, 70, 48, 80), (2, 100, 1, 100), (0, 30, 0, 20), (0, 30, 5, 20), (9, 9, 3, 12)]
)
def test_the_interval_of_a_difference_is_where_z_is_not_rejected(counts):
    events, rows = np.reshape(counts, (2, 2)).T
    found = [
        classical_z(events / rows, rows, end) for end in of_counts(*counts).effect().conf_int()
    ]
    assert_allclose(found, stats.norm.ppf([0.975, 0.025]), rtol=1e-5)


@pytest.mark.parametrize("events", [0, 3, 30])
def test_one_arm_has_wilsons_interval(events):
    expected = proportion_confint(events, 30, method="wilson")
    assert_allclose(of_counts(events, 30, 4, 20).mean(1).conf_int(), expected, atol=1e-12)


def test_ratios_with_no_events_are_unbounded():
    assert of_counts(0, 30, 0, 20).effect(scale="ratio").conf_int() == (0, np.inf)
    none_treated = of_counts(0, 30, 5, 20).effect(scale="ratio").conf_int()
    no_control = of_counts(5, 20, 0, 30).effect(scale="ratio").conf_int()
    assert (none_treated[0], no_control[1]) == (0, np.inf)
    assert_allclose(none_treated[1], 1 / no_control[0])


@pytest.mark.parametrize("design", [designs.units, designs.clusters, designs.pairs])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("learner", [None, "ridge"])
def test_the_design_effect_is_the_variance_over_the_classical_one(design, is_weighted, learner):
    trial = design()
    trial = changed(trial, y=1.0 * (trial.y > np.median(trial.y)))
    weights = designs.weights_for(trial) if is_weighted else np.ones(len(trial.y))
    with gathering():
        found = designs.fit(trial, weights if is_weighted else None, learner=learner).effect()
    cell = 2 * trial.strata + trial.treatment
    units = np.unique(trial.get("cluster", np.arange(len(cell))), return_index=True)[1]
    u = weights * np.bincount(trial.strata[units])[trial.strata] / np.bincount(cell[units])[cell]
    if is_weighted and design is designs.units:  # Weights are scaled within cells.
        by_cell, by_stratum = (
            (np.bincount(codes, weights) / np.bincount(codes))[codes]
            for codes in (cell, trial.strata)
        )
        u *= by_stratum / by_cell
    n = np.array([u[own].sum() ** 2 / (u[own] @ u[own]) for own in (cell % 2 == 1, cell % 2 == 0)])
    p = np.array(found._shares)
    r = found.std_error**2 / (p * (1 - p) / (n - 1)).sum()
    r += max(1 - r, 0) / (1 + ((n * np.minimum(p, 1 - p)).min() / 8) ** 4)
    assert_allclose(found.test(0.1).statistic, classical_z(p, n, 0.1) / np.sqrt(r), rtol=1e-5)


def labelled(n=300):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arm": np.arange(n) % 2, "x": rng.normal(size=n)})
    frame["y"] = np.where(frame.x + rng.normal(size=n) > 1, "ill", "well")
    frame.loc[:9, "y"] = None
    return frame.assign(code=(frame.y == "ill").where(frame.y.notna()).astype(float))


def test_all_that_takes_the_mean_takes_it():
    frame = labelled().assign(took=lambda frame: frame.arm * (frame.index % 5 > 0))
    options = {"treatment_column": "arm", "missing": "drop", "covariate_columns": ["x"]}
    mean = CARTreatmentEffect(**options)
    model = CARTreatmentEffect(estimand=Proportion("ill"), **options)
    limits = pickle.loads(pickle.dumps(model.fit(frame, "y"))).effect().conf_int()
    assert_allclose(model.predict(frame), mean.fit(frame, "code").predict(frame))
    assert_allclose(model.score(frame, "y"), mean.score(frame, "code"))
    assert_allclose(model.fit(dd.from_pandas(frame, 4), "y").effect().conf_int(), limits)
    assert_allclose(skcarra.fit_outcomes(model, frame, ["y"])["y"].effect().conf_int(), limits)
    for question in (
        lambda *data: skcarra.complier_effect(*data, received="took").conf_int(),
        lambda *data: skcarra.attrition_bounds(*data).conf_int(),
        lambda *data: skcarra.randomization_test(*data, n_draws=19, null=0.1).pvalue,
    ):
        assert_allclose(question(model, frame, "y"), question(mean, frame, "code"))


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_subgroup_with_no_events_keeps_its_interval(scale):
    arms = np.arange(300) % 2
    groups = np.arange(300) // 100
    y = (groups > 0) & (np.arange(300) % 7 < 2)
    found = skcarra.subgroup_effects(MODEL, None, y, arms, by=groups, scale=scale)
    assert_allclose(found[0].conf_int(), of_counts(0, 50, 0, 50).effect(scale=scale).conf_int())
    assert found.heterogeneity.df_numerator == (2 if scale == "difference" else 1)
    assert plot_subgroups(found).get_yticklabels()[0].get_text() == "0 (0/50 vs 0/50)"


@pytest.mark.parametrize("layout", ["estimators", "economics", "clinical"])
def test_tables_take_two_scales_and_rows_of_zeros(layout):
    none, some = of_counts(0, 30, 0, 20), of_counts(0, 30, 5, 20)
    models = {"None": none, "Difference": some, "Ratio": some}
    table = skcarra.results_table(models, scale={"Ratio": "ratio"}, layout=layout)
    assert len(table.to_frame()) == 3
    if layout == "clinical":
        assert "0.000 (-0.164 to 0.116)" in str(table)
    assert "0.485" in str(some.summary(scale="ratio"))
    plot_effects(models, scale={"Ratio": "ratio"}).figure.canvas.draw()


@pytest.mark.parametrize("counts", [(2, 100, 1, 100), (0, 40, 7, 360), (30, 50, 20, 50)])
def test_the_mean_of_two_values_is_a_proportion(counts):
    expected = of_counts(*counts).effect()
    found = of_counts(*counts, estimand=None).effect()
    assert_allclose([*found.conf_int(), found.pvalue], [*expected.conf_int(), expected.pvalue])


@pytest.mark.parametrize(
    ("event", "y", "message"),
    [
        (None, [1, 2, 2, 1], r"Proportion\(event=2\)"),
        (None, [0, 1, 2, 3], "Make it 0 and 1"),
        ("Ill", ["ill", "well"] * 2, "'Ill' is not among y's values"),
        ("ill", ["ill", "well", "dead", "ill"], "two values"),
    ],
)
def test_refusals(event, y, message):
    with pytest.raises(SkcarraError, match=message):
        CARTreatmentEffect(estimand=Proportion(event)).fit(None, y, [0, 0, 1, 1])


def test_few_discordant_pairs_keep_the_size_of_a_test_at_the_margin():
    """With 5% of 60 pairs discordant, all one way, the size is a sum over the binomial."""
    size = 0
    for count in range(12):
        y = np.repeat([[1, 1], [0, 1], [0, 0]], [30, count, 30 - count], axis=0).ravel()
        model = CARTreatmentEffect(estimand=Proportion())
        effect = model.fit(None, y, [1, 0] * 60, np.arange(120) // 2).effect()
        size += stats.binom.pmf(count, 60, 0.05) * (effect.test(-0.05, "greater").pvalue < 0.025)
        if count == 1:  # The paired score statistic is (δ̂ − δ) / √(|δ| (1 − |δ|) / n).
            assert_allclose(
                effect.test(-0.05).statistic, (2 / 60) / np.sqrt(0.0475 / 60), rtol=0.04
            )
    assert size < 0.025


@pytest.mark.filterwarnings("ignore::skcarra.exceptions.SmallSampleWarning")
def test_an_event_in_a_light_row_does_not_hide_the_heavy_ones():
    rows = np.arange(400)
    weights = np.where(rows % 10 < 2, 10, 1)
    size = 560**2 / (40 * 100 + 160)  # Kish's, for each arm.
    model = CARTreatmentEffect(estimand=Proportion())
    for y in rows < 0, rows == 4:
        model.fit(None, y, rows % 2, sampling_weight=weights)
        assert_allclose(model.effect().conf_int()[1], 3.84 / (size + 3.84), rtol=0.06)
        assert model.mean(0).conf_int()[1] > 3.8 / (size + 3.84)


def test_an_event_that_is_spelt_otherwise_is_refused_even_if_all_have_it():
    with pytest.raises(SkcarraError, match="not among y's values"):
        CARTreatmentEffect(estimand=Proportion("Yes")).fit(None, ["yes"] * 8, [0, 1] * 4)
