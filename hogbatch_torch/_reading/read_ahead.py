"""Downloads what a reader is about to need: in large ranges, several at a time.

All readers of a process share one limit on requests and one on memory, so neither grows with the
number of threads.
"""

import contextlib
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future

_MOST_REQUESTS = 8
_MOST_BYTES = 256 << 20
_RANGE_BYTES = 16 << 20
_RANGE_BYTES_WITHOUT_ROOM = 1 << 20
_LONGEST_GAP = 2 << 20  # which is cheaper to download than to skip with another request
_STANDSTILL_SECONDS = 2


class _Limits:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._turns = threading.Semaphore(_MOST_REQUESTS)
        self._changed = threading.Condition()
        self._bytes = self._requests = 0

    @contextlib.contextmanager
    def request(self) -> Iterator[None]:
        """Held through retries too, so a server that asks us to wait is left in peace."""
        with self._turns:
            with self._changed:
                self._requests += 1
            try:
                yield
            finally:
                with self._changed:
                    self._requests -= 1

    def reserve(self, size: int, limit: int, wait: bool = False) -> bool:
        """Gives up waiting at a standstill: those who hold the memory may be waiting for us."""
        with self._changed:
            while self._bytes + size > limit:
                if not wait or not (self._changed.wait(_STANDSTILL_SECONDS) or self._requests):
                    return False
            self._bytes += size
            return True

    def release(self, size: int) -> None:
        with self._changed:
            self._bytes -= size
            self._changed.notify_all()


LIMITS = _Limits()
os.register_at_fork(after_in_child=LIMITS.reset)


def _requests_for(spans: Iterable[range]) -> Iterator[range]:
    """Joins spans that lie close together, and cuts long ones evenly."""
    joined: list[range] = []
    for span in sorted(filter(None, spans), key=lambda span: span.start):
        if joined and span.start - joined[-1].stop <= _LONGEST_GAP:
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, span.stop))
        else:
            joined.append(span)
    for span in joined:
        step = math.ceil(len(span) / math.ceil(len(span) / _RANGE_BYTES))
        yield from (span[start : start + step] for start in range(0, len(span), step))


class ReadAhead:
    """For one reader, who goes through the spans from first to last."""

    def __init__(
        self, download: Callable[[range], bytes], spans: Iterable[range], ranges_at_once: int
    ) -> None:
        self._download, self._ranges_at_once = download, ranges_at_once
        self._planned = deque(_requests_for(spans))
        self._started: deque[tuple[range, Future[bytes]]] = deque()
        self._may_wait = True

    def bytes_from(self, position: int) -> memoryview | None:
        """Some bytes from this position, or None if it is not in a span that is still to come."""
        while self._started and self._started[0][0].stop <= position:
            self._drop_first()
        while self._planned and self._planned[0].stop <= position:
            self._planned.popleft()
        if not self._started:
            if not self._planned or position not in self._planned[0]:
                return None
            self._planned[0] = rest = range(position, self._planned[0].stop)
            if not LIMITS.reserve(len(rest), _MOST_BYTES, self._may_wait):
                self._may_wait = False
                return memoryview(self._download(rest[:_RANGE_BYTES_WITHOUT_ROOM]))
            self._start_next()
        # Half of the memory is kept for the ranges that some reader needs right now.
        while (
            self._planned
            and len(self._started) < self._ranges_at_once
            and LIMITS.reserve(len(self._planned[0]), _MOST_BYTES // 2)
        ):
            self._start_next()
        span, data = self._started[0]
        return memoryview(data.result())[position - span.start :] if position in span else None

    def close(self) -> None:
        while self._started:
            self._drop_first()

    def _drop_first(self) -> None:
        LIMITS.release(len(self._started.popleft()[0]))

    def _start_next(self) -> None:
        span, data = self._planned.popleft(), Future[bytes]()

        def download() -> None:
            try:
                data.set_result(self._download(span))
            except Exception as error:
                data.set_exception(error)

        self._started.append((span, data))
        # Not in a pool, whose threads would keep an interrupted process alive through their waits.
        threading.Thread(target=download, daemon=True).start()
