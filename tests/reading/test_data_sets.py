"""Objects of `datasets` and data frames train on the rows that Python gets from them."""

import sqlite3
from collections import Counter

import datasets
import pandas as pd
import polars
import pytest
from helpers import TINY, counts_of, read
from hypothesis import given, settings
from hypothesis import strategies as st

import hogbatch_torch as hb

ROWS = datasets.Dataset.from_dict({"text": [f"row{n} x" for n in range(40)], "n": range(40)})
ON_STREAMS = {
    "skip": lambda rows: rows.skip(7),
    "take": lambda rows: rows.take(23),
    "filter": lambda rows: rows.filter(lambda _, at: at % 3 > 0, with_indices=True),
    "map": lambda rows: rows.map(
        lambda row, at: {"text": f"{row['text']} at{at}"}, with_indices=True
    ),
    "shuffle": lambda rows: rows.shuffle(seed=1, buffer_size=5),
    "repeat": lambda rows: rows.repeat(2),
    "interleave": lambda rows: datasets.interleave_datasets(
        [rows, ROWS.to_iterable_dataset(2).take(9)]
    ),
}


def words_of(sentences):
    return Counter(word for sentence in sentences for word in sentence)


@settings(max_examples=40)
@given(
    st.integers(1, 5),
    st.lists(st.sampled_from(list(ON_STREAMS)), max_size=3),
    st.integers(1, 3),
    st.booleans(),
)
def test_stream_gives_the_rows_that_it_yields(shards, operations, ranks, cache):
    stream = ROWS.to_iterable_dataset(shards)
    for operation in operations:
        stream = ON_STREAMS[operation](stream)
    assert words_of(read(stream, ranks, cache=cache)) == words_of(
        row["text"].split() for row in stream
    )


@pytest.mark.parametrize("format_", ["numpy", "torch", "arrow", "pandas"])
def test_formats_change_nothing(format_):
    expected = [text.split() for text in ROWS["text"]]
    assert (
        read(ROWS.with_format(format_))
        == read(ROWS.to_iterable_dataset(2).with_format(format_))
        == expected
    )


def test_transform_and_chosen_columns_apply():
    shouting = ROWS.with_transform(lambda batch: {"text": [text.upper() for text in batch["text"]]})
    assert read(shouting, ranks=2)[0] == ["ROW0", "X"]
    table = datasets.Dataset.from_dict({"text": ["a b"], "body": ["c d"]})
    assert read(table.with_format(None, columns=["body"])) == [["c", "d"]]


@pytest.mark.parametrize(
    "frame",
    [
        polars.DataFrame({"title": ["weekly shop"], "items": [["milk", "tea"]]}),
        *(
            pd.DataFrame({"title": ["weekly shop"], "items": [kind(["milk", "tea"])]})
            for kind in (tuple, set)
        ),
    ],
    ids=["polars", "tuple", "set"],
)
def test_any_kind_of_list_could_be_the_text(frame):
    with pytest.raises(hb.HogBatchError, match="data.column to one of: 'title', 'items'"):
        read(frame)
    assert sorted(read(frame, column="items")[0]) == ["milk", "tea"]


@pytest.mark.parametrize("key", ["split", "subset"])
def test_split_of_a_source_that_has_none_is_refused(corpus, key):
    for source in (corpus, ROWS, ["a b"]):
        with pytest.raises(hb.HogBatchError, match=f"Remove data.{key}=test, which has no effect"):
            read(source, **{key: "test"})
    assert len(read(datasets.DatasetDict(train=ROWS, test=ROWS.take(3)), split="test")) == 3


def test_folder_from_save_to_disk_says_how_to_open_it(tmp_path):
    ROWS.save_to_disk(tmp_path / "one")
    datasets.DatasetDict(train=ROWS).save_to_disk(tmp_path / "several")
    for name in ("one", "several"):
        with pytest.raises(hb.HogBatchError, match="load_from_disk"):
            read(tmp_path / name)
    with pytest.raises(hb.HogBatchError, match="is an Arrow file"):
        read(next(tmp_path.glob("one/*.arrow")))


def test_sqlite_is_read_on_its_own_thread():
    class Sentences:
        def __iter__(self):
            return (text for (text,) in database.execute("select 'a b' union all select 'b c'"))

    database = sqlite3.connect(":memory:")
    model = hb.train(Sentences(), data={"cache": False}, **TINY)
    assert (counts_of(model), model.summary["words"]) == ({"a": 1, "b": 2, "c": 1}, 8)
