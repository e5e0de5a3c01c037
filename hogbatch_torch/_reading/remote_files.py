"""Files on a network. They carry on from the same byte when a response ends early."""

import functools
import io
import os
import re
import threading
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import httpx2

from .. import __version__
from .._console import log, without_secrets
from .._errors import HogBatchError
from .._files.file import File
from .read_ahead import LIMITS, ReadAhead
from .retrying import with_retries

_TIMEOUT = 20
_SKIP_BY_READING = 1 << 20
_LONG_RUN_BYTES = 8 << 20
_RANGES_AT_ONCE = 4
# A store such as FTP or an archive has one connection or one position for all of its files.
_SERIAL_STORES = threading.RLock()


@functools.cache
def http_client() -> httpx2.Client:
    """It keeps a login across a redirect only on the same host."""
    headers = {"User-Agent": f"hogbatch-torch/{__version__}", "Accept-Encoding": "identity"}
    return httpx2.Client(headers=headers, timeout=_TIMEOUT, follow_redirects=True)


os.register_at_fork(after_in_child=http_client.cache_clear)


class _RemoteStream(io.RawIOBase):
    ranges_at_once = _RANGES_AT_ONCE

    def __init__(self, name: str, size: int | None) -> None:
        self.name, self.size = name, size
        self._position = self._start = 0
        self._held = memoryview(b"")  # the bytes from _start
        self._ahead: ReadAhead | None = None

    @abstractmethod
    def fetch(self, position: int, wanted: int) -> bytes:
        """Any number of bytes from this position. None only at the end of the file."""

    @abstractmethod
    def download(self, span: range) -> bytes:
        """All of these bytes. Several threads call this at once."""

    def will_read(self, spans: Iterable[range]) -> None:
        if self._ahead:
            self._ahead.close()
        if self.size is not None:
            within = (range(span.start, min(span.stop, self.size)) for span in spans)
            self._ahead = ReadAhead(self.download, within, self.ranges_at_once)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END and self.size is None:
            raise HogBatchError(f"The server gives no size for {self.name}. Download the file.")
        self._position = offset + (0, self._position, self.size or 0)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self.size is not None and self._position >= self.size:
            return 0
        if not 0 <= self._position - self._start < len(self._held):
            self._start, self._held = self._position, memoryview(b"")
            planned = self._ahead.bytes_from(self._position) if self._ahead else None
            self._held = planned or memoryview(self.fetch(self._position, len(buffer)))
        taken = self._held[self._position - self._start :][: len(buffer)]
        buffer[: len(taken)] = taken
        self._position += len(taken)
        return len(taken)

    def close(self) -> None:
        if self._ahead:
            self._ahead.close()
        self._ahead, self._held = None, memoryview(b"")
        super().close()

    def _retrying(self, position: int, attempt: Callable[[], bytes]) -> bytes:
        def checked() -> bytes:
            if self.closed:  # which ends a download that nobody waits for
                raise HogBatchError(f"{self.name} is no longer being read.")
            if not (data := attempt()) and self.size is not None and position < self.size:
                raise ConnectionError("the response ended early")
            return data

        return with_retries(self.name, checked)


class RangeStream(_RemoteStream):
    """A file of which each request gives one range, or the start of it."""

    def __init__(self, name: str, size: int, request: Callable[[range], bytes]) -> None:
        super().__init__(name, size)
        self._request = request
        self._run = range(0)

    def fetch(self, position: int, wanted: int) -> bytes:
        """Requests grow while reads follow each other. A long run is taken to go on to the end."""
        assert self.size is not None
        start = self._run.start if position == self._run.stop else position
        stop = min(position + max(wanted, 3 * (position - start)), self.size)
        if stop - start > _LONG_RUN_BYTES and position > start:
            self.will_read([range(position, self.size)])
            stop = min(stop, position + wanted)
        self._run = range(start, stop)
        return self.download(range(position, stop))

    def download(self, span: range) -> bytes:
        pieces = []
        with LIMITS.request():
            while span:
                piece = self._retrying(span.start, functools.partial(self._request, span))
                if len(span) < len(piece) == self.size:  # the server ignored the range
                    piece = piece[span.start : span.stop]
                pieces.append(piece[: len(span)])
                span = span[len(piece) :]
        return b"".join(pieces)


class _SerialStoreStream(RangeStream):
    ranges_at_once = 1

    def __init__(self, name: str, size: int, store: Any, path: str) -> None:
        super().__init__(name, size, self._read_range)
        self._open = functools.partial(store.open, path, "rb", cache_type="none")
        self._file: Any = None

    def _read_range(self, span: range) -> bytes:
        with _SERIAL_STORES:
            if self._file is None:
                self._file = self._open()
            self._file.seek(span.start)
            return bytes(self._file.read(len(span)))

    def close(self) -> None:
        if self._file is not None:
            with _SERIAL_STORES:
                self._file.close()
        super().close()


