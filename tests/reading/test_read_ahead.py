"""Remote streams give the file's bytes, within the limits on requests and memory."""

import io
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import serve
from hypothesis import given
from hypothesis import strategies as st

import hogbatch_torch as hb
from hogbatch_torch._files.file import will_read
from hogbatch_torch._reading import read_ahead, remote_files
from hogbatch_torch._reading.sources import open_source

CONTENT = random.Random(0).randbytes(64_000)


@pytest.fixture
def small_limits(monkeypatch):
    limits = {"MOST_BYTES": 8000, "RANGE_BYTES": 1000, "RANGE_BYTES_WITHOUT_ROOM": 100}
    for name, value in (limits | {"LONGEST_GAP": 50, "STANDSTILL_SECONDS": 0.05}).items():
        monkeypatch.setattr(read_ahead, f"_{name}", value)
    monkeypatch.setattr(remote_files, "_LONG_RUN_BYTES", 500)
    yield
    assert read_ahead.LIMITS._bytes == 0


def stream_of(request=lambda span: CONTENT[span.start : span.stop]):
    return io.BufferedReader(remote_files.RangeStream("file", len(CONTENT), request), 16)


spans = st.builds(lambda at, n: range(at, at + n), st.integers(0, 65_000), st.integers(0, 5000))


@given(st.lists(spans, max_size=5), st.lists(spans, max_size=5))
def test_any_reads_give_the_files_bytes_whatever_was_announced(small_limits, announced, others):
    with stream_of() as stream:
        will_read(stream, announced)
        for span in [*announced, *others, *announced]:
            stream.seek(span.start)
            assert stream.read(len(span)) == CONTENT[span.start : span.stop]


def test_many_readers_keep_to_the_limits(small_limits, monkeypatch):
    monkeypatch.setattr(read_ahead, "_MOST_BYTES", 20_000)
    running, peaks = set(), []

    def request(span):
        running.add(threading.get_ident())
        time.sleep(0.01)
        peaks.append((len(running), read_ahead.LIMITS._bytes))
        running.remove(threading.get_ident())
        return CONTENT[span.start : span.stop]

    def read(start):
        with stream_of(request) as stream:
            will_read(stream, [range(start, start + 2000)])
            stream.seek(start)
            return stream.read(2000)

    with ThreadPoolExecutor(32) as pool:
        assert b"".join(pool.map(read, range(0, len(CONTENT), 2000))) == CONTENT
    requests, held = map(max, zip(*peaks, strict=True))
    assert 1 < requests <= 8 and held <= 20_000


def test_readers_that_pause_do_not_stop_another(small_limits):
    streams = [stream_of() for _ in range(12)]
    for stream in streams:
        will_read(stream, [range(len(CONTENT))])
        assert stream.read(10) == CONTENT[:10]
    assert streams[-1].read(3000) == CONTENT[10:3010]
    for stream in streams:
        stream.close()


def test_only_the_wanted_column_of_parquet_is_downloaded(small_limits):
    table = pa.table({"image": [CONTENT * 4] * 8, "text": [["a", "b"]] * 8})
    pq.write_table(table, content := io.BytesIO(), row_group_size=1, compression="none")
    with serve({"/a.parquet": content.getvalue()}) as server:
        data = {"source": f"{server.url}/a.parquet", "column": "text"}
        [part] = open_source(hb.Config(data=data).data)
        requests, sent = len(server.requests), server.sent
        assert len(list(part.passages(0, 1))) >= 1
        assert len(server.requests) - requests == 8 and server.sent - sent < 2000
