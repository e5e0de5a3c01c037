"""The matrices of a run, laid out for the kernels."""

import contextlib
import mmap
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch

from .._config import Config
from .layout import Layout

_FLOATS_PER_CACHE_LINE = 16
_CELLS_PER_FILL = 1 << 19


def padded(dim: int) -> int:
    return -(-dim // _FLOATS_PER_CACHE_LINE) * _FLOATS_PER_CACHE_LINE


def zeros_on_huge_pages(rows: int, columns: int) -> torch.Tensor:
    """Random rows miss the TLB far less often on huge pages."""
    memory = mmap.mmap(-1, rows * columns * 4, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with contextlib.suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return torch.frombuffer(memory, dtype=torch.float32).view(rows, columns)


class Table:
    """A matrix in training. Rows are padded to whole cache lines, and the padding stays zero."""

    def __init__(self, layout: Layout, dim: int) -> None:
        self.visits, self.lists = layout
        self.padded = zeros_on_huge_pages(len(self.visits), padded(dim))
        self.values = self.padded[:, :dim]
        self.hottest_first = torch.from_numpy(np.argsort(-self.visits, kind="stable"))
        self.frozen: torch.Tensor | None = None

    def is_viewed_by(self, matrix: torch.Tensor) -> bool:
        """Whether the matrix is `values`, in the same memory."""
        return self._has_layout_of(matrix) and matrix.data_ptr() == self.values.data_ptr()

    def adopt(self, matrix: torch.Tensor) -> None:
        """Copies a matrix of the same shape, or takes its memory if processes share that."""
        has_padding = matrix.untyped_storage().nbytes() == self.padded.nbytes
        if matrix.is_shared() and has_padding and self._has_layout_of(matrix):
            self.values = matrix.detach()
            self.padded = self.values.as_strided(self.padded.shape, self.padded.stride())
        else:
            self.values.copy_(matrix.detach())

    def _has_layout_of(self, matrix: torch.Tensor) -> bool:
        own = self.values
        return (matrix.dtype, matrix.shape, matrix.stride()) == (own.dtype, own.shape, own.stride())

    def fill(self, rows_of: Callable[[slice], Any], threads: int) -> None:
        """The first touch places a page, so many threads spread the rows over the NUMA nodes."""
        values = self.values.numpy()

        def fill_part(part: slice) -> None:
            values[part] = rows_of(part)

        rows = max(1, _CELLS_PER_FILL // values.shape[1])
        parts = [slice(start, start + rows) for start in range(0, len(values), rows)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill_part, parts))


class Tables(NamedTuple):
    w_in: Table
    w_out: Table


def _starting_length(config: Config) -> float:
    """Of a row of w_in. See the choices in docs/performance.md.

    From word2vec's own, the vectors of a small corpus spend much of the run growing. A tree's hot
    nodes make them grow at once, and then a long start is only noise.
    """
    return (12 * config.dim) ** -0.5 if config.objective == "hierarchical_softmax" else 0.5


def starting_tables(inputs: Layout, outputs: Layout, config: Config) -> Tables:
    dim, seed, threads = config.dim, config.seed, config.threads or 1
    tables = Tables(Table(inputs, dim), Table(outputs, dim))
    width = np.float32(2 * _starting_length(config) * (3 / dim) ** 0.5)

    def random_rows(part: slice) -> np.ndarray:
        random, shape = np.random.default_rng([seed, part.start]), tables.w_in.values[part].shape
        return (random.random(shape, np.float32) - np.float32(0.5)) * width

    tables.w_in.fill(random_rows, threads)
    tables.w_out.fill(lambda _: 0, threads)
    return tables
