"""Arguments for the ops on a chunk."""

from typing import NamedTuple

import torch

ops = torch.ops.hogbatch


class Text(NamedTuple):
    """The arguments that the ops on a chunk share."""

    tensors: tuple
    settings: dict

    def windows(self):
        return ops._sample_windows(*self.tensors, **self.settings)

    def blocks(self, cbow=False):
        return ops._sample_blocks(*self.tensors, **self.settings, cbow=cbow)

    def keywords(self, step="window", cbow=False, backend="plain", lr=0.01):
        method = {"step": step, "cbow": cbow, "backend": backend, "lr_start": lr, "lr_end": lr}
        return self.settings | method

    def train(self, matrices, *room_and_frozen, **method):
        return ops._train_chunk(
            *matrices, *self.tensors, *room_and_frozen, **self.keywords(**method)
        )


def private(threads, rows, dim):
    """The op's arguments that give each thread its own copy of these rows, in both tables."""
    hot = torch.as_tensor(rows, dtype=torch.int64)
    places = torch.full((max(hot.tolist(), default=0) + 2,), -1).int()
    places[hot] = torch.arange(len(hot)).int()
    return [part for _ in range(2) for part in (torch.zeros(threads, len(hot), dim), hot, places)]


def row_lists(lists):
    """The op's offsets and rows."""
    offsets = torch.tensor([0, *map(len, lists)]).cumsum(0)
    return offsets, torch.tensor([row for rows in lists for row in rows], dtype=torch.int32)


def sampling(ids, words, keep=None, weights=None, **changes):
    weights = torch.ones(words) if weights is None else torch.as_tensor(weights)
    keep = torch.ones(words) if keep is None else torch.as_tensor(keep).float()
    settings = {"window": 4, "shrink_window": True, "negative": 5, "seed": 7, "batch_size": 8}
    settings |= {"block_words": 64, "block_negatives": 24}
    tensors = torch.as_tensor(ids).int(), keep, ops._alias_table(weights.double())
    return Text(tensors, settings | changes)


def random_text(length, words):
    return torch.where(torch.rand(length) < 0.1, -1, torch.randint(words, (length,)))
