"""The columns and the wording that tables of effects share."""

from collections.abc import Iterable

from skcarra.core.results import Effect, JointTest
from skcarra.summary.formatting import formatter, pvalue, to_precision_of
from skcarra.summary.table import Column

COUNT = formatter(",.0f")
PAIR = Column("arm", "arm"), Column("versus", "versus")


def effect_columns(effects: Iterable[Effect], level: float = 0.95) -> list[Column]:
    """Head an effect's values, with the digits that the most precise of ``effects`` needs."""
    effects = list(effects)
    number, percent = to_precision_of(e.std_error for e in effects), f"{100 * level:g}%"
    return [
        Column("estimate", "estimate", number),
        Column(
            "std_error", "std. error" if effects[0].scale == "difference" else "s.e. of log", number
        ),
        Column("ci_lower", f"{percent} lower", number),
        Column("ci_upper", f"{percent} upper", number),
        Column("df", "df", formatter(".1f")),
        Column("pvalue", "p-value", pvalue),
    ]


def effect_values(effect: Effect, level: float = 0.95) -> list[float]:
    """List the values that go under ``effect_columns``."""
    return [effect.estimate, effect.std_error, *effect.conf_int(level), effect.df, effect.pvalue]


def f_test_text(test: JointTest) -> str:
    """Write an F test on one line."""
    return (
        f"F({test.df_numerator}, {test.df:.1f}) = {test.statistic:.2f}, p-value "
        f"{pvalue(test.pvalue)}"
    )
