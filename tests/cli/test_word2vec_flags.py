import pytest
from gensim.models import KeyedVectors
from helpers import cli, purity

import hogbatch_torch as hb

FLAGS = "-size 30 -window 5 -negative 5 -sample 1e-2 -threads 1 -iter 5 -min-count 2 -alpha 0.025"


@pytest.mark.parametrize("binary, cbow", [(1, 0), (0, 1)])
def test_existing_script_runs(tmp_path, small_corpus, binary, cbow):
    def word2vec(output, *more):
        flags = [*FLAGS.split(), "-binary", binary, "-cbow", cbow, "-batch-size", 11, "-debug", 0]
        result = cli(
            "word2vec", "-train", small_corpus, "-output", tmp_path / output, *flags, *more
        )
        assert (result.code, result.err) == (0, "")
        return (tmp_path / output).read_bytes()

    first = word2vec("a", "-save-vocab", tmp_path / "vocab")
    vectors = KeyedVectors.load_word2vec_format(tmp_path / "a", tmp_path / "vocab", binary=binary)
    assert vectors.vectors.shape == (200, 30) and purity(hb.load(tmp_path / "a")) > 0.99
    assert sum(vectors.get_vecattr(word, "count") for word in vectors.index_to_key) == 60_000
    assert word2vec("b", "-read-vocab", tmp_path / "vocab", "-disk") == first


@pytest.mark.parametrize(
    "flags, objective",
    [
        ("-hs 1", "both"),
        ("-hs 1 -negative 0", "hierarchical_softmax"),
        ("-hs 0", "negative_sampling"),
    ],
)
def test_hs_keeps_the_negatives_unless_there_are_none(tmp_path, corpus, flags, objective):
    flags = f"-size 8 -iter 1 -threads 1 -binary 1 {flags}".split()
    assert cli("word2vec", "-train", corpus, "-output", tmp_path / "v", *flags).code == 0
    expected = hb.train(corpus, dim=8, epochs=1, threads=1, objective=objective)
    assert hb.load(tmp_path / "v").vectors.equal(expected.vectors)


def test_classes_take_the_place_of_vectors(tmp_path, small_corpus):
    for _ in range(2):
        flags = [*FLAGS.split(), "-classes", 40, "-output", tmp_path / "classes"]
        assert cli("word2vec", "-train", small_corpus, *flags).code == 0
    classes = dict(map(str.split, (tmp_path / "classes").read_text().splitlines()))
    assert len(classes) == 200 and set(map(int, classes.values())) <= set(range(40))
    assert len({(number, word[:2]) for word, number in classes.items()}) == len(
        set(classes.values())
    )


def test_vocabulary_alone(tmp_path):
    (tmp_path / "text").write_text("b a b\n")
    cli("word2vec", "-train", tmp_path / "text", "-save-vocab", tmp_path / "v", "-min-count", 1)
    assert (tmp_path / "v").read_text() == "</s> 0\nb 2\na 1\n"


def test_bytes_in_any_encoding_come_back_as_they_were(tmp_path):
    (tmp_path / "text").write_bytes(b"caf\xe9 caf\xe9 caf\xe9 \xc3\xa0 \xc3\xa0 </s>\n")
    common = ["word2vec", "-train", tmp_path / "text", "-min-count", 1, "-output", tmp_path / "out"]
    for flag in ("-save-vocab", "-read-vocab"):
        assert cli(*common, flag, tmp_path / "v").code == 0
        assert (tmp_path / "out").read_bytes().splitlines()[1].startswith(b"caf\xe9 ")
    assert (tmp_path / "v").read_bytes() == b"</s> 1\ncaf\xe9 3\n\xc3\xa0 2\n"


@pytest.mark.parametrize(
    "flags, message",
    [
        ("-classes many", "-classes takes a whole number"),
        ("-sparkle 1", "-sparkle is not supported"),
        ("-size big", "-size: dim='big'"),
        ("-negative 0", "-negative:"),
        ("-size", "-size needs a value"),
        ("-output /no/such/folder/v", "Cannot write"),
    ],
)
def test_refusal_names_the_flag(tmp_path, corpus, flags, message):
    result = cli("word2vec", "-train", corpus, "-output", tmp_path / "v", *flags.split())
    assert result.code == 1 and message in result.err
