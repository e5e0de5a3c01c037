"""Model averaging. docs/distributed.md gives the rule and the reasons for its defaults."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._config import SyncConfig
from ..._corpus.group import Group
from ..._native import ops
from ..tables import Table

_ALWAYS_SYNCED_ROWS = 1024
_SETTLINGS_PER_RARE_ROW = 4
_LARGEST_DEFAULT_LR_SCALE = 8
_CELLS_PER_BUFFER = 1 << 22


def least_syncs(ranks: int) -> float:
    """In a run, by default."""
    return float(64 * ranks**0.75)


@dataclass(frozen=True)
class Schedule:
    every_words: int
    lr_scale: float
    momentum: float
    longest_period: int

    @classmethod
    def of(cls, config: SyncConfig, ranks: int, total_words: int, chunk_words: int) -> "Schedule":
        """A mean divides each rank's progress by `ranks`. Learning rate and momentum restore it."""
        momentum = config.momentum or 0.0
        lr_scale = config.lr_scale or ranks * (1 - momentum)
        if config.momentum is None and config.lr_scale is None and ranks > 2:
            # A little more than `ranks`, to make up for the lag that momentum brings.
            gain = ranks * (min(ranks, 32) / 2) ** 0.1
            lr_scale = min(ranks / 2, math.sqrt(2 * ranks), _LARGEST_DEFAULT_LR_SCALE)
            momentum = 1 - lr_scale / gain
        own_words = total_words / ranks
        every = config.every_words or max(
            256, min(4 * chunk_words, int(own_words / least_syncs(ranks)))
        )
        # Momentum spreads a change over 1 / (1 - momentum) syncs, and a rare row needs that too.
        period = own_words / every * (1 - momentum) / _SETTLINGS_PER_RARE_ROW
        longest = 1 if config.rows == "all" else 2 ** int(math.log2(max(period, 1)))
        return cls(every, lr_scale, momentum, longest)

    def rows(self, sync: int, count: int) -> Iterator[range]:
        """The rows of one sync, by their places from hottest to coldest.

        Each doubling of a row's place doubles its period. A tier of period p sends 1 / p of its
        rows each time, so all syncs are of one size.
        """
        start, stop, period = 0, _ALWAYS_SYNCED_ROWS, 1
        while start < count:
            stop = count if period == self.longest_period else min(stop, count)
            turn, length = sync % period, stop - start
            yield range(start + length * turn // period, start + length * (turn + 1) // period)
            start, stop, period = stop, 2 * stop, 2 * period


class _Replica:
    """One table of this rank, and its value as the ranks last agreed on it."""

    def __init__(self, table: Table, momentum: float) -> None:
        self.local, self.agreed, self.momentum = table.padded, table.padded.clone(), momentum
        self.velocity = torch.zeros_like(self.local) if momentum else None
        self._hottest_first = table.hottest_first

    def rows(self, places: Iterable[range]) -> Tensor:
        return torch.cat([self._hottest_first[span.start : span.stop] for span in places])

    def apply(self, rows: Tensor, sent: Tensor, summed: Tensor, ranks: int) -> None:
        matrices = self.local, self.agreed, self.velocity
        ops._apply_changes(*matrices, rows, sent, summed, ranks, self.momentum)


class _Transfer:
    """Some rows' changes, on their way to being summed."""

    def __init__(
        self, pieces: list[tuple[_Replica, Tensor]], dtype: torch.dtype, group: Group
    ) -> None:
        self._pieces = pieces
        self._lengths = [len(rows) for _, rows in pieces]
        self._sent = torch.empty(sum(self._lengths), pieces[0][0].local.shape[1], dtype=dtype)
        for (replica, rows), out in zip(pieces, self._sent.split(self._lengths), strict=True):
            ops._pack_changes(replica.local, replica.agreed, rows, out)
        self.bytes = self._sent.nbytes
        self.summed = group.submit(lambda: group.sum_in_job(self._sent.clone()))

    def apply(self, ranks: int) -> None:
        parts = (tensor.split(self._lengths) for tensor in (self._sent, self.summed.result()))
        for (replica, rows), sent, summed in zip(self._pieces, *parts, strict=True):
            replica.apply(rows, sent, summed, ranks)


class Averaging:
    """Exchanges a tally every round, and rows every few. One rank just gets its tally back."""

    def __init__(
        self,
        tables: Sequence[Table],
        group: Group,
        config: SyncConfig,
        active_ranks: int,
        total_words: int,
        chunk_words: int,
    ) -> None:
        self._group, self._config, self._active = group, config, active_ranks
        self.round_words, self.lr_scale = chunk_words, 1.0
        self._replicas: list[_Replica] = []
        self.schedule: Schedule | None = None
        if group.size > 1:
            self.schedule = schedule = Schedule.of(config, active_ranks, total_words, chunk_words)
            self._rounds_per_sync = math.ceil(schedule.every_words / chunk_words)
            self.round_words = schedule.every_words // self._rounds_per_sync
            self.lr_scale = schedule.lr_scale
            self._replicas = [_Replica(table, schedule.momentum) for table in tables]
        self._round = self._syncs = self._bytes = 0
        self._waited = 0.0
        self._tallies: list[tuple[Tensor, Future[Tensor]]] = []
        self._transfers: list[_Transfer] = []

    def exchange(self, tally: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Ends a round. Returns (own, summed) tallies, a round late if syncs overlap."""
        done = self._complete()
        summed = self._group.submit(lambda: self._group.sum_in_job(tally.clone()))
        self._tallies.append((tally, summed))
        self._round += 1
        if (schedule := self.schedule) and self._round % self._rounds_per_sync == 0:
            sync = self._round // self._rounds_per_sync
            self._send(lambda count: schedule.rows(sync, count))
        return done if self._replicas and self._config.overlap else self._complete()

    def settle(self) -> list[tuple[Tensor, Tensor]]:
        """Averages every row, after which all ranks hold the same bits."""
        done = self._complete()
        if self._replicas:
            self._send(lambda count: [range(count)])
            self._complete()
        for replica in self._replicas:
            replica.local.copy_(replica.agreed)
        return done

    def take_costs(self) -> tuple[int, int, float]:
        """The syncs, the bytes sent and the seconds waited since the last call."""
        costs = self._syncs, self._bytes, self._waited
        self._syncs, self._bytes, self._waited = 0, 0, 0.0
        return costs

    def _send(self, places_among: Callable[[int], Iterable[range]]) -> None:
        """At most two buffers are under way, however many rows there are."""
        self._syncs += 1
        due = [
            (replica, replica.rows(places_among(len(replica.local)))) for replica in self._replicas
        ]
        cells = sum(len(rows) * replica.local.shape[1] for replica, rows in due)
        buffers = math.ceil(cells / _CELLS_PER_BUFFER)
        for number in range(buffers):
            if len(self._transfers) == 2:
                self._apply_oldest()
            pieces = [(replica, rows.tensor_split(buffers)[number]) for replica, rows in due]
            transfer = _Transfer(pieces, getattr(torch, self._config.dtype), self._group)
            self._transfers.append(transfer)
            self._bytes += transfer.bytes

    def _complete(self) -> list[tuple[Tensor, Tensor]]:
        while self._transfers:
            self._apply_oldest()
        tallies, self._tallies = self._tallies, []
        return [(own, self._wait(summed)) for own, summed in tallies]

    def _apply_oldest(self) -> None:
        transfer = self._transfers.pop(0)
        self._wait(transfer.summed)
        transfer.apply(self._active)

    def _wait(self, future: Future[Tensor]) -> Tensor:
        if not future.done():
            started = time.perf_counter()
            future.result()
            self._waited += time.perf_counter() - started
        return future.result()
