"""The two matrices, laid out for the kernels."""

import contextlib
import mmap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from .._model.tensors import row_slices

_FLOATS_PER_CACHE_LINE = 16
# The starting length of a row of w_in, whatever its dim. word2vec's is 0.29 / sqrt(dim), from which
# the vectors of a small corpus spend much of the run growing: see docs/performance.md.
_STARTING_NORM = 0.5


def padded(dim: int) -> int:
    return -(-dim // _FLOATS_PER_CACHE_LINE) * _FLOATS_PER_CACHE_LINE


def zeros_on_huge_pages(rows: int, columns: int) -> torch.Tensor:
    """Random rows miss the TLB far less often on huge pages."""
    memory = mmap.mmap(-1, rows * columns * 4, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with contextlib.suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return torch.frombuffer(memory, dtype=torch.float32).view(rows, columns)


class Weights:
    """Rows are padded to whole cache lines. The padding is zero, and training leaves it so."""

    def __init__(self, rows: int, dim: int, seed: int, threads: int) -> None:
        self.padded = [zeros_on_huge_pages(rows, padded(dim)) for _ in range(2)]
        self.w_in, self.w_out = (matrix[:, :dim] for matrix in self.padded)
        self.frozen_in: torch.Tensor | None = None
        self.frozen_out: torch.Tensor | None = None
        w_in, w_out = self.w_in.numpy(), self.w_out.numpy()
        width = np.float32(2 * _STARTING_NORM * (3 / dim) ** 0.5)

        def start(part: slice) -> None:
            random = np.random.default_rng([seed, part.start])
            w_in[part] = (random.random(w_in[part].shape, np.float32) - np.float32(0.5)) * width
            w_out[part] = 0

        # The first touch places a page, so many threads spread the rows over the NUMA nodes.
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(start, row_slices(self.w_in, 1 << 19)))
