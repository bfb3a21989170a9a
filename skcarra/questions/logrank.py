"""The log-rank test, adjusted for covariates: "Score tests" in docs/method.md."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcarra._messages import capitalised
from skcarra._steps import results_of, unchecked
from skcarra._typing import Array
from skcarra.core.effects import (
    DIFFERENCE,
    RATIO,
    Effect,
    LogScale,
    Scale,
    critical_value,
    f_test,
    not_estimable,
)
from skcarra.core.inference import Contrasts, from_pairs, pair_contrasts
from skcarra.diagnostics.checks import check_effects
from skcarra.estimands.base import InfiniteEffectError
from skcarra.estimands.hazard import HazardRatio, RiskSets, time_indices
from skcarra.estimands.kaplan_meier import KaplanMeier
from skcarra.estimands.rows import Rows
from skcarra.estimands.weights import poststratification_weights
from skcarra.exceptions import SkcarraError, SkcarraWarning
from skcarra.fitting.pairwise import of_arms
from skcarra.fitting.regression import unadjusted
from skcarra.fitting.result import Result
from skcarra.fitting.sample import Sample
from skcarra.inputs.design import Design
from skcarra.inputs.labels import Labels
from skcarra.inputs.trial import by_role
from skcarra.questions.common import ask, settings_of, warn_once
from skcarra.sources.memory import InMemory
from skcarra.summary.arms import Observed, digits_of, weighting_notes
from skcarra.summary.effect_cells import COUNT, digits_of_effects, with_interval
from skcarra.summary.entries import Entry, Section
from skcarra.summary.formatting import formatter, label, pvalue
from skcarra.summary.table import Column, Table, Tabulated

_PAIR = 1, 0
_NO_RATIO = "An arm has no event, so there is no hazard ratio."


@dataclass(frozen=True, eq=False, repr=False)
class LogRankTest(Tabulated):
    """The result of ``logrank_test``. It prints as a table, and converts as tables do.

    In ``results_table`` it gives each arm's events and median survival, and the hazard ratio.

    Attributes
    ----------
    statistic : float
        The signed z, which is negative where the arm has the lower hazard. For several arms, χ².
    df : float
        Those of Student's t, which are infinite unless there are features, clusters or matched
        sets. For several arms, their number less one.
    pvalue : float
        The two-sided p-value.
    observed, expected : dict
        Each arm's events, and those expected if the arms were alike. Neither is weighted or
        adjusted, so with strata, weights or features the statistic may have the other sign.
    hazard_ratio : Effect or dict
        The estimator's own, which is NaN if it is infinite or zero. For several arms, each one's.
    """

    statistic: float
    df: float
    pvalue: float
    observed: dict[Any, int]
    expected: dict[Any, float]
    _name: str
    _result: Result
    _ratios: list[Effect]
    _notes: tuple[str, ...]
    _warnings: tuple[SkcarraWarning, ...]

    @property
    def hazard_ratio(self) -> Any:
        """The hazard ratio against the control."""
        by_arm = dict(zip(self._result.arms[1:], self._ratios, strict=True))
        return by_arm if len(by_arm) > 1 else self._ratios[0]

    def _arm(self, arm: int, level: float) -> Observed:
        curve = self._result.observed.curves[arm]
        assert isinstance(curve, KaplanMeier)
        limits = curve.median_limits(critical_value(level, math.inf))
        return replace(Observed.of(self._result, arm), limits=limits)

    @property
    def _test(self) -> str:
        name = "z" if math.isinf(self.df) else f"t({self.df:.1f})"
        name = f"Chi-squared({self.df})" if len(self._ratios) > 1 else name
        return f"{name} = {self.statistic:.2f}, p-value {pvalue(self.pvalue)}."

    def _section(self, level: float) -> Section:
        is_one = len(self._ratios) == 1
        entries = []
        for arm, ratio in enumerate(self._ratios, start=1):
            scale = LogScale("ratio", ratio.name)
            entry = Entry.of(self._result, (arm, 0), scale, {"combined": ratio})
            observed = [self._arm(arm, level), self._arm(0, level)]
            entries.append(
                replace(entry, observed=observed, own_pvalue=self.pvalue if is_one else None)
            )
        test = f"The {self._name} of all arms has {self._test}"
        notes = [f"The p-value is that of the {self._name}." if is_one else test]
        notes += [*self._result.paper_notes, *[_NO_RATIO] * (_NO_RATIO in self._notes)]
        return Section([entries], notes, self._warnings)

    @cached_property
    def table(self) -> Table:
        """Each arm's events and median survival, then the test and the hazard ratio."""
        names = self._result.arms
        arms = [self._arm(arm, 0.95) for arm in range(len(names))]
        counts = {
            Column("arm", "arm"): names,
            Column("rows", "rows", COUNT): [arm.rows for arm in arms],
            Column("observed", "events", COUNT): list(self.observed.values()),
            Column("expected", "expected", formatter(",.1f")): list(self.expected.values()),
        }
        frame = {column.key: values for column, values in counts.items()}
        frame["median"] = [arm.value for arm in arms]
        frame["median_lower"], frame["median_upper"] = np.array([a.limits for a in arms]).T.tolist()
        medians = [arm.text(digits_of(arms)) for arm in arms]
        counts[Column("median", "median survival (95% interval)", str)] = medians

        notes = [self._test]
        for name, ratio in zip(names[1:], self._ratios, strict=True):
            if not math.isnan(ratio.estimate):
                text = with_interval(ratio, 0.95, digits_of_effects([ratio], RATIO, 2))
                of = f" of {label(name)}" * (len(names) > 2)
                notes.append(f"The {ratio.name}{of}, with its 95% interval, is {text}.")
        notes += [*weighting_notes(self._result), *self._notes, *map(str, self._warnings)]
        compared = "all arms" if len(names) > 2 else " against ".join(map(label, names[::-1]))
        title = f"{capitalised(self._name)} of {compared}"
        tests = {"statistic": self.statistic, "df": self.df, "pvalue": self.pvalue}
        rows = zip(*counts.values(), strict=True)
        return Table(title, list(counts), rows, notes, frame, tests=tests)


