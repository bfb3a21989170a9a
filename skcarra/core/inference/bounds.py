"""An interval for a value that is known only to lie between two bounds."""

from scipy import optimize, special

from skcarra.core.results import Effect, critical_value


def imbens_manski(lower: Effect, upper: Effect, level: float) -> tuple[float, float]:
    """Go c standard errors beyond each bound, where T(c + Δ) − T(−c) is the level.

    T is Student's distribution with the lesser df, and Δ the bounds' gap over the larger standard
    error. Bounds that cross get the union of their own intervals.
    """
    if lower.estimate > upper.estimate:
        limits = [*lower.conf_int(level), *upper.conf_int(level)]
        return min(limits), max(limits)
    df = min(lower.df, upper.df)
    two_sided = critical_value(level, df)
    gap = (upper.estimate - lower.estimate) / max(lower.std_error, upper.std_error)

    def excess(c: float) -> float:
        return float(special.stdtr(df, c + gap) - special.stdtr(df, -c) - level)

    c = two_sided if excess(two_sided) <= 0 else optimize.brentq(excess, -gap / 2, two_sided)
    return lower.estimate - c * lower.std_error, upper.estimate + c * upper.std_error
