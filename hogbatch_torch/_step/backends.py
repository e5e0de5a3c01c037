"""Chooses the back end that multiplies for the block step, once it has passed a check."""

import os

import torch

from .._console import log
from .._errors import HogBatchError
from .._native import kernel, ops

PLAIN = "plain"
# HOGBATCH_KERNEL limits the instructions of both steps.
_BY_KERNEL = {"avx512": ("amx", "vnni", "avx2"), "avx2": ("avx2",), "neon": ("neon",)}
# Of an update's length. 8-bit rounding gives up to 0.04, and a wrong product about 1.
_TOLERANCE = 0.1


def candidates() -> list[str]:
    """The back ends to try, fastest first."""
    available = list(ops._backends())
    if not (forced := os.environ.get("HOGBATCH_BACKEND", "").lower()):
        return [name for name in available if name in (*_BY_KERNEL.get(kernel(), ()), PLAIN)]
    if forced not in available:
        raise HogBatchError(
            f"HOGBATCH_BACKEND={forced} is not a back end that this CPU can run. Unset it, or "
            f"choose from: {', '.join(available)}"
        )
    return [forced]


def _update_of_one_block(backend: str) -> torch.Tensor:
    # Sizes that leave every loop a remainder, and some repeated rows.
    rows, dim, words = 150, 112, 77
    random = torch.Generator().manual_seed(0)
    before = torch.randn(2, rows, dim, generator=random, dtype=torch.float32, device="cpu") / 4
    ids = torch.randint(rows, (words,), generator=random, dtype=torch.int32, device="cpu")
    after, even = before.clone(), before.new_ones(rows)
    ops._train_chunk(
        *(after[0], after[1], ids, even, ops._alias_table(even.double())),
        step="block",
        cbow=False,
        backend=backend,
        block_words=words,
        block_negatives=24,
        window=5,
        shrink_window=False,
        negative=5,
        seed=0,
        lr_start=0.025,
        lr_end=0.025,
    )
    return after - before


def _fault_of(backend: str) -> str | None:
    try:
        update = _update_of_one_block(backend)
    except ValueError as refusal:
        return str(refusal)
    expected = _update_of_one_block(PLAIN)
    errors, lengths = (update - expected).norm(dim=-1), expected.norm(dim=-1)
    is_right = (errors <= _TOLERANCE * lengths).all()
    return None if is_right else "its result for a test block differs from the plain back end's"


def is_sound(backend: str) -> bool:
    """Whether it may run here, and passes its check."""
    return backend in candidates() and not _fault_of(backend)


def fastest_sound_backend() -> str:
    for backend in candidates():
        if backend == PLAIN or not (fault := _fault_of(backend)):
            return backend
        log.warning(f"Training without the {backend} back end, and so more slowly: {fault}.")
    return PLAIN
