"""URLs and the hub, served from loopback."""

import base64
import gzip
import io
import json
import os
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import HOGBATCH, ROOT, TINY, cli, counts_of, read, run, serve, settings

import hogbatch_torch as hb
from hogbatch_torch._reading import http

LINES = [f"line {number} of the text" for number in range(20_000)]
TEXT = "\n".join(LINES).encode()
SENTENCES = [line.split() for line in LINES]
LM1B = ROOT / "configs/lm1b.yaml"
QUICK = {"dim": 8, "epochs": 1, "eval.similarity": "[]", "eval.analogy": "[]"}


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(http, "_RETRY_WAITS", (0.001,) * 5)


def parquet(lines):
    buffer = io.BytesIO()
    pq.write_table(pa.table({"text": lines}), buffer, row_group_size=1000)
    return buffer.getvalue()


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
        # Two ask for the version and the format, one counts, and one encodes.
        assert (first, len(server.requests) - first) == (4, 2)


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


def mock_hub(repository, commit, folder):
    """The few routes of the hub's API that listing and reading a data set take."""
    api = f"/api/datasets/{repository}"
    paths = {f"{folder}/{name}": content for name, content in SHARDS.items()}
    files = [{"type": "file", "path": p, "size": len(c), "oid": p} for p, c in paths.items()]
    info = {"id": repository, "sha": commit, "siblings": [{"rfilename": path} for path in paths]}
    routes = {api: info, f"{api}/revision/{commit}": info}
    parts = folder.split("/")
    for depth in range(len(parts) + 1):
        below = [{"type": "directory", "path": "/".join(parts[: depth + 1]), "oid": "0"}]
        suffix = "/" + "%2F".join(parts[:depth]) if depth else ""
        routes[f"{api}/tree/{commit}{suffix}"] = files if depth == len(parts) else below
    served = {route: json.dumps(content).encode() for route, content in routes.items()}
    return served | {f"/datasets/{repository}/resolve/{commit}/{p}": c for p, c in paths.items()}


def test_paper_config_streams_from_a_mock_hub(tmp_path):
    commit = hb.Config.from_yaml(LM1B).data.source.split("@")[1][:40]
    with serve(mock_hub("billion-word-benchmark/lm1b", commit, "plain_text/train")) as server:
        environment = os.environ | {"HF_ENDPOINT": server.url, "HF_TOKEN": "hf_hunter2"}
        result = run(*HOGBATCH, "train", LM1B, *settings(output=tmp_path, **QUICK), env=environment)
    assert result.returncode == 0, result.stderr
    assert counts_of(hb.load(tmp_path))["text"] == len(LINES)
    assert "hunter2" not in result.stderr + (tmp_path / "config.yaml").read_text()


def test_named_data_set_streams_from_a_mock_hub(tmp_path):
    with serve(mock_hub("someone/lines", "a" * 40, "train")) as server:
        options = settings(
            output=tmp_path, **TINY, **{"data.source": "hf://datasets/someone/lines"}
        )
        environment = os.environ | {"HF_ENDPOINT": server.url}
        result = run(*HOGBATCH, "train", *options, env=environment)
    assert result.returncode == 0, result.stderr
    assert counts_of(hb.load(tmp_path))["text"] == len(LINES)


def test_hub_out_of_reach_says_how_to_use_a_local_copy(tmp_path):
    with serve({}) as server:
        environment = os.environ | {"HF_ENDPOINT": server.url}
    result = run(*HOGBATCH, "train", LM1B, f"output={tmp_path}", env=environment, timeout=60)
    assert result.returncode == 1
    assert "local copy, add data.source=PATH" in result.stderr and "Traceback" not in result.stderr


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
