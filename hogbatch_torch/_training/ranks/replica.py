"""One table as the ranks share it.

Each row has an owner. In a sync, every rank sends each owner how its copies of that owner's rows
differ from what all last agreed on. The owner turns their mean into a step, and sends that to all.
Both messages are rounded to a few bits, and what rounding leaves out goes with the next sync.
"""

import torch
from torch import Tensor

from ..._corpus.group import Group
from ..._native import ops
from ..tables import Table

_NO_ROW = -1


class Replica:
    def __init__(self, table: Table, group: Group, active_ranks: int, momentum: float) -> None:
        self._group, self._active, self._momentum = group, active_ranks, momentum
        self.local = table.values
        self.agreed = self.local.clone(memory_format=torch.contiguous_format)
        padding = torch.full((-len(self.local) % group.size,), _NO_ROW)
        # ranks x slots. Dealt in turn from hottest to coldest, so all owners have equal work.
        self._owned = torch.cat([table.hottest_first, padding]).view(-1, group.size).T
        self._unsent = torch.zeros(self.slots, self.local.shape[1])
        self._velocity = torch.zeros_like(self._unsent) if momentum else None

    @property
    def slots(self) -> int:
        return self._owned.shape[1]

    def row_bytes(self, bits: int) -> int:
        return int(ops._row_bytes(self.local.shape[1], bits))

    def pack(self, slots: Tensor, sent: Tensor, bits: int) -> None:
        ops._pack_changes(self.local, self.agreed, self._rows(slots), sent, bits)

    def combine(self, slots: Tensor, received: Tensor, reply: Tensor, bits: int) -> None:
        state = self._velocity, self._unsent
        ops._combine_changes(received, *state, slots, reply, bits, self._active, self._momentum)

    def apply(self, slots: Tensor, sent: Tensor, steps: Tensor, bits: int) -> None:
        ops._apply_changes(self.local, self.agreed, self._rows(slots), sent, steps, bits)

    def gather_travel(self) -> Tensor | None:
        """On rank 0, how far momentum alone would still move each row."""
        if self._velocity is None:
            return None
        is_first = self._group.rank == 0
        travel = torch.empty(self.local.shape, dtype=torch.bfloat16) if is_first else None
        own = (self._velocity * self._travel_per_velocity).bfloat16()
        for owner, rows in enumerate(self._owned):
            share = own if owner == self._group.rank else torch.empty_like(own)
            self._group.broadcast(share, owner)
            if travel is not None:
                travel[rows[rows != _NO_ROW]] = share[rows != _NO_ROW]
        return travel

    def scatter_travel(self, travel: Tensor | None) -> None:
        """Takes rank 0's `travel`, which any number of ranks may have gathered."""
        assert self._velocity is not None
        for owner, rows in enumerate(self._owned):
            share = torch.empty_like(self._velocity, dtype=torch.bfloat16)
            if travel is not None:
                share = travel[rows].masked_fill_(rows[:, None] == _NO_ROW, 0)
            self._group.broadcast(share)
            if owner == self._group.rank:
                self._velocity.copy_(share).div_(self._travel_per_velocity)

    @property
    def _travel_per_velocity(self) -> float:
        return self._momentum**2 / (1 - self._momentum)

    def _rows(self, slots: Tensor) -> Tensor:
        return self._owned[:, slots].contiguous()
