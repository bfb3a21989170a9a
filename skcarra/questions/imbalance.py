"""Each covariate's difference between the arms, and one test of them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcarra._steps import unchecked
from skcarra._typing import Array
from skcarra.core.effects import DIFFERENCE, Effect
from skcarra.core.multiplicity import MOST_BLOCKS, pooling_factor, sign_test
from skcarra.core.units import small_strata
from skcarra.estimands.base import DerivedOutcome, Mean
from skcarra.estimands.rows import Rows
from skcarra.exceptions import SkcarraError
from skcarra.fitting.options import Options
from skcarra.fitting.result import Result
from skcarra.fitting.sample import Sample
from skcarra.inputs.trial import WEIGHT, Trial, by_role
from skcarra.inputs.untidy import read_columns
from skcarra.inputs.variables import Variable, with_equal_keys
from skcarra.questions.common import read_question
from skcarra.questions.residuals import sign_blocks
from skcarra.sources.memory import InMemory
from skcarra.summary.effect_cells import COUNT
from skcarra.summary.entries import LEVEL, Answer, Entry, Remarks
from skcarra.summary.formatting import label, p_equals
from skcarra.summary.table import Column, Named


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BalanceTest(Answer, Named[Effect]):
    """Each covariate's difference from the control. It prints and converts as tables do.

    A number is found by its name, and a category's level by ``(name, level)``. With more than two
    arms, each key is ``(that, arm)``.

    Attributes
    ----------
    pvalue : float
        That of the test that no covariate differs between the arms.
    not_estimable : dict
        The reason for each covariate that has no difference.
    """

    pvalue: float
    not_estimable: dict[Any, str]
    _by_name: dict[Any, Effect]
    _part = "covariate"

    def _counts(self, entry: Entry) -> dict[Column, Any]:
        return {
            Column("arm", "arm"): entry.arms[0],
            Column("rows", "rows", COUNT): entry.counts["rows"],
        }

    def _in_words(self, level: float) -> list[str]:
        return ["Each difference is among the rows that have the covariate, in the trial's design."]

    def _tests(self) -> dict[str, float]:
        return {"joint_pvalue": self.pvalue}


def balance_test(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    treatment: Any = None,
    strata: Any = None,
    cluster: Any = None,
    sampling_weight: Any = None,
) -> BalanceTest:
    """Compare each covariate between the arms, and test them all at once.

    It uses every row that was assigned, with or without an outcome. Its standard errors and its
    joint test allow for strata, clusters, matched sets and weights, and for many covariates.

    Parameters
    ----------
    estimator : CARTreatmentEffect, CARTreatmentEffectCV or Pipeline
        It says which columns are the covariates and the design.
    X, y, treatment, strata, cluster, sampling_weight
        As for ``CARTreatmentEffect.fit``. A model from ``analyze`` needs none of them. ``y`` is
        needed only to say which column of X is no covariate.
    """
    design = by_role(treatment, strata, cluster, sampling_weight)
    estimator, trial, _ = read_question(estimator, X, y, design, needs_y=False)
    options = replace(
        Options.of(estimator._settings()).plain(),
        estimand=Mean(),
        missing="drop",
        incomplete_strata="pool",
        adjust_for_size=False,
    )
    columns = [column for column in read_columns(trial.table) if column.kind != "identifiers"]
    terms = {key: values for column in columns for key, values in column.terms()}
    rng = np.random.default_rng(0)
    everyone = _sample(trial, options, np.zeros(len(trial.rows)))
    blocks = np.zeros(len(trial.rows), dtype=np.intp)
    blocks[everyone.trial.rows] = sign_blocks(everyone.design, rng)

    groups = with_equal_keys({key: Variable((x,), ()).missing_key for key, x in terms.items()})
    found: dict[Any, list[tuple[Entry, Array]]] = {}
    failed: dict[Any, str] = {}
    for keys in groups:
        try:
            is_complete = not np.isnan(terms[keys[0]]).any()
            sample = everyone if is_complete else _sample(trial, options, terms[keys[0]])
            values = [terms[key][sample.trial.rows] for key in keys]
            rows = sample.rows()
            outcomes = [DerivedOutcome("y", Mean(), rows.with_values(x), x, ()) for x in values]
            results = unchecked(sample, outcomes)
        except SkcarraError as error:
            failed |= dict.fromkeys(keys, str(error))
            continue
        parts = _Parts(rows, blocks[sample.trial.rows])
        for key, x, result in zip(keys, values, results, strict=True):
            try:
                found[key] = list(zip(_entries(result, key), parts.of(x), strict=True))
            except SkcarraError:
                failed[key] = "It is constant within the arms of each stratum."
    lines = [(key, *line) for key in terms for line in found.get(key, ())]
    if not lines:
        raise SkcarraError("There is no covariate that varies, so there is no balance to test.")

    both = np.array([own for *_, own in lines])
    test, _ = sign_test(both[:, 0].sum(axis=1), both[:, 1, : blocks.max() + 1], rng)
    arms = everyone.design.arms.values
    verdict = "no more" if test.pvalue >= LEVEL else "more"
    notes = [*map(str, everyone.trial.losses)]
    notes += [f"{label(key)} has no difference. {why}" for key, why in failed.items()]
    return BalanceTest(
        pvalue=test.pvalue,
        not_estimable=failed,
        _by_name={(key, e.arms[0]) if len(arms) > 2 else key: e.effect for key, e, _ in lines},
        _lead=[
            f"Taken together, the covariates differ between the arms {verdict} than chance allows "
            f"({p_equals(test.pvalue)})."
        ],
        _title=f"Differences from {label(arms[0])} at baseline",
        _entries=[entry for _, entry, _ in lines],
        _remarks=Remarks(notes, notes, ()),
    )


def _sample(trial: Trial, options: Options, values: Array) -> Sample:
    weights = {role: own for role, own in trial.variables.items() if role == WEIGHT}
    variables = {"y": Variable((values,), ("the covariate",), (0,))} | weights
    return InMemory(replace(trial, covariates=None, variables=variables)).sample(options)


def _entries(result: Result, key: Any) -> Iterator[Entry]:
    effects = [result.effect(arm, 0) for arm in range(1, len(result.arms))]
    rounding = 1e-12 * np.ptp(result.observed.extremes)
    if not any(effect.std_error or abs(effect.estimate) > rounding for effect in effects):
        raise SkcarraError("The strata decide it.")  # With two values, a score test would go on.
    for arm, effect in enumerate(effects, start=1):
        yield Entry.of(result, (arm, 0), DIFFERENCE, {"combined": effect}, label(key))


@dataclass(frozen=True)
class _Parts:
    """Splits a difference among the blocks, as the sums of g u (x − x̄_s)."""

    rows: Rows
    blocks: Array

    @cached_property
    def _inflations(self) -> Array:
        """√(n_s / (n_s − 1)), for what centring takes from a stratum that is not one block."""
        design = self.rows.design
        sizes = design.cell_sizes()
        counts = sizes.sum(axis=0)
        return np.where(small_strata(sizes), 1, np.sqrt(counts / (counts - 1)))[design.strata.codes]

    def of(self, x: Array) -> Sequence[Array]:
        """Give each arm's parts against the control, and the same when inflated: (2, blocks)."""
        design, u = self.rows.design, self.rows.weights
        strata, x = design.strata.codes, x - x[0]
        parts = u * (x - (np.bincount(strata, u * x) / np.bincount(strata, u))[strata])
        parts[np.abs(parts) < 1e-12 * u * np.abs(x).max()] = 0
        places = design.arms.codes * MOST_BLOCKS + self.blocks
        size = design.shape[0] * MOST_BLOCKS
        sums = np.array([np.bincount(places, p, size) for p in (parts, parts * self._inflations)])
        control, *others = sums.reshape(2, -1, MOST_BLOCKS).swapaxes(0, 1)
        units = design.cell_sizes().sum(axis=1)
        return [
            (own - control) * [[1], [pooling_factor(own[1], control[1], units[[arm, 0]])]]
            for arm, own in enumerate(others, start=1)
        ]
