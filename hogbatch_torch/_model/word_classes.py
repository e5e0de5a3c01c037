"""Word classes, by the original word2vec's k-means."""

import torch

from .queries import unit
from .tensors import row_slices

_ITERATIONS = 10


def word_classes(vectors: torch.Tensor, count: int) -> torch.Tensor:
    """Words are dealt to the classes in turn, and then move to the nearest centre by cosine."""
    count = min(count, len(vectors))
    classes = torch.arange(len(vectors)) % count
    for _ in range(_ITERATIONS):
        sums = vectors.new_zeros(count, vectors.shape[1]).index_add_(0, classes, vectors)
        centres = unit(sums)
        for rows in row_slices(torch.empty(len(vectors), count, device="meta")):
            classes[rows] = (vectors[rows] @ centres.T).argmax(1)
    return classes
