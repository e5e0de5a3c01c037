import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from helpers import TINY, read, topic_sentences
from hypothesis import given
from hypothesis import strategies as st

import hogbatch_torch as hb
from hogbatch_torch._model.contents import Contents

PROSE = ["New York, New York!", "\uff21 café in new\nyork; don't", "", "new york\r\nNEW YORK"] * 20
CLEANUP = {"lowercase": True, "normalize": "NFKC", "split_punctuation": True}
PIECES = [
    "new",
    "New",
    "york",
    "café",
    "unheard",
    "日本",
    ",",
    " ",
    " ",
    "\n",
    "\r",
    "\u3000",
    "\ufeff",
]
TEXTS = st.lists(st.lists(st.sampled_from(PIECES), max_size=9).map("".join), max_size=6)


@pytest.fixture(scope="module", params=[False, True], ids=["words", "subwords"])
def prose(request, tmp_path_factory):
    phrases = hb.Phrases.find(PROSE, threshold=0.05, min_count=30, data=CLEANUP)
    folder = tmp_path_factory.mktemp("prose")
    hb.train(PROSE, data={"phrases": phrases}, subwords=request.param, output=folder, **TINY)
    return hb.load(folder)


def test_tokens_are_those_of_training(prose):
    assert prose.tokenize("NEW York, ahoy") == ["new_york", ",", "ahoy"]
    assert prose.tokenize(["New", "York", "a b"]) == ["new_york", "a b"]
    seen = [token for text in PROSE for token in prose.tokenize(text)]
    assert {word: seen.count(word) for word in seen} == dict(
        zip(prose.words, prose.counts.tolist(), strict=True)
    )


@given(TEXTS)
def test_tokens_without_a_config_are_those_that_are_read(texts):
    model, texts = hb.Model(["a"], [[1.0]]), ["a", *texts]
    assert [t for text in texts for t in model.tokenize(text)] == [
        t for s in read(texts, cache=False) for t in s
    ]


@given(TEXTS)
def test_a_text_is_the_mean_of_its_tokens(prose, texts):
    for text, vector in zip(texts, prose.encode(texts), strict=True):
        tokens = [
            token for token in prose.tokenize(text) if token in prose or prose.config.subwords
        ]
        expected = prose[tokens].mean(0) if tokens else torch.zeros(8)
        torch.testing.assert_close(vector, expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("subwords", [False, True])
def test_many_texts_and_long_ones_equal_gensims(corpus, subwords):
    model = hb.train(corpus, subwords=subwords, buckets=5000 if subwords else 2_000_000, **TINY)
    sentences = topic_sentences(17_000, length=3, words=22) + topic_sentences(3, length=30_000)
    theirs, found = model.to_gensim(), model.encode(map(" ".join, sentences))
    for number in [*range(0, 17_000, 97), -3, -2, -1]:
        expected = theirs.get_mean_vector(sentences[number], pre_normalize=False)
        np.testing.assert_allclose(found[number], expected, atol=2e-3)
    torch.testing.assert_close(model.encode(sentences), found)


@pytest.mark.parametrize(
    "container", [tuple, iter, pd.Series, pl.Series, pa.array, lambda x: np.array(x, object)]
)
def test_columns_with_missing_cells(model, container):
    found = model.encode(container(["t0w0 t0w1", None, "t1w0"]))
    expected = [model[["t0w0", "t0w1"]].mean(0), torch.zeros(20), model["t1w0"]]
    torch.testing.assert_close(found, torch.stack(expected))


def test_ids_and_mixed_texts():
    model = hb.Model([7, 3], [[1.0, 0], [0, 2]])
    assert model.encode(torch.tensor([[7, 3], [7, 9]])).tolist() == [[0.5, 1], [1, 0]]
    assert model.encode([[3], "7", [], np.array([3])]).tolist() == [[0, 2], [1, 0], [0, 0], [0, 2]]
    assert model.encode([]).shape == (0, 2) and model.encode("7").tolist() == [1, 0]


@pytest.mark.parametrize(
    "texts",
    [
        pd.DataFrame({"a": ["b"]}),
        pl.DataFrame({"a": ["b"]}),
        {"a": "b"},
        3,
        [3],
        [[0.5]],
        [{"a": 1}],
        [b"a"],
    ],
    ids=range(8),
)
def test_what_is_no_text_is_refused(model, texts):
    with pytest.raises(hb.HogBatchError, match="list of t"):
        model.encode(texts)


@given(TEXTS)
def test_sif_weighs_each_token_by_its_share(prose, texts):
    shares = dict(zip(prose.words, (prose.counts / prose.counts.sum()).tolist(), strict=True))
    for text, vector in zip(texts, prose.encode(texts, weighting="sif"), strict=True):
        tokens = [t for t in prose.tokenize(text) if t in prose or prose.config.subwords]
        terms = [prose[token] * 0.001 / (0.001 + shares.get(token, 0)) for token in tokens]
        expected = torch.stack(terms or [torch.zeros(8)]).mean(0)
        torch.testing.assert_close(vector, expected, atol=1e-6, rtol=1e-4)


def test_sif_estimates_missing_counts_and_says_so_once(messages):
    model = hb.Model(["the", "cat"], torch.eye(2))
    for _ in range(2):
        found = model.encode("the cat", "sif").tolist()
    assert found == pytest.approx([0.0005 / (0.001 + 2 / 3), 0.0005 / (0.001 + 1 / 3)])
    assert len(messages) == 1 and "estimated from the order" in messages[0]
    with pytest.raises(hb.HogBatchError, match="'mean' or 'sif', not 'idf'"):
        model.encode("the", "idf")


def test_unknown_tokens_are_composed_once_each_and_a_batch_at_a_time(corpus, monkeypatch):
    model, sizes = hb.train(corpus, subwords=True, **TINY), []
    texts = [f"unheard unheard t0w{n} " * 20 for n in range(100, 2100)]
    expected, compose = model.encode(texts[-1]), Contents.compose

    def counting(self, tokens, *rest):
        sizes.append(len(tokens))
        return compose(self, tokens, *rest)

    monkeypatch.setattr(Contents, "compose", counting)
    torch.testing.assert_close(model.encode(texts)[-1], expected)
    assert sum(sizes) < 2020 and max(sizes) < 1500
