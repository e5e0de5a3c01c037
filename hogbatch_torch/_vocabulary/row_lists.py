"""Lists of rows, end to end, as C++ takes them."""

from typing import NamedTuple

import numpy as np
from torch import Tensor


class RowLists(NamedTuple):
    offsets: Tensor
    """List i is `rows[offsets[i] : offsets[i + 1]]`."""
    rows: Tensor

    def lengths(self) -> Tensor:
        return self.offsets.diff()

    def totals(self, weights: np.ndarray, size: int) -> np.ndarray:
        """For each of `size` rows, the sum of the weights of the lists that name it."""
        return np.bincount(self.rows.numpy(), weights.repeat(self.lengths().numpy()), size)
