"""The vectors of real text, judged by gensim's scorers."""

from pathlib import Path

import pytest
from helpers import ROOT, cli, gensim_scores

import hogbatch_torch as hb

pytestmark = pytest.mark.slow
LM1B = ROOT / "configs/lm1b.yaml"


def test_papers_settings(tmp_path, lm1b):
    trained = cli("train", LM1B, f"data.source={lm1b}", f"output={tmp_path}", "eval.every_epochs=0")
    assert trained.code == 0, trained.err
    assert cli("export", tmp_path, tmp_path / "vectors.bin").code == 0
    scores, model = gensim_scores(tmp_path / "vectors.bin"), hb.load(tmp_path)
    assert len(model) == 88_999
    # The means in docs/performance.md, less three times the spread between seeds.
    assert scores["google"] >= 0.158 and scores["ws353"] >= 0.435 and scores["simlex999"] >= 0.275
    assert model.summary["scores"] == pytest.approx(scores, abs=1e-4)


def test_continuing_on_the_second_half_beats_the_first_alone(lm1b):
    shards = sorted(Path(lm1b).iterdir())
    config = hb.Config.from_yaml(LM1B, output=None, dim=100, eval={"every_epochs": 0})
    first = hb.Trainer(config.replace(data={"source": shards[:25]})).fit()
    both = hb.Trainer(config.replace(data={"source": shards[25:]}, init_from=first)).fit()
    print(first.summary["scores"], both.summary["scores"], len(first), len(both))
    assert len(both) > len(first) + 10_000
    assert all(both.summary["scores"][name] > old for name, old in first.summary["scores"].items())
