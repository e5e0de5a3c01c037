"""fastText's .bin, against fastText itself and gensim."""

import pickle
import struct
import sys

import fasttext
import numpy as np
import pytest
import torch
from gensim.models.fasttext import FastText, load_facebook_vectors, save_facebook_model
from helpers import cli, file_of, run, topic_sentences, write_lines

import hogbatch_torch as hb

KNOWN = ["t1w1", "café", "東京都", "🙂🙃", "a"]
UNKNOWN = ["t1w77", "cafés", "東京都庁", "🙂🙃🙂", "b", "never"]
SMALL = {"dim": 10, "min_count": 1, "sample": 0, "threads": 1}
# On fewer than ten threads, fastText leaves some of its rows as it found them in memory.
THEIR_SMALL = {"dim": 10, "minCount": 1, "bucket": 3000, "thread": 11, "verbose": 0, "epoch": 1}


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    return write_lines(tmp_path_factory.mktemp("text") / "t", topic_sentences(500) + [KNOWN] * 20)


@pytest.fixture(scope="module")
def their_file(text):
    fasttext.train_unsupervised(str(text), **THEIR_SMALL).save_model(str(text.parent / "theirs"))
    return text.parent / "theirs"


def assert_same_vectors(model, path, words=(*KNOWN, *UNKNOWN)):
    theirs, gensims = fasttext.load_model(str(path)), load_facebook_vectors(str(path))
    for word in words:
        for vector in (theirs[word], gensims[word], hb.load(path)[word]):
            np.testing.assert_allclose(vector, model[word], atol=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"min_n": 1, "max_n": 2, "architecture": "cbow"},
        {"objective": "hierarchical_softmax"},
        {"objective": "both"},
    ],
    ids=str,
)
def test_both_load_ours(text, tmp_path, changes):
    model = hb.train(text, subwords=True, buckets=30_000, **SMALL | changes)
    for _ in range(2):  # it replaces its own kind
        model.export(tmp_path / "m.bin", format="fasttext")
    assert_same_vectors(model, tmp_path / "m.bin")
    assert model["東京都庁"].any() and hb.load(tmp_path / "m.bin").counts.equal(model.counts)


def test_a_model_without_subwords_or_counts_can_be_written(tmp_path):
    model = hb.Model(KNOWN, torch.rand(5, 3))
    model.export(tmp_path / "m.bin", "fasttext")
    assert_same_vectors(model, tmp_path / "m.bin", KNOWN)


def test_we_load_fasttexts(their_file):
    model, theirs = hb.load(their_file), fasttext.load_model(str(their_file))
    assert model.words == theirs.words
    assert_same_vectors(model, their_file)
    np.testing.assert_allclose(model.vectors, [theirs[word] for word in theirs.words], atol=1e-6)


def test_we_load_gensims(text, tmp_path):
    theirs = FastText(corpus_file=str(text), vector_size=10, min_count=1, bucket=3000, epochs=1)
    save_facebook_model(theirs, str(tmp_path / "m.bin.gz"))
    words = KNOWN + UNKNOWN
    np.testing.assert_allclose(hb.load(tmp_path / "m.bin.gz")[words], theirs.wv[words], atol=1e-6)


def test_theirs_passes_through_a_run_folder_unchanged(their_file, tmp_path):
    hb.load(their_file).save(tmp_path / "run")
    assert cli("export", tmp_path / "run", tmp_path / "m.bin", "--format", "fasttext").code == 0
    assert (tmp_path / "m.bin").read_bytes() == their_file.read_bytes()


def test_training_continues_from_theirs(their_file):
    first, more = hb.load(their_file), [["newcomer", "t1w1", "t1w2"]] * 50
    frozen = hb.train(more, init_from=their_file, freeze=True, sample=0)
    torch.testing.assert_close(frozen[first.words], first.vectors)
    second = hb.train(more, init_from=their_file, sample=0)
    assert (second.config.subwords, second.config.buckets) == (True, 3000)
    assert "newcomer" in second and not second["t1w1"].allclose(first["t1w1"])


