"""The effect at each of several visits: "Repeated visits" in docs/method.md."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcarra._messages import about
from skcarra._steps import results_of, unchecked
from skcarra.core.effects import DIFFERENCE, Effect
from skcarra.core.inference import Pair
from skcarra.core.joint import joint_covariance
from skcarra.diagnostics.checks import check_effects
from skcarra.diagnostics.findings import by_part
from skcarra.estimands.base import DerivedOutcome, Mean
from skcarra.estimands.dropout import MeanAtAVisit, MeanWithDropout
from skcarra.exceptions import SkcarraError
from skcarra.fitting.result import Result
from skcarra.fitting.sample import Sample
from skcarra.inputs.trial import Trial, by_role
from skcarra.inputs.variables import Variable
from skcarra.questions.common import ask, settings_of, warn_once
from skcarra.questions.sensitivity import LastVisit, VisitEffects
from skcarra.summary.entries import Entry, Remarks, against


def visit_effects(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    treatment: Any = None,
    strata: Any = None,
    cluster: Any = None,
    sampling_weight: Any = None,
    *,
    arm: Any = None,
) -> VisitEffects:
    """Estimate the effect at each visit, from every randomized patient.

    It answers the question of a mixed model for repeated measures, under the same assumption: that
    leaving depends only on the arm, the stratum, the covariates and earlier visits. Each visit's
    effect is that of ``MeanWithDropout`` on the visits up to it. See Bang and Robins (2005), and
    Carpenter, Roger and Kenward (2013).

    Parameters
    ----------
    estimator : CARTreatmentEffect, CARTreatmentEffectCV or Pipeline
        The settings of the fits. It is cloned, and a search is run once, on the last visit. The
        result depends on no seed, unless its ``learner`` is a scikit-learn model. With
        ``Proportion(event)``, that event counts as 1 at every visit.
    X, treatment, strata, cluster, sampling_weight
        As for ``CARTreatmentEffect.fit``, with one row for each patient.
        A model from ``analyze`` needs none of them.
    y : data frame, array of shape (n_rows, n_visits), or list of str
        The visits in order, with NaN where there is no value. There may be up to 30. A
        measurement from before assignment is a covariate, and no visit.
    arm : label, optional
        The arm to compare with the control. With two arms it may be left out.
    """
    settings = settings_of(estimator)
    if not (settings.estimand is None or isinstance(settings.estimand, Mean | MeanWithDropout)):
        raise SkcarraError(
            "visit_effects compares the arms' means, so it cannot go with "
            f"estimand={settings.estimand!r}. For that estimand at each visit, among those who "
            "were seen, use fit_outcomes."
        )
    if settings.variance == "published":
        raise SkcarraError(
            'variance="published" does not tell how the visits\' effects covary. Use the default.'
        )
    estimand = MeanAtAVisit(settings.estimand if isinstance(settings.estimand, Mean) else Mean())
    design = by_role(treatment, strata, cluster, sampling_weight)
    question = ask(estimator, X, y, design, (arm, None), estimand=estimand)
    sample, pair = question.sample, question.pair
    sample = sample.with_options(keep_errors="by unit", estimand=estimand.held_at(sample.rows()))

    visits = sample.trial.variables["y"]
    results = _fit_each_visit(sample)
    effects = []
    for title, result in zip(visits.titles, results, strict=True):
        with about(f"At visit {title}"):
            effects.append(result.effect(*pair))
    shares, of_shares = _shares_who_left(sample, pair)
    both = zip(results + of_shares, effects + shares, strict=True)
    estimates = [result.estimate(effect, *pair) for result, effect in both]
    covariance = joint_covariance(estimates).matrix()
    last = len(effects) - 1
    checks = zip(visits.keys, results, effects, strict=True)
    by_visit = {visit: check_effects(result, {pair: effect}) for visit, result, effect in checks}
    of_the_last = by_visit.pop(visits.keys[-1])
    said = set(map(type, of_the_last))
    earlier = {visit: [w for w in met if type(w) not in said] for visit, met in by_visit.items()}
    entries = [
        Entry.of(result, pair, DIFFERENCE, {"combined": effect}, visit)
        for visit, result, effect in zip(visits.keys, results, effects, strict=True)
    ]
    final = results[-1]  # Its note on those who left is the assumption, which is said anyway.
    notes = [n for n in final.notes if n not in final.observed.notes]
    met = warn_once([*of_the_last, *by_part(earlier, "visit")])
    return VisitEffects(
        covariance=covariance[: last + 1, : last + 1],
        _by_name=dict(zip(visits.keys, effects, strict=True)),
        _last=LastVisit(
            estimates=np.array([effect.estimate for effect in (effects[-1], *shares)]),
            covariance=covariance[last:, last:],
        ),
        _results=[result.without_errors() for result in results],
        _pair=pair,
        _title=f"Effects (difference) of {against(entries[0])}, by visit",
        _entries=entries,
        _remarks=Remarks(notes, [n for n in final.paper_notes if n in notes], met),
    )._with_average()


def _fit_each_visit(sample: Sample) -> list[Result]:
    """Derive each visit's z from the visits up to it, and fit them all on the same features."""

    def up_to(count: int, trial: Trial) -> Variable:
        y = trial.variables["y"]
        return replace(y, columns=y.columns[:count], names=y.names[:count], keys=y.keys[:count])

    outcomes = []
    for count, title in enumerate(sample.trial.variables["y"].titles, start=1):
        sample = sample.with_outcome(f"visit {count}", partial(up_to, count))
        with about(f"At visit {title}"):
            outcomes.append(sample.derive(f"visit {count}"))
    return results_of(sample, outcomes)


def _shares_who_left(sample: Sample, pair: Pair) -> tuple[list[Effect], list[Result]]:
    """Estimate the share with no last visit in each of two arms, by the unadjusted fit.

    Each is the effect on an outcome that is M in that arm, and 0 in the other. So the control's
    share comes with a minus sign.
    """
    left = np.isnan(sample.trial.variables["y"].columns[-1])
    marks = [(left & (sample.design.arms.codes == arm)).astype(np.float64) for arm in pair]
    outcomes = [DerivedOutcome("y", Mean(), sample.rows().with_values(z), z, ()) for z in marks]
    results = unchecked(sample, outcomes)
    unadjusted, g = np.eye(len(results[0].fits))[0], results[0].contrasts.difference(*pair)
    return [result.contrasts.weighted(g, unadjusted) for result in results], results
