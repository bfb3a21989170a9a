"""A simulated test of a new checkout page, with ratio metrics and a table of lifts."""

from pathlib import Path

import numpy as np
import pandas as pd

import skcarra
from skcarra.estimands import RatioOfMeans, WinsorizedMean
from skcarra.plotting import plot_effects

rng, n = np.random.default_rng(0), 50_000
keenness = rng.gamma(2, 1, n)
users = pd.DataFrame(
    {
        "past_sessions": rng.poisson(4 * keenness),
        "past_orders": rng.poisson(0.4 * keenness**2),
        "device": rng.choice(["phone", "tablet", "desktop"], n),
        "country": rng.choice(["BR", "DE", "IN"], n),
        "page": rng.choice(["old", "new"], n),
    }
)
chance = np.minimum(0.08 * keenness * (1 + 0.04 * (users["page"] == "new")), 1)
users["sessions"] = 1 + rng.poisson(2 * keenness)
users["orders"] = rng.binomial(users["sessions"], chance)
users["revenue"] = users["orders"] * rng.lognormal(3, 0.7, n)

print(skcarra.allocation_test(users["page"]), end="\n\n")  # Is there a sample ratio mismatch?

model = skcarra.CARTreatmentEffect(treatment_column="page", strata_column="country", control="old")
metrics = {
    "Sessions per user": "sessions",
    "Orders per session": ["orders", "sessions"],
    "Revenue per order": ["revenue", "orders"],
    "Revenue per user": "revenue",
}
estimands = {
    "Orders per session": RatioOfMeans(),
    "Revenue per order": RatioOfMeans(),
    "Revenue per user": WinsorizedMean(upper=0.999),
}
models = skcarra.fit_outcomes(model, users, metrics, estimands=estimands)

table = skcarra.results_table(models, layout="lift", adjust="max-t")
print(table)
Path("online_test.md").write_text(table.to_markdown(), "utf-8")
plot_effects(models, scale="ratio", estimator="combined").figure.savefig("online_test.png")
