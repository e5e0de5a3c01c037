"""Files that released versions wrote. They are never regenerated."""

import shutil

import pytest
from helpers import ROOT, At, interrupt, purity

import hogbatch_torch as hb

V1 = ROOT / "tests/stored/v1"


def test_version_1_run_opens_whole():
    model = hb.load(V1 / "finished")
    assert (len(model), model.words[0], model.counts[0]) == (25, "t1w5", 183)
    assert model["t1w5"].tolist() == pytest.approx([-0.4045, 1.1870, -0.1528, 2.4711], abs=1e-4)
    assert model.output_vectors.shape == (25, 4) and model.config.epochs == 4
    assert model.summary["words"] == model.metrics[-1]["words"] == 14_520
    assert model.phrases.apply("são paulo") == ["são_paulo"]


def test_version_1_checkpoint_resumes(tmp_path, messages):
    output = shutil.copytree(V1 / "unfinished", tmp_path / "run")
    assert hb.load(output).summary["words"] == 9078
    changes = {"output": output, "progress": True, "data.source": V1 / "corpus.txt"}
    model = hb.Trainer(hb.Config.from_yaml(output / "config.yaml", **changes)).fit()
    assert any("Resuming" in text for text in messages)
    assert model.summary["words"] == 4 * 3660 and purity(model) > 0.8


def test_version_1_checkpoint_keeps_the_window_step(tmp_path, messages):
    output = shutil.copytree(V1 / "unfinished", tmp_path / "run")
    options = {"output": output, "dim": 4, "sample": 0, "epochs": 4, "threads": 1}
    with pytest.raises(hb.HogBatchError, match="minibatch was 'window' and is now 'block'"):
        hb.train(V1 / "corpus.txt", minibatch="block", **options)
    with pytest.raises(KeyboardInterrupt):
        hb.train(V1 / "corpus.txt", callbacks=[At(0, interrupt)], **options)
    assert hb.train(V1 / "corpus.txt", **options).config.minibatch == "window"
    steps = [text for text in messages if text.startswith("Training on")]
    assert len(steps) == 2 and all(text.endswith("kernel.") for text in steps)
