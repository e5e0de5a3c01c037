"""URLs, served from loopback."""

import base64
import gzip
import itertools
import sys
from types import SimpleNamespace

import pytest
from helpers import ROOT, TINY, cli, counts_of, parquet, read, run, serve, settings

import hogbatch_torch as hb
from hogbatch_torch._reading import retrying

LINES = [f"line {number} of the text" for number in range(20_000)]
TEXT = "\n".join(LINES).encode()
SENTENCES = [line.split() for line in LINES]
LM1B = ROOT / "configs/lm1b.yaml"
QUICK = {"dim": 8, "epochs": 1, "eval.similarity": "[]", "eval.analogy": "[]"}


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(retrying, "_RETRY_WAITS", (0.001,) * 5)


SHARDS = {"0000.parquet": parquet(LINES[:12_000]), "0001.parquet": parquet(LINES[12_000:])}


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize(
    "name, content",
    [("/a.txt", TEXT), ("/a.gz", gzip.compress(TEXT)), ("/a.parquet", parquet(LINES))],
    ids=["text", "gzip", "parquet"],
)
def test_faults_lose_and_repeat_no_line(name, content, ranges, messages):
    with serve(
        {name: content}, [503, None, *["drop", 429, "drop", 500, None] * 9], ranges
    ) as server:
        assert read(server.url + name, cache=False) == SENTENCES
    assert any("429" in text and "Retry" in text for text in messages)


def test_retries_are_bounded():
    with serve({"/a.txt": TEXT}, [500] * 50) as server:
        with pytest.raises(hb.HogBatchError, match=r"a.txt: HTTP Error 500.*local copy"):
            read(server.url + "/a.txt")
        assert len(server.requests) == 6


def test_missing_url_is_not_retried():
    with serve({}) as server, pytest.raises(FileNotFoundError, match="No such file"):
        read(server.url + "/a.txt")
    assert len(server.requests) == 1


def test_later_epochs_and_runs_download_nothing():
    with serve({"/a.txt": TEXT}) as server:
        hb.train(server.url + "/a.txt", **TINY | {"epochs": 9})
        first = len(server.requests)
        hb.train(server.url + "/a.txt", **TINY)
        # Two ask for the version and the format, and one reads the text.
        assert (first, len(server.requests) - first) == (3, 2)


def test_credentials_reach_the_server_and_nothing_else(tmp_path):
    with serve({"/a.txt": TEXT}, [503]) as server:
        url = server.url.replace("//", "//me:hunter2@")
        options = settings(output=tmp_path / "run", **TINY, **{"data.cache_dir": tmp_path})
        good = cli("train", f"data.source={url}/a.txt?token=hunter2", *options)
        bad = cli("train", f"data.source={url}/b.txt?token=hunter2", *options, "overwrite=true")
    assert (good.code, bad.code) == (0, 1)
    path, headers = server.requests[0]
    assert "hunter2" in path and base64.b64decode(headers["Authorization"][6:]) == b"me:hunter2"
    assert "hunter2" not in good.err + bad.err
    assert not any(b"hunter2" in file.read_bytes() for file in tmp_path.rglob("*.*"))


def without_total(body, start, stop):
    return {"Content-Range": f"bytes {start}-{stop - 1}/*"}


@pytest.mark.parametrize("headers", [None, without_total])
def test_capped_ranges_give_the_whole_text_without_retries(messages, headers):
    with serve({"/a.txt": TEXT}, cap=50_000, headers=headers) as server:
        assert sorted(read(server.url + "/a.txt", ranks=2)) == sorted(SENTENCES)
    assert not any("Retry" in text for text in messages)


def test_cut_response_of_no_stated_length_is_noticed_and_not_cached():
    options = {"ranges": False, "headers": lambda *_: {"Content-Length": None}}
    with serve({"/a.txt": TEXT}, [None, None, "drop"], **options) as server:
        with pytest.raises(hb.HogBatchError, match="changed between passes"):
            hb.train(server.url + "/a.txt", **TINY)
        assert counts_of(hb.train(server.url + "/a.txt", **TINY))["text"] == len(LINES)


@pytest.mark.parametrize("name, form", [("Last-Modified", "{}"), ("ETag", 'W/"{}"')])
def test_same_bytes_under_changing_validators(name, form):
    numbers = itertools.count()
    with serve(
        {"/a.txt": TEXT}, headers=lambda *_: {"ETag": None, name: form.format(next(numbers))}
    ) as server:
        assert read(server.url + "/a.txt") == SENTENCES


