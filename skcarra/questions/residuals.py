"""The residual r = z − score, and its lines in a moderator: "Who benefits" in docs/method.md."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skcarra._typing import Array
from skcarra.adjustment.learner import is_ridge
from skcarra.adjustment.ridge import RidgeModel, RidgeProblem
from skcarra.core.effects import Effect
from skcarra.core.groups import group_means, less_means
from skcarra.core.inference import Contrasts, Pair
from skcarra.core.multiplicity import MOST_BLOCKS, pooling_factor
from skcarra.core.units import ColumnMatrix, small_strata
from skcarra.estimands.base import DerivedOutcome, Mean
from skcarra.estimands.rows import Rows
from skcarra.exceptions import SkcarraError
from skcarra.fitting.options import estimand_of
from skcarra.fitting.regressors import Groups, held_out_scores
from skcarra.fitting.sample import Sample
from skcarra.inputs.design import Design
from skcarra.inputs.labels import combinations_of
from skcarra.questions.common import Question, ask, complete_cases, settings_of

_FEWEST_FOR_A_LEVEL = 10  # Units in each cell of a stratum.
_ROWS_PER_SLOPE = 1000  # So many fix a slope, and leave no row a say in its own score.
_LARGEST_LEVERAGE = 0.9


def ask_who_benefits(model: Any, X: Any, y: Any, design: Mapping[str, Any], arm: Any) -> Question:
    estimand = estimand_of(settings_of(model))
    if not estimand.is_an_average:
        raise SkcarraError(
            f"A {estimand.name} is no average over the rows, so it has no line in a covariate. "
            "Use subgroup_effects, or an estimand that is one: a mean, a proportion, or for times "
            "a SurvivalProbability or a RestrictedMean."
        )
    question = ask(model, X, y, design, (arm, None), **complete_cases(model))
    return replace(question, sample=replace(question.sample, leavers=None))


def residuals_of(sample: Sample, z: Array, rows: Array | slice = slice(None)) -> Array:
    is_whole = isinstance(rows, slice)
    design = sample.design if is_whole else sample.design.take(np.asarray(rows))
    strata = design.strata.codes
    groups = independent_groups(design)
    r = z[rows] - _score(sample, z[rows], rows, design, groups)
    is_large = design.cell_sizes().min(axis=0) >= _FEWEST_FOR_A_LEVEL
    if len(is_large) == 1 or not is_large.any():
        return np.asarray(r)
    centred = less_means(r[:, None], design.arms.codes)[:, 0]
    sums, counts = (np.bincount(strata, values)[strata] for values in (centred, None))
    if design.any_clusters is None:
        sums, counts = sums - centred, counts - 1
    else:  # A level leaves out the row's own cluster.
        own = combinations_of([strata, groups])[0]
        sums, counts = sums - np.bincount(own, centred)[own], counts - np.bincount(own)[own]
    return np.asarray(r - is_large[strata] * sums / np.maximum(counts, 1))


def _score(sample: Sample, z: Array, rows: Array | slice, design: Design, groups: Array) -> Any:
    options = replace(sample.options, learner=sample.options.learner or "ridge")
    is_whole = isinstance(rows, slice)  # Then a frame's columns need no copy.
    features = sample.feature_map.usable(sample.features if is_whole else sample.features[rows])
    n, k = features.shape
    if not k or not np.ptp(groups):
        return 0.0
    if is_ridge(options.learner) and groups.max() > 4 * _ROWS_PER_SLOPE * k:
        some = np.sort(np.random.default_rng(0).choice(n, _ROWS_PER_SLOPE * k, replace=False))
        problem = RidgeProblem.of(features[some], design.take(some), np.arange(len(some)))
        slopes = problem.held_out(z[some])[1].slopes
        if isinstance(features, ColumnMatrix):
            return sum(
                slope * column for slope, column in zip(slopes, features.columns, strict=True)
            )
        return features @ slopes
    whole = Groups(groups, np.zeros(groups.max() + 1, dtype=np.intp), np.empty(0))
    score, model = held_out_scores(options, features, {"y": z}, design, whole)["y"]
    if isinstance(model, RidgeModel):  # Its score is centred in each stratum.
        fitted = np.asarray(features) @ model.slopes[:, None]
        return score + group_means(fitted, design.strata.codes)[:, 0]
    return score


def independent_groups(design: Design) -> Array:
    """Code each row by what is independent of the rest: itself, its cluster or its matched set."""
    strata = design.strata.codes
    clusters = design.any_clusters
    codes = np.arange(len(strata)) if clusters is None else clusters.codes
    small = small_strata(design.cell_sizes())
    if design.sampled is not None or not small.any():  # Sampled clusters hold their sets.
        return codes
    return np.unique(np.where(small[strata], -1 - strata, codes), return_inverse=True)[1]


def sign_blocks(design: Design, rng: np.random.Generator) -> Array:
    groups = independent_groups(design)
    count = groups.max() + 1
    return groups if count <= MOST_BLOCKS else rng.integers(MOST_BLOCKS, size=count)[groups]


class _Arm(NamedTuple):
    """One arm's rows, with their weights u, their residuals and any clusters."""

    label: Any
    rows: Array
    u: Array
    r: Array
    clusters: Array | None

    def by_unit(self, values: Array) -> Array:
        return values if self.clusters is None else np.bincount(self.clusters, values)


