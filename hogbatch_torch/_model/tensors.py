"""Work on large matrices, a few rows at a time."""

from collections.abc import Iterator

import torch


def row_slices(tensor: torch.Tensor, cells: int = 1 << 20) -> Iterator[slice]:
    """Ranges of rows, small enough that working on one needs little memory."""
    step = max(1, cells // max(1, tensor.shape[1:].numel()))
    return (slice(start, start + step) for start in range(0, len(tensor), step))


def all_finite(matrix: torch.Tensor) -> bool:
    extremes = (torch.stack(matrix[rows].aminmax()) for rows in row_slices(matrix))
    return all(pair.isfinite().all() for pair in extremes)