def test_other_bytes_under_a_strong_tag_are_refused():
    numbers = itertools.count()
    with (
        serve({"/a.txt": TEXT}, headers=lambda *_: {"ETag": f'"{next(numbers)}"'}) as server,
        pytest.raises(hb.HogBatchError, match="changed during the run"),
    ):
        read(server.url + "/a.txt")


def test_login_follows_a_redirect_on_its_own_host_only():
    with (
        serve({"/c.txt": b"a b"}) as other,
        serve({"/a.txt": "/b.txt", "/b.txt": f"{other.url}/c.txt"}) as server,
    ):
        assert read(server.url.replace("//", "//me:secret@") + "/a.txt") == [["a", "b"]]
    assert all("Authorization" in headers for _, headers in server.requests)
    assert not any("Authorization" in headers for _, headers in other.requests)


def test_empty_file_and_a_query_that_is_not_ascii():
    with serve({"/empty.txt": b"", "/a.txt": b"a b"}) as server:
        assert read([f"{server.url}/empty.txt", f"{server.url}/a.txt?q=é"]) == [["a", "b"]]
    path, headers = server.requests[-1]
    assert path == "/a.txt?q=%C3%A9" and headers["User-Agent"].startswith("hogbatch-torch/")


@pytest.mark.parametrize("faults", [[401], [None, 401], [None, None, 403]])
def test_refused_login_is_called_that(faults):
    with (
        serve({"/a.txt": TEXT}, faults) as server,
        pytest.raises(hb.HogBatchError, match="HTTP Error 40.*Check the login"),
    ):
        read(server.url + "/a.txt")


@pytest.mark.parametrize("headers", [{"Retry-After": "240"}, {"RateLimit": '"api";r=0;t=240'}])
def test_wait_that_the_server_asks_for_is_kept(monkeypatch, headers):
    waits = []
    monkeypatch.setattr(retrying, "time", SimpleNamespace(sleep=waits.append))
    with serve({"/a.txt": b"a b"}, [(429, headers)]) as server:
        assert read(server.url + "/a.txt") == [["a", "b"]]
    assert waits == [240]


@pytest.mark.parametrize(
    "date, seconds",
    [
        ("Sun, 06 Nov 1994 08:49:37 GMT", 97),
        ("Sunday, 06-Nov-94 08:49:37 GMT", 97),
        ("Sun Nov  6 08:49:37 1994", 97),
        ("Sun, 06 Nov 2094 08:49:37 GMT", 900),
        ("soon", None),
    ],
)
def test_a_date_to_wait_for_is_read_by_the_servers_clock(date, seconds):
    error, headers = Exception(), {"Retry-After": date, "Date": "Sun, 06 Nov 1994 08:48:00 GMT"}
    error.response = SimpleNamespace(status_code=503, headers=headers)
    assert retrying._asked_wait(error) == seconds


def test_benchmark_layout_from_disk_and_over_http(tmp_path):
    folder = tmp_path / "plain_text/train"
    folder.mkdir(parents=True)
    for name, content in SHARDS.items():
        (folder / name).write_bytes(content)
    with serve({f"/{name}": content for name, content in SHARDS.items()}) as server:
        urls = f"[{','.join(f'{server.url}/{name}' for name in SHARDS)}]"
        for number, source in enumerate([f"{folder}/*.parquet", urls]):
            output = tmp_path / str(number)
            result = cli("train", LM1B, f"data.source={source}", *settings(output=output, **QUICK))
            assert result.code == 0, result.err
            assert counts_of(hb.load(output))["text"] == len(LINES)


@pytest.mark.slow
def test_process_ends_cleanly_in_the_middle_of_a_parquet_stream(tmp_path):
    (tmp_path / "a.parquet").write_bytes(parquet(LINES * 20))
    script = """
import sys, hogbatch_torch as hb
class Stop(hb.Callback):
    def on_progress(self, trainer, progress): trainer.stop()
hb.train(sys.argv[1], callbacks=[Stop()], data={"cache": False})
"""
    result = run(sys.executable, "-c", script, tmp_path / "a.parquet", timeout=60)
    assert result.returncode == 0, result.stderr
