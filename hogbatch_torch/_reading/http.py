"""A file over HTTP that carries on from the same byte when the connection drops."""

import base64
import http.client
import io
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable
from typing import Any, TypeVar

from .._console import log, without_secrets
from .._errors import HogBatchError, MissingFileError

_RETRY_WAITS = (0.5, 1, 2, 4, 8)
_LONGEST_WAIT = 30
_TIMEOUT = 20
_SKIP_BY_READING = 1 << 20

T = TypeVar("T")


class HttpFile(io.RawIOBase):
    """Seeks with range requests, or by reading ahead where the server has none."""

    def __init__(self, url: str) -> None:
        self._url, self.name = url, without_secrets(url)
        self._response: http.client.HTTPResponse | None = None
        self._position = self._received = 0
        self.size: int | None = None
        self.version: str | None = None
        self.has_ranges = False

    def probe(self) -> None:
        """Learns the size and the version."""
        self._with_retries(self._connect)
        self._disconnect()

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
        data = self._with_retries(lambda: self._read(len(buffer)))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._disconnect()
        super().close()

    def _read(self, size: int) -> bytes:
        gap = self._position - self._received
        if self._response is None or gap < 0 or (self.has_ranges and gap > _SKIP_BY_READING):
            self._connect()
        assert self._response is not None
        while True:
            gap = self._position - self._received
            data = self._response.read1(min(gap, _SKIP_BY_READING) or size)
            self._received += len(data)
            if not data and (gap or self.size is not None):
                raise ConnectionError("the connection was closed early")
            if not gap:
                return data

    def _connect(self) -> None:
        self._disconnect()
        url = urllib.parse.urlsplit(self._url)
        login, _, host = url.netloc.rpartition("@")
        plain = url._replace(netloc=host, path=urllib.parse.quote(url.path, safe="/%:@,+=;"))
        request = urllib.request.Request(
            plain.geturl(), headers={"Range": f"bytes={self._position}-"}
        )
        if login:
            secret = base64.b64encode(urllib.parse.unquote_to_bytes(login)).decode()
            request.add_unredirected_header("Authorization", f"Basic {secret}")
        self._response = response = urllib.request.urlopen(request, timeout=_TIMEOUT)
        headers = response.headers
        self.has_ranges = response.status == 206
        self._received = self._position if self.has_ranges else 0
        length = headers.get("Content-Range" if self.has_ranges else "Content-Length", "")
        length = length.rpartition("/")[2]
        size = int(length) if length.isdigit() else None
        version = headers.get("ETag") or headers.get("Last-Modified")
        if self.size not in (None, size) or self.version not in (None, version):
            raise HogBatchError(f"{self.name} changed during the run. Train on a fixed copy.")
        self.size, self.version = size, version
        if headers.get_content_type() == "text/html" and not url.path.endswith(("html", "htm")):
            log.warning(f"{self.name} is served as a web page. Is it the link to the raw file?")

    def _disconnect(self) -> None:
        if self._response is not None:
            self._response.close()
        self._response = None

    def _with_retries(self, action: Callable[[], T]) -> T:
        for attempt, wait in enumerate((*_RETRY_WAITS, None), 1):
            asked_wait = ""
            try:
                return action()
            except HogBatchError:
                raise
            except urllib.error.HTTPError as error:
                problem, asked_wait = str(error), error.headers.get("Retry-After", "")
                if error.code in (404, 410):
                    raise MissingFileError(f"No such file: {self.name} ({problem}).") from None
                if error.code < 500 and error.code not in (408, 429):
                    break
            except (ValueError, http.client.InvalidURL):
                raise HogBatchError(f"{self.name} is not a valid URL. Check it.") from None
            except (OSError, http.client.HTTPException) as error:
                problem = str(error)
            self._disconnect()
            if wait is not None:
                wait = min(int(asked_wait), _LONGEST_WAIT) if asked_wait.isdigit() else wait
                log.warning(
                    f"{self.name}: {problem}. Retry {attempt} of {len(_RETRY_WAITS)} in {wait} s."
                )
                time.sleep(wait)
        raise HogBatchError(
            f"Cannot read {self.name}: {problem}. Check the address and the network, or download "
            "the file and set data.source to the local copy."
        )
