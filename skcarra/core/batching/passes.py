"""Run summarise, solve and measure over units in memory, a piece to a thread."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skcarra._typing import Array, Mapper
from skcarra.core.batching.pieces import Chunk, Layout, Piece
from skcarra.core.regression.measure import COMBINE, UnitSums, UnitValues, add_up, measure
from skcarra.core.regression.solve import Projection, Regressions, Solution, solve
from skcarra.core.regression.summarise import (
    CellMoments,
    Moments,
    join_cells,
    join_pooled,
    merge,
    summarise,
)
from skcarra.core.units import Specification, Units

# Receives each chunk's values, to keep what is wanted of them for every unit.
Recorder = Callable[[Chunk, UnitValues], None]


@dataclass(frozen=True)
class Totals:
    """What the passes leave: nothing in it grows with the number of rows."""

    cells: CellMoments
    fits: Sequence[Regressions]
    sums: UnitSums


def needs_stratum_roots(fits: Sequence[Specification]) -> bool:
    """Tell whether any fit has slopes of its own in each stratum."""
    return any(not fit.pooled and fit.columns != () for fit in fits)


def measure_piece(
    piece: Piece,
    cells: CellMoments,
    solutions: Sequence[Solution],
    n: int,
    variance: str,
    record: Recorder,
) -> UnitSums | None:
    """Measure a piece against its group's solutions; None if it has no rows."""
    sums = None
    for chunk in piece:
        where = chunk.cells
        remainders = None if cells.remainders is None else cells.remainders[where]
        values = measure(
            chunk.less(cells.means[where], remainders),
            chunk.real,
            cells.sizes[where],
            cells.stratum_sizes[where[1]],
            n,
            [_for_cells(solution.projection, where) for solution in solutions],
            chunk.scratch.array,
        )
        record(chunk, values)
        found = add_up(values, variance, chunk.units.features.shape[1])
        if sums is None and chunk.sizes.shape == piece.shape:
            sums = found
            continue
        sums = sums or UnitSums(*(np.zeros(v.shape[:-2] + piece.shape, v.dtype) for v in found))
        for combine, total, part in zip(COMBINE, sums, found, strict=True):
            combine(total[..., *where], part, out=total[..., *where])
    return sums


def add_sums(parts: Sequence[UnitSums | None]) -> UnitSums | None:
    """Add up the sums of several pieces of the same strata."""
    found = [part for part in parts if part is not None]
    if len(found) < 2:
        return found[0] if found else None
    fields = zip(COMBINE, zip(*found, strict=True), strict=True)
    return UnitSums(*(combine.reduce(values) for combine, values in fields))


def run_passes(
    units: Units, fits: Sequence[Specification], variance: str, mapper: Mapper, record: Recorder
) -> Totals:
    """Make all the fits, holding the moments of only a few groups of strata at a time."""
    layout, n, by_stratum = Layout.by_size(units), len(units), needs_stratum_roots(fits)
    groups = layout.groups()
    _ = layout.redundancy  # Once, before the threads would each look for it.

    def summarise_group(pooled: bool, pieces: list[Piece], inner: Mapper) -> Moments:
        return merge(list(inner(partial(summarise, pooled=pooled), pieces)))

    # Slopes that several groups share need a pass of their own.
    whole, shared = None, {}
    if len(groups) > 1 and any(fit.pooled for fit in fits):
        whole = join_pooled(_over_groups(partial(summarise_group, True), groups, mapper))
        shared = {fit.name: solve(whole, fit, n) for fit in fits if fit.pooled}

    def finish_group(pieces: list[Piece], inner: Mapper) -> Totals:
        strata = pieces[0].strata
        if by_stratum or whole is None:
            moments = summarise_group(not by_stratum, pieces, inner)
        else:
            moments = replace(whole, cells=whole.cells.of_strata(strata))
        solutions = [
            shared[fit.name].of_strata(strata) if fit.name in shared else solve(moments, fit, n)
            for fit in fits
        ]
        rest = moments.cells, solutions, n, variance, record
        sums = add_sums(list(inner(lambda piece: measure_piece(piece, *rest), pieces)))
        assert sums is not None
        return Totals(moments.cells, [solution.regressions for solution in solutions], sums)

    parts = _over_groups(finish_group, groups, mapper)
    place = layout.place
    del groups, layout  # They hold values for every row, and the threads' buffers.
    return _joined(parts, fits, place)


def _over_groups(work: Callable, groups: list[list[Piece]], mapper: Mapper) -> list:
    """Share out the groups; a group of several pieces has all the threads to itself."""

    def run(inner: Mapper, pieces: list[Piece]) -> Any:
        # Pieces remember their chunks, so copies let that memory go with the group's turn.
        return work([replace(piece) for piece in pieces], inner)

    small = iter(mapper(partial(run, map), [pieces for pieces in groups if len(pieces) == 1]))
    return [next(small) if len(pieces) == 1 else run(mapper, pieces) for pieces in groups]


def _joined(parts: Sequence[Totals], fits: Sequence[Specification], place: Array) -> Totals:
    """Set the groups side by side, with the strata back in their own order."""
    if len(parts) == 1 and (place == np.arange(len(place))).all():
        return parts[0]
    regressions = []
    for fit, found in zip(fits, zip(*(part.fits for part in parts), strict=True), strict=True):
        if fit.pooled:
            regressions.append(replace(found[0], intercepts=found[0].intercepts[:, place]))
        else:
            regressions.append(Regressions.join(found, place))
    sums = zip(*(part.sums for part in parts), strict=True)
    return Totals(
        join_cells([part.cells for part in parts]).of_strata(place),
        regressions,
        UnitSums(*(np.concatenate(values, axis=-1)[..., place] for values in sums)),
    )


def _for_cells(fit: Projection | None, cells: tuple[slice, slice]) -> Projection | None:
    if fit is None:
        return None
    blocks = cells[0] if fit.basis.shape[1] == 1 else cells
    return Projection(
        columns=fit.columns,
        basis=fit.basis[blocks],
        residual=fit.residual[blocks],
        partner=fit.partner[blocks],
        shifts=fit.shifts[cells],
        mean_shift=fit.mean_shift[blocks],
        spread=fit.spread[blocks],
    )
