"""The summary of one fitted model."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from skcarra.core.multiplicity import holm
from skcarra.core.results import Effect
from skcarra.estimation.comparisons import compare
from skcarra.estimation.diagnosis import fallback_text, fallbacks_matter
from skcarra.estimation.result import Result
from skcarra.exceptions import SkcarraError
from skcarra.inputs.options import check_number, counted
from skcarra.summary.columns import COUNT, effect_columns, effect_values, f_test_text
from skcarra.summary.formatting import (
    formatter,
    label,
    one_line,
    pvalue,
)
from skcarra.summary.table import Column, Table, html_paragraph, wrap

_MOST_PRINTED_CELLS = 20
_COSTLY_FEATURES_PER_UNIT = 0.2  # Where variance inflation reaches an eighth.
_COSTLY_ERROR_RATIO = 1.5
_FEW_SET_DF = 7
_PAIR = Column("arm", "arm"), Column("versus", "versus")


class Summary:
    """The report that ``summary()`` returns. It prints as text and shows as HTML.

    Attributes
    ----------
    effects : Table
        The unadjusted, adjusted and combined estimates of each comparison.
    precision : Table
        Each comparison's weights, the variance saved against the unadjusted estimate,
        and the extra units that the unadjusted estimate would need to save as much.
    cells : Table
        Each cell's size, rank, features per unit and largest leverage.
    balance : Table
        Each feature's standardised difference from the control, within strata.
    notes : list of str
        All that was dropped, left unadjusted or warned about.
    """

    def __init__(self, result: Result, level: float, scale: str, comparisons: str) -> None:
        check_number("level", level, 0, 1)
        self._result, self._level, self._scale = result, level, scale
        found = compare(result, scale, comparisons)
        self._estimates = found.effects
        advice = _advice(result, found.effects.values())
        self.notes = [one_line(note) for note in (*found.notes, *advice)]

    def _labels(self, pair: tuple[int, int]) -> list[Any]:
        return [self._result.arms[arm] for arm in pair] if pair[0] != pair[1] else []

    @property
    def _pair_columns(self) -> Sequence[Column]:
        return _PAIR if len(self._result.arms) > 1 else ()

    @cached_property
    def effects(self) -> Table:
        """The estimates, with standard errors, intervals and p-values."""
        estimates, several = self._estimates, len(self._estimates) > 1
        adjusted = holm(np.array([found["combined"].pvalue for found in estimates.values()]))
        rows = [
            [
                *self._labels(pair),
                name,
                *effect_values(e, self._level),
                *[holm_pvalue if name == "combined" else None] * several,
            ]
            for (pair, found), holm_pvalue in zip(estimates.items(), adjusted.tolist(), strict=True)
            for name, e in found.items()
        ]
        columns = [
            *self._pair_columns,
            Column("estimator", "estimator"),
            *effect_columns((found["combined"] for found in estimates.values()), self._level),
            *[Column("pvalue_holm", "Holm", pvalue)] * several,
        ]
        return Table(self._title, columns, rows, self._joint_test())

    @property
    def _title(self) -> str:
        return f"Effects ({self._scale.replace('_', ' ')})" if self._pair_columns else "Mean"

    def _joint_test(self) -> list[str]:
        if len(self._result.arms) < 3:
            return []
        try:
            test = self._result.joint_test()
        except SkcarraError as error:
            return [str(error)]
        return [f"All arms equal: {f_test_text(test)}."]

    @cached_property
    def precision(self) -> Table:
        """The weights, and what adjusting gained."""
        n, rows = self._result.n_units, []
        for pair, found in self._estimates.items():
            ratio = (found["combined"].std_error / found["unadjusted"].std_error) ** 2
            weights = found["combined"].weights.tolist()
            rows.append([*self._labels(pair), *weights, 1 - ratio, n / ratio - n])
        columns = [
            *self._pair_columns,
            *(Column(f"weight_{fit}", fit, formatter("z.3f")) for fit in self._result.fits),
            Column("variance_saved", "variance saved", formatter("z.1%")),
            Column("extra_sample", f"as if extra {self._result.unit}s", formatter("z,.0f")),
        ]
        return Table("Weights of the fits, and the gain over the unadjusted one", columns, rows)

    @cached_property
    def cells(self) -> Table:
        """The largest fit, cell by cell."""
        return self._cell_table("Cells", self._large_cells)

    @property
    def _large_cells(self) -> Any:
        """Positions among the cells, counted through the arms of one stratum after another."""
        return np.flatnonzero(~self._result.analysis.cells.small.repeat(len(self._result.arms)))

    def _cell_table(self, title: str, positions: Any) -> Table:
        result, cells = self._result, self._result.analysis.cells
        measures = (
            cells.sizes,
            cells.rank,
            cells.features_per_unit,
            cells.largest_leverage,
        )
        rows = [
            [
                result.strata[s],
                result.arms[a],
                *(measure[a, s].item() for measure in measures),
            ]
            for s, a in zip(*np.divmod(positions, len(result.arms)), strict=True)
        ]
        if cells.small.any():
            sizes, *others = (measure[:, cells.small] for measure in measures)
            name = f"{cells.small.sum():,} small strata"
            rows.insert(0, [name, None, sizes.sum().item(), *(v.max().item() for v in others)])
        columns = [
            Column("stratum", "stratum"),
            Column("arm", "arm"),
            Column("size", f"{result.unit}s", COUNT),
            Column("rank", "rank", COUNT),
            Column("features_per_unit", f"features per {result.unit}", formatter(".3f")),
            Column("largest_leverage", "largest leverage", formatter(".3f")),
        ]
        return Table(title, columns, rows)

    @cached_property
    def balance(self) -> Table:
        """Differences of the features' means from the control's, in standard deviations."""
        result = self._result
        rows = [
            [name, arm, result.arms[0], difference]
            for name, row in zip(
                result.column_names, result.analysis.balance.standardised_differences.T, strict=True
            )
            for arm, difference in zip(result.arms[1:], row.tolist(), strict=True)
        ]
        difference = Column("standardised_difference", "standardised difference", formatter("z.3f"))
        return Table(
            "Balance within strata",
            [Column("feature", "feature"), *_PAIR, difference],
            rows,
        )

    def _heading(self) -> str:
        result = self._result
        counts = [counted(result.n_rows, "row")]
        if result.clusters is not None:
            counts.append(counted(result.n_units, "cluster"))
        counts.append(counted(len(result.arms), "arm"))
        counts.append(counted(len(result.strata), "stratum"))
        counts.append(counted(len(result.feature_map.names), "feature"))
        control = f"; control {label(result.arms[0])}" * (len(result.arms) > 1)
        variance = "matched" if result.analysis.cells.small.any() else result.options.variance
        return f"{', '.join(counts)}{control}; {variance} variance"

    def _preamble(self) -> list[str]:
        return [self._heading(), *filter(None, [self._design(), self._learner()])]

    def _learner(self) -> str:
        if not (scores := self._result.regressors.scores):
            return ""
        saved = sorted(self.precision.to_dict()["variance_saved"])
        span = " to ".join(dict.fromkeys(f"{value:z.1%}" for value in (saved[0], saved[-1])))
        name = textwrap.shorten(repr(self._result.options.learner), 120, placeholder=" ...")
        return (
            f"Learner: {name}, in {len(scores[0].models)} folds. Its score has an out-of-fold "
            f"R² of {scores[0].check.r2:z.3f} within arms and strata; variance saved {span}."
        )

    def _design(self) -> str:
        """Say how a matched design was recognised and analysed; nothing for other designs."""
        cells, unit = self._result.analysis.cells, self._result.unit
        if not cells.small.any():
            return ""
        sizes = cells.sizes[:, cells.small].sum(axis=0)
        span = f"{sizes.min()}" + f" to {sizes.max()}" * bool(sizes.min() < sizes.max())
        sets = f"pairs of {unit}s" if span == "2" else f"sets of {span} {unit}s"
        line = f"Matched design: {len(sizes):,} {sets}, with the variance from comparing them"
        if n_large := (~cells.small).sum():
            line += f"; and {counted(n_large, 'large stratum')}, with the variance within cells"
        return f"{line}."

    def _printed_tables(self) -> list[Table]:
        leverage = self._result.analysis.cells.largest_leverage.T.ravel()[self._large_cells]
        if len(leverage) <= _MOST_PRINTED_CELLS:
            return [self.effects, self.precision, self.cells]
        title = f"The 10 cells with the most leverage (all {len(leverage):,} are in .cells)"
        worst = self._cell_table(
            title, self._large_cells[np.argsort(-leverage, kind="stable")[:10]]
        )
        return [self.effects, self.precision, worst]

    def __repr__(self) -> str:
        notes = "\n".join(wrap(f"Note: {note}") for note in self.notes)
        return "\n\n".join(
            filter(
                None,
                [
                    "\n".join([self._heading(), *map(wrap, self._preamble()[1:])]),
                    *map(str, self._printed_tables()),
                    notes,
                ],
            )
        )

    def to_html(self) -> str:
        """Write the whole summary as HTML.

        Returns
        -------
        str
        """
        tables = (table.to_html() for table in self._printed_tables())
        notes = (html_paragraph(f"Note: {note}") for note in self.notes)
        return "\n".join(
            [
                "<div>",
                *map(html_paragraph, self._preamble()),
                *tables,
                *notes,
                "</div>",
            ]
        )

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_latex(self) -> str:
        """Write the effects as LaTeX, with the counts and the notes beneath.

        Returns
        -------
        str
        """
        return self.effects._with_notes(
            [f"{self._title}: {self._heading()}.", *self._preamble()[1:], *self.notes]
        ).to_latex()

    def to_frame(self) -> Any:
        """Give the effects, unrounded, as a data frame.

        Returns
        -------
        pandas.DataFrame
        """
        return self.effects.to_frame()


def _advice(result: Result, estimates: Iterable[dict[str, Effect]]) -> Iterator[str]:
    cells = result.analysis.cells
    if not fallbacks_matter(result) and (fallbacks := fallback_text(result)):
        yield fallbacks + " The pooled fit still uses them everywhere." * bool(
            result.regressors.names
        )
    adjusted = ~result.analysis.caveats.fell_back.get(result.fits[-1], np.False_)
    reduced = (
        (cells.rank < len(result.regressors.names)) & adjusted & (result.options.learner is None)
    )
    if reduced[:, cells.small].any():
        yield "Some features are the same within every set, or collinear, which lowers the rank."
    if (reduced := reduced[:, ~cells.small]).any():
        yield (
            f"In {reduced.sum():,} of {counted(reduced.size, 'cell')}, some features are constant, "
            "absent or collinear, which lowers the rank."
        )
    if (
        cells.small.all()
        and (rank := cells.rank.max())
        and len(cells.small) - 1 - rank < _FEW_SET_DF
    ):
        yield (
            f"With {len(cells.small)} sets for {counted(rank, 'feature')}, the weights are noisy, "
            "and the combined test can reject too often. Prefer fewer features, or confirm it "
            "with the adjusted test."
        )
    if count := cells.n_interpolated:
        yield f"Leverage is one for {counted(count, result.unit)}."
    can_pool = result.can_pool and bool(result.regressors.names)
    pool = ' slopes="both" also tries sharing slopes across strata' + (
        ", with the default variance." if result.options.variance == "published" else "."
    )
    ratios = (
        e["adjusted"].std_error / e["unadjusted"].std_error for e in estimates if "adjusted" in e
    )
    if (noisiest := max(ratios, default=0)) > _COSTLY_ERROR_RATIO and result.regressors.names:
        yield (
            f"The adjusted standard error is up to {noisiest:,.1f} times the unadjusted one, as "
            "happens when slopes rest on a few units. Fewer features, or a sieve of lower "
            f"degree, may gain more.{pool * can_pool}"
        )
    elif (
        can_pool
        and (costliest := cells.features_per_unit[:, ~cells.small].max())
        > _COSTLY_FEATURES_PER_UNIT
    ):
        yield (
            f"Slopes per stratum use up to {costliest:.2f} features per {result.unit}, which costs "
            f"precision.{pool}"
        )
