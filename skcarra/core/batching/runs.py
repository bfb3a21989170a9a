"""Work through rows, or small strata, a run at a time, so that no temporary is as large as X."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from skcarra._typing import Array, Mapper
from skcarra.core.batching import pieces
from skcarra.core.units import Units

T = TypeVar("T")


def over_rows(work: Callable[[slice], None], shape: tuple[int, ...], chunks: int = 1) -> None:
    """Hand over runs of a matrix's rows in turn, each as large as some chunks."""
    n_rows, n_columns = shape
    step = max(chunks * pieces.CHUNK_VALUES // max(n_columns, 1), 1)
    for run in _runs(n_rows, step):
        work(run)


def over_strata(work: Callable[[slice], T], count: int, width: int, mapper: Mapper) -> list[T]:
    """Share out runs of strata, each with ``width`` values, and list what is made of them."""
    step = max(pieces.CHUNK_VALUES // max(width, 8), 3 * width, 1)
    return list(mapper(work, _runs(count, step)))


def _runs(count: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


@dataclass(frozen=True)
class StratumRows:
    """The units' positions, one stratum after another."""

    positions: Array
    bounds: Array  # Where each stratum starts, and where the last ends.

    @classmethod
    def of(cls, units: Units) -> "StratumRows":
        """Sort the units by counting, as making a sparse matrix does."""
        n = len(units)
        entries = np.ones(n, dtype=bool), (units.strata, np.arange(n))
        members = sparse.csr_array(entries, shape=(units.shape[1], n))
        return cls(members.indices, members.indptr)

    def __getitem__(self, strata: slice) -> Array:
        return self.positions[self.bounds[strata.start] : self.bounds[strata.stop]]
