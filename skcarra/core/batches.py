"""Cut the units into pieces that fit in the cache.

Small blocks are stacked, padded to one length and handled by a single NumPy call.
A large block is walked a chunk of rows at a time. Either way the arithmetic sees
arrays of shape (arms, blocks, rows, features), and X is never copied whole.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.cells import Runs

CHUNK_VALUES = 2**18


@dataclass(frozen=True)
class Chunk:
    """Units of some arms of a batch. Padding repeats a run's last unit."""

    arms: slice
    positions: Array
    real: Array


@dataclass(frozen=True)
class Batch:
    """Blocks that are handled together, with their runs' starts and sizes."""

    blocks: Array
    starts: Array
    sizes: Array
    chunk_rows: int

    @property
    def is_one_chunk(self) -> bool:
        """Whether all the batch's rows are held at once."""
        return bool(self.sizes.size * self.sizes.max() <= self.chunk_rows)

    def chunks(self) -> Iterator[Chunk]:
        """Visit every unit of the batch once."""
        if self.is_one_chunk:
            yield self._chunk(slice(None), 0, self.sizes.max())
            return
        for arm, size in enumerate(self.sizes.max(axis=1)):
            for first in range(0, size, self.chunk_rows):
                stop = min(first + self.chunk_rows, size)
                yield self._chunk(slice(arm, arm + 1), first, stop)

    def _chunk(self, arms: slice, first: int, stop: int) -> Chunk:
        rows, sizes = np.arange(first, stop), self.sizes[arms, :, None]
        positions = self.starts[arms, :, None] + np.minimum(rows, sizes - 1)
        return Chunk(arms, positions, rows < sizes)


def make_batches(runs: Runs, n_features: int) -> list[Batch]:
    """Group blocks of similar size, so that little padding is needed."""
    # With fewer rows than this, wide matrix products fall short of full speed.
    chunk_rows = max(CHUNK_VALUES // max(n_features, 8), 3 * n_features)
    padded_rows = len(runs.sizes) * runs.sizes.max(axis=0)
    by_size = np.argsort(-padded_rows, kind="stable")
    batches, first = [], 0
    while first < len(by_size):
        count = max(chunk_rows // padded_rows[by_size[first]], 1)
        blocks = by_size[first : first + count]
        starts, sizes = runs.starts[:, blocks], runs.sizes[:, blocks]
        batches.append(Batch(blocks, starts, sizes, chunk_rows))
        first += count
    return batches
