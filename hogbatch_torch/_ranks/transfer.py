"""Some rows' changes on their way to their owners, and the owners' steps on their way back."""

import torch
from torch import Tensor

from .._corpus.group import Group
from .replica import Replica


class Transfer:
    """Its message to each rank has that rank's rows in some slots of each table."""

    def __init__(self, slots: dict[Replica, Tensor], bits: int, group: Group) -> None:
        self._slots, self._bits, self._group = slots, bits, group
        self._row_bytes = {replica: replica.row_bytes(bits) for replica in slots}
        length = sum(len(some) * self._row_bytes[replica] for replica, some in slots.items())
        self.sent = torch.empty(group.size, length, dtype=torch.uint8)
        for replica, some, columns in self._sections():
            replica.pack(some, self.sent[:, columns], bits)
        self.steps = group.submit(self._exchange)

    def apply(self) -> None:
        steps = self.steps.result()
        for replica, some, columns in self._sections():
            replica.apply(some, self.sent[:, columns], steps[:, columns], self._bits)

    def _exchange(self) -> Tensor:
        received = self._group.all_to_all_in_job(self.sent)
        reply = torch.empty_like(received[:1])

        def combine(part: int) -> None:
            for replica, some, columns in self._sections(part, self._group.connections):
                replica.combine(some, received[:, columns], reply[:, columns], self._bits)

        self._group.per_connection_in_job(combine)
        return self._group.all_to_all_in_job(reply.expand_as(received))

    def _sections(self, part: int = 0, parts: int = 1) -> list[tuple[Replica, Tensor, slice]]:
        """That part of each table's slots, and where in a message their rows stand."""
        sections, start = [], 0
        for replica, some in self._slots.items():
            first, last = (len(some) * edge // parts for edge in (part, part + 1))
            width = self._row_bytes[replica]
            columns = slice(start + first * width, start + last * width)
            sections.append((replica, some[first:last], columns))
            start += len(some) * width
        return sections
