"""Some rows' changes on their way to their owners, and the owners' steps on their way back."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._corpus.group import Group
from .replica import Replica


class _Section(NamedTuple):
    """Some slots of one table, and where in a message their rows stand."""

    replica: Replica
    slots: Tensor
    start: int
    row_bytes: int

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.slots.numel() * self.row_bytes)

    def part(self, number: int, parts: int) -> "_Section":
        first, last = (self.slots.numel() * edge // parts for edge in (number, number + 1))
        return self._replace(
            slots=self.slots[first:last], start=self.start + first * self.row_bytes
        )


class Transfer:
    """Its message to each rank has that rank's rows in some slots of each table."""

    def __init__(self, slots: dict[Replica, Tensor], bits: int, group: Group) -> None:
        self._bits, self._group = bits, group
        self._sections: list[_Section] = []
        length = 0
        for replica, some in slots.items():
            self._sections.append(_Section(replica, some, length, replica.row_bytes(bits)))
            length = self._sections[-1].columns.stop
        self._sent = torch.empty(group.size, length, dtype=torch.uint8)
        for section in self._sections:
            section.replica.pack(section.slots, self._sent[:, section.columns], bits)
        self.steps = group.submit(self._exchange)

    def apply(self) -> None:
        steps = self.steps.result()
        for section in self._sections:
            columns = section.columns
            section.replica.apply(
                section.slots, self._sent[:, columns], steps[:, columns], self._bits
            )

    def _exchange(self) -> Tensor:
        received = self._group.all_to_all_in_job(self._sent)
        reply = torch.empty_like(received[:1])

        def combine(connection: int) -> None:
            for section in self._sections:
                part = section.part(connection, self._group.connections)
                columns = part.columns
                part.replica.combine(
                    part.slots, received[:, columns], reply[:, columns], self._bits
                )

        self._group.per_connection_in_job(combine)
        return self._group.all_to_all_in_job(reply.expand_as(received))
