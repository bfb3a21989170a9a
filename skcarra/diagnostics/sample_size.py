"""Check that the estimate does not rest on a few events, clusters or weights."""

import numpy as np

from skcarra._messages import capitalised, counted, listed
from skcarra._typing import Array
from skcarra.core.sampled import SampledClusters
from skcarra.diagnostics.findings import Effects, Findings, Fit
from skcarra.estimands.rows import Rows
from skcarra.estimands.weights import effective_counts, inverse_allocations
from skcarra.exceptions import ClusterSizeWarning, OutlierWarning, SkewWarning, SmallSampleWarning
from skcarra.fitting.assigned_units import Clusters
from skcarra.fitting.result import Result
from skcarra.inputs.design import per_cluster

_LARGEST_SKEW = 3
_FEW_EVENTS = 5
_FEW_CLUSTERS = 5
_UNEQUAL = 2  # The larger arm's clusters over the smaller's.
_FEW_SAMPLED_CLUSTERS = 15
_FEW_EFFECTIVE_SAMPLED_CLUSTERS = 5
_FEWEST_ROWS_TO_OUTWEIGH = 5
_FEW_EFFECTIVE_CLUSTERS = 15
_LEFT_BY_WEIGHTS = 0.8  # Of the effective clusters that the sizes alone would leave.
_LEFT_BY_SIZES = 0.4  # Of an arm's clusters.


def extreme_skew(result: Result, effects: Effects) -> Findings:
    """Warn of a skewness so great that the outcome's tail can hardly have shown itself."""
    if result.observed.rare_events is not None:
        return
    skews = {
        result.arms[arm]: abs(effect._skew) / effect.std_error
        for (arm, _), effect in effects.items()
        if abs(effect._skew) > _LARGEST_SKEW * effect.std_error > 0
    }
    if skews:
        yield SkewWarning(
            f"The estimate for arm {listed(skews)} has a skewness of {max(skews.values()):.1f}, "
            "since a few very large outcomes decide it and the arms are of unequal size. The "
            "interval allows for that, but only as far as this sample shows the tail."
        )


def few_clusters(result: Result, pairs: Effects) -> Findings:
    clusters = result.assignment
    if not isinstance(clusters, Clusters):
        return
    arms = result.observed
    compared = sorted({arm for pair in pairs for arm in pair})
    events = arms.rare_events
    if events is not None and (few := [arm for arm in compared if events[arm] < _FEW_EVENTS]):
        are_events = arms.events is None or (arms.events[few] == events[few]).all()
        sentence = "{}, which cannot show how alike a cluster's rows are"
        yield _too_few(result, few, events, "event" if are_events else "non-event", sentence)
    counts = result.counts["cluster"]
    unequal = [p for p in pairs if max(counts[list(p)]) >= _UNEQUAL * min(counts[list(p)])]
    if few := sorted({arm for pair in unequal for arm in pair if counts[arm] < _FEW_CLUSTERS}):
        yield _too_few(result, few, counts, "cluster", "the arms are of unequal size, and {}")
    if clusters.own_features and clusters.sizes_follow_the_arm:
        sizes = ", ".join(
            f"{size:.4g} in arm {arm!r}"
            for arm, size in zip(result.arms, clusters.mean_sizes, strict=True)
        )
        yield ClusterSizeWarning(
            f"The clusters' mean size differs between the arms: {sizes}. The fits adjust for size, "
            "which is wrong if treatment changed it. Unless size was settled before assignment, "
            "leave adjust_for_size at its default."
        )


def _too_few(
    result: Result, few: list[int], counts: Array, noun: str, sentence: str
) -> SmallSampleWarning:
    facts = []
    for arm in few:
        count = f"only {counted(counts[arm], noun)}" if counts[arm] else f"no {noun}"
        count = "the event in every row" if count == "no non-event" else count
        facts.append(f"arm {result.arms[arm]!r} has {count}")
    return SmallSampleWarning(
        f"{capitalised(sentence.format(', and '.join(facts)))}. So the interval may be too short, "
        "and the test may reject too often. Compare it with the unadjusted estimate, "
        'effect(estimator="unadjusted"), and confirm it with randomization_test.'
    )


def few_sampled_clusters(result: Result, _: Effects) -> Findings:
    inference = result.analysis.inference
    if not isinstance(inference, SampledClusters):
        return
    count = len(inference.shares)
    effective = 1 / (inference.shares @ inference.shares)
    if count < _FEW_SAMPLED_CLUSTERS or effective < _FEW_EFFECTIVE_SAMPLED_CLUSTERS:
        yield SmallSampleWarning(
            f"The standard error comes from comparing only {count:,} clusters, which count as "
            f"{effective:.1f} of equal size, so it is unreliable. For the effect in these very "
            "clusters, leave out cluster, and pass them as strata if rows were randomized in each."
        )


def uneven_weights(fit: Fit) -> Findings:
    """Warn of weights, or clusters' sizes, under which the standard error is unreliable."""
    rows, input_rows = fit.outcome.rows, fit.sample.examples.rows
    of_rows = [] if rows.sampling_weights is None else list(_one_row_outweighs(rows, input_rows))
    yield from of_rows or _few_clusters_outweigh(rows)


def _one_row_outweighs(rows: Rows, input_rows: Array) -> Findings:
    halves = np.where(
        rows.counts >= _FEWEST_ROWS_TO_OUTWEIGH, rows.arm_sums(rows.case_weights) / 2, 1
    )
    if halves.min() >= 1:  # The largest weight is 1.
        return
    for row in np.flatnonzero(rows.case_weights > halves[rows.arms]).tolist():
        arm = rows.arms[row]
        yield OutlierWarning(
            f"{rows.title(arm)}, row {input_rows[row]} (counting from 0) has "
            f"{rows.case_weights[row] / halves[arm] / 2:.0%} of the sampling weight, so the "
            "estimate and its standard error rest on that row. Check its weight, or cap the "
            "weights."
        )


def _few_clusters_outweigh(rows: Rows) -> Findings:
    """Warn of an arm that weights or sizes leave with few effective clusters, (Σ W)² / Σ W²."""
    clusters = rows.design.clusters
    if clusters is None:
        return
    arms = per_cluster(rows.arms, clusters)
    counts = np.bincount(arms)
    by_size = effective_counts(np.bincount(clusters.codes, rows.repeats), arms)
    effective = by_size
    if rows.sampling_weights is not None:
        # Over n_s / n_c, so that weights which only undo the allocation count as equal.
        weights = rows.weights / inverse_allocations(rows.design)
        effective = effective_counts(np.bincount(clusters.codes, weights), arms)

    from_weights = (by_size >= _FEW_EFFECTIVE_CLUSTERS) | (effective < _LEFT_BY_WEIGHTS * by_size)
    from_sizes = effective < _LEFT_BY_SIZES * counts
    few = np.flatnonzero((effective < _FEW_EFFECTIVE_CLUSTERS) & (from_weights | from_sizes))
    if len(few):
        arm = few[effective[few].argmin()]
        cause = "sampling weights and sizes" if from_weights[arm] else "sizes"
        yield SmallSampleWarning(
            f"{rows.title(arm)}, the {cause} are so uneven that {counts[arm]:,} clusters have an "
            f"effective number of {effective[arm]:.1f}. The interval may then be too short. "
            "Confirm the test with randomization_test."
        )
