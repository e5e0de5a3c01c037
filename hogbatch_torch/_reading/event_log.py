"""A table with a row for each event, read as a sentence of items for each session."""

import functools
import itertools
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from .._config import DataConfig
from .._console import log
from .._errors import HogBatchError
from .._machine import require_memory, return_free_memory
from .._vocabulary.passage import Passage
from .event_columns import (
    Coded,
    coded_ids,
    is_text,
    joined_columns,
    plain_column,
    sort_places,
    trimmed_times,
    without_total,
)
from .ordering import Unsortable, sort_keys
from .part import Part, RawPassage
from .rows import choose_column, token_passages

# At the peak, besides the cells themselves: their codes, and the sorting.
_BYTES_PER_EVENT = 80
_EVENTS_PER_PASSAGE = 1 << 17


class _Sessions(NamedTuple):
    items: Coded
    """In the order of the sessions, and within each in its own order."""
    edges: np.ndarray


class EventLog(Part):
    """It is read and sorted when its first passage is asked for, unless the cache spares that."""

    def __init__(self, parts: Sequence[Part], config: DataConfig) -> None:
        self._parts, self._config = parts, config
        self._groups = list(config.group_by or ())
        self._rows_read: list[int] = []
        self._sessions: _Sessions | BaseException | None = None
        self._mutex = threading.Lock()
        self.name = parts[0].name + (f" and {len(parts) - 1} more" if len(parts) > 1 else "")
        if all(part.stamp and part.size is not None for part in parts):
            self.size = sum(part.size or 0 for part in parts)
            self.stamp = " ".join(str(part.stamp) for part in parts)
            self.identity = xxhash.xxh3_64_hexdigest(str([p.identity for p in parts]).encode())
        else:
            digest, self.size = xxhash.xxh3_128(), 0
            for passage in self.passages(0, 1):
                digest.update(passage.data)
                self.size += len(passage.data)
            self.identity = digest.hexdigest()
        self.most_pieces = max(1, self.size)

    def raw_passages(self, index: int, count: int) -> Iterator[RawPassage]:
        edges = self._sorted().edges
        first, last = (int(edges[-1]) * edge // count for edge in (index, index + 1))
        cuts = np.unique(edges.searchsorted([*range(first, last, _EVENTS_PER_PASSAGE), last]))
        for start, stop in itertools.pairwise(cuts):
            yield functools.partial(self._passages, edges[start : stop + 1])

    def content_digest(self) -> str:
        return str([part.content_digest() for part in self._parts]) if self.stamp else self.identity

    def _passages(self, edges: np.ndarray) -> Iterator[Passage]:
        values, codes = self._sorted().items
        return token_passages(values.take(codes[edges[0] : edges[-1]]), np.diff(edges), self.name)

    def _sorted(self) -> _Sessions:
        with self._mutex:
            if self._sessions is None:
                try:
                    self._sessions = self._sort()
                except HogBatchError as error:  # each thread would meet it anew
                    self._sessions = error
                return_free_memory()
        if isinstance(self._sessions, BaseException):
            raise self._sessions
        return self._sessions

    def _choose_columns(self, names: Sequence[str], where: str) -> list[str]:
        """The item, the session's columns, and the order if there is one."""
        keys = [choose_column(names, name, where, key="group_by") for name in self._groups]
        if self._config.order_by:
            keys.append(choose_column(names, self._config.order_by, where, key="order_by"))
        others = [name for name in names if name not in keys]
        item = choose_column(names, self._config.column, where, others, holding="item")
        if item in keys[: len(self._groups)]:
            raise HogBatchError(f"data.column and data.group_by both name {item!r}. Change one.")
        return [item, *keys]

    def _read(self) -> list[pa.ChunkedArray]:
        labels = [self._config.column or "item", *self._groups, self._config.order_by]
        columns: list[list[pa.ChunkedArray]] = [[] for label in labels if label]
        need = bytes_read = 0
        all_bytes = sum(part.size or 0 for part in self._parts)
        for part in self._parts:
            self._rows_read.append(0)
            for cells, size in part.columns(
                functools.partial(self._choose_columns, where=part.name)
            ):
                for label, column, some in zip(labels, columns, cells, strict=False):
                    column.append(plain_column(some, f"{part.name}: column {label!r}"))
                    need += 2 * column[-1].nbytes
                self._rows_read[-1] += len(cells[0])
                need, bytes_read = need + _BYTES_PER_EVENT * len(cells[0]), bytes_read + size
                growth = max(1, all_bytes / bytes_read) if bytes_read else 1
                require_memory(
                    int(need * growth),
                    f"Sorting the {sum(self._rows_read) * growth:,.0f} or so events of {self.name}",
                    "Train on a part of the log, or group it in a database and give a list of "
                    "items for each session.",
                )
        if not sum(self._rows_read):
            raise HogBatchError(f"{self.name} has no events. Check data.source.")
        return [joined_columns(column) for column in columns]

    def _order(self, column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
        if not is_text(column.type):
            return column
        column = trimmed_times(column)
        is_there = np.asarray(column.is_valid())
        try:
            found = sort_keys(column if is_there.all() else column.drop_null())
        except Unsortable as error:
            text, problem = error.args
            row = pc.index(column, text).as_py()
            starts = np.cumsum([0, *self._rows_read])
            number = int(starts.searchsorted(row, "right")) - 1
            raise HogBatchError(
                f"{self._parts[number].name}, row {row - starts[number] + 1:,}: {text!r:.60} in "
                f"the column {self._config.order_by!r} {problem}"
            ) from None
        keys = np.zeros(len(column), found.dtype)
        keys[is_there] = found
        return pa.array(keys, mask=~is_there)

    def _sort(self) -> _Sessions:
        columns = self._read()
        items = coded_ids(columns.pop(0), f"{self.name}: the column of items")
        missing, keys = {"item": items.codes < 0}, {}
        for number, name in enumerate(self._groups):
            values, codes = without_total(
                coded_ids(columns.pop(0), f"{self.name}: column {name!r}")
            )
            missing[name] = codes < 0
            keys[f"group {number}"] = np.append(sort_places(values), np.int32(-1))[codes]
        groups = list(keys.values())
        if self._config.order_by:
            keys["order"] = order = self._order(columns.pop(0))
            missing[self._config.order_by] = np.asarray(order.is_null())
        # The sort is stable, so ties keep the order of the file.
        rows = np.asarray(pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys]))
        rows = rows[self._complete_rows(missing)[rows]]
        changes = np.logical_or.reduce([np.diff(group[rows]) != 0 for group in groups])
        edges = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(rows)]])
        log.info(f"{len(rows):,} events in {len(edges) - 1:,} sessions.")
        return _Sessions(Coded(items.values, items.codes[rows]), edges)

    def _complete_rows(self, missing: dict[str, np.ndarray]) -> np.ndarray:
        is_complete = ~np.logical_or.reduce(list(missing.values()))
        causes = ", ".join(
            f"{rows.sum():,} with no {name}" for name, rows in missing.items() if rows.any()
        )
        if not is_complete.any():
            raise HogBatchError(f"{self.name} has no whole event: it has rows, {causes}. Check it.")
        if causes:
            skipped = f"{(~is_complete).sum():,} of {len(is_complete):,}"
            log.warning(f"{self.name}: skipped {skipped} rows: {causes}.")
        return is_complete
