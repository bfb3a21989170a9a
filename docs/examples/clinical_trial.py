"""A simulated trial of two doses with binary outcomes: Table 1, risk ratios and a forest plot."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

import skcarra
from skcarra.plotting import plot_subgroups
from skcarra.randomization import assign

rng, n = np.random.default_rng(0), 1500
data = pd.DataFrame(
    {
        "Age": rng.normal(64, 10, n).round(),
        "Blood pressure": rng.normal(140, 15, n).round(),
        "Smoking": rng.choice(["never", "former", "current"], n, p=[0.5, 0.3, 0.2]),
        "site": rng.choice(["Leeds", "Lyon", "Lund"], n),
    }
)
dose = assign(data["site"], "blocks", rng, share=[1 / 3] * 3)
data["arm"] = pd.Categorical.from_codes(dose, ["Placebo", "Low dose", "High dose"], ordered=True)
risk = (
    (data["Age"] - 64) / 12 + (data["Blood pressure"] - 140) / 25 + (data["Smoking"] == "current")
)
data["Hospitalised"] = rng.random(n) < expit(risk - 0.8 - 0.35 * dose)
data["Died"] = rng.random(n) < expit(risk - 2.2 - 0.15 * dose)
data.loc[rng.random(n) < 0.03, "Blood pressure"] = np.nan

X, design = data[["Age", "Blood pressure", "Smoking"]], (data["arm"], data["site"])
baseline = skcarra.baseline_table(X, data["arm"], control="Placebo")


def model():
    """Make the analysis that the protocol fixed."""
    impute = make_pipeline(skcarra.RawFeatures(), SimpleImputer(add_indicator=True))
    return skcarra.CARTreatmentEffect(impute, slopes="both", control="Placebo")


models = {name: model().fit(X, data[name], *design) for name in ("Hospitalised", "Died")}
table = skcarra.results_table(models, layout="clinical", scale="ratio")
print(baseline, table, sep="\n\n")
Path("clinical_trial.tex").write_text(f"{baseline.to_latex()}\n\n{table.to_latex()}", "utf-8")

age = pd.cut(data["Age"], [0, 59, 69, 120], labels=["Under 60", "60 to 69", "70 or over"])
subgroups = skcarra.subgroup_effects(
    model(), X, data["Hospitalised"], *design, by=age, arm="High dose", scale="ratio"
)
plot_subgroups(subgroups).figure.savefig("clinical_trial.png")