def test_a_huge_file_can_be_mapped(tmp_path):
    """Its 8 GB of zeros take no room on the disk either."""
    dim, buckets = 1000, 2_000_000
    header = struct.pack(
        "<14id3i2q",
        793712314,
        12,
        dim,
        5,
        5,
        5,
        5,
        1,
        2,
        2,
        buckets,
        3,
        6,
        100,
        1e-4,
        1,
        1,
        0,
        9,
        -1,
    )
    with (tmp_path / "m.bin").open("wb") as file:
        file.write(header + b"word" + struct.pack("<xqx?2q", 9, False, 1 + buckets, dim))
        file.seek(4 * dim * (1 + buckets), 1)
        file.write(struct.pack("<?2q", False, 1, dim) + bytes(4 * dim))
    script = (
        "import sys, hogbatch_torch as hb; hb.load(sys.argv[1], mmap=True).most_similar('words');"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    assert int(run(sys.executable, "-c", script, tmp_path / "m.bin").stdout) < 1e6


def test_classifiers_and_floret_are_refused_by_name(their_file, tmp_path):
    lines = [[f"__label__{words[0][:2]}", *words] for words in topic_sentences(600, words=40)]
    classifier = fasttext.train_supervised(
        str(write_lines(tmp_path / "text", lines)), **THEIR_SMALL
    )
    classifier.save_model(str(tmp_path / "m.bin"))
    classifier.quantize()
    classifier.save_model(str(tmp_path / "m.ftz"))
    data = their_file.read_bytes()
    file_of(tmp_path, data[:52] + struct.pack("<2i", 2, 2) + data[52:], "floret.bin")
    for name, kind in {
        "m.bin": "supervised",
        "m.ftz": "quantised",
        "floret.bin": "a floret",
    }.items():
        with pytest.raises(hb.HogBatchError, match=kind):
            hb.load(tmp_path / name)


@pytest.mark.parametrize("length", [5, 90, 200, 50_000, -1, None])
def test_damage_is_named(their_file, tmp_path, length):
    data = their_file.read_bytes()
    with pytest.raises(hb.HogBatchError, match="truncated or damaged"):
        hb.load(file_of(tmp_path, data[:length] if length else data + b"more", "m.bin"))


def test_a_loaded_model_does_not_depend_on_its_file(their_file, tmp_path):
    path = file_of(tmp_path, their_file.read_bytes(), "m.bin")
    model = hb.load(path)
    path.write_bytes(b"")
    assert_same_vectors(model, their_file)


@pytest.mark.parametrize("row", [0, 1000, -1], ids=["word", "bucket", "output"])
def test_nan_is_refused(their_file, tmp_path, row):
    data, words = bytearray(their_file.read_bytes()), len(hb.load(their_file))
    at = len(data) - 4 if row < 0 else len(data) - 17 - 40 * (2 * words + 3000 - row)
    data[at : at + 4] = struct.pack("<f", np.nan)
    with pytest.raises(hb.HogBatchError, match="m.bin holds NaN"):
        hb.load(file_of(tmp_path, bytes(data), "m.bin"))


def test_the_format_of_before_2017(their_file, tmp_path):
    data, model = their_file.read_bytes(), hb.load(their_file)
    outputs = len(data) - 17 - 40 * len(model)
    inputs = outputs - 17 - 40 * (len(model) + 3000)
    old = data[8:84] + data[92:inputs] + data[inputs + 1 : outputs] + data[outputs + 1 :]
    path = file_of(tmp_path, old, "old.bin")
    theirs = load_facebook_vectors(str(path))
    np.testing.assert_allclose(hb.load(path)[KNOWN + UNKNOWN], theirs[KNOWN + UNKNOWN], atol=1e-6)


@pytest.mark.parametrize("options", [{"encoding": "latin-1"}, {"errors": "replace"}], ids=str)
def test_words_that_are_not_utf8_have_fasttexts_vectors(tmp_path, options):
    words = ["été", "garçon", "plain", "£5"]
    file_of(tmp_path, ((" ".join(words) + "\n") * 50).encode("latin-1"), "text")
    theirs = fasttext.train_unsupervised(str(tmp_path / "text"), **THEIR_SMALL)
    theirs.save_model(str(tmp_path / "m.bin"))
    loaded = hb.load(tmp_path / "m.bin", **options)
    loaded.save(tmp_path / "run")
    for model in (loaded, hb.load(tmp_path / "run"), pickle.loads(pickle.dumps(loaded))):
        for word in words + ["garçons"] * ("encoding" in options):
            raw = word.encode("latin-1")
            found = model[raw.decode(**options)]
            np.testing.assert_allclose(found, theirs.get_word_vector(raw), atol=1e-7)


def test_counts_that_were_only_written_for_the_format_are_not_read(tmp_path):
    hb.Model(KNOWN, torch.rand(5, 3)).export(tmp_path / "m.bin", "fasttext")
    assert not hb.load(tmp_path / "m.bin").counts.any()
