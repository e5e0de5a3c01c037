"""The hub, as a mock on loopback. Its client reads the address on import, hence processes."""

import gzip
import json
import os
import random
import urllib.parse
from pathlib import PurePosixPath

import pytest
from helpers import HOGBATCH, ROOT, TINY, counts_of, file_of, parquet, run, serve, settings

import hogbatch_torch as hb

LM1B = ROOT / "configs/lm1b.yaml"
COMMIT = "a" * 40
QUICK = {"dim": 8, "epochs": 1, "eval.similarity": "[]", "eval.analogy": "[]"}
LINES = [f"line {number} of the text" for number in range(20_000)]
SHARDS = {"0000.parquet": parquet(LINES[:12_000]), "0001.parquet": parquet(LINES[12_000:])}


def mock_hub(files, repository="someone/lines", revision=COMMIT):
    """The few routes of the hub's API that listing and reading a data set take."""
    api, name = f"/api/datasets/{repository}", urllib.parse.quote(revision, safe="")
    entries = [{"type": "file", "path": p, "size": len(c), "oid": p} for p, c in files.items()]
    folders = {str(folder) for path in files for folder in PurePosixPath(path).parents}
    entries += [{"type": "directory", "path": path, "oid": "0"} for path in folders - {"."}]
    info = {"id": repository, "sha": revision, "siblings": [{"rfilename": path} for path in files]}
    routes = {api: info, f"{api}/revision/{name}": info}
    for folder in folders:
        suffix = "" if folder == "." else "/" + urllib.parse.quote(folder, safe="")
        below = [
            entry
            for entry in entries
            if PurePosixPath(folder) in PurePosixPath(entry["path"]).parents
        ]
        routes[f"{api}/tree/{name}{suffix}"] = below
    served = {route: json.dumps(content).encode() for route, content in routes.items()}
    return served | {f"/datasets/{repository}/resolve/{name}/{p}": c for p, c in files.items()}


def train(server, folder, *arguments, **options):
    environment = os.environ | {
        "HF_ENDPOINT": server.url,
        "HF_TOKEN": "hf_hunter2",
        "HF_HOME": str(folder / "hf"),
    }
    command = [*HOGBATCH, "train", *arguments, *settings(output="run", overwrite=True, **options)]
    return run(*command, env=environment, cwd=folder)


def counts_from(server, folder, source, *arguments):
    result = train(server, folder, f"data.source={source}", *arguments, **TINY | {"epochs": 1})
    assert result.returncode == 0, result.stderr
    return counts_of(hb.load(folder / "run"))


def test_benchmark_config_streams(tmp_path):
    commit = hb.Config.from_yaml(LM1B).data.source.split("@")[1][:40]
    files = {f"plain_text/train/{name}": content for name, content in SHARDS.items()}
    with serve(mock_hub(files, "billion-word-benchmark/lm1b", commit)) as server:
        result = train(server, tmp_path, LM1B, **QUICK)
    assert result.returncode == 0, result.stderr
    assert counts_of(hb.load(tmp_path / "run"))["text"] == len(LINES)
    assert "hunter2" not in result.stderr + (tmp_path / "run/config.yaml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("fault", [429, 503])
def test_named_data_set_outlasts_a_fault_and_a_local_namesake(tmp_path, fault):
    file_of(tmp_path, "local words", "someone/lines/train.txt")
    with serve(
        mock_hub({f"train/{name}": content for name, content in SHARDS.items()}), [fault] * 3
    ) as server:
        assert counts_from(server, tmp_path, "hf://datasets/someone/lines")["text"] == len(LINES)


@pytest.mark.slow
@pytest.mark.parametrize("revision", ["refs/convert/parquet", "refs%2Fconvert%2Fparquet"])
def test_converted_branch_obeys_subset_and_split(tmp_path, revision):
    folders = ["en/partial-train", "en/test", "de/train"]
    files = {f"{folder}/0000.parquet": parquet([f"{folder} x"]) for folder in folders}
    source = f"hf://datasets/someone/lines@{revision}"
    with serve(mock_hub(files, revision="refs/convert/parquet")) as server:
        assert set(counts_from(server, tmp_path, source, "data.subset=en")) == {folders[0], "x"}
        assert (
            "set data.subset to one of: de, en"
            in train(server, tmp_path, f"data.source={source}").stderr
        )


@pytest.mark.slow
def test_csv_cells_stay_as_typed(tmp_path):
    with serve(
        mock_hub({"train.csv": b"n,text\n1,NA\n2,007\n", "test.csv": b"n,text\n1,other\n"})
    ) as server:
        assert counts_from(server, tmp_path, "hf://datasets/someone/lines") == {"NA": 1, "007": 1}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.txt", "a.jsonl", "a.txt.gz", "a.parquet"])
def test_a_pass_fetches_each_byte_about_once(tmp_path, name):
    rng = random.Random(0)
    lines = [rng.randbytes(60).hex(" ", 1) for _ in range(40_000)]
    content = {
        "a.txt": lambda: "\n".join(lines).encode(),
        "a.jsonl": lambda: "\n".join(json.dumps({"text": line}) for line in lines).encode(),
        "a.txt.gz": lambda: gzip.compress("\n".join(lines).encode(), 1),
        "a.parquet": lambda: parquet(lines),
    }[name]()
    with serve(mock_hub({name: content}), cap=3_000_000) as server:
        counts = counts_from(server, tmp_path, f"hf://datasets/someone/lines@{COMMIT}/{name}")
    print(f"{name}: {server.sent / len(content) / 2:.3f} times its bytes in each of two passes")
    assert sum(counts.values()) == 60 * 40_000 and server.sent <= 2 * 1.2 * len(content)


@pytest.mark.slow
def test_hub_out_of_reach_says_how_to_use_a_local_copy(tmp_path):
    with serve({}) as server:
        pass
    result = train(server, tmp_path, LM1B)
    assert result.returncode == 1
    assert "local copy, add data.source=PATH" in result.stderr and "Traceback" not in result.stderr
