import random
from collections import Counter

import pytest
from gensim.models.phrases import Phrases as GensimPhrases
from helpers import TINY, cli, counts_of, topic_sentences, write_lines

import hogbatch_torch as hb


@pytest.fixture(scope="module")
def sentences():
    rng, text = random.Random(0), topic_sentences(3000)
    for sentence in rng.sample(text, 300):
        sentence[3:3] = rng.choice([["new", "york", "times"], ["são", "paulo"], ["ha", "ha", "ha"]])
    return text


@pytest.mark.parametrize("min_count, threshold", [(5, 10.0), (1, 0.5), (20, 1.0)])
def test_agrees_with_gensim(tmp_path, sentences, min_count, threshold):
    path = write_lines(tmp_path / "a.txt", sentences)
    ours = hb.Phrases.find(path, min_count=min_count, threshold=threshold)
    theirs = GensimPhrases(sentences, min_count=min_count, threshold=threshold)
    assert len(ours) >= 3
    assert ours.scores == pytest.approx(theirs.export_phrases())
    assert [ours.apply(s) for s in sentences[:300]] == [theirs[s] for s in sentences[:300]]
    trained = hb.train(path, data={"phrases": ours}, **TINY)
    assert counts_of(trained) == Counter(word for s in sentences for word in theirs[s])


def test_second_pass_makes_longer_phrases(sentences):
    longer = hb.Phrases.find(sentences, data={"phrases": hb.Phrases.find(sentences)})
    assert longer.apply("the new york times") == ["the", "new_york_times"]


def test_command_and_run_keep_phrases_and_their_clean_up(tmp_path, sentences):
    path = write_lines(tmp_path / "a.txt", ([word.upper() for word in s] for s in sentences))
    file = tmp_path / "phrases.json"
    found = cli("phrases", f"data.source={path}", "-o", file, "data.lowercase=true")
    assert found.code == 0 and "são_paulo" in found.out
    hb.train(path, data={"phrases": file}, output=tmp_path / "run", **TINY)
    file.unlink()
    model = hb.load(tmp_path / "run")
    assert "new_york" in model and model.phrases.apply("new york") == ["new_york"]
    later = hb.train(["New York"], init_from=model, **TINY)
    assert counts_of(later)["new_york"] == counts_of(model)["new_york"] + 1


def test_no_phrases_found(tmp_path):
    none = hb.Phrases.find(["a b c"])
    hb.train(["a b c"], data={"phrases": none}, output=tmp_path, **TINY)
    assert len(hb.load(tmp_path).phrases) == 0
