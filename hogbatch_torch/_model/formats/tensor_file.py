"""Safetensors files, written a few rows at a time and read by mapping."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import safetensors
import torch
import xxhash

from ..._files.versioned import check_version
from ..._files.writing import atomic
from ..tensors import row_slices

_BYTES_PER_READ = 1 << 18
_TYPES = {
    torch.int64: "I64",
    torch.int32: "I32",
    torch.float32: "F32",
    torch.bfloat16: "BF16",
    torch.uint8: "U8",
}


def _pieces(tensor: torch.Tensor) -> Iterator[memoryview]:
    pieces = (tensor[rows].detach().contiguous() for rows in row_slices(tensor))
    return (piece.view(-1).view(torch.uint8).numpy().data for piece in pieces)


def _header(tensors: dict[str, torch.Tensor], checksums: dict[str, int], version: int) -> bytes:
    metadata = {f"xxh3_64:{name}": f"{checksums.get(name, 0):016x}" for name in tensors}
    header: dict[str, Any] = {"__metadata__": {"format_version": str(version), **metadata}}
    end = 0
    for name, tensor in tensors.items():
        start, end = end, end + tensor.numel() * tensor.element_size()
        shape, dtype = list(tensor.shape), _TYPES[tensor.dtype]
        header[name] = {"dtype": dtype, "shape": shape, "data_offsets": [start, end]}
    encoded = json.dumps(header).encode()
    encoded += b" " * (-(len(encoded) + 8) % 64)
    return len(encoded).to_bytes(8, "little") + encoded


def write_tensors(path: Path, tensors: dict[str, torch.Tensor], version: int) -> None:
    # The library's own writer would first copy each padded matrix whole.
    # The widest types come first, which keeps all aligned.
    tensors = dict(sorted(tensors.items(), key=lambda item: -item[1].element_size()))
    checksums: dict[str, int] = {}
    with atomic(path) as file:
        file.write(_header(tensors, checksums, version))
        for name, tensor in tensors.items():
            digest = xxhash.xxh3_64()
            for piece in _pieces(tensor):
                digest.update(piece)
                file.write(piece)
            checksums[name] = digest.intdigest()
        file.seek(0)
        file.write(_header(tensors, checksums, version))


def _checksums(path: Path, names: list[str]) -> dict[str, str]:
    """By reading, since to look through a mapping would make all of it count as our memory."""
    found = {}
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        header = json.loads(file.read(length))
        for name in names:
            start, end = header[name]["data_offsets"]
            file.seek(8 + length + start)
            digest = xxhash.xxh3_64()
            for at in range(start, end, _BYTES_PER_READ):
                digest.update(file.read(min(_BYTES_PER_READ, end - at)))
            found[name] = digest.hexdigest()
    return found


def read_tensors(path: Path, only: list[str] | None = None) -> dict[str, torch.Tensor]:
    """The tensors, mapped copy-on-write. Call it inside `reading`."""
    with safetensors.safe_open(path, framework="pt") as file:
        metadata, names = file.metadata(), only or file.keys()
        check_version(path, metadata["format_version"])
        if any(key.startswith("xxh3_64:") for key in metadata):  # the first release stored none
            for name, checksum in _checksums(path, names).items():
                if metadata.get(f"xxh3_64:{name}") != checksum:
                    raise ValueError(f"{name} does not match its checksum")
        return {name: file.get_tensor(name) for name in names}
