"""A factorial trial's main effects and interactions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np

from skcarra._messages import listed
from skcarra._typing import Array
from skcarra.core.describe import ArmMoments
from skcarra.core.effects import Effect, JointTest, f_test, scale_named
from skcarra.core.inference import from_pairs
from skcarra.exceptions import SkcarraError
from skcarra.fitting.result import Result, result_of
from skcarra.inputs.selection import as_list
from skcarra.summary.arms import Observed
from skcarra.summary.effect_cells import digits_of_effects, f_test_text, with_interval
from skcarra.summary.entries import Answer, Entry, Remarks
from skcarra.summary.formatting import label, p_equals
from skcarra.summary.table import Column, Named


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FactorialEffects(Answer, Named[Effect]):
    """Each main ``Effect``, by ``(factor, level)``. It prints and converts as tables do.

    Attributes
    ----------
    interactions : dict
        For each pair of factors, an ``Effect`` if each has two levels, and else a ``JointTest``.
    """

    interactions: dict[tuple[Any, Any], Effect | JointTest]
    _by_name: dict[Any, Effect]
    _part = "factor"

    def _counts(self, entry: Entry) -> dict[Column, Any]:
        return {Column("level", "level"): entry.arms[0], Column("versus", "versus"): entry.arms[1]}

    def _in_words(self, level: float) -> list[str]:
        notes = ["A main effect gives equal weight to each level of the other factors."]
        for (first, second), test in self.interactions.items():
            subject = f"The interaction of {label(first)} and {label(second)}"
            if isinstance(test, JointTest):
                notes.append(f"{subject} has {f_test_text(test)}.")
                continue
            text = with_interval(test, level, digits_of_effects([test], scale_named(test.scale), 2))
            notes.append(f"{subject} is {text}, {p_equals(test.pvalue)}.")
        return notes

    def _tests(self) -> dict[str, float]:
        return {f"interaction_pvalue: {label(k)}": t.pvalue for k, t in self.interactions.items()}


def factorial_effects(model: Any, *, scale: str = "difference") -> FactorialEffects:
    """Estimate each factor's main effects, and test each two factors' interaction.

    Parameters
    ----------
    model : CARTreatmentEffect
        Fitted with a list of columns as its treatment, so that its arms are tuples of levels.
    scale : {"difference", "ratio", "odds_ratio"}, default="difference"
        On the last two, the logarithms are averaged.

    Returns
    -------
    FactorialEffects
        Each level is compared with the control's level of its factor.
    """
    result = result_of(model)
    result.options.estimand.require_arm_values("A main effect")
    factors, levels = _factors(result)
    arms = np.array(
        [[own.index(v) for own, v in zip(levels, arm, strict=True)] for arm in result.arms]
    )

    def signs(factor: int, level: int) -> Array:
        return 1.0 * (arms[:, factor] == level) - (arms[:, factor] == 0)

    def main(factor: int) -> list[Array]:
        return [signs(factor, level) for level in range(1, len(levels[factor]))]

    entries = []
    for factor, name in enumerate(factors):
        for level, g in enumerate(main(factor), start=1):
            effect = _contrast(result, scale, g / (g > 0).sum())
            entry = Entry.of_effect(effect, name)
            pair = levels[factor][level], levels[factor][0]
            entries.append(replace(entry, arms=pair, observed=list(_margins(result, g))))
    interactions: dict[tuple[Any, Any], Effect | JointTest] = {}
    for first, second in combinations(range(len(factors)), 2):
        basis = [2 * g * h / (g * h > 0).sum() for g, h in product(main(first), main(second))]
        test = _contrast(result, scale, *basis) if len(basis) == 1 else _wald(result, scale, basis)
        interactions[factors[first], factors[second]] = test
    return FactorialEffects(
        interactions=interactions,
        _by_name={(entry.part, entry.arms[0]): entry.effect for entry in entries},
        _title=f"Main effects ({entries[0].effect.name})",
        _entries=entries,
        _remarks=Remarks.of(result, result.warnings),
    )


def _factors(result: Result) -> tuple[list[Any], list[list[Any]]]:
    arms = result.arms
    if not all(isinstance(arm, tuple) and len(arm) == len(arms[0]) > 1 for arm in arms):
        raise SkcarraError(
            f"The arms are {listed(arms)}, and not tuples of levels. Pass a list of the factors' "
            'columns as the treatment, as in analyze(data, "y", ["aspirin", "heparin"], ...).'
        )
    levels = [list(dict.fromkeys(of_factor)) for of_factor in zip(*arms, strict=True)]
    if math.prod(map(len, levels)) > len(arms) or min(map(len, levels)) < 2:
        raise SkcarraError(
            f"The arms are {listed(arms, 12)}, but main effects need every combination of at "
            "least two levels of each factor. Use contrast, with weights on the arms that there "
            "are."
        )
    names = as_list(result.options.treatment_column)
    return names if len(names) == len(levels) else list(range(len(levels))), levels


def _contrast(result: Result, scale: str, g: Array, estimator: str = "combined") -> Effect:
    return result.contrast(dict(zip(result.arms, g.tolist(), strict=True)), estimator, scale)


def _wald(result: Result, scale: str, basis: Sequence[Array]) -> JointTest:
    of = partial(_contrast, result, scale)
    effects = list(map(of, basis))
    w = np.mean([effect.weights for effect in effects], axis=0)
    link = scale_named(effects[0].scale).link
    used = [(weight, fit) for weight, fit in zip(w, result.fits, strict=True) if weight]
    estimates = np.array([sum(v * link(of(g, fit).estimate) for v, fit in used) for g in basis])
    variances = np.zeros((len(basis) + 1,) * 2)  # Of each, and of each two's difference.
    for (i, g), (j, h) in combinations(enumerate([0 * basis[0], *basis]), 2):
        variances[i, j] = variances[j, i] = w @ of(h - g).covariance @ w
    return f_test(estimates, from_pairs(variances), min(effect.df for effect in effects), w)


def _margins(result: Result, g: Array) -> Iterator[Observed]:
    """Describe all the rows at a level, and then those at the control's level."""
    arms = result.observed
    for own in g > 0, g < 0:
        counts = arms.counts[own]
        observed = Observed(int(counts.sum()))
        if arms.sds is not None and result.effective_sizes is None:
            spreads = np.nan_to_num(arms.sds[own]) * np.sqrt(1 - 1 / counts)
            merged = ArmMoments(counts, arms.values[own], spreads).merged(1)
            events = None if arms.events is None else int(arms.events[own].sum())
            value, sd = float(merged.means[0]), float(merged.sds[0])
            observed = replace(observed, name=arms.name, value=value, sd=sd, events=events)
        yield observed
