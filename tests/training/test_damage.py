"""Damage to what we stored is noticed, and what a kill left is cleared away."""

import os
import stat

import pytest
import torch
from helpers import TINY, At, file_of
from interrupting import OPTIONS, train_until

import hogbatch_torch as hb
from hogbatch_torch._files.locks import Lock


def spoil(path, where, junk=bytes(16)):
    with path.open("r+b") as file:
        file.seek(int(path.stat().st_size * where) & -4)
        file.write(junk)


@pytest.mark.parametrize("where", [0.1, 0.4, 0.7, 0.99])
def test_zeros_in_a_checkpoint_or_a_model(tmp_path, corpus, model, where):
    train_until(0.3, corpus, output=tmp_path / "a", dim=100)
    spoil(tmp_path / "a/checkpoint.safetensors", where)
    with pytest.raises(hb.HogBatchError, match="checkpoint.safetensors is damaged.*checksum"):
        hb.train(corpus, output=tmp_path / "a", **OPTIONS | {"dim": 100})
    model.save(tmp_path / "b")
    spoil(tmp_path / "b/model.safetensors", where)
    with pytest.raises(hb.HogBatchError, match="model.safetensors is damaged.*checksum"):
        hb.load(tmp_path / "b")


@pytest.mark.parametrize("junk", [bytes(64), b"\x7f" * 64], ids=["zeros", "junk"])
@pytest.mark.parametrize("name", ["0.ids", "census"])
def test_damaged_cache_is_made_again(tmp_path, corpus, messages, junk, name):
    options = TINY | {"data.cache_dir": tmp_path}
    first = hb.train(corpus, **options)
    spoil(next(tmp_path.glob(f"*/{name}")), 0.5, junk)
    for _ in range(2):
        assert torch.equal(hb.train(corpus, **options).vectors, first.vectors)
    assert sum("is damaged, so it is made again" in text for text in messages) == 1


def test_partial_files_of_dead_writers_go_and_those_of_live_ones_stay(tmp_path, corpus):
    options = TINY | {"output": tmp_path / "run", "data.cache_dir": tmp_path / "cache"}
    model = hb.train(corpus, **options | {"output": None, "max_vocab": 9})
    dead = [
        file_of(tmp_path / "run", "x", ".checkpoint.safetensors.0123456789abcdef.partial"),
        file_of(tmp_path, "x", ".v.bin.partial"),
        file_of(next(tmp_path.glob("cache/ids-*")), "x", "tmp1.partial"),
        file_of(tmp_path / "cache/temporary-1", "x", "about.txt"),
    ]
    kept = [file_of(tmp_path, "x", f".v.bin.{name}.partial") for name in ("f" * 16, "mine")]
    with Lock(kept[0]):
        hb.train(corpus, **options)
        model.export(tmp_path / "v.bin")
    assert not any(path.exists() for path in dead) and all(path.exists() for path in kept)


def test_cache_lets_go_of_the_oldest_entries_that_no_run_uses(tmp_path, small_corpus):
    def train(words, gigabytes=1, **more):
        data = {"cache_dir": tmp_path, "cache_max_gb": gigabytes}
        hb.train(small_corpus, max_vocab=words, data=data, **TINY | more)
        return set(tmp_path.glob("ids-*"))

    (oldest,) = train(200)
    (middle,) = train(199) - {oldest}
    train(200)
    assert (after := train(198, 420e-6)) >= {oldest} and middle not in after
    beside = []
    train(200, callbacks=[At(0.9, lambda _: beside.append(train(9, 0)))])
    assert oldest in beside[0] and len(beside[0]) == 2


def test_each_rename_is_followed_by_a_sync_of_its_folder(tmp_path, model, monkeypatch):
    events, replace, sync = [], os.replace, os.fsync

    def recording_sync(handle):
        is_folder = stat.S_ISDIR(os.fstat(handle).st_mode)
        events.append(os.readlink(f"/proc/self/fd/{handle}") if is_folder else "file")
        sync(handle)

    monkeypatch.setattr(os, "replace", lambda old, new: events.append(new) or replace(old, new))
    monkeypatch.setattr(os, "fsync", recording_sync)
    model.save(tmp_path)
    renames = [at for at, event in enumerate(events) if not isinstance(event, str)]
    assert len(renames) == 10 and events.count("file") == 5
    assert all(events[at + 1] == str(events[at].parent) for at in renames)
