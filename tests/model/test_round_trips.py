"""Whatever is saved or exported comes back with the same words and vectors."""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import TINY
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import hogbatch_torch as hb
from hogbatch_torch._model.formats.table import FORMATS, READABLE

WAYS = ["run", "pickle", *READABLE]
CHARACTERS = st.sampled_from(
    list('a1.-e "\\#\0\t\n\r\x1c\x85\xa0\u2028\ufeffé語🙂')
) | st.characters(codec="utf-8")
WORDS = st.text(CHARACTERS, min_size=1, max_size=4) | st.sampled_from(
    ["</s>", "nan", "007", "__label__a"]
)
IDS = st.integers(-(2**63), 2**64 - 1) | st.integers(0, 9)
VOCABULARIES = st.one_of(
    st.lists(kind, min_size=1, max_size=5, unique=True) for kind in (WORDS, IDS)
)


@pytest.fixture(autouse=True)
def without_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda handle: None)


def stored_and_loaded(model, way, folder):
    if way == "pickle":
        return pickle.loads(pickle.dumps(model))
    path = Path(folder, way + "".join(FORMATS[way].endings[:1] if way in FORMATS else ()))
    model.save(path) if way == "run" else model.export(path, way)
    return hb.load(path)


def assert_comes_back(model, ways=WAYS):
    for way in ways:
        with tempfile.TemporaryDirectory() as folder:
            try:
                loaded = stored_and_loaded(model, way, folder)
            except hb.HogBatchError:
                assert way not in ("run", "pickle") and not list(Path(folder).iterdir()), way
                continue
        keeps_ids = way in ("run", "pickle", "npz", "npy")
        assert loaded.words == (model.words if keeps_ids else list(map(str, model.words))), way
        assert loaded.vectors.equal(model.vectors), way


@settings(max_examples=60)
@given(VOCABULARIES, st.integers(1, 3), st.data())
def test_any_model(words, dim, data):
    values = st.floats(width=32, allow_nan=False, allow_infinity=False)
    # Among them, values whose bytes look like text.
    values |= st.sampled_from(np.frombuffer(b"1 2\n1234\n\n\n\n 1.5", np.float32).tolist())
    assert_comes_back(
        hb.Model(words, data.draw(arrays(np.float32, (len(words), dim), elements=values)))
    )


@settings(max_examples=15)
@given(VOCABULARIES, st.booleans(), st.sampled_from(["negative_sampling", "both"]))
def test_any_run(words, subwords, objective):
    keys = {"subwords": True, "buckets": 50} if subwords else {}
    try:
        model = hb.train([words] * 3, objective=objective, progress=False, **TINY | keys)
    except hb.HogBatchError:
        return
    assert_comes_back(model)


@pytest.mark.parametrize("subwords", [False, True])
def test_changes_in_place_reach_every_export(corpus, tmp_path, messages, subwords):
    model = hb.train(corpus, subwords=subwords, buckets=5000 if subwords else 2_000_000, **TINY)
    expected = -model.vectors / 2
    model.vectors /= 2
    model.numpy().vectors *= -1
    messages.clear()
    assert_comes_back(model)
    later = hb.train([["t0w0", "new"]] * 9, init_from=model, freeze=True, **TINY)
    theirs = model.to_gensim()
    if subwords:
        theirs.adjust_vectors()
    for vectors in (model.vectors, later[model.words], torch.from_numpy(theirs.vectors)):
        torch.testing.assert_close(vectors, expected)
    assert sum("unknown words' vectors" in text for text in messages) == subwords
    assert sum("holds no n-grams" in text for text in messages) == 4 * subwords


def test_vectors_take_other_values_but_no_other_shape():
    model = hb.Model([7, 8], [torch.ones(2, requires_grad=True), np.zeros(2)])
    model.vectors = pd.DataFrame([[1, 2], [3, 4]])
    for name, wrong in [("vectors", np.eye(3)), ("vectors", "ab"), ("output_vectors", np.eye(2))]:
        with pytest.raises(hb.HogBatchError, match=name):
            setattr(model, name, wrong)
    assert model[8].tolist() == [3, 4]


@pytest.mark.parametrize("words", [[7, "8"], ["7", 8], [True, False], [0.5, 1.5], ["a", None], 5])
def test_words_are_all_strings_or_all_ids(words):
    with pytest.raises(hb.HogBatchError, match="words"):
        hb.Model(words, torch.eye(2))


def test_a_pickle_holds_each_row_once(corpus, tmp_path):
    model = hb.train(corpus, subwords=True, output=tmp_path, **TINY | {"dim": 64, "epochs": 1})
    assert len(pickle.dumps(model)) < 1.2 * (tmp_path / "model.safetensors").stat().st_size
