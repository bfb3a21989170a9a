"""The comparisons that a summary, a table or a figure shows."""

from dataclasses import dataclass
from itertools import combinations

from skcarra.core.results import Effect
from skcarra.estimation.result import ESTIMATORS, SCALES, Result
from skcarra.exceptions import SkcarraError
from skcarra.inputs.options import check_choice


@dataclass(frozen=True)
class Comparisons:
    """Effects by (arm, versus) and estimator. A one-arm sample has its mean at (0, 0)."""

    effects: dict[tuple[int, int], dict[str, Effect]]
    failures: dict[tuple[int, int], SkcarraError]
    notes: list[str]  # The fit's notes and warnings, and those of these comparisons.


def compare(result: Result, scale: str, comparisons: str) -> Comparisons:
    """Estimate each arm against the control, or every pair, noting any that cannot be."""
    check_choice("scale", scale, SCALES)
    check_choice("comparisons", comparisons, ("control", "all"))
    effects, failures, notes = {}, {}, [*result.notes, *map(str, result.warnings)]
    if len(result.arms) == 1:
        effects[0, 0] = {name: result.mean(None, name) for name in ESTIMATORS}
    for versus, arm in combinations(range(len(result.arms)), 2):
        if versus == 0 or comparisons == "all":
            try:
                effects[arm, versus] = _by_estimator(result, arm, versus, scale)
                notes += map(str, result.domain_warnings(arm, versus, scale))
            except SkcarraError as error:
                failures[arm, versus] = error
    if not effects:
        raise next(iter(failures.values()))
    return Comparisons(effects, failures, notes + [f"Not shown. {e}" for e in failures.values()])


def _by_estimator(result: Result, arm: int, versus: int, scale: str) -> dict[str, Effect]:
    combined = result.effect(arm, versus, scale)
    found = {"unadjusted": result.effect(arm, versus, scale, "unadjusted")}
    # A fit that is outside the scale's domain has no row, and a note says so.
    if scale == "difference" or result.contrasts.ratio(arm, versus, scale).usable[-1]:
        found["adjusted"] = result.effect(arm, versus, scale, "adjusted")
    return found | {"combined": combined}
