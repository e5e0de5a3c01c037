"""What counting and training need of the ranks. This one is a process alone."""

import json
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import torch

T = TypeVar("T")


class Group:
    """A single process. `GlooGroup` is the same for several."""

    rank = 0
    size = 1
    connections = 1

    def submit(self, job: Callable[[], T]) -> "Future[T]":
        """Starts a job that every rank submits, in the same order."""
        future: Future[T] = Future()
        future.set_result(job())
        return future

    def sum_in_job(self, tensor: torch.Tensor) -> torch.Tensor:
        """Sums a contiguous tensor over the ranks, in place. For use inside a job only."""
        return tensor

    def broadcast_in_job(self, tensor: torch.Tensor, source: int = 0) -> None:
        pass

    def all_to_all_in_job(self, rows: torch.Tensor) -> torch.Tensor:
        """Sends row r of a matrix to rank r, and returns a row from each rank."""
        return rows.clone(memory_format=torch.contiguous_format)

    def per_connection_in_job(self, task: Callable[[int], None]) -> None:
        """Calls the task with the number of each connection, on a thread for each."""
        for connection in range(self.connections):
            task(connection)

    def open_connections(self, count: int) -> None:
        """All ranks must ask for the same number."""

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, which must fit in JSON."""
        return [json.loads(json.dumps(value))]

    def check(self) -> None:
        """Raises if another rank has failed or is lost."""

    def broadcast(self, tensor: torch.Tensor, source: int = 0) -> None:
        """Gives all ranks the content of one rank's contiguous tensor."""
        self.submit(lambda: self.broadcast_in_job(tensor, source)).result()

    def broadcast_bytes(self, data: bytes, source: int = 0) -> bytes:
        return self.submit(lambda: self._bytes_from(source, data)).result()

    def _bytes_from(self, source: int, data: bytes) -> bytes:
        size = torch.tensor([len(data)])
        self.broadcast_in_job(size, source)
        buffer = bytearray(data if self.rank == source else int(size))
        if buffer:
            self.broadcast_in_job(torch.frombuffer(buffer, dtype=torch.uint8), source)
        return bytes(buffer)
