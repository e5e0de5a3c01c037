"""Bytes and words as Arrow arrays and as tensors, without copies."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import torch


def as_tensor(data: bytes | pa.Buffer | np.ndarray) -> torch.Tensor:
    """A view for C++ to read."""
    array = data if isinstance(data, np.ndarray) else np.frombuffer(data, np.uint8)
    # DLPack, unlike from_numpy, takes read-only memory without a warning.
    return torch.from_dlpack(array) if array.size else torch.from_numpy(array.copy())


def words_to_tensors(words: pa.Array) -> tuple[torch.Tensor, torch.Tensor]:
    """The bytes of the words, and the offsets between them."""
    _, offsets, data = (words := words.cast(pa.large_binary())).buffers()
    edges = np.frombuffer(offsets, np.int64)[words.offset : words.offset + len(words) + 1]
    return as_tensor(data or b""), as_tensor(edges)


def words_from_tensors(data: torch.Tensor, offsets: torch.Tensor) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets.numpy()), pa.py_buffer(data.numpy())]
    words = pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)
    words.validate(full=True)
    return words


def binary_array(items: Sequence[bytes]) -> pa.Array:
    """pyarrow's own conversions import pandas, which takes a fifth of a second."""
    offsets = np.cumsum([0, *map(len, items)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(items))]
    return pa.Array.from_buffers(pa.large_binary(), len(items), buffers)


def integer_array(values: np.ndarray) -> pa.Array:
    buffer = pa.py_buffer(np.ascontiguousarray(values, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(values), [None, buffer])


def numbers_of(array: pa.Array, dtype: type) -> np.ndarray:
    """A view of an array that has no nulls."""
    return np.frombuffer(array.buffers()[1], dtype)[array.offset : array.offset + len(array)]
