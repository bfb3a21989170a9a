"""A simulated test of a new checkout page, with boosted trees to cut the variance."""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

import skcarra
from skcarra.plotting import plot_effects

rng, n = np.random.default_rng(0), 20_000
data = pd.DataFrame(
    {
        "visits": rng.poisson(4, n),
        "past_spend": rng.gamma(1.5, 20, n),
        "device": rng.choice(["phone", "tablet", "desktop"], n),
        "country": rng.choice(["BR", "DE", "IN"], n),
        "page": rng.choice(["old", "new"], n),
    }
)
keen = (data["visits"] > 4) & (data["past_spend"] > 25)
habit = 5 + 25 * keen + 2 * np.sqrt(data["past_spend"]) * (data["device"] != "phone")
data["spend"] = habit * (1 + 0.03 * (data["page"] == "new")) * rng.gamma(8, 1 / 8, n)
X = data.drop(columns="spend")

options = {"treatment_column": "page", "strata_column": "country", "control": "old"}
learners = {"Linear": None, "Boosted trees": HistGradientBoostingRegressor(max_iter=40)}
models = {
    name: skcarra.CARTreatmentEffect(learner=learner, n_folds=5, slopes="both", **options)
    for name, learner in learners.items()
}
for model in models.values():  # Two are fitted only to compare them. Choose one in advance.
    model.fit(X, data["spend"])

table = skcarra.results_table(models, layout="clinical", scale="ratio")
print(table, models["Boosted trees"].summary().precision, sep="\n\n")
Path("online_test.tex").write_text(table.to_latex(), "utf-8")
plot_effects(models["Boosted trees"], scale="ratio").figure.savefig("online_test.png")
