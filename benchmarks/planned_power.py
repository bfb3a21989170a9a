"""Planned power beside simulated power, with Gaussian features and n = 800."""

from functools import partial

import trials
from report import markdown, percent, publish, run

from skcarra import CARTreatmentEffect
from skcarra.planning import power

EFFECT, R2 = 0.15, 0.5
ESTIMATORS = "unadjusted", "adjusted", "combined"


def all_three(trial):
    model = CARTreatmentEffect().fit(trial.X, trial.y, trial.treatment, trial.strata)
    return {name: model.effect(estimator=name) for name in ESTIMATORS}


if __name__ == "__main__":
    rows = []
    for k in (20, 80, 120):
        generate = partial(trials.gaussian, n_features=k, effect=EFFECT, r2=R2)
        study = run(f"planning-{k}", {"": all_three}, generate, 10_000)
        planned = partial(power, EFFECT, 800, r2=R2, n_features=k, n_strata=2)
        pairs = ((planned(estimator=name), study[name].rejection_rate) for name in ESTIMATORS)
        rows.append([k / 200, *(" / ".join(map(percent, pair)) for pair in pairs)])
    publish("validation.md", "planning", markdown(["features per unit", *ESTIMATORS], rows))
