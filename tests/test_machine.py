import os

import pytest
from helpers import HOGBATCH, run

import hogbatch_torch as hb
from hogbatch_torch import _machine


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    def make(membership, files):
        for name, content in {"own": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content)
        monkeypatch.setattr(_machine, "_CGROUP_ROOT", tmp_path)
        monkeypatch.setattr(_machine, "_OWN_CGROUPS", tmp_path / "own")
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))

    return make


@pytest.mark.parametrize(
    "membership, files, threads",
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000"}, 16),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "350000 100000"}, 4),
        ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": "600", "cpu/cpu.cfs_period_us": "100"}, 6),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 16),
    ],
)
def test_threads_follow_affinity_and_quota(cgroup, monkeypatch, membership, files, threads):
    cgroup(membership, files)
    assert _machine.default_threads() == threads
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert _machine.default_threads() == threads // 2


@pytest.mark.parametrize(
    "membership, file",
    [
        ("0::/a", "a/memory.max"),
        ("0::/a", "a/memory.high"),
        ("4:memory:/", "memory/memory.limit_in_bytes"),
    ],
)
def test_model_larger_than_the_cgroup_is_refused(cgroup, small_corpus, membership, file):
    cgroup(membership, {file: "10000000"})
    with pytest.raises(hb.HogBatchError, match=r"needs 0.03 GB.*may use 0.01 GB. Lower dim"):
        hb.train(small_corpus, dim=16_000)


@pytest.mark.parametrize(
    "ranks, setting, own_cores, threads",
    [
        (1, "3", 16, 3),
        (1, "1", 16, 1),
        (1, "99", 16, 16),
        (1, "", 16, 16),
        (2, "1", 16, 8),
        (2, "3,2", 16, 3),
        (2, "1", 8, 8),
    ],
)
def test_threads_follow_the_users_limit_and_a_binding(
    cgroup, monkeypatch, ranks, setting, own_cores, threads
):
    cgroup("0::/", {})
    monkeypatch.setattr(
        os, "sched_getaffinity", lambda process: range(16 if process else own_cores)
    )
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(ranks))
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert _machine.default_threads() == threads


@pytest.mark.slow
def test_model_larger_than_ulimit_is_refused(tmp_path):
    (tmp_path / "a.txt").write_text(" ".join(map(str, range(50_000))))
    command = [*HOGBATCH, "train", "data.source=a.txt", "dim=16000", "min_count=1", "threads=1"]
    result = run("bash", "-c", 'ulimit -v 6000000; "$@"', "-", *command, cwd=tmp_path)
    assert result.returncode == 1 and "needs 6.41 GB of memory" in result.stderr
