import pickle
import random

import hypothesis
import pytest
import torch
from gensim.models.fasttext import ft_ngram_hashes
from helpers import cli, file_of, purity, topic_sentences
from hypothesis import strategies as st

import hogbatch_torch as hb
from hogbatch_torch._model.model import contents_of
from hogbatch_torch._vocabulary.arrays import binary_array
from hogbatch_torch._vocabulary.subwords import Subwords

SUBWORDS = {"subwords": True, "dim": 16, "sample": 0, "threads": 1}


@pytest.fixture(scope="module")
def trained(small_corpus):
    return hb.train(small_corpus, **SUBWORDS)


@hypothesis.given(st.text(min_size=1), st.integers(1, 4), st.integers(0, 4))
def test_buckets_are_gensims(word, min_n, more):
    rows = Subwords(min_n, min_n + more, 2_000_000).rows_of(binary_array([word.encode()])).rows
    assert sorted(rows.tolist()) == sorted(ft_ngram_hashes(word, min_n, min_n + more, 2_000_000))


@pytest.mark.parametrize(
    "changes",
    [
        {"minibatch": "block"},
        {"minibatch": "window"},
        {"minibatch": "block", "architecture": "cbow"},
        {"minibatch": "window", "architecture": "cbow"},
        {"objective": "hierarchical_softmax"},
        {"algorithm": "hogwild"},
        {"threads": 4},
    ],
    ids=str,
)
def test_topics_are_learnt_that_spelling_does_not_tell(changes):
    rng = random.Random(0)
    sentences = topic_sentences(4000)
    words = sorted({word for sentence in sentences for word in sentence})
    names = {word: "".join(rng.choices("abcdefgh", k=6)) for word in words}
    topics = {name: word.split("w")[0] for word, name in names.items()}
    model = hb.train([[names[word] for word in s] for s in sentences], **SUBWORDS | changes)
    assert purity(model, topics.get) > 0.95


@pytest.mark.parametrize("minibatch", ["auto", "block", "window"])
@pytest.mark.parametrize("architecture", ["skipgram", "cbow"])
def test_words_that_share_most_ngrams_do_not_diverge(minibatch, architecture):
    text = [[f"product-number-{word}" for word in s] for s in topic_sentences(3000, words=250)]
    options = {"minibatch": minibatch, "architecture": architecture, "min_count": 1, "lr": 0.05}
    assert hb.train(text, **SUBWORDS | options).summary["loss"] < 0.4


def test_only_buckets_in_use_are_held(trained, tmp_path):
    used = {bucket for word in trained for bucket in ft_ngram_hashes(word, 3, 6, 2_000_000)}
    trained.save(tmp_path)
    loaded = hb.load(tmp_path)
    assert contents_of(loaded).subwords.held.tolist() == sorted(used)
    assert (tmp_path / "model.safetensors").stat().st_size < 70 * (len(used) + 400) + 10_000
    for copy in (loaded, pickle.loads(pickle.dumps(trained))):
        assert copy[["t1w1", "t1w77"]].equal(trained[["t1w1", "t1w77"]])
        assert copy.vectors.equal(trained.vectors)


def test_unknown_words_have_vectors_but_are_not_in_the_model(trained):
    assert "t3w77" not in trained and len(trained) == 200
    assert all(word.startswith("t3") for word, _ in trained.most_similar("t3w77"))
    assert trained.similarity("t3w77", "t3w1") > trained.similarity("t3w77", "t4w1")
    assert trained.doesnt_match(["t3w77", "t3w78", "t4w77", "t3w1"]) == "t4w77"
    assert not trained["\U0001f600"].any()
    for no_word in ("", 7):
        with pytest.raises(KeyError):
            trained[no_word]


def test_a_query_without_a_known_ngram_says_so(trained, messages):
    trained.most_similar("zzzz")
    assert "No n-gram of 'zzzz'" in messages[-1]


def test_exports_and_gensims_copy_hold_the_composed_vectors(trained, tmp_path):
    trained.export(tmp_path / "v.bin")
    assert hb.load(tmp_path / "v.bin").vectors.equal(trained[trained.words])
    theirs = trained.to_gensim()
    theirs.save(str(tmp_path / "kv"))  # which keeps the rows only, and composes anew
    for vectors in (theirs, type(theirs).load(str(tmp_path / "kv"))):
        torch.testing.assert_close(
            torch.tensor(vectors[["t1w1", "t1w77"]]), trained[["t1w1", "t1w77"]]
        )


