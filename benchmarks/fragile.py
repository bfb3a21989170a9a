"""How often the warnings for fragile answers fire: where they are due, and on sound data."""

from functools import partial

import numpy as np
from matched import clusters
from report import markdown, percent, publish, run, verdict
from sklearn.utils import Bunch

from skcarra import CARTreatmentEffect, complier_effect
from skcarra._notices import gathering
from skcarra.exceptions import (
    ClusterSizeWarning,
    LikelyMistakeWarning,
    OutlierWarning,
    SmallSampleWarning,
)
from skcarra.randomization import assign

N_DRAWS = 2_000


def sessions(random_state, n_users, more):
    """Let keen users have more sessions and more sales. Treatment only adds sessions."""
    rng = np.random.default_rng(random_state)
    keenness = rng.gamma(2, 1, n_users)
    treatment = assign(np.zeros(n_users), "sbr", rng)
    count = 1 + rng.poisson(2 * keenness)
    user = np.arange(n_users).repeat(count + treatment * rng.binomial(count, more))
    sale = rng.random(len(user)) < 0.1 * keenness[user]
    return Bunch(X=None, y=sale, treatment=treatment[user], cluster=user, effect=0.0)


def events(random_state, n, rate, share):
    rng = np.random.default_rng(random_state)
    treatment = assign(np.zeros(n), "sbr", rng, share=share)
    return Bunch(X=rng.normal(size=(n, 5)), y=rng.random(n) < rate, treatment=treatment, effect=0.0)


def villages(random_state, n_treated, n_control):
    rng = np.random.default_rng(random_state)
    village = np.arange(n_treated + n_control).repeat(30)
    y = 0.3 * rng.normal(size=n_treated + n_control)[village] + rng.normal(size=len(village))
    return Bunch(X=None, y=y, treatment=village < n_treated, cluster=village, effect=0.0)


def tails(random_state, n, draw):
    y = draw(np.random.default_rng(random_state), size=n)
    return Bunch(X=None, y=y, treatment=np.arange(n) % 2, effect=0.0)


def with_a_typo(rng, size):
    y = rng.exponential(size=size)
    y[0] = 100
    return y


def take_up(random_state, codes):
    """Let 15% take the treatment anyway, and assignment move another 30%."""
    rng = np.random.default_rng(random_state)
    treatment = np.arange(400) % 2
    received = np.take(codes, rng.random(400) < 0.15 + 0.3 * treatment)
    return Bunch(X=None, y=rng.normal(size=400), treatment=treatment, received=received, effect=0.0)


def effect_and_warning(category, trial, **options):
    model = CARTreatmentEffect(**options)
    data = trial.X, trial.y, trial.treatment, trial.strata, trial.get("cluster")
    with gathering() as caught:
        if "received" in trial:
            effect = complier_effect(model, *data, received=trial.received)
        else:
            effect = model.fit(*data).effect()
    return {"test": effect, "fires": verdict(any(isinstance(w, category) for w in caught))}


Generator = np.random.Generator
MORE_SESSIONS = partial(sessions, n_users=20_000, more=0.03)
CASES = {
    ClusterSizeWarning: [
        ("20,000 users, 3% more sessions", True, MORE_SESSIONS),
        ("2,000 users, no more sessions", False, partial(sessions, n_users=2000, more=0)),
        (
            "24 unequal clusters, an outcome that rises with size",
            False,
            partial(clusters, n_clusters=24, size_matters=True),
        ),
    ],
    SmallSampleWarning: [
        ("450 units at 2:1, a rate of 2%", True, partial(events, n=450, rate=0.02, share=2 / 3)),
        ("450 units at 2:1, a rate of 4%", True, partial(events, n=450, rate=0.04, share=2 / 3)),
        ("450 units at 2:1, a rate of 15%", False, partial(events, n=450, rate=0.15, share=2 / 3)),
        ("3 clusters against 20", True, partial(villages, n_treated=3, n_control=20)),
        ("8 clusters against 16", False, partial(villages, n_treated=8, n_control=16)),
    ],
    OutlierWarning: [
        ("2,000 exponential values, one made 100", True, partial(tails, n=2000, draw=with_a_typo)),
        ("500 exponential values", False, partial(tails, n=500, draw=Generator.exponential)),
        ("500 normal values", False, partial(tails, n=500, draw=Generator.normal)),
    ],
    LikelyMistakeWarning: [
        ("`received` as 1 for yes and 2 for no", True, partial(take_up, codes=[2, 1])),
        ("`received` as 1 and 0", False, partial(take_up, codes=[0, 1])),
    ],
}


def warning_rows():
    for category, cases in CASES.items():
        for name, due, generate in cases:
            study = run(
                f"fragile {name}", {"": partial(effect_and_warning, category)}, generate, N_DRAWS
            )
            rates = (percent(study[kind].rejection_rate) for kind in ("fires", "test"))
            yield [f"`{category.__name__}`", name, "due" if due else "sound", *rates]


def free_size_rows():
    designs = {
        "20,000 users, 3% more sessions": MORE_SESSIONS,
        "200 users, 30% more sessions": partial(sessions, n_users=200, more=0.3),
        "24 unequal clusters, 2 features": partial(clusters, n_clusters=24),
        "20 pairs of unequal clusters, 2 features": partial(clusters, n_clusters=40, paired=True),
    }
    for name, generate in designs.items():
        model = CARTreatmentEffect(adjust_for_size=False)
        found = run(f"free size {name}", {"free": model}, generate, N_DRAWS)["free"]
        yield [name, percent(found.rejection_rate)]


if __name__ == "__main__":
    headings = ["warning", "data", "", "fires, %", "the test's size, %"]
    publish("validation.md", "warnings", markdown(headings, list(warning_rows())))
    publish("validation.md", "free size", markdown(["design", "size, %"], list(free_size_rows())))
