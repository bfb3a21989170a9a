import itertools
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from skcarra import (
    CARTreatmentEffect,
    CARTreatmentEffectCV,
    PolynomialSieve,
    plotting,
    subgroup_effects,
)
from skcarra.datasets import make_experiment
from skcarra.simulation import bcs, run_study
from tests.trials import changed, fit, fit_quietly, make_trial

BAD_MATHS = r"_$\nosuchcommand$ 50%"


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_effects(trial, scale):
    arms = np.array(["a", BAD_MATHS])[trial.treatment]
    model, (_, given) = (
        fit(changed(trial, y=trial.y + 9, treatment=arms), control="a"),
        pyplot.subplots(),
    )
    ax = plotting.plot_effects(model, given, level=0.9, scale=scale)
    assert ax is given
    assert_allclose(ax.lines[4].get_xdata(), model.effect(scale=scale).conf_int(0.9))
    assert BAD_MATHS in ax.get_yticklabels()[0].get_text()


def test_weights(trial):
    model = fit(trial)
    curve, chosen = plotting.plot_weights(model).lines[:2]
    errors = np.array(
        [model.effect(estimator=e).std_error for e in ("unadjusted", "adjusted", "combined")]
    )
    assert_allclose([*curve.get_ydata()[[0, -1]], *chosen.get_ydata()], (errors / errors[0]) ** 2)


@pytest.mark.parametrize("own_axes", [False, True])
def test_many_strata_show_the_worst_first_and_lose_none(own_axes):
    trial = make_trial(0, np.tile([4] * 5 + [10] * 75, (2, 1)))
    names = np.array([f"{BAD_MATHS} regional teaching hospital and clinic {s}" for s in range(80)])
    model = fit_quietly(changed(trial, strata=names[trial.strata]))
    ax = plotting.plot_cells(model, pyplot.subplots(figsize=(7, 3))[1] if own_axes else None)
    ax.figure.canvas.draw()
    labels = ax.get_yticklabels()
    assert labels[0].get_text().endswith(f" {trial.strata[model.leverage_.argmax()]}")
    assert [label.get_text() for label in labels[-2:]] == [
        f"{77 - len(labels)} other strata",
        "5 strata left unadjusted",
    ]
    boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    filled = np.concatenate([line.get_xdata() for line in ax.lines[1::2]])
    assert_allclose(np.sort(filled), np.sort(model.summary().cells.to_dict()["largest_leverage"]))


def test_several_outcomes_with_the_combined_estimate_alone(trial):
    models = {BAD_MATHS: fit(trial), "twice": fit(changed(trial, y=2 * trial.y), slopes="both")}
    ax = plotting.plot_effects(models, estimator="combined")
    assert [label.get_text() for label in ax.get_yticklabels()] == list(models)
    assert [line.get_xdata()[0] for line in ax.lines[1:-1:2]] == [m.ate_ for m in models.values()]
    names = [text.get_text() for text in plotting.plot_effects(models["twice"]).get_legend().texts]
    assert names == [*models["twice"].fits_, "combined"]


@pytest.mark.parametrize("factor", [1.001, 1.7, 4.1, 30, 1e7, 1e-3])
def test_a_ratio_axis_has_a_tick_at_one(trial, factor):
    y = (trial.y + 1000) * np.where(trial.treatment, factor, 1)
    ticks = plotting.plot_effects(fit_quietly(changed(trial, y=y)), scale="ratio").get_xticks()
    assert np.isclose(ticks, 1, rtol=1e-12).any()
    assert 2 <= len(ticks) <= 9


def test_subgroups(trial):
    by = pd.Categorical.from_codes(trial.strata, ["low", BAD_MATHS, "high"], ordered=True)
    found = subgroup_effects(CARTreatmentEffect(), **trial, by=by)
    ax = plotting.plot_subgroups(found, level=0.9)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == ["low (n = 42)", f"{BAD_MATHS} (n = 41)", "high (n = 43)", "Overall (n = 126)"]
    expected = [effect.conf_int(0.9) for effect in (*found.values(), found.overall)]
    assert_allclose([line.get_xdata() for line in ax.lines[:8:2]], expected)
    assert f"{found.heterogeneity.pvalue:.4f}" in ax.get_title("left")


def test_searches(trial):
    estimator, grid = (
        CARTreatmentEffect(PolynomialSieve()),
        {"adjustment__degree": [2, 1]},
    )
    search = CARTreatmentEffectCV(estimator, grid).fit(**trial)
    path = plotting.plot_search(search).lines[0]
    assert path.get_xdata().tolist() == [3, 9]
    assert_allclose(path.get_ydata(), -search.cv_results_["mean_test_score"][::-1])
    assert plotting.plot_effects(search).lines[5].get_xdata() == [search.ate_]
    assert (
        plotting.plot_search(GridSearchCV(estimator, grid).fit(trial.X, trial.y)).get_xlabel()
        == "degree"
    )


def test_rejection_rates():
    studies = {
        e: run_study({BAD_MATHS: bcs}, partial(make_experiment, 2, 60, effect=e), 20)
        for e in (2, 0)
    }
    ax = plotting.plot_rejection_rates(studies, xlabel="Effect")
    assert list(ax.lines[0].get_ydata()) == [studies[e][BAD_MATHS].rejection_rate for e in (0, 2)]
    assert ax.get_legend().get_texts()[0].get_text() == BAD_MATHS


def test_variance_inflation():
    x, y = plotting.plot_variance_inflation().lines[0].get_data()
    assert_allclose(y, x / (1 - x) / 2)


def test_the_message_without_matplotlib(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match=r"pip install matplotlib.*\[plot\]"):
            plotting.plot_variance_inflation()


def test_a_comparison_that_cannot_be_computed_keeps_its_row():
    trial = make_trial(0, ((20,),) * 3)
    trial.y += np.array([50, 50, -50])[trial.treatment]
    ax = plotting.plot_effects(fit(trial), scale="ratio")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["1 vs 0", "2 vs 0"]
    assert [(t.get_position()[1], t.get_text()[:6]) for t in ax.texts] == [(1, "cannot")]


def test_percent_signs_never_reach_tex(trial):
    with pyplot.rc_context({"text.usetex": True}):
        axes = plotting.plot_effects(fit(trial)), plotting.plot_weights(fit(trial))
        texts = [axes[0].xaxis.label, *axes[1].get_yticklabels()]
    pyplot.close("all")  # Drawing them would need TeX.
    assert all("%" in text.get_text() for text in texts)
    assert all(r"\%" in text.get_text() for text in texts if text.get_usetex())
