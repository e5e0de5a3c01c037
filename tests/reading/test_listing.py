"""Which files a folder or a pattern stands for, on a disk and in a store."""

import gzip
import itertools

import fsspec
import pandas as pd
import pytest
from helpers import TINY, file_of, read
from hypothesis import given
from hypothesis import strategies as st

import hogbatch_torch as hb

NAMES = [
    "a.txt",
    "a1.txt",
    "b[1].txt",
    ".c.txt",
    "_d.txt",
    "a/e.txt",
    "a/_temporary/f.txt",
    "a-b/.g/h.txt",
    "a-b/i",
    "_j/k.txt",
]
PATTERNS = [
    "",
    "*",
    "**",
    "*.txt",
    "**/*.txt",
    "a?.txt",
    "[ab]*",
    "b[1].txt",
    "a",
    "a*",
    "*/*",
    "_*",
    ".*",
    "_j/*",
]
NUMBERS = itertools.count()


def outcome(source):
    try:
        return read(source, cache=False)
    except hb.HogBatchError:
        return None


@given(st.sets(st.sampled_from(NAMES), min_size=1), st.sampled_from(PATTERNS))
def test_remote_listing_is_the_local_one(tmp_path, names, pattern):
    root = f"case{next(NUMBERS)}"
    for name in names:
        file_of(tmp_path / root, name, name)
        fsspec.filesystem("memory").pipe(f"/{root}/{name}", name.encode())
    assert outcome(f"memory://{root}/{pattern}") == outcome(f"{tmp_path}/{root}/{pattern}")


@pytest.mark.parametrize(
    "pattern, expected",
    [
        ("", ["a/e.txt", "a-b/i", "a.txt", "a1.txt", "b[1].txt"]),
        ("**/*.txt", ["a.txt", "a/e.txt", "a1.txt", "b[1].txt"]),
        ("_*", ["_d.txt", "_j/k.txt"]),
        ("_j/*", ["_j/k.txt"]),
        ("b[1].txt", ["b[1].txt"]),
    ],
)
def test_only_what_is_spelt_out_may_be_hidden(tmp_path, pattern, expected):
    for name in NAMES:
        file_of(tmp_path / "_mine", name, name)
    assert read(f"{tmp_path}/_mine/{pattern}") == [[name] for name in expected]


def test_writers_leftovers_are_passed_over_and_other_names_mentioned(tmp_path, messages):
    for name in (
        "_committed_7",
        "_started_7",
        "_metadata",
        "_common_metadata",
        "_SUCCESS",
        "_notes.txt",
    ):
        file_of(tmp_path, "PAR1 junk", name)
    (tmp_path / "_temporary").mkdir()
    for name in ("part-0.parquet", "_temporary/part-0.parquet"):
        pd.DataFrame({"text": ["a b"]}).to_parquet(tmp_path / name)
    assert read(tmp_path) == read(f"{tmp_path}/*") == [["a", "b"]]
    assert messages[0].startswith("Left out _notes.txt: ")


def test_remote_listing_is_taken_anew():
    class Remembering(type(fsspec.filesystem("memory"))):
        protocol = "remembering"

        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(path.removeprefix("remembering://"))

        def find(self, *arguments, **options):
            if "found" not in vars(self):
                self.found = super().find(*arguments, **options)
            return self.found

    fsspec.register_implementation("remembering", Remembering, clobber=True)
    for count in (1, 2):
        fsspec.filesystem("memory").pipe(f"/growing/{count}.txt", b"a")
        assert read("remembering://growing") == [["a"]] * count


@pytest.mark.parametrize(
    "name, content, sentence",
    [
        ("150.txt", "odd one", ["odd", "one"]),
        ("150.txt", "odd é".encode("utf-16"), ["odd", "é"]),
        ("150.txt.gz", gzip.compress(b"odd one"), ["odd", "one"]),
        ("150.csv", "n,text\n1,odd one", ["odd", "one"]),
        ("150", '{"text": "odd one"}', ["odd", "one"]),
        ("150.txt", "odd " * 20_000, ["odd"] * 20_000),
    ],
    ids=["text", "utf-16", "gzip", "csv", "json", "large"],
)
def test_many_small_files_read_as_each_would_alone(tmp_path, name, content, sentence):
    sentences = [[f"file{n}", "x"] for n in range(300)]
    for number, words in enumerate(sentences):
        if number != 150:
            file_of(tmp_path / "text", " ".join(words), f"{number:03}.txt")
    file_of(tmp_path / "text", content, name)
    assert read(tmp_path / "text") == [*sentences[:150], sentence, *sentences[151:]]
    hb.train(tmp_path / "text", data={"cache_dir": tmp_path / "cache"}, **TINY)
    assert len(list(tmp_path.glob("cache/*/*.ids"))) <= 3


def test_error_among_many_small_files_names_the_one(tmp_path):
    for number in range(300):
        file_of(tmp_path, b"a\nb \xff" if number == 7 else "a", f"{number}.txt")
    with pytest.raises(hb.HogBatchError, match="/7.txt, line 2: not valid utf-8"):
        read(tmp_path)
