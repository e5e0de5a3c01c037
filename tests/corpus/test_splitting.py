"""The C++ splitter and counter, held to str.split() and Counter."""

import re
import sys
from collections import Counter

import pyarrow as pa
import pytest
import torch
from helpers import read
from hypothesis import given
from hypothesis import strategies as st

from hogbatch_torch._files import separators
from hogbatch_torch._machine import using_threads
from hogbatch_torch._native import classes, ops
from hogbatch_torch._vocabulary.arrays import as_tensor, words_from_tensors

SPACES = [char for char in map(chr, range(sys.maxunicode + 1)) if char.isspace()]
NEAR_MISSES = "\xa1\u1681\u200b\u2027\u2030\u3001\xc2\xe2ab"
letters = st.characters(codec="utf-8", exclude_characters="\0\ufeff")
texts = st.text(st.one_of(letters, st.sampled_from(SPACES), st.sampled_from(NEAR_MISSES)))


def sentences_of(text):
    return [line.split() for line in re.split("[\r\n]", text) if line.split()]


def flat(sentences):
    return [word for sentence in sentences for word in sentence]


def counted(counter):
    data, lengths, counts = counter.items(1)
    words = words_from_tensors(data, torch.tensor([0, *lengths.cumsum(0)])).to_pylist()
    return {word.decode(): count for word, count in zip(words, counts.tolist(), strict=True)}


def provisional(text):
    return ops._provisional_ids(as_tensor(text.encode()), False)


@pytest.mark.slow
def test_every_code_point_splits_as_in_python():
    text = "".join(f"a{chr(c)}b " for c in range(sys.maxunicode + 1) if not 0xD800 <= c < 0xE000)
    counter = classes._Counter(1 << 30, False)
    assert counter.add([provisional(text)]) == len(text.split())
    assert counted(counter) == Counter(text.split())


@given(texts, st.integers(1, 100), st.integers(1, 5))
def test_counts_do_not_depend_on_the_threads(text, repeats, threads):
    counter = classes._Counter(1 << 30, False)
    with using_threads(threads):
        counter.add([provisional(text)] * repeats)
    assert counted(counter) == Counter(text.split() * repeats)


def test_pairs_are_counted_across_the_segments_of_a_passage():
    counter = classes._Counter(1 << 30, True)
    counter.add([provisional(" ".join(map(str, range(70_000))))])
    assert counter.summary() == (70_000 + 69_999, 1)


@given(st.binary(max_size=60), st.integers(0, 60))
def test_damaged_provisional_ids_name_no_other_row(junk, at):
    data = bytearray(provisional("a b a\nc d\n").numpy())
    data[at : at + len(junk)] = junk
    lookup = classes._Lookup(as_tensor(b"ab"), torch.tensor([0, 1, 2]))
    try:
        assert set(lookup.ids(as_tensor(bytes(data))).tolist()) <= {-1, 0, 1}
    except (ValueError, RuntimeError) as error:
        assert "cut short" in str(error)


@given(texts, st.integers(1, 1000), st.integers(1, 5))
def test_sentences_do_not_depend_on_where_threads_cut(text, repeats, threads):
    with using_threads(threads):
        assert read(pa.array([text * repeats]), cache=False) == sentences_of(text * repeats)


@given(texts, st.integers(1, 40), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))
def test_sentences_survive_block_edges(tmp_path, text, passage_bytes, encoding):
    path = tmp_path / "text.txt"
    path.write_bytes(f"x{text}".encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(separators, "PASSAGE_BYTES", passage_bytes)
        assert read(path, cache=False) == sentences_of(f"x{text}")


@given(texts, st.integers(2, 9), st.booleans())
def test_shares_hold_each_word_once(tmp_path, text, ranks, has_lines):
    text = f"x{text} " + ("\n" if has_lines else "")
    text = (text if has_lines else re.sub("[\r\n]", "", text)) * (5000 // len(text) + 1)
    path = tmp_path / "text.txt"
    path.write_bytes(text.encode())
    found = read(path, ranks, cache=False)
    assert found == sentences_of(text) if has_lines else flat(found) == text.split()


@given(st.lists(st.none() | texts), st.integers(0, 5), st.integers(0, 5), st.booleans())
def test_sliced_and_chunked_arrow_strings(cells, start, split, large):
    array = pa.array(cells, pa.large_string() if large else pa.string())[start:]
    expected = flat(sentences_of(cell or "") for cell in cells[start:])
    assert read(pa.chunked_array([array[:split], array[split:]]), cache=False) == expected


@given(st.lists(st.none() | st.lists(st.none() | texts, min_size=2)), st.integers(0, 5))
def test_sliced_arrow_token_lists_keep_tokens_whole(cells, start):
    expected = [[token for token in cell or () if token] for cell in cells[start:]]
    array = pa.array(cells, pa.list_(pa.string()))[start:]
    assert read(array, cache=False) == list(filter(None, expected))


def test_counts_above_two_to_the_32():
    counter = classes._Counter(1 << 20, False)
    counter.merge(as_tensor(b"ab"), torch.tensor([0, 1, 2]), torch.tensor([2**40, 2**32 - 1]))
    counter.add([provisional("a b b")])
    assert counted(counter) == {"a": 2**40 + 1, "b": 2**32 + 1}


def test_offsets_outside_the_bytes_are_refused():
    with pytest.raises(RuntimeError, match="outside the bytes"):
        classes._Lookup(as_tensor(b"ab"), torch.tensor([0, 5]))
