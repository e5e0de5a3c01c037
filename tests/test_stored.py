"""Files that released versions wrote. They are never regenerated."""

import shutil

import pytest
from helpers import ROOT, purity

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