def logrank_test(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    treatment: Any = None,
    strata: Any = None,
    cluster: Any = None,
    sampling_weight: Any = None,
    *,
    arm: Any = None,
) -> LogRankTest:
    """Test that all the arms, or one and the control, have the same hazard, with covariates.

    With no covariates, clusters or weights it is the classical test: the stratified one for
    ``HazardRatio(stratified=True)``, and otherwise the plain one, if there are no strata. See Ye,
    Shao and Yi (2024), and Brookmeyer and Crowley (1982).

    Parameters
    ----------
    estimator : CARTreatmentEffect, CARTreatmentEffectCV or Pipeline
        The settings of the fits. Its estimand is a ``HazardRatio``, or None for the unstratified
        test. It is cloned.
    X, y, treatment, strata, cluster, sampling_weight
        As for ``CARTreatmentEffect.fit``. ``y`` has the time, and then the event.
        A model from ``analyze`` needs none of them.
    arm : label, optional
        The arm to compare with the control. By default, all the arms are compared at once.
    """
    settings = settings_of(estimator)
    hazard_ratio = HazardRatio() if settings.estimand is None else settings.estimand
    if not isinstance(hazard_ratio, HazardRatio):
        raise SkcarraError(
            f"The log-rank test compares hazards, so it cannot go with estimand={hazard_ratio!r}. "
            "Use HazardRatio(), or HazardRatio(stratified=True) for the stratified test."
        )
    score = (_Residuals if arm is None else _ResidualsOfAPair)(hazard_ratio.stratified)
    design = by_role(treatment, strata, cluster, sampling_weight)
    arms = None if arm is None else (arm, None)
    sample = ask(estimator, X, y, design, arms, estimand=score).sample
    outcome = sample.derive()
    (result,) = results_of(sample, [outcome])
    # The arms are described for the whole trial's mix of strata, as the model's summary has them.
    rows = sample.with_options(estimand=HazardRatio()).rows()
    described = replace(
        result, observed=HazardRatio().describe_arms(rows, outcome.z), of_some_arms=()
    )
    risk_sets = score.risk_sets(outcome.rows)
    has_sets = result.analysis.cells.small.any() and not score.stratified
    is_classical = not (result.regressors.names or result.n_clusters or has_sets)
    test = _test_of_two if len(result.arms) == 2 else _test_of_all
    statistic, df, p = test(result, _plain_rows(sample, risk_sets), risk_sets, is_classical)

    notes = list(result.notes)
    ratios = []
    for name in result.arms[1:]:
        try:
            own = sample
            if len(result.arms) > 2:
                options = replace(sample.options, estimand=hazard_ratio)
                own = InMemory(of_arms(sample.original, [result.arms[0], name])).sample(options)
            ratios.append(unchecked(own, [own.derive("y", hazard_ratio)])[0].effect(*_PAIR))
        except SkcarraError as error:
            ratios.append(not_estimable(hazard_ratio.scale_named("ratio")))
            notes.append(_NO_RATIO if isinstance(error, InfiniteEffectError) else str(error))
    if not np.allclose(risk_sets.weights, 1):
        notes.append(
            "The events and the expected events are plain counts. The test and the hazard ratio "
            "are weighted, so they can point the other way."
        )
    events = rows.arm_sums(risk_sets.events).astype(int).tolist()
    expected = replace(risk_sets, weights=np.ones(len(rows.arms))).expected_events().tolist()
    is_adjusted = bool(result.regressors.names)
    return LogRankTest(
        statistic=statistic,
        df=df,
        pvalue=p,
        observed=dict(zip(result.arms, events, strict=True)),
        expected=dict(zip(result.arms, expected, strict=True)),
        _ratios=ratios,
        _name=f"{'adjusted ' * is_adjusted}{'stratified ' * score.stratified}log-rank test",
        _result=described,
        _notes=tuple(dict.fromkeys(notes)),
        _warnings=warn_once(check_effects(result, {_PAIR: result.effect(*_PAIR)})),
    )


