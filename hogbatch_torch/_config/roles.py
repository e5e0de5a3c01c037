"""Marks on a config field that say where its value may differ."""

import enum
from dataclasses import dataclass
from typing import Any


class Role(enum.Enum):
    FIXED = enum.auto()
    """The same on all ranks, and in a checkpoint and the run that resumes it. The default."""
    SHARED = enum.auto()
    """The same on all ranks, but free to change on resume."""
    LOCAL = enum.auto()
    """Free to differ. Where it names a file, the content is compared in its place."""


@dataclass(frozen=True)
class Formerly:
    """What a run did before this key existed, where that is not what the default does."""

    value: Any
