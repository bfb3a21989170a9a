"""Results whose effects come from fits to some of the arms.

An estimand of two arms has a fit for each pair. And a stray arm, which is too small
for the trial's strata or features, is kept out of the other arms' comparisons.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, compress
from typing import Any

import numpy as np

from skcarra._messages import about, listed
from skcarra.exceptions import SkcarraError
from skcarra.fitting.result import Result
from skcarra.inputs.labels import UNSEEN, Pooled
from skcarra.inputs.trial import Trial

_MOST_ARMS = 8  # With more, fits to every pair would take too long.
_STRAY_SHARE = 0.2  # Of the units in the second largest arm.


def of_arms(trial: Trial, arms: list[Any]) -> Trial:
    """Keep some arms' rows. The others' may still count in the strata's shares."""
    in_others = trial.labels["treatment"].codes_among(arms) == UNSEEN
    if not in_others.any():
        return trial
    kept = trial.take(np.flatnonzero(~in_others))
    return replace(kept, other_arms=replace(trial, covariates=None).take(np.flatnonzero(in_others)))


def with_any_parts(result: Result, trial: Trial, fit: Callable[[Trial, Any], Result]) -> Result:
    """Add fits to some of the arms, where one to all cannot serve. ``fit`` takes their control."""
    if len(result.arms) < 3:
        return result
    estimand = result.options.estimand
    if not estimand.is_of_a_pair:
        if not (main := _arms_that_a_stray_one_harms(result)):
            return result
        return replace(result, of_some_arms=(fit(of_arms(trial, main), main[0]),))
    pairs = []
    notes = list(result.notes)
    control = result.arms[0]
    for arm in range(1, len(result.arms)):
        title = result.comparison(arm, 0)
        with about(title):
            pairs.append(fit(of_arms(trial, [control, result.arms[arm]]), control))
        notes += [f"{title}: {note}" for note in pairs[-1].notes if note not in result.notes]
    others = []
    for versus, other in combinations(result.arms[1:] if len(pairs) < _MOST_ARMS else (), 2):
        with suppress(SkcarraError):  # Only someone who asks for this pair need know.
            others.append(fit(of_arms(trial, [versus, other]), versus))
    return replace(
        result, of_some_arms=tuple(pairs), of_other_pairs=tuple(others), notes=tuple(notes)
    )


def notes_on_parts(result: Result) -> Iterator[str]:
    """Say what a reader must know if the effects come from separate fits."""
    if result.is_pairwise:
        yield "Each pair of arms is compared in a fit to its own rows."
    elif result.of_some_arms:
        strays = listed(arm for arm in result.arms if arm not in result.parts[0].arms)
        yield f"Arm {strays} is very small, so the other arms are compared in a fit without it."
    if result.pairs_keep_more_rows:
        yield "Those fits keep some rows that are dropped where all the arms are counted together."


def _arms_that_a_stray_one_harms(result: Result) -> list[Any]:
    """List the other arms, if a tiny one may have cost them their strata or their features."""
    analysis = result.analysis
    units = analysis.cells.sizes.sum(axis=1)
    is_main = units >= _STRAY_SHARE * np.sort(units)[-2]
    is_harmed = (
        analysis.cells.small.any()
        or any(marked.any() for marked in analysis.caveats.fell_back.values())
        or any(isinstance(stratum, Pooled) for stratum in result.strata)
        or any(not loss.lacks_only_y for loss in result.losses)
    )
    if is_main.all() or not is_harmed or result.rows is None:
        return []
    return list(compress(result.arms, is_main))
