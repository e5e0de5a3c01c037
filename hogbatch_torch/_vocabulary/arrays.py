"""Bytes and words as Arrow arrays and as tensors, without copies."""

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
