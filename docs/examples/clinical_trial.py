"""A simulated survival trial: Table 1, hazard ratios, Kaplan-Meier curves and a forest plot."""

from pathlib import Path

import numpy as np
import pandas as pd

import skcarra
from skcarra.estimands import HazardRatio, RestrictedMean
from skcarra.plotting import plot_subgroups, plot_survival
from skcarra.randomization import assign

rng, n = np.random.default_rng(0), 1200
data = pd.DataFrame(
    {
        "Age": rng.normal(64, 10, n).round(),
        "Tumour size": rng.lognormal(3, 0.5, n).round(),
        "Smoking": rng.choice(["never", "former", "current"], n, p=[0.5, 0.3, 0.2]),
        "site": rng.choice(["Leeds", "Lyon", "Lund"], n),
    }
)
treated = assign(data["site"], "blocks", rng)
data["arm"] = np.array(["Placebo", "Drug"])[treated]
risk = (data["Age"] - 64) / 15 + np.log(data["Tumour size"] / 20) + (data["Smoking"] == "current")
death, follow_up = rng.exponential(40 * np.exp(0.4 * treated - risk)), rng.uniform(18, 48, n)
data["months"], data["died"] = np.minimum(death, follow_up), death < follow_up
data.loc[rng.random(n) < 0.03, "Tumour size"] = np.nan

covariates, outcome = ["Age", "Tumour size", "Smoking"], ["months", "died"]
baseline = skcarra.baseline_table(
    data[covariates], data["arm"], control="Placebo", total=True, medians=["Tumour size"]
)

design = {"covariates": covariates, "strata": "site", "control": "Placebo"}
survival = skcarra.analyze(data, outcome, "arm", estimand=HazardRatio(), **design)
models = {
    "Overall survival": skcarra.logrank_test(survival),
    "Months alive": skcarra.analyze(data, outcome, "arm", estimand=RestrictedMean(36), **design),
}
table = skcarra.results_table(models, layout="clinical")
print(baseline, table, sep="\n\n")
Path("clinical_trial.tex").write_text(f"{baseline.to_latex()}\n\n{table.to_latex()}", "utf-8")
plot_survival(survival).figure.savefig("clinical_trial_survival.png")

factors = {
    "Age": pd.cut(data["Age"], [0, 59, 69, 120], labels=["Under 60", "60 to 69", "70 or over"]),
    "Smoking": data["Smoking"],
}
subgroups = {name: skcarra.subgroup_effects(survival, by=by) for name, by in factors.items()}
plot_subgroups(subgroups).figure.savefig("clinical_trial.png")
