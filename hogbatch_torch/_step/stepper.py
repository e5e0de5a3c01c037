"""Calls the training op on a chunk, with the tables and settings that it needs."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import torch

from .._console import log
from .._native import ops
from .._training.run_state import Run
from .layout import keep_probabilities
from .method import Workload, choose_method, mean_contexts, negatives_drawn
from .tables import Table, padded, zeros_on_huge_pages

# Per thread. A chunk takes about a tenth of a second, so that signals and syncs stay prompt.
_MULTIPLY_ADDS_PER_CHUNK = 4e9
_COST_OF_STEP = {"block": 0.75, "window": 1, "hogwild": 4}
_PAIRS_PER_NGRAM = 3  # what reading and writing its row costs
_CHUNKS_PER_RUN = 100
_SMALLEST_CHUNK = 2048
# Copying and merging a private row costs as much as a few visits to a shared one.
_VISITS_PER_PRIVATE_COPY = 8
# The more copies are merged, the more of what they learnt is lost. Two can afford thousands of
# private rows; many, only those of words that each of them meets this often in the run.
_PRIVATE_ROWS_TIMES_COPIES_SQUARED = 16_384
_TARGETS_PER_PRIVATE_COPY = 10_000
_MOST_VERY_FREQUENT_ROWS = 256


class Outcome(NamedTuple):
    loss: float = 0.0
    pairs: float = 0.0
    words: float = 0.0


def without_even_tail(values: np.ndarray) -> np.ndarray:
    """Keeps one of the equal values at the end."""
    return values[: np.flatnonzero(values != values[-1]).max(initial=-1) + 2]


def noise_weights(counts: np.ndarray, exponent: float) -> np.ndarray:
    """count ** exponent, scaled so that no exponent overflows. Absent words get nothing."""
    logs = np.where(counts > 0, exponent * np.log(np.maximum(counts, 1)), -np.inf)
    return np.exp(logs - logs.max())


def most_private_rows(copies: int) -> int:
    """Twice what the default would take at most. Beyond that, accuracy suffers."""
    return 2 * max(_PRIVATE_ROWS_TIMES_COPIES_SQUARED // copies**2, _MOST_VERY_FREQUENT_ROWS)


def _private_room(table: Table, rows: int, threads: int) -> tuple[torch.Tensor | None, ...]:
    """Room for each thread's copy of the table's hottest rows, which rows those are, and each
    row's place among them."""
    if not len(hot := table.hottest_first[:rows]):
        return None, None, None
    copies = zeros_on_huge_pages(threads * len(hot), table.padded.shape[1])
    places = torch.full((int(hot.max()) + 2,), -1, dtype=torch.int32, device="cpu")
    places[hot] = torch.arange(len(hot), dtype=torch.int32, device="cpu")
    return copies.view(threads, len(hot), -1), hot, places


def _lists(table: Table, side: str) -> dict[str, torch.Tensor]:
    if table.lists is None:
        return {}
    return {f"offsets_{side}": table.lists.offsets, f"lists_{side}": table.lists.rows}


class Stepper:
    def __init__(self, run: Run, ranks: int) -> None:
        config, counts = run.config, run.counts
        assert config.threads is not None
        self._config, self._tables, self._threads = config, run.tables, config.threads
        keep = keep_probabilities(counts, config.sample)
        kept, words = keep * counts, float(counts.sum())
        self._kept_share = kept.sum() / words
        if self._kept_share < 0.1:
            log.warning(
                f"Subsampling keeps only {self._kept_share:.1%} of the words, about "
                f"{kept.sum():,.0f} an epoch. Raise sample from {config.sample:g}, or set sample=0."
            )
        self._keep = torch.from_numpy(without_even_tail(keep)).float()
        self._noise = ops._alias_table(torch.from_numpy(noise_weights(counts, config.ns_exponent)))

        # The rows that a kept word stands for on each side, on average.
        self._inputs, outputs = (table.visits.sum() / kept.sum() for table in run.tables)
        self._outputs = outputs + negatives_drawn(config)
        self.method = choose_method(config, Workload(kept, run.contents.vocabulary.integers, ranks))

        self._private = [
            _private_room(table, self._private_rows(table, int(words), ranks), self._threads)
            for table in run.tables
        ]

    def _private_rows(self, table: Table, words: int, ranks: int) -> int:
        """See Note [Private rows]."""
        config, copies = self._config, self._threads * ranks
        if self._threads == 1:
            return 0
        if config.private_rows is not None:
            return config.private_rows
        if self.method.step == "hogwild":
            return 0
        epochs_per_chunk = self.chunk_size(words * config.epochs // ranks) / self._threads / words
        worthwhile = int((table.visits * epochs_per_chunk >= _VISITS_PER_PRIVATE_COPY).sum())
        very_frequent = int(
            (table.visits * config.epochs >= _TARGETS_PER_PRIVATE_COPY * copies).sum()
        )
        affordable = max(
            _PRIVATE_ROWS_TIMES_COPIES_SQUARED // copies**2,
            min(very_frequent, _MOST_VERY_FREQUENT_ROWS),
        )
        if config.subwords and table is self._tables.w_in:  # whose rows fill the cache as it is
            affordable = min(affordable, _MOST_VERY_FREQUENT_ROWS)
        return min(worthwhile, affordable)

    def chunk_size(self, total_words: int) -> int:
        config = self._config
        pairs = mean_contexts(config) * self._outputs * _COST_OF_STEP[self.method.step]
        work = self._kept_share * (pairs + _PAIRS_PER_NGRAM * (self._inputs - 1))
        cost = max(work, 0.1) * 3 * max(padded(config.dim), 64)
        prompt = self._threads * max(64, min(_MULTIPLY_ADDS_PER_CHUNK / cost, 1 << 19))
        # Enough chunks for a curve, as long as each keeps all threads busy.
        smooth = max(total_words / _CHUNKS_PER_RUN, _SMALLEST_CHUNK * 16 * self._threads)
        return int(min(prompt, smooth, max(total_words / 10, _SMALLEST_CHUNK)))

    def train(self, ids: np.ndarray, rank: int, number: int, lr: tuple[float, float]) -> Outcome:
        """`number` counts this rank's chunks."""
        config, (w_in, w_out) = self._config, self._tables
        seed = np.random.SeedSequence([config.seed, rank, number]).generate_state(1, np.uint64)
        (copies_in, hot_in, places_in), (copies_out, hot_out, places_out) = self._private
        totals = ops._train_chunk(
            w_in.padded,
            w_out.padded,
            ids=torch.from_numpy(ids),
            keep=self._keep,
            noise=self._noise,
            copies_in=copies_in,
            hot_in=hot_in,
            places_in=places_in,
            copies_out=copies_out,
            hot_out=hot_out,
            places_out=places_out,
            frozen_in=w_in.frozen,
            frozen_out=w_out.frozen,
            **_lists(w_in, "in"),
            **_lists(w_out, "out"),
            **asdict(self.method),
            seed=int(seed[0]) >> 1,
            window=config.window,
            shrink_window=not config.fixed_window,
            negative=negatives_drawn(config),
            lr_start=lr[0],
            lr_end=lr[1],
        )
        return Outcome(*totals.tolist())