def test_scores_take_in_unknown_words_on_request(trained, model, tmp_path):
    pairs = file_of(tmp_path, "t1w1 t1w2 9\nt1w1 t2w2 1\nt1w77 t1w78 8\nt1w77 t2w78 2\n")
    assert trained.evaluate_similarity(pairs).covered == 2
    score = trained.evaluate_similarity(pairs, include_unknown=True)
    assert score.covered == 4 and score.pearson > 0.9
    ((answer, _),) = trained.analogy("t1w77", "t1w1", "t2w77", 1)
    questions = file_of(tmp_path, f"t1w77 t1w1 t2w77 {answer}\nt1w1 t1w2 t1w3 t1w88\n", "q")
    score = trained.evaluate_analogy(questions, include_unknown=True)
    assert (score.correct, score.covered) == (1, 2)
    trained.save(tmp_path / "run")
    assert "4 of 4" in cli("eval", tmp_path / "run", "--similarity", pairs, "--include-unknown").out
    with pytest.raises(hb.HogBatchError, match="subwords=true"):
        model.evaluate_similarity(pairs, include_unknown=True)


@pytest.mark.parametrize("had_subwords, has_subwords", [(True, True), (False, True), (True, False)])
def test_frozen_words_keep_their_vectors(trained, small_corpus, had_subwords, has_subwords):
    first = trained if had_subwords else hb.train(small_corpus, dim=20, sample=0, threads=1)
    text = [["newcomer", "t1w1", "t1w2", "t1w3"]] * 300 + topic_sentences(500)
    second = hb.train(
        text, init_from=first, freeze=True, subwords=has_subwords, sample=0, threads=1
    )
    torch.testing.assert_close(second[first.words], first.vectors)
    assert second.most_similar("newcomer", topn=1)[0][0].startswith("t1w")


def test_continuing_keeps_the_ngrams(corpus):
    first = hb.train(corpus, max_n=4, buckets=500, **SUBWORDS)
    second = hb.train(corpus, init_from=first, lr=1e-9, epochs=1)
    assert (second.config.subwords, second.config.max_n, second.config.buckets) == (True, 4, 500)
    torch.testing.assert_close(second["t1w77"], first["t1w77"])
    with pytest.raises(hb.HogBatchError, match="Set max_n=4"):
        hb.train(corpus, init_from=first, max_n=5)


def test_words_too_short_for_any_ngram_train(tmp_path):
    hb.train([["a", "b"]] * 50, output=tmp_path, min_n=5, **SUBWORDS)
    assert hb.load(tmp_path)["a"].any() and not hb.load(tmp_path)["unknown"].any()


def test_ids_are_refused():
    with pytest.raises(hb.HogBatchError, match="ids, which have no subwords"):
        hb.train([[1, 2, 3]] * 10, **SUBWORDS)


def test_lengths_without_subwords_are_warned_of(corpus, messages):
    hb.train(corpus, min_n=2, dim=4, epochs=1)
    assert any("Without subwords=true, min_n" in text for text in messages)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"minn": 2}, "fastText's name. Ours is min_n"),
        ({"ws": 2}, "Ours is window"),
        ({"bucket": 2}, "Ours is buckets"),
        ({"hs": 1}, "Ours is objective"),
        ({"min_n": 7}, "min_n=7 is more than max_n=6"),
    ],
)
def test_other_tools_names_lead_to_ours(options, message):
    with pytest.raises(hb.HogBatchError, match=message):
        hb.Config(**options)


def test_tokens_with_too_many_ngrams_are_refused_before_they_are_listed(monkeypatch):
    monkeypatch.setattr("hogbatch_torch._machine.memory_limit", lambda: 50 << 20)
    with pytest.raises(hb.HogBatchError, match="n-grams of 2 words.*very long tokens"):
        hb.train([["a" * 10**6, "b"]], subwords=True, min_count=1, dim=4, threads=1)
