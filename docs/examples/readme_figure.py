"""The README's figure: the three estimates, and why they are combined."""

from matplotlib import pyplot

from skcarra import CARTreatmentEffect
from skcarra.datasets import load_iron_supplements
from skcarra.plotting import plot_effects, plot_weights

trial = load_iron_supplements(as_frame=True)
arm = trial.treatment.map({0: "placebo", 1: "iron"})
model = CARTreatmentEffect(control="placebo").fit(trial.X, trial.y, arm, trial.strata)
print(model.effect())

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 2.9), layout="constrained")
plot_effects(model, left)
plot_weights(model, right)
figure.savefig("iron_supplements.png", dpi=100)
