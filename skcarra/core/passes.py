"""Run summarise, solve and measure over units in memory, a piece to a thread."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skcarra._typing import Array, Mapper
from skcarra.core.least_squares import Visit
from skcarra.core.measure import COMBINE, UnitSums, UnitValues, add_up, measure
from skcarra.core.pieces import Chunk, Layout, Piece, Scratch, rows_per_chunk
from skcarra.core.solve import Coefficients, Solution, solve
from skcarra.core.summarise import CellMoments, Moments, RunningSums, join_cells, join_pooled, merge
from skcarra.core.units import Request, Specification, Units

# What a record can keep of one fit. The first three have a row for each outcome.
_KEEPABLE: dict[str, Callable[[UnitValues], Array]] = {
    "residuals": lambda unit: unit.residuals,
    "loo_residuals": UnitValues.loo_residuals,
    "errors": UnitValues.errors,
    "leverage": lambda unit: np.minimum(unit.leverage, 1),
    "unit_weights": lambda unit: unit.unit_weights,
}


class UnitRecord:
    """What is wanted of each unit's measures, by name, for some number of the last fits.

    "leverage" and "unit_weights" are (fits, n) in the input's order, and "orthonormal" is
    (fits, n, k). "residuals", "loo_residuals" and "errors" are (fits, m, n), on the working scale.
    "products" adds up the errors' products by arm, as (arms, m, fits, m, fits).
    """

    def __init__(self, units: Units, **n_fits: int) -> None:
        n = len(units)
        m = units.n_outcomes
        self.values: dict[str, Array] = {}
        for name, count in n_fits.items():
            shapes = {
                "leverage": (count, n),
                "unit_weights": (count, n),
                "orthonormal": (count, *units.features.shape),
                "products": (units.shape[0], m, count, m, count),
            }
            blank = np.zeros if name in ("products", "orthonormal") else np.empty
            self.values[name] = blank(shapes.get(name, (count, m, n)))
        self._lock = threading.Lock()

    def add(self, chunk: Chunk, fits: Sequence[UnitValues], scratch: Scratch) -> None:
        for name, kept in self.values.items():
            if name == "products":
                self._add_products(kept, chunk, fits, scratch)
                continue
            for of_fit, unit in zip(kept, fits[-len(kept) :], strict=True):
                if name != "orthonormal":
                    targets = np.atleast_2d(of_fit)
                    shape = len(targets), *chunk.positions.shape
                    found = np.broadcast_to(_KEEPABLE[name](unit), shape)
                    for target, values in zip(targets, found, strict=True):
                        chunk.write(target, values)
                elif (U := unit.orthonormal) is not None:
                    chunk.write(of_fit[:, : U.shape[-1]], U)

    def _add_products(
        self, sums: Array, chunk: Chunk, fits: Sequence[UnitValues], scratch: Scratch
    ) -> None:
        _, n_outcomes, n_fits, *_ = sums.shape
        n_arms, *others = chunk.positions.shape
        errors = scratch.array("spare", (n_arms, n_outcomes, n_fits, *others))
        for d, unit in enumerate(fits):
            unit.errors(out=errors[:, :, d].swapaxes(0, 1))
        by_arm = errors.reshape(n_arms, n_outcomes * n_fits, -1)
        products = np.array([np.dot(of_arm, of_arm.T) for of_arm in by_arm])
        with self._lock:
            sums[chunk.cut.cells[0]] += products.reshape(-1, *sums.shape[1:])


@dataclass(frozen=True)
class Totals:
    """What the passes leave: nothing in it grows with the number of rows."""

    cells: CellMoments
    fits: Sequence[Coefficients]
    sums: UnitSums

    def split(self, n_trials: int) -> Iterator["Totals"]:
        """Part the totals of several trials, which have equal runs of the strata and blocks."""

        def parted(values: Array, axis: int) -> Array:
            shape = list(values.shape)
            shape[axis : axis + 1] = n_trials, shape[axis] // n_trials
            return np.moveaxis(values.reshape(shape), axis, 0)

        fits = [[parted(values, 1) for values in vars(fit).values()] for fit in self.fits]
        sums = _by_field([self.sums], lambda _, values: parted(values[0], values[0].ndim - 1))
        n_strata = self.cells.sizes.shape[1] // n_trials
        for trial in range(n_trials):
            yield Totals(
                self.cells.of_strata(slice(trial * n_strata, (trial + 1) * n_strata)),
                [Coefficients(*(values[trial] for values in fit)) for fit in fits],
                UnitSums._make(None if values is None else values[trial] for values in sums),
            )


def needs_stratum_roots(fits: Sequence[Specification]) -> bool:
    return any(not fit.pooled and fit.columns != () for fit in fits)


def summarise_piece(piece: Piece, pooled: bool = False) -> Moments:
    """Take a piece's moments, with a root for each cell or, if ``pooled``, for each arm."""
    running = RunningSums(piece, pooled)
    for chunk in piece:
        running.add(chunk)
    cells = running.cell_moments()

    def second_reading() -> Iterator[Visit]:  # Made only if Cholesky fails.
        for chunk in piece:
            yield running.centred_rows(chunk, cells)

    return Moments(cells, running.root(cells, second_reading()))


