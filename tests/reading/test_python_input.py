import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from helpers import TINY, read

import hogbatch_torch as hb

LINES = ["the cat sat", "on the mat"]
TOKENS = [line.split() for line in LINES]


def dataset():
    return datasets.Dataset.from_dict({"id": [1, 2], "text": LINES})


def read_dir():
    yield from TOKENS


def reused_list():
    buffer = []
    for tokens in TOKENS:
        buffer[:] = tokens
        yield buffer


SOURCES = {
    "strings": lambda: LINES,
    "token lists": lambda: TOKENS,
    "mixed": lambda: [LINES[0], None, TOKENS[1], []],
    "tuples": lambda: tuple(map(tuple, TOKENS)),
    "bytes": lambda: [line.encode() for line in LINES],
    "wrapped strings": lambda: [[line] for line in LINES],
    "dict rows": lambda: [{"id": 1, "text": line} for line in LINES],
    "generator": lambda: (line for line in LINES),
    "generator of generators": lambda: (iter(tokens) for tokens in TOKENS),
    "generator named like a glob": read_dir,
    "reused list": reused_list,
    "series": lambda: pd.Series([LINES[0], None, LINES[1]], index=[7, 8, 9]),
    "nullable series": lambda: pd.Series([*LINES, None], dtype="string"),
    "series of lists": lambda: pd.Series(TOKENS),
    "data frame": lambda: pd.DataFrame({"id": [1, 2], "Text": LINES, "other": [1, "x"]}),
    "array of strings": lambda: np.array(LINES),
    "array of tokens": lambda: np.array(TOKENS),
    "arrow table": lambda: pa.table({"text": LINES}),
    "dataset": dataset,
    "reordered dataset": lambda: dataset().select([1, 0]).sort("id"),
    "dataset column": lambda: dataset()["text"],
    "dataset dict": lambda: datasets.DatasetDict(train=dataset()),
    "iterable dataset": lambda: dataset().to_iterable_dataset(num_shards=2),
    "mapped iterable dataset": lambda: (
        dataset().to_iterable_dataset().map(lambda row: {"text": row["text"].split()})
    ),
}


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize("cache", [True, False])
def test_source_is_read_as_meant_for_all_epochs(name, cache):
    assert read(SOURCES[name](), cache=cache) == TOKENS
    assert hb.train(SOURCES[name](), data={"cache": cache}, **TINY).summary["words"] == 2 * 6


@pytest.mark.parametrize("words", [["the", "cat", "sat"], ["the", "."], ["and/or", "this"]])
def test_flat_list_of_words_is_a_text(words):
    assert read(words) == [words]


def test_tokens_in_lists_keep_their_spaces():
    assert read([["New York", "a\tb", "c\nd"]]) == [["New York", "a\tb", "c\nd"]]


@pytest.mark.parametrize(
    "source, message",
    [
        ({"a b": 1}, "Cannot read sentences from the dict"),
        (5, "Cannot read sentences"),
        ([1.5, 2.5], "holds 1.5"),
        ([[1.5, 2.5]], "type list<item: double>"),
        ([["a", 1]], "cannot read these rows"),
        (["a b", [1, 2]], "mixes integer ids with strings"),
        ([b"\xff b"], "not UTF-8"),
        (torch.rand(3, 3), "Give integers"),
        ([], "empty"),
        (None, "Set data.source"),
    ],
)
def test_unreadable_source(source, message):
    with pytest.raises(hb.HogBatchError, match=message):
        hb.train(source, **TINY)


def test_half_read_iterator_is_not_trained_on():
    def lines():
        yield LINES[0]
        raise KeyboardInterrupt

    trainer = hb.Trainer(hb.Config(data={"source": lines()}))
    with pytest.raises(KeyboardInterrupt):
        trainer.fit()
    with pytest.raises(hb.HogBatchError, match="used up"):
        trainer.fit()


def test_iterable_that_runs_dry_is_noticed():
    class Once:
        lines = iter(LINES)

        def __iter__(self):
            return self.lines

    with pytest.raises(hb.HogBatchError, match="changed between passes"):
        hb.train(Once(), data={"cache": False}, **TINY)


WALKS = [[2**62, -5, 7], [7, 0, 2**62]]


@pytest.mark.parametrize(
    "convert", [list, np.array, torch.tensor, pa.array, lambda w: list(torch.tensor(w))]
)
def test_ids_come_back_as_ints(tmp_path, convert):
    assert read(convert(WALKS)) == WALKS
    hb.train(convert(WALKS), output=tmp_path, **TINY)
    model = hb.load(tmp_path)
    assert sorted(model.words) == [-5, 0, 7, 2**62]
    assert torch.equal(model[np.int64(7)], model[torch.tensor([7])][0])
    assert {word for word, _ in model.most_similar(7)} == {-5, 0, 2**62}


def test_ids_from_parquet_strided_tensors_and_the_unsigned_range(tmp_path):
    pq.write_table(pa.table({"n": [1, 2], "walk": WALKS}), tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet") == WALKS
    assert read(torch.tensor([[1, 2], [3, 4]], dtype=torch.int32).T) == [[1, 3], [2, 4]]
    assert read([[2**64 - 1, 1]]) == [[2**64 - 1, 1]]
