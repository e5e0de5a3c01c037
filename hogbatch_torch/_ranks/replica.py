"""One table as the ranks share it.

Each row has an owner. In a sync, every rank sends each owner how its copies of that owner's rows
differ from what all last agreed on. The owner turns their mean into a step, and sends that to all.
Both messages are quantized with error feedback: the error of one is added to the next.
"""

import math

import torch
from torch import Tensor

from .._corpus.group import Group
from .._native import ops
from .._step.tables import Table


class Replica:
    def __init__(self, table: Table, group: Group, active_ranks: int, momentum: float) -> None:
        self._group, self._active, self._decay = group, active_ranks, momentum
        self.local = table.values
        self.agreed = self.local.clone(memory_format=torch.contiguous_format)
        # Rows are assigned in turn from hottest to coldest, so that all owners have equal work.
        self._order = table.hottest_first
        self.slots = math.ceil(len(self.local) / group.size)
        self._residual = torch.zeros(self.slots, self.local.shape[1])
        self._velocity = torch.zeros_like(self._residual) if momentum else None

    def row_bytes(self, bits: int) -> int:
        return int(ops._row_bytes(self.local.shape[1], bits))

    def pack(self, slots: Tensor, sent: Tensor, bits: int) -> None:
        ops._pack_changes(self.local, self.agreed, self._order, slots, sent, bits)

    def combine(self, slots: Tensor, received: Tensor, reply: Tensor, bits: int) -> None:
        state = self._velocity, self._residual
        ops._combine_changes(received, *state, slots, reply, bits, self._active, self._decay)

    def apply(self, slots: Tensor, sent: Tensor, steps: Tensor, bits: int) -> None:
        ops._apply_changes(self.local, self.agreed, self._order, slots, sent, steps, bits)

    def gather_momentum(self) -> Tensor | None:
        """On rank 0, how far momentum alone would still move each row."""
        if self._velocity is None:
            return None
        is_first = self._group.rank == 0
        momentum = torch.empty(self.local.shape, dtype=torch.bfloat16) if is_first else None
        own = (self._velocity * self._distance_per_velocity).bfloat16()
        for owner, rows in enumerate(self._rows_by_owner()):
            share = own if owner == self._group.rank else torch.empty_like(own)
            self._group.broadcast(share, owner)
            if momentum is not None:
                momentum[rows] = share[: len(rows)]
        return momentum

    def scatter_momentum(self, momentum: Tensor | None) -> None:
        """Takes rank 0's `momentum`, which any number of ranks may have gathered."""
        assert self._velocity is not None
        for owner, rows in enumerate(self._rows_by_owner()):
            share = torch.zeros_like(self._velocity, dtype=torch.bfloat16)
            if momentum is not None:
                share[: len(rows)] = momentum[rows]
            self._group.broadcast(share)
            if owner == self._group.rank:
                self._velocity.copy_(share).div_(self._distance_per_velocity)

    @property
    def _distance_per_velocity(self) -> float:
        return self._decay**2 / (1 - self._decay)

    def _rows_by_owner(self) -> list[Tensor]:
        return [self._order[owner :: self._group.size] for owner in range(self._group.size)]
