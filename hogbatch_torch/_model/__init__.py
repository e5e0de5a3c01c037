"""Vectors, queries, scores, plots and file formats. It knows nothing of training."""

from typing import Any


def __getattr__(name: str) -> Any:
    """The oldest pickles look for `Model` here. To import it at once would import torch."""
    if name != "Model":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .model import Model

    return Model