def _test_of_two(
    result: Result, plain: Contrasts, risk_sets: RiskSets, is_classical: bool
) -> tuple[float, float, float]:
    """Divide the combined Σ O by √(r V), for the classical V and the design effect r."""
    combined = result.effect(*_PAIR)
    root_of_r = combined.std_error / plain.linear(plain.difference(*_PAIR), np.array([0])).std_error
    error = root_of_r * math.sqrt(risk_sets.covariance()[1, 1])
    df = math.inf if is_classical else combined.df
    test = replace(combined, std_error=error, df=df, _skew=0.0).test()  # V is that of the null.
    return test.statistic, test.df, test.pvalue


def _test_of_all(
    result: Result, plain: Contrasts, risk_sets: RiskSets, is_classical: bool
) -> tuple[float, float, float]:
    """Compare the arms' mean residuals. Each pair has its classical variance, times its own r."""
    joint, n_arms = result.joint_test(), len(result.arms)
    sizes = np.bincount(risk_sets.arms, risk_sets.weights)
    classical = risk_sets.covariance() / np.outer(sizes, sizes)
    variances, differences = np.zeros((n_arms, n_arms)), []
    for (a, b), g in pair_contrasts(n_arms).items():
        effect = result.contrasts.weighted(g, joint.weights)
        r = (effect.std_error / plain.weighted(g, np.eye(2)[0]).std_error) ** 2
        variances[a, b] = variances[b, a] = r * (g @ classical @ g)
        differences += [effect.estimate] * (a == 0)
    df = math.inf if is_classical else joint.df
    test = f_test(np.array(differences), from_pairs(variances), df, joint.weights)
    return test.statistic * test.df_numerator, test.df_numerator, test.pvalue


class _Residuals(HazardRatio):
    """An estimand whose z is a row's residual, under the null that all the hazards are equal."""

    is_of_a_pair = False

    def risk_sets(self, rows: Rows) -> RiskSets:
        times, events = rows.y.columns
        strata, weights = self._risk_sets(rows)
        return RiskSets(*time_indices(times, strata), events, rows.arms, weights / weights.mean())

    def derive_outcome(self, rows: Rows) -> Array:
        risk_sets = self.risk_sets(rows)
        if not risk_sets.covariance().diagonal().min() > 1e-9:
            raise SkcarraError(
                "There is no event while the arms all have rows at risk, so there is nothing to "
                "test. Check that an event is True or 1."
            )
        return np.asarray(risk_sets.weights * risk_sets.residuals() / rows.weights)

    def require_arm_values(self, question: str) -> None:
        pass

    def scales_by_name(self) -> dict[str, Scale]:
        return super().scales_by_name() | {"difference": DIFFERENCE}


class _ResidualsOfAPair(_Residuals):
    is_of_a_pair = True


def _plain_rows(sample: Sample, risk_sets: RiskSets) -> Contrasts:
    """Make the unadjusted fit to the residuals, for rows as units, in the test's own strata.

    A row of weight c stands for c independent rows, as it does in V, so it enters by √c.
    """
    design = sample.design
    is_stratified = not sample.options.estimand.averages_strata
    strata = design.strata if is_stratified else Labels.single(len(design.cells))
    of_rows = Design(design.arms, strata, None)
    z = np.sqrt(risk_sets.weights) * risk_sets.residuals() / poststratification_weights(of_rows)
    return unadjusted(sample.options, z, design.arms.codes, strata.codes, of_rows.shape)
