"""Run estimators on many simulated trials."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Bunch

from skcarra._messages import gathering
from skcarra._parallel import ONE_BLAS_THREAD, job_map, with_progress
from skcarra._validation import MOST_DRAWS, check_integer, check_n_jobs, check_number
from skcarra.estimands.base import Estimand
from skcarra.exceptions import SkcarraError
from skcarra.inputs.trial import ROLES, WEIGHT
from skcarra.simulation import checkpoint as storage
from skcarra.simulation.checkpoint import Draw
from skcarra.simulation.performance import Study

_LARGEST_BATCH = 50
_PROBES = 20
_ONE_CONTRAST = (
    "With more than two arms, study one contrast: give a function that fits the trial and "
    "returns model.effect(arm)."
)


def run_study(
    estimators: Mapping[str, Any],
    generate: Callable[..., Any],
    n_draws: int = 1000,
    *,
    level: float = 0.95,
    null: float = 0.0,
    random_state: int = 0,
    n_jobs: int | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Study:
    """Measure estimators on simulated trials; every estimator sees every draw.

    Each draw has its own seed and one BLAS thread, so the results do not depend on the number of
    workers or on joblib's backend. skcarra's warnings are silenced. See Morris, White and Crowther
    (2019).

    Parameters
    ----------
    estimators : mapping
        By name: an unfitted ``CARTreatmentEffect`` or ``CARTreatmentEffectCV``, or a
        function from a trial to an ``Effect``, a test, a bare estimate, or True for a rejection.
        To share work, it may return a dict of those, each of which is reported as "name key".
    generate : callable
        Called as ``generate(random_state=integer)``. It returns a Bunch or a dict with
        ``X``, ``y``, ``treatment``, ``strata``, the true ``effect`` and, optionally,
        ``cluster`` and ``sampling_weight``.
    n_draws : int, default=1000
        The number of trials.
    level : float, default=0.95
        The coverage of the intervals; tests are at one less this.
    null : float, default=0.0
        The true ``effect`` at which there is none; 1 for ratios. It only decides how
        failed draws count. If the estimators' estimand has its own scale, as a hazard ratio
        does, the default means no effect on that scale.
    random_state : int, default=0
        The seed of the whole study.
    n_jobs : int, optional
        Workers, on joblib's current backend.
    progress : bool, default=False
        Whether to show a progress bar; needs tqdm.
    checkpoint : path, optional
        A file that receives draws as they finish. The same call resumes from it, and
        a larger ``n_draws`` extends it. A file from another study is refused, and so
        is one that another call is writing.

    Examples
    --------
    >>> from functools import partial
    >>> from skcarra import CARTreatmentEffect
    >>> from skcarra.datasets import make_experiment
    >>> from skcarra.simulation import bcs, run_study
    >>> estimators = {"skcarra": CARTreatmentEffect(), "BCS": bcs}
    >>> study = run_study(estimators, partial(make_experiment, 3, 200), n_draws=50)
    >>> study["skcarra"].spread < study["BCS"].spread
    True
    """
    _check_estimators(estimators)
    check_integer("n_draws", n_draws, 1, MOST_DRAWS)
    check_n_jobs(n_jobs)
    check_integer("random_state", random_state, 0)
    check_number("level", level, 0, 1)
    check_number("null", null)
    null = null or _no_effect(estimators)
    settings = {
        "estimators": list(estimators),
        "random_state": int(random_state),
        "level": float(level),
        "null": float(null),
        "parameters": {
            n: _described(m) for n, m in estimators.items() if isinstance(m, BaseEstimator)
        },
    }
    first_seed = int(np.random.SeedSequence(random_state).generate_state(1)[0])
    plan = _Plan(dict(estimators), generate, level, first_seed)
    if checkpoint is None:
        return Study(settings, list(_run(plan, range(n_draws), n_jobs, progress)))
    with storage.writing(path := Path(checkpoint)) as file:
        if not path.stat().st_size:
            storage.append(file, storage.FORMAT | {"settings": settings})
        draws = _resume(path, settings, plan)[:n_draws]
        for draw in _run(plan, range(len(draws), n_draws), n_jobs, progress):
            draws.append(draw)
            storage.append(file, draw)
    return Study(settings, draws)


def _run(plan: "_Plan", numbers: range, n_jobs: int | None, progress: bool) -> Iterable[Draw]:
    size = min(_LARGEST_BATCH, max(len(numbers) // 20, 1))
    tasks = ((numbers[first : first + size],) for first in range(0, len(numbers), size))
    draws = chain.from_iterable(job_map(plan.run, tasks, n_jobs))
    return with_progress(draws, len(numbers), "draw", progress)


def load_study(checkpoint: str | os.PathLike[str]) -> Study:
    """Open the draws that a study has stored so far, without running anything.

    Parameters
    ----------
    checkpoint : path
        The file that ``run_study`` wrote.
    """
    return Study(*storage.read(Path(checkpoint)))


@dataclass(frozen=True)
class _Plan:
    """What a worker needs in order to run any draw."""

    estimators: dict[str, Any]
    generate: Callable[..., Any]
    level: float
    first_seed: int

    def run(self, numbers: range) -> list[Draw]:
        with ONE_BLAS_THREAD, gathering():
            return [self._draw(number) for number in numbers]

    def _trial(self, number: int) -> Bunch:
        trial = self.generate(random_state=(self.first_seed + number) % 2**32)
        trial = Bunch(**(trial if isinstance(trial, Mapping) else getattr(trial, "__dict__", {})))
        if absent := [name for name in ("X", "y", "treatment", "effect") if name not in trial]:
            raise SkcarraError(f"generate must return a Bunch or a dict; it lacks {absent}.")
        if np.ndim(trial.effect):
            raise SkcarraError(f"A trial's true effect must be one number. {_ONE_CONTRAST}")
        trial.setdefault("strata", None)
        return trial

    def _draw(self, number: int) -> Draw:
        trial = self._trial(number)
        results = {name: self._apply(method, trial) for name, method in self.estimators.items()}
        return {"effect": float(trial.effect), "results": results}

    def _apply(self, method: Any, trial: Bunch) -> dict[str, list[float]] | str:
        try:
            if hasattr(method, "fit"):
                design = {role: trial.get(role) for role in ROLES}
                if trial.get(WEIGHT) is not None:
                    design[WEIGHT] = trial[WEIGHT]
                model = clone(method).fit(trial.X, trial.y, **design)
                if len(model.arms_) > 2:
                    raise SkcarraError(_ONE_CONTRAST)
                found = model.effect()
            else:
                found = method(trial)
            by_key = found if isinstance(found, Mapping) else {"": found}
            return {str(key): list(map(float, self._fields(v))) for key, v in by_key.items()}
        except Exception as error:  # The failure is a result, which the study reports.
            return f"{type(error).__name__}: {error}"

    def _fields(self, found: Any) -> tuple[float, ...]:
        if hasattr(found, "estimate"):
            return found.estimate, found.std_error, found.pvalue, *found.conf_int(self.level)
        if isinstance(found, bool | np.bool_) or hasattr(found, "pvalue"):
            return np.nan, np.nan, getattr(found, "pvalue", not found), np.nan, np.nan
        return found, np.nan, np.nan, np.nan, np.nan


def _no_effect(estimators: Mapping[str, Any]) -> float:
    nulls = set()
    for method in estimators.values():
        estimand = getattr(getattr(method, "estimator", method), "estimand", None)
        if isinstance(estimand, Estimand):
            nulls.add(estimand.scale_named("difference").null)
    return nulls.pop() if len(nulls) == 1 else 0.0


def _check_estimators(estimators: Any) -> None:
    if not isinstance(estimators, Mapping) or not estimators:
        raise SkcarraError('estimators must be a dict such as {"default": CARTreatmentEffect()}.')
    for name, method in estimators.items():
        usable = (callable(method) or hasattr(method, "effect")) and not isinstance(method, type)
        if not isinstance(name, str) or not usable:
            raise SkcarraError(
                "Each estimator needs a string as its name, and must be an instance of "
                f"CARTreatmentEffect or a function of a trial; got {name!r}: {method!r}."
            )


def _resume(path: Path, settings: dict[str, Any], plan: _Plan) -> list[Draw]:
    """Open a checkpoint. Functions cannot be compared, so their results are."""
    stored, draws = storage.read(path)
    if "parameters" in stored:
        stored["parameters"] = {n: _without_workers(d) for n, d in stored["parameters"].items()}
    refusal = "Choose another checkpoint; load_study still opens this one."
    different = SkcarraError(
        f"{path} holds a different study: its settings differ, or its draws do not come out "
        f"the same now. {refusal}"
    )
    if any(settings.get(key) != value for key, value in stored.items()):
        raise different
    if not all(_agree(draws[i], plan.run(range(i, i + 1))[0]) for i in _probes(draws)):
        raise different
    os.truncate(path, path.read_bytes().rindex(b"\n") + 1)  # Cut off any partial line.
    return draws


def _probes(draws: list[Draw]) -> list[int]:
    """Pick a few draws, and each estimator's last failure, which a change may have cured."""
    if not draws:
        return []
    failures = {
        name: number
        for number, draw in enumerate(draws)
        for name, result in draw["results"].items()
        if isinstance(result, str)
    }
    first = range(min(len(draws), _PROBES))  # A change may touch only some draws.
    return sorted({*first, len(draws) // 2, len(draws) - 1, *failures.values()})


def _described(estimator: Any) -> str:
    """Write the parameters that differ from the defaults, the same way in any process."""
    with config_context(print_changed_only=True):
        text = estimator.__repr__(N_CHAR_MAX=100_000)
    return _without_workers(re.sub(r" at 0x\w+|\s", "", text))


def _without_workers(description: str) -> str:
    """Leave out the parameters that cannot change a result."""
    setting = r"(?:n_jobs|progress)=(?:np\.int\d+\(-?\d+\)|[-\w]+)"
    return re.sub(rf"(?<=\()(?:{setting},?)+|,{setting}", "", description)


def _agree(stored: Any, fresh: Any) -> bool:
    if type(stored) is not type(fresh):
        return False
    if isinstance(stored, dict):
        return stored.keys() == fresh.keys() and all(_agree(stored[k], fresh[k]) for k in stored)
    if isinstance(stored, str):  # Both failed, though the wording may have changed.
        return True
    return bool(np.allclose(stored, fresh, rtol=1e-7, atol=0, equal_nan=True))
