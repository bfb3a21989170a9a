"""Whether the arms got the shares of the units that the design intended."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from skcarra._messages import counted, listed
from skcarra._validation import check_number
from skcarra.exceptions import SkcarraError
from skcarra.inputs.design import check_clusters, per_cluster, refuse_too_many_arms
from skcarra.inputs.labels import MISSING
from skcarra.inputs.trial import read_trial
from skcarra.summary.formatting import formatter, percent, pvalue
from skcarra.summary.table import Column, Table, Tabulated

_FEWEST_EXPECTED = 5  # Below this, the chi-squared distribution is a rough guide.


@dataclass(frozen=True, repr=False)
class AllocationTest(Tabulated):
    """The result of ``allocation_test``. It prints as a table, and converts as tables do.

    Attributes
    ----------
    statistic : float
        Pearson's statistic.
    df : int
        The number of arms, less one.
    pvalue : float
        The upper tail of the chi-squared distribution.
    """

    statistic: float
    df: int
    pvalue: float
    _rows: tuple[tuple[Any, int, float, float, float], ...]
    _counted: str

    @property
    def table(self) -> Table:
        """Each arm's count and share, as observed and as expected, and the test."""
        columns = [
            Column("arm", "arm"),
            Column("count", self._counted, formatter(",")),
            Column("expected_count", "expected", formatter(",.1f")),
            Column("share", "share", percent),
            Column("expected_share", "expected share", percent),
        ]
        notes = [f"Chi-squared({self.df}) = {self.statistic:.2f}, p-value {pvalue(self.pvalue)}."]
        if any(expected < _FEWEST_EXPECTED for _, _, expected, _, _ in self._rows):
            notes.append(f"An expected count is under {_FEWEST_EXPECTED}, so the p-value is rough.")
        return Table(
            "Allocation to the arms",
            columns,
            self._rows,
            notes,
            tests={"statistic": self.statistic, "df": self.df, "pvalue": self.pvalue},
        )


def allocation_test(treatment: Any, expected: Any = None, *, cluster: Any = None) -> AllocationTest:
    """Test that the arms' counts match the shares that the design intended.

    A mismatch suggests that units were lost, or logged, in a way that depends on the arm. With
    counts nₐ that sum to n, and shares pₐ, Pearson's statistic is Σ (nₐ − n pₐ)² / (n pₐ). It takes
    the units as assigned independently, so it is conservative for blocks, biased coins and
    minimization. See Fabijan and others (2019).

    Parameters
    ----------
    treatment : array-like of shape (n_rows,)
        Each row's arm.
    expected : mapping, optional
        Each arm's share: fractions that sum to 1, percentages, or a ratio in whole numbers.
        An arm with no rows counts as 0. By default, the arms that have rows share equally.
    cluster : array-like of shape (n_rows,), optional
        Each row's cluster, if whole clusters were assigned. Each then counts once.
    """
    observed = _count_units(treatment, cluster)
    shares = _read_shares(expected, list(observed))
    counts = np.array([observed.get(arm, 0) for arm in shares])
    n = counts.sum()
    expected_shares = np.array(list(shares.values()))
    expected_counts = n * expected_shares
    statistic = float(((counts - expected_counts) ** 2 / expected_counts).sum())
    df = len(shares) - 1
    columns = counts, expected_counts, counts / n, expected_shares
    rows = tuple(zip(shares, *(column.tolist() for column in columns), strict=True))
    unit = "rows" if cluster is None else "clusters"
    return AllocationTest(statistic, df, float(chdtrc(df, statistic)), rows, unit)


def _count_units(treatment: Any, cluster: Any) -> dict[Any, int]:
    """Count the rows, or the clusters, of each arm that has any."""
    for name, values in (("treatment", treatment), ("cluster", cluster)):
        if isinstance(values, str) or (name == "treatment" and values is None):
            raise SkcarraError(f"{name} must hold one value for each row; got {values!r}.")
    trial = read_trial(None, None, {"treatment": treatment, "cluster": cluster}, {})
    labels = trial.labels
    for name, column in labels.items():
        if count := np.count_nonzero(column.codes == MISSING):
            raise SkcarraError(
                f"{name} is missing (NaN, null or blank) in {counted(count, 'row')}. Recover "
                "those values if you can, since their loss may be the mismatch; else drop the rows."
            )
    arms = labels["treatment"]
    refuse_too_many_arms(arms)
    check_clusters(trial, "If rows were assigned one by one, leave out cluster.")
    codes = arms.codes if cluster is None else per_cluster(arms.codes, labels["cluster"])
    counts = np.bincount(codes)
    return {arms.values[arm]: int(counts[arm]) for arm in arms.shown_order()}


def _read_shares(expected: Any, arms: list[Any]) -> dict[Any, float]:
    if expected is None:
        expected = dict.fromkeys(arms, 1)
    if not hasattr(expected, "items"):
        raise SkcarraError(
            f"expected must map each of the arms {listed(arms, 12)} to its share, as a dict does; "
            f"got {expected!r:.60}."
        )
    expected = dict(expected.items())
    if absent := [arm for arm in arms if arm not in expected]:
        raise SkcarraError(
            f"expected has no share for arm {listed(absent)}; it names {listed(expected, 12)}. "
            "Give every arm's share, under its label in treatment."
        )
    if len(expected) == 1:
        raise SkcarraError(
            f"treatment has one arm only, {arms[0]!r}. Give the share of every intended arm in "
            "expected, those with no rows included."
        )
    for arm, share in expected.items():
        check_number(f"The expected share of arm {arm!r}", share, low=0)
    shares = {arm: float(expected[arm]) for arm in (*arms, *expected)}
    total = math.fsum(shares.values())
    is_ratio = all(share.is_integer() for share in shares.values())
    if not (is_ratio or any(math.isclose(total, whole, rel_tol=1e-6) for whole in (1, 100))):
        raise SkcarraError(
            f"The shares in expected, {listed(shares.values(), 12)}, sum to {total:.7g}. Make "
            "them sum to 1, writing them exactly as in 1 / 3, or give a ratio in whole numbers."
        )
    return {arm: share / total for arm, share in shares.items()}
