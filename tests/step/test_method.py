"""Which step a run takes, and that the default ones are steady."""

import numpy as np
import pytest
import torch
from helpers import ROOT, TINY, cli, purity, skewed_ids, topic_sentences

import hogbatch_torch as hb
from hogbatch_torch._step import backends, method
from hogbatch_torch._step.method import Workload, choose_method

ops = torch.ops.hogbatch
TEXT = Workload(np.full(50_000, 100.0), ranks=1)
SKEWED = TEXT._replace(kept=1e6 / np.arange(1, 50_001))
needs_int8 = pytest.mark.skipif(len(ops._backends()) == 1, reason="needs an 8-bit back end")


@pytest.mark.parametrize(
    "kernel, backend, options, workload, expected",
    [
        ("avx512", "amx", {}, TEXT, "block"),
        ("avx512", "vnni", {"dim": 2000}, TEXT, "block"),
        ("avx2", "avxvnni", {"dim": 2000}, TEXT, "block"),
        ("avx512", "amx", {"architecture": "cbow"}, TEXT, "window"),
        ("avx2", "avx2", {}, TEXT, "block"),
        ("avx2", "avx2", {}, SKEWED._replace(has_ids=True), "block"),
        ("neon", "neon", {"lr": 0.5}, SKEWED, "block"),
        ("avx2", "avx2", {"architecture": "cbow"}, TEXT, "window"),
        ("avx2", "avx2", {"dim": 2000}, TEXT, "window"),
        ("avx512", "avx2", {}, TEXT, "window"),
        ("default", "plain", {}, TEXT, "window"),
        ("avx512", "amx", {"precision": "float32"}, TEXT, "window"),
        ("avx512", "amx", {"batch_size": 20}, TEXT, "window"),
        ("avx512", "amx", {"share_negatives": 8}, TEXT, "window"),
        ("avx512", "amx", {"minibatch": "window", "lr": 0.5}, SKEWED, "window"),
        ("default", "plain", {}, SKEWED, "window"),
        ("default", "plain", {"lr": 0.2}, SKEWED, "pairs"),
        ("default", "plain", {}, SKEWED._replace(ranks=8, lr_scale=8), "pairs"),
        ("avx512", "amx", {}, TEXT._replace(kept=np.ones(600)), "pairs"),
        ("default", "plain", {"minibatch": "block"}, TEXT, "block"),
    ],
)
def test_choice_of_step(monkeypatch, kernel, backend, options, workload, expected):
    monkeypatch.setattr(method, "kernel", lambda: kernel)
    monkeypatch.setattr(method, "fastest_sound_backend", lambda: backend)
    chosen = choose_method(hb.Config(**{"lr": 0.025} | options), workload)
    is_pairs = chosen.step == "window" and chosen.batch_size == 1
    assert ("pairs" if is_pairs else chosen.step) == expected


@needs_int8
def test_ids_take_blocks_with_more_negatives_than_text():
    config = hb.Config(minibatch="block")
    text, ids = (choose_method(config, TEXT._replace(has_ids=has)) for has in (False, True))
    assert (text.block_negatives, ids.block_negatives) == (24, 32)


def test_the_papers_config_runs_the_papers_scheme():
    config = hb.Config.from_yaml(ROOT / "configs/lm1b-paper.yaml")
    assert choose_method(config, TEXT) == method.Method("window", batch_size=11, share_negatives=1)
    assert config.private_rows == 0


@pytest.mark.parametrize("options", [{}, {"batch_size": 20}, {"minibatch": "block"}], ids=str)
def test_saved_config_takes_the_same_step(tmp_path, options):
    text = topic_sentences(2000, topics=150)
    first = hb.train(text, output=tmp_path, **TINY | options)
    config = hb.Config.from_yaml(tmp_path / "config.yaml", output=None, data={"source": text})
    assert torch.equal(hb.Trainer(config).fit().vectors, first.vectors)
    assert config.batch_size == 20


@pytest.mark.parametrize("backend", ops._backends())
@pytest.mark.parametrize("architecture", ["skipgram", "cbow"])
def test_every_backend_learns_and_is_reported(corpus, monkeypatch, backend, architecture):
    monkeypatch.setenv("HOGBATCH_BACKEND", backend)
    model = hb.train(corpus, minibatch="block", architecture=architecture, dim=20, sample=0)
    assert purity(model) > 0.99
    assert model.summary.items() >= {"minibatch": "block", "backend": backend}.items()


def test_refusing_narrow_products_gives_float32(corpus):
    summary = hb.train(corpus, minibatch="block", precision="float32", **TINY).summary
    assert (summary["backend"], summary["bf16"]) == ("plain", False)


@needs_int8
@pytest.mark.parametrize("fault", ["skipgram", "cbow", "refused"])
def test_faulty_backend_is_passed_over_with_a_warning(corpus, monkeypatch, messages, fault):
    first, second, *_ = backends.candidates()
    honest = backends._test_updates

    def faulty(backend):
        update = honest(backend)
        if backend == first and fault == "refused":
            raise ValueError("the operating system refuses")
        if backend == first:
            w_in = update[int(fault == "cbow"), 0]
            w_in[w_in.norm(dim=1).argmax(), 96:] = 0  # one row's last vector
        return update

    monkeypatch.setattr(backends, "_test_updates", faulty)
    assert hb.train(corpus, minibatch="block", **TINY).summary["backend"] == second
    assert any(f"without the {first} back end" in text for text in messages)


def test_sound_backend_passes_its_check_and_leaves_the_random_state(messages):
    state = torch.get_rng_state()
    assert backends.fastest_sound_backend() == ops._backends()[0]
    assert not messages and torch.equal(torch.get_rng_state(), state)


def test_mistakes_are_named(tmp_path, corpus, monkeypatch, messages):
    with pytest.raises(hb.HogBatchError, match="hogwild takes one pair at a time"):
        hb.train(corpus, algorithm="hogwild", minibatch="block")
    hb.train(corpus, minibatch="block", batch_size=3, **TINY)
    assert "batch_size will have no effect" in messages[0]
    monkeypatch.setenv("HOGBATCH_BACKEND", "sse9")
    result = cli("train", f"data.source={corpus}", f"output={tmp_path}")
    assert result.code == 1 and "HOGBATCH_BACKEND=sse9" in result.err


@pytest.mark.parametrize("lr", [0.025, 0.1, 0.2])
@pytest.mark.parametrize("minibatch, least", [("auto", 0.96), ("block", 0.9)])
def test_skewed_ids_train(lr, minibatch, least):
    options = {"dim": 64, "window": 10, "negative": 15, "sample": 0, "epochs": 2, "threads": 1}
    model = hb.train(skewed_ids(), lr=lr, minibatch=minibatch, **options)
    assert purity(model, lambda id_: id_ % 10) > least