def measure_piece(
    piece: Piece,
    cells: CellMoments,
    solutions: Sequence[Solution],
    n: int,
    request: Request,
    record: UnitRecord,
) -> UnitSums | None:
    """Measure a piece against its group's solutions; None if it has no rows."""
    projections = [solution.projection for solution in solutions]
    units, scratch = piece.layout.units, piece.layout.scratch
    sums = None
    for chunk in piece:
        where = chunk.cut.cells
        _, strata = where
        chunk.subtract(cells.means[where])
        if cells.remainders is not None:
            chunk.subtract(cells.remainders[where])
        sizes = cells.sizes[where], cells.population_sizes[strata], n
        fits = [
            measure(chunk, *sizes, fit and fit.of_cells(where), scratch, f"fit {d}")
            for d, fit in enumerate(projections)
        ]
        record.add(chunk, fits, scratch)
        ratios, inflations = map(chunk.read, (units.variance_ratios, units.inflations))
        found = _by_field(
            [
                add_up(fits, e, chunk, request, ratios, inflations, scratch)
                for e in range(len(fits))
            ],
            lambda _, of_fits: np.concatenate([v[..., None, :, :] for v in of_fits], axis=-3),
        )
        if sums is None and chunk.cut.sizes.shape == piece.shape:
            sums = found
            continue
        if sums is None:
            sums = _by_field(
                [found], lambda _, v: np.zeros(v[0].shape[:-2] + piece.shape, v[0].dtype)
            )
        for combine, total, part in zip(COMBINE, sums, found, strict=True):
            if total is not None and part is not None:
                combine(total[..., *where], part, out=total[..., *where])
    return sums


def add_sums(parts: Sequence[UnitSums | None]) -> UnitSums | None:
    """Add up the sums of several pieces of the same strata."""
    found = [part for part in parts if part is not None]
    if len(found) < 2:
        return found[0] if found else None
    return _by_field(found, lambda combine, values: combine.reduce(values))


def _by_field(parts: Sequence[UnitSums], join: Callable[[Any, Any], Array]) -> UnitSums:
    joined: list[Any] = []
    for combine, values in zip(COMBINE, zip(*parts, strict=True), strict=True):
        joined.append(None if values[0] is None else join(combine, values))
    return UnitSums(*joined)


def run_passes(units: Units, request: Request, record: UnitRecord) -> Totals:
    """Make all the fits, holding the moments of only a few groups of strata at a time."""
    n = units.population_size
    fits = request.fits
    mapper = request.mapper
    by_stratum = needs_stratum_roots(fits)
    layout = Layout.by_size(units)
    groups = layout.groups()
    _ = layout.codes, units.variance_ratios  # Once, and not in each thread.

    # Slopes that several groups share need a pass of their own.
    whole = None
    shared = {}
    if len(groups) > 1 and any(fit.pooled for fit in fits):
        whole = join_pooled(_over_groups(partial(_moments, pooled=True), groups, mapper))
        shared = {fit.name: solve(whole, fit, n) for fit in fits if fit.pooled}

    def fit_group(pieces: list[Piece], inner: Mapper) -> Totals:
        strata = pieces[0].strata
        if by_stratum or whole is None:
            moments = _moments(pieces, inner, pooled=not by_stratum)
        else:
            moments = replace(whole, cells=whole.cells.of_strata(strata))

        solutions = [
            shared[fit.name].of_strata(strata) if fit.name in shared else solve(moments, fit, n)
            for fit in fits
        ]

        against = moments.cells, solutions, n, request, record
        sums = add_sums(list(inner(lambda piece: measure_piece(piece, *against), pieces)))
        assert sums is not None
        return Totals(moments.cells, [solution.regressions for solution in solutions], sums)

    if len(groups) == 1:
        parts = [fit_group(groups[0], mapper if len(groups[0]) > 1 else map)]
    else:
        parts = _over_groups(fit_group, groups, mapper)
    place = layout.place
    del groups, layout  # They hold values for every row, and the threads' buffers.
    return _joined(parts, fits, place)


def _moments(pieces: list[Piece], mapper: Mapper, pooled: bool) -> Moments:
    moments = merge(list(mapper(partial(summarise_piece, pooled=pooled), pieces)))
    layout = pieces[0].layout
    if (absent := layout.units.absent) is None:
        return moments
    return moments.standardised_to(absent.of_strata(layout.place.argsort()[pieces[0].strata]))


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
            regressions.append(Coefficients.join(found, place))
    sums = [part.sums for part in parts]
    return Totals(
        join_cells([part.cells for part in parts]).of_strata(place),
        regressions,
        _by_field(sums, lambda _, values: np.concatenate(values, axis=-1)[..., place]),
    )


def trials_per_stack(sizes: Array, k: int) -> int:
    """Count the trials with these cells, (arms, strata), and k features that make one chunk."""
    return max(rows_per_chunk(k, 1) // (sizes.size * int(sizes.max())), 1)


def totals_of_each(stack: Units, request: Request, n_trials: int) -> Iterator[Totals]:
    """Give the totals of up to ``trials_per_stack`` trials of one shape, from one run of the steps.

    The stack has one trial's strata after another's. A pooled fit has a block for each trial.
    """
    n = len(stack) // n_trials
    piece = Piece.of_all(stack)
    moments = summarise_piece(piece)
    solutions = [solve(moments, fit, n, n_trials) for fit in request.fits]
    sums = measure_piece(piece, moments.cells, solutions, n, request, UnitRecord(stack))
    assert sums is not None
    regressions = [solution.regressions for solution in solutions]
    return Totals(moments.cells, regressions, sums).split(n_trials)
