"""A simulated offer of tutoring in paired schools, which not every pupil takes up."""

from pathlib import Path

import numpy as np
import pandas as pd

import skcarra
from skcarra.plotting import plot_effects
from skcarra.randomization import assign, match

rng = np.random.default_rng(0)
schools = pd.DataFrame({"past_results": rng.normal(size=80), "pupils": rng.integers(20, 60, 80)})
schools["pair"] = match(schools)
schools["arm"] = np.array(["Control", "Tutoring"])[assign(schools["pair"], "sbr", rng)]
schools["shock"] = rng.normal(0, 0.15, 80)
data = schools.loc[schools.index.repeat(schools["pupils"])].reset_index(names="school")

n = len(data)
data["pretest"] = 0.4 * data["past_results"] + rng.normal(size=n)
data["girl"] = rng.random(n) < 0.5
data["attended"] = (data["arm"] == "Tutoring") & (rng.random(n) < 0.6)
for subject, gain in (("Maths", 0.4), ("Reading", 0.1)):
    noise = data["shock"] + rng.normal(0, 0.7, n)
    data[subject] = 0.6 * data["pretest"] + gain * data["attended"] + noise

X, design = data[["pretest", "girl"]], (data["arm"], data["pair"], data["school"])
models = {
    name: skcarra.CARTreatmentEffect(control="Control").fit(X, data[name], *design)
    for name in ("Maths", "Reading")
}
table = skcarra.results_table(models, layout="economics", stars=True)
attending = skcarra.complier_effect(
    models["Maths"], X, data["Maths"], *design, received=data["attended"]
)
print(table, attending, sep="\n\n")
Path("field_experiment.tex").write_text(f"{table.to_latex()}\n\n{attending.to_latex()}", "utf-8")
plot_effects(models, estimator="combined").figure.savefig("field_experiment.png")
