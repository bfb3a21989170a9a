"""The comparisons that a summary, a table or a figure shows."""

from dataclasses import dataclass
from itertools import combinations

from skcarra.core.results import Effect
from skcarra.core.scales import Scale
from skcarra.estimation.result import ESTIMATORS, Result
from skcarra.exceptions import SkcarraError
from skcarra.inputs.options import check_choice

Pair = tuple[int, int]  # (arm, versus)


@dataclass(frozen=True)
class Comparisons:
    """Effects by pair and estimator. A one-arm sample has its mean at (0, 0)."""

    scale: Scale
    effects: dict[Pair, dict[str, Effect]]  # For frames: the ESTIMATORS, in the order of arms_.
    shown: dict[Pair, dict[str, Effect]]  # For people: every fit, in the user's order of arms.
    pairs: list[Pair]  # In that order, with any that could not be computed.
    notes: list[str]  # The fit's notes and warnings, and those of these comparisons.


def compare(result: Result, scale: str, comparisons: str) -> Comparisons:
    """Estimate each arm against the control, or every pair, noting any that cannot be."""
    chosen = result.scale(scale)
    pairs = _pairs(result, comparisons)
    notes = [*result.notes, *map(str, result.warnings)]
    by_fit = {}
    failures = []
    for arm, versus in pairs:
        try:
            by_fit[arm, versus] = _by_fit(result, arm, versus, scale)
        except SkcarraError as error:
            failures.append(error)
            continue
        if arm != versus:
            notes += map(str, result.domain_warnings(arm, versus, scale))
    if not by_fit:
        raise failures[0]
    notes += [f"Not shown. {failure}" for failure in failures]

    estimator_of = dict(zip(("unadjusted", result.fits[-1], "combined"), ESTIMATORS, strict=True))
    by_estimator = {
        pair: {estimator_of[fit]: effect for fit, effect in found.items() if fit in estimator_of}
        for pair, found in by_fit.items()
    }
    place = result.description.arm_order.index
    pairs.sort(key=lambda pair: (pair[1] > 0, place(pair[1]), place(pair[0])))
    to_show = by_fit if len(result.fits) > 2 else by_estimator
    shown = {pair: to_show[pair] for pair in pairs if pair in by_fit}
    return Comparisons(chosen, by_estimator, shown, pairs, notes)


def _pairs(result: Result, comparisons: str) -> list[Pair]:
    check_choice("comparisons", comparisons, ("control", "all"))
    if len(result.arms) == 1:
        return [(0, 0)]
    everything = combinations(range(len(result.arms)), 2)
    return [(arm, versus) for versus, arm in everything if versus == 0 or comparisons == "all"]


def _by_fit(result: Result, arm: int, versus: int, scale: str) -> dict[str, Effect]:
    if arm == versus:
        return {name: result.mean(None, name) for name in (*result.fits, "combined")}
    combined = result.effect(arm, versus, scale)
    fits = result.usable_fits(arm, versus, scale)  # The others have no row, and a note says so.
    return {fit: result.effect(arm, versus, scale, fit) for fit in fits} | {"combined": combined}
