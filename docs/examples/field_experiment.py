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

design = {"covariates": ["pretest", "girl"], "strata": "district", "cluster": "school"}
design |= {"sampling_weight": "weight", "control": "Control"}

outcomes = {name: name for name in subjects} | {"Index": list(subjects)}
family = skcarra.analyze(data, outcomes, "arm", estimand={"Index": SummaryIndex()}, **design)
labels = {"Rows": "Pupils", "Clusters": "Schools"}
main = skcarra.results_table(family, layout="economics", adjust="max-t", labels=labels)

maths = family["Maths"]
checks = skcarra.results_table(
    {
        "Tested": maths,
        "Everyone": skcarra.analyze(data, "Maths", "arm", estimand=MeanWithDropout(), **design),
        "Lee's bounds": skcarra.attrition_bounds(maths),
        "Attending": skcarra.complier_effect(maths, received="attended"),
    },
    layout="clinical",
)
print(main, checks, sep="\n\n")
Path("field_experiment.tex").write_text(f"{main.to_latex()}\n\n{checks.to_latex()}", "utf-8")
by_subject = {name: family[name] for name in subjects}
plot_effects(by_subject, estimator="combined").figure.savefig("field_experiment.png")
