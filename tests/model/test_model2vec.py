"""Our export, in the real model2vec."""

import sys

import numpy as np
import pytest
import torch
from helpers import TINY, cli, file_of
from hypothesis import given
from hypothesis import strategies as st
from model2vec import StaticModel

import hogbatch_torch as hb
from hogbatch_torch._vocabulary.cleanup import CLEANUP_KEYS

PIECES = [
    *"aAbé1٣ΣςİßǅⅫ²ﬁ語",
    *".,:'\u2019-_!¿#$+<\\\"",
    *" \t\n\r\x1c\x85\xa0\u2028\u3000\u200b\ufeff\0",
    *"\u0301\u0345\u093e\u200c\u200d\ufe0f\u02b0\uff21",
    *[
        "ΟΔΟΣ",
        "the",
        "[UNK]",
        "3.14",
        "🙂",
        "👍🏽",
        "👩\u200d💻",
        "🇩🇪",
        "🇫",
        "\U00010100",
        "한",
        "\u1112\u1161",
    ],
]
TEXTS = st.lists(
    st.lists(st.sampled_from(PIECES), max_size=12).map("".join), min_size=1, max_size=9
)
EVERYTHING = dict.fromkeys(CLEANUP_KEYS, True) | {"normalize": "NFKC"}
CLEANUPS = [
    {},
    {"lowercase": True},
    {"split_punctuation": True, "normalize": "NFD"},
    {"split_symbols": True},
    EVERYTHING,
]


def load(folder):
    return StaticModel.from_pretrained(folder)


@pytest.fixture(scope="module", params=CLEANUPS, ids=str)
def twins(request, tmp_path_factory):
    """Its words are most tokens of one or two pieces. Single letters begin many unknown tokens."""
    text = [f"{a} {a}{b} {a}{b}{a}" for a in PIECES for b in PIECES if "\0" not in a + b]
    model, folder = hb.train(text, data=request.param, **TINY), tmp_path_factory.mktemp("export")
    model.export(folder, "model2vec", weighting="sif")
    return model, load(folder)


@given(TEXTS)
def test_tokens_and_vectors_are_ours(twins, texts):
    ours, theirs = twins
    for text in texts:
        tokens = ours.tokenize(text)
        cleaned = theirs.tokenizer.normalizer.normalize_str(text)
        assert [t for t, _ in theirs.tokenizer.pre_tokenizer.pre_tokenize_str(cleaned)] == tokens
        # sentence-transformers takes the mean of all ids, so an unknown token must have none.
        rows = [ours.word_to_index[token] for token in tokens if token in ours]
        assert theirs.tokenizer.encode(text).ids == rows
    np.testing.assert_allclose(theirs.encode(texts), ours.encode(texts, "sif"), atol=1e-6)


def test_all_spaces_split_and_long_texts_are_not_cut(tmp_path):
    model = hb.Model(["a", "bc"], torch.eye(2))
    model.export(tmp_path, "model2vec")
    spaces = "".join(filter(str.isspace, map(chr, range(sys.maxunicode))))
    texts = ["a " * 3000 + "bc " * 1000, "bc".join(spaces) + "a"]
    np.testing.assert_allclose(load(tmp_path).encode(texts), model.encode(texts), atol=1e-5)


def test_ids_and_the_command(tmp_path):
    hb.train([[7, 12, 12, -3]] * 9, output=tmp_path / "run", **TINY)
    for weighting in ("mean", "sif"):  # it replaces its own kind
        flags = ["--format", "model2vec", "--weighting", weighting]
        assert cli("export", tmp_path / "run", tmp_path / "out", *flags).code == 0
        expected = hb.load(tmp_path / "run").encode([[7, -3, 12, 71]], weighting)
        np.testing.assert_allclose(
            load(tmp_path / "out").encode(["7 -3 12 71"]), expected, atol=1e-7
        )
    assert "in model2vec's format" in cli("similar", tmp_path / "out", 7).err


def test_what_the_format_cannot_hold_is_named(tmp_path, messages):
    text = [["new", "york", "big apple"]] * 30
    data = {"phrases": hb.Phrases.find(text, threshold=0.01)}
    model = hb.train(text, subwords=True, data=data, **TINY)
    messages.clear()
    model.export(tmp_path, "model2vec")
    causes = ["1 words with whitespace", "cannot join phrases", "holds no n-grams"]
    assert all(cause in message for cause, message in zip(causes, messages, strict=True))
    model.export(tmp_path, "model2vec", whitespace="_")
    np.testing.assert_allclose(load(tmp_path).encode("big_apple"), model["big apple"])
    with pytest.raises(hb.HogBatchError, match="no weights for a text"):
        model.export(tmp_path / "v.npz", weighting="sif")


def test_nothing_else_is_replaced(tmp_path, model):
    model.save(tmp_path / "run")
    file_of(tmp_path / "own", "{}", "config.json")
    for target in ("run", "own", "own/config.json"):
        with pytest.raises(hb.OutputExistsError):
            model.export(tmp_path / target, "model2vec")
    assert hb.load(tmp_path / "run").vectors.equal(model.vectors)
