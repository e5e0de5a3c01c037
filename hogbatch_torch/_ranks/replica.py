"""One table as the ranks share it.

Each row has an owner. In a sync, every rank sends each owner how its copies of that owner's rows
differ from what all last agreed on. The owner turns their mean into a step, and sends that to all.
Both messages are rounded to a few bits, and what rounding leaves out goes with the next sync.
"""

import math

import torch
from torch import Tensor

from .._corpus.group import Group
from .._native import ops
from .._step.tables import Table


class Replica:
    def __init__(self, table: Table, group: Group, active_ranks: int, momentum: float) -> None:
        self._group, self._active, self._momentum = group, active_ranks, momentum
        self.local = table.values
        self.agreed = self.local.clone(memory_format=torch.contiguous_format)
        # Rows are dealt in turn from hottest to coldest, so that all owners have equal work.
        self._order = table.hottest_first
        self.slots = math.ceil(len(self.local) / group.size)
        self._unsent = torch.zeros(self.slots, self.local.shape[1])
        self._velocity = torch.zeros_like(self._unsent) if momentum else None

    def row_bytes(self, bits: int) -> int:
        return int(ops._row_bytes(self.local.shape[1], bits))

    def pack(self, slots: Tensor, sent: Tensor, bits: int) -> None:
        ops._pack_changes(self.local, self.agreed, self._order, slots, sent, bits)

    def combine(self, slots: Tensor, received: Tensor, reply: Tensor, bits: int) -> None:
        state = self._velocity, self._unsent
        ops._combine_changes(received, *state, slots, reply, bits, self._active, self._momentum)

    def apply(self, slots: Tensor, sent: Tensor, steps: Tensor, bits: int) -> None:
        ops._apply_changes(self.local, self.agreed, self._order, slots, sent, steps, bits)

    def gather_travel(self) -> Tensor | None:
        """On rank 0, how far momentum alone would still move each row."""
        if self._velocity is None:
            return None
        is_first = self._group.rank == 0
        travel = torch.empty(self.local.shape, dtype=torch.bfloat16) if is_first else None
        own = (self._velocity * self._travel_per_velocity).bfloat16()
        for owner, rows in enumerate(self._rows_by_owner()):
            share = own if owner == self._group.rank else torch.empty_like(own)
            self._group.broadcast(share, owner)
            if travel is not None:
                travel[rows] = share[: len(rows)]
        return travel

    def scatter_travel(self, travel: Tensor | None) -> None:
        """Takes rank 0's `travel`, which any number of ranks may have gathered."""
        assert self._velocity is not None
        for owner, rows in enumerate(self._rows_by_owner()):
            share = torch.zeros_like(self._velocity, dtype=torch.bfloat16)
            if travel is not None:
                share[: len(rows)] = travel[rows]
            self._group.broadcast(share)
            if owner == self._group.rank:
                self._velocity.copy_(share).div_(self._travel_per_velocity)

    @property
    def _travel_per_velocity(self) -> float:
        return self._momentum**2 / (1 - self._momentum)

    def _rows_by_owner(self) -> list[Tensor]:
        return [self._order[owner :: self._group.size] for owner in range(self._group.size)]