def store_stream(store: Any, path: str, name: str, size: int) -> io.RawIOBase:
    """A file of an fsspec store, whose own read-ahead would fetch a small share many times over."""
    if not store.async_impl:
        return _SerialStoreStream(name, size, store, path)
    return RangeStream(name, size, lambda span: store.cat_file(path, span.start, span.stop))


class _HttpStream(_RemoteStream):
    """Seeks with range requests, or by reading ahead where the server has none."""

    def __init__(
        self,
        url: str,
        size: int | None = None,
        strong_tag: str | None = None,
        has_ranges: bool = False,
        last_byte: int | None = None,
    ) -> None:
        super().__init__(without_secrets(url), size)
        self._url, self.strong_tag, self.has_ranges = url, strong_tag, has_ranges
        self._last_byte = "" if last_byte is None else last_byte
        self._response: httpx2.Response | None = None
        self._pieces: Iterator[bytes] = iter(())
        self._received = 0

    def will_read(self, spans: Iterable[range]) -> None:
        if self.has_ranges:
            self._disconnect()
            super().will_read(spans)

    def download(self, span: range) -> bytes:
        own = _HttpStream(self._url, self.size, self.strong_tag, last_byte=span[-1])
        with LIMITS.request(), own:
            pieces = []
            while span and not self.closed:
                pieces.append(own.fetch(span.start, len(span))[: len(span)])
                span = span[len(pieces[-1]) :]
        return b"".join(pieces)

    def fetch(self, position: int, wanted: int) -> bytes:
        return self._retrying(position, lambda: self._receive(position))

    def _receive(self, position: int) -> bytes:
        gap = position - self._received
        is_fresh = self._response is None or gap < 0 or (self.has_ranges and gap > _SKIP_BY_READING)
        try:
            if is_fresh:
                self.connect(position)
            data = self._next_bytes(position)
            if not data and self.has_ranges and not is_fresh:  # some servers cap their ranges
                self.connect(position)
                data = self._next_bytes(position)
        except Exception:
            self._disconnect()
            raise
        if not data:
            self._disconnect()
            self.size = position if self.size is None else self.size
        return data

    def connect(self, position: int) -> httpx2.Headers:
        self._disconnect()
        try:
            request = http_client().build_request(
                "GET", self._url, headers={"Range": f"bytes={position}-{self._last_byte}"}
            )
        except httpx2.InvalidURL:
            raise HogBatchError(f"{self.name} is not a valid URL. Check it.") from None
        self._response = response = http_client().send(request, stream=True)
        headers = response.headers
        if response.status_code == 416:  # nothing lies here or beyond
            self.size = position if self.size is None else self.size
            return headers
        response.raise_for_status()
        span = re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", headers.get("Content-Range", ""))
        span = span if response.status_code == 206 else None
        self.has_ranges = span is not None
        self._received, self._pieces = int(span[1]) if span else 0, response.iter_raw()
        length = span[2] if span else headers.get("Content-Length", "")
        self._require_same(int(length) if length.isdigit() else None, headers.get("ETag", "W/"))
        if self._received > position:
            raise ConnectionError("the server sent another range than was asked for")
        return headers

    def close(self) -> None:
        self._disconnect()
        super().close()

    def _require_same(self, size: int | None, tag: str) -> None:
        """A weak tag or a date may differ between the copies behind one address."""
        strong_tag = None if tag.startswith("W/") else tag
        for old, new in ((self.size, size), (self.strong_tag, strong_tag)):
            if None not in (old, new) and old != new:
                raise HogBatchError(f"{self.name} changed during the run. Train on a fixed copy.")
        self.size = self.size if size is None else size
        self.strong_tag = self.strong_tag or strong_tag

    def _next_bytes(self, position: int) -> bytes:
        for piece in self._pieces:
            self._received += len(piece)
            if self._received > position:
                return piece[position - self._received :]
        return b""

    def _disconnect(self) -> None:
        if self._response is not None:
            self._response.close()
        self._response, self._pieces = None, iter(())


def http_file(url: str) -> File:
    with _HttpStream(url) as first:
        headers = with_retries(first.name, lambda: first.connect(0))
    is_page = headers.get("Content-Type", "").startswith("text/html")
    if is_page and first.size != 0 and not first.name.endswith(("html", "htm")):
        log.warning(f"{first.name} is served as a web page. Is it the link to the raw file?")
    version = headers.get("ETag") or headers.get("Last-Modified")
    # Without a size, a cut response could pass for a whole one, and must not outlast the run.
    stamp = f"{url} {first.size} {version}" if version and first.size is not None else None
    return File(
        first.name,
        lambda: io.BufferedReader(_HttpStream(url, first.size, first.strong_tag, first.has_ranges)),
        first.size,
        stamp,
        seekable=first.has_ranges,
        may_end_early=first.size is None and "chunked" not in headers.get("Transfer-Encoding", ""),
    )