@dataclass(frozen=True)
class _Line:
    """One arm's weighted least-squares line of r on w. A row with no w has no weight."""

    arm: _Arm
    u: Array
    centre: float  # w̄
    x: Array  # w − w̄
    variance: float  # Σ u x², or infinity for a line that is flat.
    level: float
    slope: float
    inflations: Array  # 1 / √(1 − h), for the leverage h of each row's unit.

    @classmethod
    def of(cls, arm: _Arm, w: Array, is_flat: bool) -> "_Line":
        x, u = w[arm.rows], arm.u
        if (lacking := np.isnan(x)).all():
            raise SkcarraError(f"No row of arm {arm.label!r} has it.")
        if lacking.any():
            u = np.where(lacking, 0, u) / u[~lacking].sum()
            x[lacking] = x[lacking.argmin()]
        if not is_flat and x.min() == x.max():
            raise SkcarraError(f"It is constant in arm {arm.label!r}.")
        centre = float(u @ x)
        x -= centre
        weighted = u * x
        variance = math.inf if is_flat else float(weighted @ x)
        leverage = arm.by_unit(u + weighted * x / variance)
        if leverage.max() > _LARGEST_LEVERAGE:
            unit = "row" if arm.clusters is None else "cluster"
            raise SkcarraError(f"In arm {arm.label!r}, it rests on one {unit}.")
        inflations = 1 / np.sqrt(1 - (leverage if arm.clusters is None else leverage[arm.clusters]))
        level, slope = float(u @ arm.r), float(weighted @ arm.r) / variance
        return cls(arm, u, centre, x, variance, level, slope, inflations)

    def errors(self, slope: float) -> Array:
        """Give e / √(1 − h) about the line with some slope."""
        return np.asarray((self.arm.r - self.level - slope * self.x) * self.inflations)

    def pulls(self, at: float | None) -> Array:
        """Give the c for which Σ c r is the slope, or else the line's height at a point."""
        of_slope = self.u * self.x / self.variance
        return of_slope if at is None else self.u + (at - self.centre) * of_slope


class Derived(NamedTuple):
    """An outcome whose effect is a slope or a height, and the most df that its weights allow."""

    z: Array
    df: float


@dataclass(frozen=True)
class Residuals:
    """A sample with no features, and the residuals of its outcome."""

    sample: Sample
    rows: Rows
    pair: Pair
    values: Array

    @classmethod
    def of(cls, sample: Sample, pair: Pair, values: Array) -> "Residuals":
        bare = sample.without_features().with_options(adjust_for_size=False)
        return cls(bare, bare.rows(), pair, values)

    @cached_property
    def _arms(self) -> list[_Arm]:
        clusters = self.sample.design.any_clusters
        return [
            _Arm(
                self.rows.labels[arm],
                own,
                self.rows.weights[own],
                self.values[own],
                None if clusters is None else clusters.codes[own],
            )
            for arm, own in zip(self.pair, map(self.rows.of_arm, self.pair), strict=True)
        ]

    def lines(self, w: Array, is_flat: bool = False) -> list[_Line]:
        return [_Line.of(arm, w, is_flat) for arm in self._arms]

    def derive(self, lines: Sequence[_Line], at: float | None = None) -> Derived:
        """Give z = value + v − Σ u v, where v = c e / (u √(1 − h)), and Satterthwaite's df."""
        z = np.zeros(len(self.values))
        variances = []
        for line in lines:
            arm, pulls = line.arm, line.pulls(at)
            v = pulls * line.errors(line.slope) / arm.u
            z[arm.rows] = v + (pulls @ arm.r - arm.u @ v)
            variances.append(arm.by_unit(pulls**2))
        total = sum(of_arm.sum() for of_arm in variances)
        squares = sum(q @ q / max(1 - q @ q / q.sum() ** 2, 0.5) for q in variances)
        return Derived(z, float(total**2 / squares))

    def among(self, marked: Array) -> Derived:
        return self.derive(self.lines(np.where(marked, 0, np.nan), is_flat=True), at=0.0)

    def parts(self, lines: Sequence[_Line], blocks: Array) -> Array:
        sizes = [np.count_nonzero(line.u) for line in lines]
        common = float(np.average([line.slope for line in lines], weights=sizes))
        treated, control = (
            np.bincount(blocks[line.arm.rows], line.pulls(None) * line.errors(common), MOST_BLOCKS)
            for line in lines
        )
        units = np.array([np.count_nonzero(line.arm.by_unit(line.u)) for line in lines])
        return np.asarray(treated - control) * pooling_factor(treated, control, units)

    def effects(self, derived: Iterable[Derived], name: str) -> list[Effect]:
        derived = list(derived)
        outcomes = [DerivedOutcome("y", Mean(), self.rows, own.z, ()) for own in derived]
        effects = []
        for own, (analysis, *_) in zip(derived, self.sample.regress(outcomes), strict=True):
            contrasts = Contrasts.of(analysis)
            effect = contrasts.linear(contrasts.difference(*self.pair), np.array([0]))
            effects.append(replace(effect, df=min(effect.df, own.df), name=name))
        return effects
