"""Cut the units into pieces that fit in the cache.

Small blocks are stacked, padded to one length and handled by a single NumPy call.
A large block is walked a chunk of rows at a time. Either way the arithmetic sees
arrays of shape (arms, blocks, rows, features), and X is never copied whole.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcarra._typing import Array
from skcarra.core.cells import Runs

CHUNK_VALUES = 2**18


class Scratch(threading.local):
    """Arrays that each thread reuses, since fresh memory costs more than filling it."""

    def array(self, name: str, shape: tuple[int, ...]) -> Array:
        """Lend an array, which the next request by that name overwrites."""
        size, buffers = math.prod(shape), vars(self)
        if name not in buffers or len(buffers[name]) < size:
            buffers[name] = np.empty(size)
        return np.reshape(buffers[name][:size], shape)

    def product(self, name: str, left: Array, right: Array) -> Array:
        """Multiply stacks of matrices into a lent array."""
        out = self.array(name, (*left.shape[:-1], right.shape[-1]))
        return np.asarray(np.matmul(left, right, out=out))


@dataclass(frozen=True)
class Chunk:
    """Units of some arms of a batch. Padding repeats a run's last unit."""

    arms: slice
    positions: Array
    real: Array | None = None  # None for consecutive units, which need no padding.

    @cached_property
    def units(self) -> Array | slice:
        """The positions, without the padding."""
        if self.real is None:
            return slice(self.positions.flat[0], self.positions.flat[-1] + 1)
        return np.asarray(self.positions[self.real])

    def unpadded(self, values: Array) -> Array:
        """Line up a value, or a row, per position with ``units``."""
        return values[0, 0] if self.real is None else values[self.real]

    def zero_padding(self, values: Array) -> Array:
        """Zero the padding in place, so that it adds nothing to a sum."""
        if self.real is not None:
            values[~self.real] = 0
        return values


@dataclass(frozen=True)
class Batch:
    """Blocks that are handled together, with their runs' starts and sizes."""

    blocks: Array
    starts: Array
    sizes: Array
    chunk_rows: int

    @property
    def n_chunks(self) -> float:
        """The batch's padded size, in chunks."""
        return float(self.sizes.size * self.sizes.max() / self.chunk_rows)

    def chunks(self) -> Iterator[Chunk]:
        """Visit every unit of the batch once."""
        if self.n_chunks <= 1:
            rows, sizes = np.arange(self.sizes.max()), self.sizes[..., None]
            positions = self.starts[..., None] + np.minimum(rows, sizes - 1)
            yield Chunk(slice(None), positions, rows < sizes)
            return
        # A batch this large is a single block.
        for arm, (start, size) in enumerate(zip(self.starts.flat, self.sizes.flat, strict=True)):
            for first in range(0, size, self.chunk_rows):
                rows = np.arange(first, min(first + self.chunk_rows, size))
                yield Chunk(slice(arm, arm + 1), start + rows[None, None])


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
