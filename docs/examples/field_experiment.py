"""A simulated offer of tutoring by school, with survey weights, attrition and several outcomes."""

from pathlib import Path

import numpy as np
import pandas as pd

import skcarra
from skcarra.estimands import MeanWithDropout, SummaryIndex
from skcarra.plotting import plot_effects
from skcarra.randomization import assign

rng = np.random.default_rng(0)
schools = pd.DataFrame({"district": rng.integers(3, size=160), "roll": rng.integers(40, 200, 160)})
schools["arm"] = np.array(["Control", "Tutoring"])[assign(schools["district"], "sbr", rng)]
schools["quality"] = rng.normal(0, 0.2, 160)
data = schools.loc[schools.index.repeat(20)].reset_index(names="school")
data["weight"] = data["roll"] / 20  # The survey drew 20 pupils from each school.

n, offered = len(data), data["arm"] == "Tutoring"
data["pretest"] = data["quality"] + rng.normal(size=n)
data["girl"] = rng.random(n) < 0.5
data["attended"] = offered & (rng.random(n) < 0.6)
moved_away = rng.random(n) < 0.1 + 0.06 * (data["pretest"] < 0) * ~offered
subjects = {"Maths": 0.4, "Reading": 0.15, "Science": 0.0}
for subject, gain in subjects.items():
    score = 0.6 * data["pretest"] + gain * data["attended"] + data["quality"]
    data[subject] = (score + rng.normal(0, 0.7, n)).mask(moved_away)

X = data[["pretest", "girl"]]
design = {role: data[name] for role, name in [("treatment", "arm"), ("strata", "district")]}
design |= {"cluster": data["school"], "sampling_weight": data["weight"]}
options = {"slopes": "both", "control": "Control", "missing": "drop"}
model = skcarra.CARTreatmentEffect(**options)

outcomes = {name: data[name] for name in subjects} | {"Index": data[list(subjects)]}
family = skcarra.fit_outcomes(model, X, outcomes, **design, estimands={"Index": SummaryIndex()})
main = skcarra.results_table(family, layout="economics", adjust="max-t")

maths = X, data["Maths"]
with_dropout = skcarra.CARTreatmentEffect(**options, estimand=MeanWithDropout())
checks = skcarra.results_table(
    {
        "Those tested": family["Maths"],
        "Leaving at random": with_dropout.fit(*maths, **design),
        "Lee's bounds": skcarra.attrition_bounds(model, *maths, **design),
        "Attending": skcarra.complier_effect(model, *maths, **design, received=data["attended"]),
    },
    layout="clinical",
)
print(main, checks, sep="\n\n")
Path("field_experiment.tex").write_text(f"{main.to_latex()}\n\n{checks.to_latex()}", "utf-8")
by_subject = {name: family[name] for name in subjects}
plot_effects(by_subject, estimator="combined").figure.savefig("field_experiment.png")
