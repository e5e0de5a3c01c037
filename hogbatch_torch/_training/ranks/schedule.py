"""When ranks sync, and which rows. docs/distributed.md gives the reasons for the defaults."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ..._config import SyncConfig

_ALWAYS_SYNCED_ROWS = 1024
_SETTLINGS_PER_RARE_ROW = 4
_LARGEST_DEFAULT_LR_SCALE = 8


def default_connections(threads: int) -> int:
    return min(max(threads // 4, 1), 8)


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

    def slots(self, sync: int, count: int, ranks: int) -> Iterator[range]:
        """The rows of one sync. From hottest to coldest, each `ranks` rows make a slot.

        Each doubling of a row's place doubles its period. A tier of period p sends 1 / p of its
        rows each time, so all syncs are of one size.
        """
        start, stop, period = 0, math.ceil(_ALWAYS_SYNCED_ROWS / ranks), 1
        while start < count:
            stop = count if period == self.longest_period else min(stop, count)
            turn, length = sync % period, stop - start
            yield range(start + length * turn // period, start + length * (turn + 1) // period)
            start, stop, period = stop, 2 * stop, 2 * period
