"""All that a model consists of, whichever file it came from."""

from dataclasses import dataclass, field
from typing import Any

import torch

from .._config import Config
from .._errors import HogBatchError
from .._vocabulary.phrase_table import PhraseTable
from .._vocabulary.vocabulary import Vocabulary
from .tensors import all_finite


def table_sizes(vocabulary: Vocabulary) -> dict[str, int]:
    """The rows of each matrix. Nothing else takes them to be equal, or one for each word."""
    return {"w_in": len(vocabulary), "w_out": len(vocabulary)}


def stored_bytes(vocabulary: Vocabulary, dim: int) -> int:
    """About how much room a model takes as a run folder or as a checkpoint."""
    words = vocabulary.tokens.nbytes + 16 * len(vocabulary)
    return 4 * dim * sum(table_sizes(vocabulary).values()) + words + (1 << 16)


@dataclass
class Contents:
    vocabulary: Vocabulary
    w_in: torch.Tensor
    w_out: torch.Tensor | None = None
    config: Config | None = None
    phrases: PhraseTable | None = None
    metrics: list[dict[str, Any]] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)

    def matrices(self) -> dict[str, torch.Tensor]:
        return {"w_in": self.w_in} | ({} if self.w_out is None else {"w_out": self.w_out})

    def check_shapes(self) -> None:
        rows = table_sizes(self.vocabulary)
        for name, matrix in self.matrices().items():
            expected = (rows[name], self.w_in.shape[-1])
            if matrix.shape != expected or matrix.dtype != torch.float32:
                raise ValueError(
                    f"{name} is {matrix.dtype} of shape {tuple(matrix.shape)}, where the "
                    f"vocabulary needs float32 of shape {expected}"
                )

    def require_finite(self) -> None:
        if not all(map(all_finite, self.matrices().values())):
            raise HogBatchError(
                "The model holds NaN or infinity, so it was not saved. Train with a lower lr."
            )
