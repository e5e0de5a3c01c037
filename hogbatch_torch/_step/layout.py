"""Which rows of the tables a word stands for, and how often training meets each row.

w_in     the words' own rows, then with subwords the buckets that are in use
w_out    the words' rows for negative sampling, the tree's nodes, or both in that order
"""

from typing import NamedTuple

import numpy as np
import torch

from .._config import Config, has_tree
from .._native import ops
from .._vocabulary.row_lists import RowLists
from .._vocabulary.subwords import Subwords
from .._vocabulary.vocabulary import Vocabulary


class Layout(NamedTuple):
    """Of one table."""

    visits: np.ndarray
    """How often an epoch meets each row, negatives aside."""
    lists: RowLists | None = None
    """Each word's n-grams, or its path as two lists: see cpp/train/huffman.h."""


def keep_probabilities(counts: np.ndarray, sample: float) -> np.ndarray:
    if sample == 0:
        return np.ones(len(counts))
    ratio = sample * float(counts.sum()) / np.maximum(counts, 1)
    return np.minimum(np.sqrt(ratio) + ratio, 1)


def subwords_for(vocabulary: Vocabulary, config: Config) -> Subwords | None:
    if not config.subwords:
        return None
    return Subwords(config.min_n, config.max_n, config.buckets).holding_those_of(vocabulary.tokens)


def input_layout(vocabulary: Vocabulary, subwords: Subwords | None, kept: np.ndarray) -> Layout:
    """`kept` is how often each word survives subsampling in an epoch."""
    if subwords is None:
        return Layout(kept)
    ngrams = subwords.rows_of(vocabulary.tokens)
    visits = np.concatenate([kept, ngrams.totals(kept, len(subwords))])
    return Layout(visits, RowLists(ngrams.offsets, ngrams.rows + len(vocabulary)))


def _huffman_paths(counts: np.ndarray) -> RowLists:
    if (np.diff(counts) <= 0).all():
        return RowLists(*ops._huffman_paths(torch.tensor(counts, device="cpu")))
    order = np.argsort(-counts, kind="stable")
    by_count = _huffman_paths(counts[order])
    lists = torch.from_numpy(2 * np.argsort(order)[:, None] + [0, 1]).flatten()
    lengths = by_count.lengths()[lists]
    offsets = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
    shifts = (by_count.offsets[lists] - offsets[:-1]).repeat_interleave(lengths)
    return RowLists(offsets, by_count.rows[shifts + torch.arange(len(shifts), device="cpu")])


def output_layout(counts: np.ndarray, config: Config, kept: np.ndarray) -> Layout:
    """`counts` shape the tree, if there is one."""
    if not has_tree(config):
        return Layout(kept)
    words = len(counts)
    first_node = words if config.objective == "both" else 0
    paths = _huffman_paths(counts)
    visits = np.concatenate([kept[:first_node], paths.totals(kept.repeat(2), words)])
    return Layout(visits, RowLists(paths.offsets, paths.rows + first_node))
