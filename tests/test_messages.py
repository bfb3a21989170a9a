"""An error names the caller's own arguments, and a remedy that the caller can follow."""

import numpy as np
import pandas as pd
import pytest

from skcarra import CARTreatmentEffect, CARTreatmentEffectCV, baseline_table
from skcarra.datasets import make_experiment
from skcarra.estimands import HazardRatio
from skcarra.exceptions import SkcarraError
from skcarra.simulation import bcs
from tests.trials import changed

TRIAL = make_experiment(2, random_state=0)
FRAME = pd.DataFrame({"age": TRIAL.y, "arm": TRIAL.treatment})
SEARCH = CARTreatmentEffectCV(CARTreatmentEffect(), {"slopes": ["pooled"]}, cv=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: baseline_table(FRAME, "group"), "^treatment='group' is no column"),
        (lambda: bcs(changed(TRIAL, treatment=TRIAL.treatment + 1)), "0 as the control's label"),
        (lambda: bcs(changed(TRIAL, y=np.append(np.nan, TRIAL.y[1:]))), "no missing values"),
        (lambda: make_experiment(1, design="x"), "^design must"),
        (lambda: SEARCH.fit(TRIAL.X, TRIAL.y, TRIAL.treatment), "^cv must"),
    ],
)
def test_the_argument_is_the_callers(call, message):
    with pytest.raises(SkcarraError, match=message):
        call()


def test_the_remedy_for_events_in_words_is_code():
    y = pd.DataFrame({"time": np.exp(TRIAL.y), "event": np.where(TRIAL.y > 0, "dead", "alive")})
    with pytest.raises(SkcarraError, match="Which label is 1") as caught:
        CARTreatmentEffect(estimand=HazardRatio()).fit(None, y, TRIAL.treatment)
    names = {"numpy": np, "codes": {"dead": 1, "alive": 0}, "that_column": y["event"]}
    assert eval(str(caught.value).partition("Then pass ")[2], names) == list(TRIAL.y > 0)


def test_durations_are_to_become_numbers_and_not_categories():
    y = pd.to_timedelta(np.exp(TRIAL.y), "D")
    with pytest.raises(SkcarraError, match=r"since the trial began\.$"):
        CARTreatmentEffect().fit(None, y, TRIAL.treatment)
