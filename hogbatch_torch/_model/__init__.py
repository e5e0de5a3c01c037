"""Vectors, queries, scores, plots and file formats. It knows nothing of training."""

from typing import Any


def __getattr__(name: str) -> Any:
    """The oldest pickles look for these here. To import them at once would import torch."""
    if name not in ("Model", "load"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import model

    return getattr(model, name)
