"""Some rows' changes on their way to their owners, and the owners' steps on their way back."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._corpus.group import Group
from .replica import Replica


class _Message:
    """What one connection carries: for each rank, some slots of each table."""

    def __init__(self, slots: dict[Replica, Tensor], bits: int, group: Group) -> None:
        self._slots, self._bits, self._group = slots, bits, group
        self._lengths = [len(some) * replica.row_bytes(bits) for replica, some in slots.items()]
        self.sent = torch.empty(group.size, sum(self._lengths), dtype=torch.uint8)
        for replica, some, sent in self._by_table(self.sent):
            replica.pack(some, sent, bits)

    def travel(self, connection: int) -> None:
        received = self._group.swap_in_job(self.sent, connection)
        reply = torch.empty_like(received[:1])
        for replica, some, *parts in self._by_table(received, reply):
            replica.combine(some, *parts, bits=self._bits)
        self._steps = self._group.swap_in_job(received.copy_(reply), connection)

    def apply(self) -> None:
        for replica, some, *parts in self._by_table(self.sent, self._steps):
            replica.apply(some, *parts, bits=self._bits)

    def _by_table(self, *buffers: Tensor) -> Iterator[tuple]:
        parts = (buffer.split(self._lengths, 1) for buffer in buffers)
        return zip(self._slots, self._slots.values(), *parts, strict=True)


def divided(slots: dict[Replica, Tensor], parts: int) -> Iterator[dict[Replica, Tensor]]:
    """Into at most so many parts, none of them empty."""
    for number in range(parts):
        part = {replica: some.tensor_split(parts)[number] for replica, some in slots.items()}
        if any(map(len, part.values())):
            yield part


class Transfer:
    def __init__(self, slots: dict[Replica, Tensor], bits: int, group: Group) -> None:
        self._messages = [_Message(part, bits, group) for part in divided(slots, group.connections)]
        self.bytes = sum(message.sent.nbytes for message in self._messages)
        travels = [message.travel for message in self._messages]
        self.arrival = group.submit(functools.partial(group.side_by_side_in_job, travels))

    def apply(self) -> None:
        for message in self._messages:
            message.apply()
