"""Safetensors files, written a few rows at a time and read by mapping."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import safetensors
import torch

from .._files.versioned import FORMAT_VERSION, check_version
from .._files.writing import atomic

_TYPES = {torch.int64: "I64", torch.float32: "F32", torch.uint8: "U8"}


def row_slices(tensor: torch.Tensor, cells: int = 1 << 20) -> Iterator[slice]:
    """Ranges of rows, small enough that working on one needs little memory."""
    step = max(1, cells // max(1, tensor.shape[1:].numel()))
    return (slice(start, start + step) for start in range(0, len(tensor), step))


def all_finite(matrix: torch.Tensor) -> bool:
    extremes = (torch.stack(matrix[rows].aminmax()) for rows in row_slices(matrix))
    return all(pair.isfinite().all() for pair in extremes)


def write_tensors(path: Path, tensors: dict[str, torch.Tensor]) -> None:
    # The library's own writer would first copy each padded matrix whole.
    ordered = sorted(tensors.items(), key=lambda item: -item[1].element_size())  # keeps alignment
    header: dict[str, Any] = {"__metadata__": {"format_version": str(FORMAT_VERSION)}}
    end = 0
    for name, tensor in ordered:
        start, end = end, end + tensor.numel() * tensor.element_size()
        shape, dtype = list(tensor.shape), _TYPES[tensor.dtype]
        header[name] = {"dtype": dtype, "shape": shape, "data_offsets": [start, end]}
    encoded = json.dumps(header).encode()
    encoded += b" " * (-(len(encoded) + 8) % 64)
    with atomic(path) as file:
        file.write(len(encoded).to_bytes(8, "little") + encoded)
        for _, tensor in ordered:
            for rows in row_slices(tensor):
                file.write(tensor[rows].detach().contiguous().numpy().data)


def read_tensors(path: Path) -> dict[str, torch.Tensor]:
    """The tensors, mapped copy-on-write. Call it inside `reading`."""
    with safetensors.safe_open(path, framework="pt") as file:
        check_version(path, file.metadata()["format_version"])
        return {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
