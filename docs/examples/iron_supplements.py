"""Did videos that promote iron pills raise pupils' grades? A trial in rural Peru."""

from skcarra import CARTreatmentEffect
from skcarra.datasets import load_iron_supplements

trial = load_iron_supplements()
model = CARTreatmentEffect().fit(trial.X, trial.y, trial.treatment, trial.strata)

print("Iron supplements and grades (Chong, Cohen, Field, Nakasone and Torero 2016)")
print(f"Stratified by school year; adjusted for {' and '.join(trial.feature_names)}\n")
print(model.summary())
