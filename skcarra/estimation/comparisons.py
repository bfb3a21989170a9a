"""The comparisons that a summary, a table or a figure shows."""

from dataclasses import dataclass
from itertools import combinations, compress

from skcarra.core.results import Effect
from skcarra.estimation.result import ESTIMATORS, SCALES, Result
from skcarra.exceptions import SkcarraError
from skcarra.inputs.options import check_choice

Pair = tuple[int, int]  # (arm, versus)


@dataclass(frozen=True)
class Comparisons:
    """Effects by pair and estimator. A one-arm sample has its mean at (0, 0)."""

    effects: dict[Pair, dict[str, Effect]]  # For frames: the ESTIMATORS, in the order of arms_.
    shown: dict[Pair, dict[str, Effect]]  # For people: every fit, in the user's order of arms.
    pairs: list[Pair]  # In that order, with any that could not be computed.
    notes: list[str]  # The fit's notes and warnings, and those of these comparisons.


def compare(result: Result, scale: str, comparisons: str) -> Comparisons:
    """Estimate each arm against the control, or every pair, noting any that cannot be."""
    check_choice("scale", scale, SCALES)
    check_choice("comparisons", comparisons, ("control", "all"))
    everything = combinations(range(len(result.arms)), 2)
    pairs = [(b, a) for a, b in everything if a == 0 or comparisons == "all"] or [(0, 0)]
    found, failures, notes = {}, [], [*result.notes, *map(str, result.warnings)]
    for pair in pairs:
        try:
            found[pair] = _by_fit(result, *pair, scale)
            notes += map(str, result.domain_warnings(*pair, scale) if pair[0] else [])
        except SkcarraError as error:
            failures.append(error)
    if not found:
        raise failures[0]
    names = dict(zip(("unadjusted", result.fits[-1], "combined"), ESTIMATORS, strict=True))
    effects = {p: {names[n]: e for n, e in f.items() if n in names} for p, f in found.items()}
    place = result.description.arm_order.index
    pairs.sort(key=lambda pair: (pair[1] > 0, place(pair[1]), place(pair[0])))
    shown = {p: (found if len(result.fits) > 2 else effects)[p] for p in pairs if p in found}
    return Comparisons(effects, shown, pairs, notes + [f"Not shown. {e}" for e in failures])


def _by_fit(result: Result, arm: int, versus: int, scale: str) -> dict[str, Effect]:
    if arm == versus:
        return {name: result.mean(None, name) for name in (*result.fits, "combined")}
    combined, fits = result.effect(arm, versus, scale), result.fits
    if scale != "difference":  # A fit outside the scale's domain has no row, and a note says so.
        fits = tuple(compress(fits, result.contrasts.ratio(arm, versus, scale).usable))
    return {fit: result.effect(arm, versus, scale, fit) for fit in fits} | {"combined": combined}
