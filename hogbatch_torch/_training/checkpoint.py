"""What a checkpoint holds."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .._files.versioned import reading
from .._model.contents import Contents
from .._model.formats.single_file import (
    CHECKPOINT,
    REMEDY,
    load_single_file,
    read_details,
    save_single_file,
)

_MOMENTUM = ("momentum_in", "momentum_out")


class Checkpoint(NamedTuple):
    contents: Contents
    position: dict[str, Any]
    """What training needs to go on. It must fit in JSON."""
    plan: dict[str, Any] | None = None
    momentum: Sequence[torch.Tensor] = ()
    """Of each table, if the ranks had any."""


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    contents, position, plan, momentum = checkpoint
    tensors = dict(zip(_MOMENTUM, momentum, strict=False))
    save_single_file(folder / CHECKPOINT, contents, {"state": position, "plan": plan}, tensors)


def peek_position(folder: Path) -> dict[str, Any]:
    """Without reading the matrices."""
    with reading(folder / CHECKPOINT, REMEDY):
        return dict(read_details(folder / CHECKPOINT)["state"])


def load_checkpoint(folder: Path) -> Checkpoint:
    with reading(folder / CHECKPOINT, REMEDY):
        contents, details, tensors = load_single_file(folder / CHECKPOINT)
        momentum = [tensors[name] for name in _MOMENTUM if name in tensors]
        plan = details.get("plan") or plan_in(contents.summary)
        return Checkpoint(contents, dict(details["state"]), plan, momentum)


def plan_in(summary: dict[str, Any]) -> dict[str, Any] | None:
    """Before format version 3, a summary told only the step, or not even that."""
    if "plan" in summary or "minibatch" not in summary:
        return summary.get("plan")
    return {"method": {"step": summary["minibatch"], "backend": summary["backend"] or ""}}
