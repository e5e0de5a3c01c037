"""How much each word counts in the vector of a text."""

import numpy as np
import torch

from .._console import log
from .._errors import HogBatchError
from .._vocabulary.vocabulary import Vocabulary

# Smooth inverse frequency, of Arora, Liang and Ma (2017): a word of this share counts half.
_SIF_SHARE = 1e-3


def word_weights(vocabulary: Vocabulary, weighting: str) -> torch.Tensor | None:
    """None if all count the same."""
    if weighting == "mean":
        return None
    if weighting != "sif":
        raise HogBatchError(f"weighting is 'mean' or 'sif', not {weighting!r:.60}.")
    counts = vocabulary.counts.astype(np.float64)
    if not vocabulary.has_counts:
        log.warning(
            "This model has no counts, so they are estimated from the order of its words, by "
            "Zipf's law. That assumes that the most frequent words come first."
        )
        counts = 1 / np.arange(1, len(counts) + 1)
    weights = _SIF_SHARE / (_SIF_SHARE + counts / counts.sum())
    return torch.from_numpy(weights.astype(np.float32))
