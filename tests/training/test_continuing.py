import gensim.models
import pytest
import torch
from helpers import TINY, counts_of, purity, topic_sentences

import hogbatch_torch as hb

NEW_TEXT = topic_sentences(6000, topics=10, words=25, seed=1)


@pytest.fixture(params=["run", "vectors.bin", "model"])
def earlier(request, tmp_path, model):
    if request.param == "model":
        return model
    path = tmp_path / request.param
    model.save(path) if request.param == "run" else model.export(path)
    return path


@pytest.mark.parametrize("freeze", [False, True])
def test_new_words_are_learnt_and_the_earlier_run_is_untouched(tmp_path, model, earlier, freeze):
    files = {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    before = model.vectors.clone()
    later = hb.train(NEW_TEXT, init_from=earlier, freeze=freeze, sample=0, threads=2)
    assert (len(later), later.dim) == (250, 20) and purity(later) > 0.99
    assert later.counts.tolist() == sorted(later.counts.tolist(), reverse=True)
    assert torch.equal(later[model.words], before) == freeze
    assert torch.equal(model.vectors, before)
    assert files == {file: file.read_bytes() for file in tmp_path.rglob("*.*")}


def test_counts_add_up_and_old_words_stay():
    first = hb.train(["A a b c"], data={"lowercase": True}, **TINY)
    later = hb.train(["B d D e"], init_from=first, **TINY | {"min_count": 2})
    assert counts_of(later) == {"a": 2, "b": 2, "d": 2, "c": 1}
    assert later.summary["words"] == 2 * 3
    assert torch.equal(later["c"], first["c"])


def test_frozen_run_from_a_model_in_memory_loads(tmp_path, model):
    hb.train(NEW_TEXT, init_from=model, freeze=True, output=tmp_path, epochs=1)
    assert torch.equal(hb.load(tmp_path)[model.words], model.vectors)


def test_ids_continue_from_a_file(tmp_path):
    hb.train([[1, 2, 3]], **TINY).export(tmp_path / "ids.txt")
    assert set(hb.train([[3, 4]], init_from=tmp_path / "ids.txt", **TINY).words) == {1, 2, 3, 4}


def test_mistakes(tmp_path, model):
    model.save(tmp_path)
    with pytest.raises(hb.HogBatchError, match="Set dim=20"):
        hb.train(NEW_TEXT, init_from=tmp_path, dim=30)
    with pytest.raises(hb.HogBatchError, match="another output"):
        hb.train(NEW_TEXT, init_from=tmp_path, output=tmp_path, overwrite=True)
    with pytest.raises(hb.HogBatchError, match="needs init_from"):
        hb.train(NEW_TEXT, freeze=True)
    with pytest.raises(hb.HogBatchError, match="integer ids"):
        hb.train([[1, 2]], init_from=tmp_path)


@pytest.mark.parametrize("kind", ["Word2Vec", "FastText"])
@pytest.mark.parametrize("whole", [False, True])
def test_continues_from_gensims_objects(kind, whole):
    options = {"bucket": 500, "min_n": 2} if kind == "FastText" else {}
    theirs = getattr(gensim.models, kind)(
        topic_sentences(200), vector_size=12, workers=1, **options
    )
    words, before = theirs.wv.index_to_key, theirs.wv.vectors.copy()
    text = topic_sentences(400, words=25)
    model = hb.train(text, init_from=theirs if whole else theirs.wv, freeze=True, sample=0)
    torch.testing.assert_close(model[words], torch.tensor(before))
    assert "t0w24" in model and model.config.subwords == (kind == "FastText")
    assert (theirs.wv.vectors == before).all()
