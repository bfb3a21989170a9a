"""From a data frame to a LaTeX table and a figure, saved in the current folder."""

from pathlib import Path

from matplotlib import pyplot

from skcarra import CARTreatmentEffect, results_table
from skcarra.datasets import load_iron_supplements
from skcarra.plotting import plot_effects, plot_weights

data = load_iron_supplements(as_frame=True).columns
X = data[["gradesq1", "age_months"]]
arm = data["non_placebo1"].map({0: "placebo", 1: "iron"})
outcomes = {"Grades": "gradesq34", "Pills taken": "pills_taken", "Anaemia": "anemic"}
models = {
    name: CARTreatmentEffect(control="placebo").fit(X, data[column], arm, data["class_level"])
    for name, column in outcomes.items()
}

table = results_table(models)
print(table)
Path("effects.tex").write_text(table.to_latex(), encoding="utf-8")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 2.9), layout="constrained")
plot_effects(models["Grades"], left)
plot_weights(models["Grades"], right)
figure.savefig("iron_supplements.png", dpi=100)
