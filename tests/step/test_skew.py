"""Frequent rows, a high rate and long vectors cost blocks no more than they cost windows."""

import numpy as np
import pytest
import torch
from chunk_cases import sampling

import hogbatch_torch as hb
from hogbatch_torch._step.block_sizes import BlockSizes, quiet_sizes

ops = torch.ops.hogbatch
WORDS, TOPICS, LINES, ASKED = 2500, 50, 9000, 600
FILLER = WORDS


def topical_lines(rng):
    """Zipf words. Some of a line's are of one topic, which is their number modulo TOPICS."""
    weights = 1 / np.arange(10, WORDS + 10)
    ids = rng.choice(WORDS, (LINES, 20), p=weights / weights.sum())
    on_topic = ids // TOPICS * TOPICS + rng.integers(TOPICS, size=(LINES, 1))
    return np.where(rng.random(ids.shape) < 0.4, on_topic, ids)


def padded(lines, rng):
    return np.pad(lines, [(0, 0), (0, rng.integers(60, 240))], constant_values=FILLER), {}


def padded_in_one_stretch(lines, rng):
    lines = np.pad(lines, [(0, 0), (0, 150)], constant_values=-1)
    first = rng.integers(LINES * 4 // 5)
    lines[first : first + LINES // 5, 20:] = FILLER
    return lines, {"sample": 0}


def runs(lines, rng):
    tails = np.where(rng.random((LINES, 1)) < 0.04, FILLER + rng.integers(3, size=(LINES, 1)), -1)
    return np.hstack([lines, tails.repeat(rng.integers(100, 300), 1)]), {"sample": 0}


def boilerplate(lines, rng):
    return np.hstack([lines, np.tile(FILLER + np.arange(rng.integers(3, 20)), (LINES, 1))]), {}


def high_rate(lines, rng):
    return lines, {"lr": rng.uniform(0.07, 0.12)}


def long_vectors(lines, rng):
    start = hb.train(lines, dim=32, epochs=2, minibatch="window", threads=1)
    length = rng.uniform(5, 7) / start.vectors.norm(dim=1).median()
    return lines, {"init_from": hb.Model(start.words, start.vectors * length)}


def on_topic_share(model, words=range(ASKED)):
    """Of the commonest words' ten nearest."""
    vectors = torch.nn.functional.normalize(model[list(range(ASKED))])
    nearest = (vectors @ vectors.T).fill_diagonal_(-2).topk(10).indices
    return (
        (nearest % TOPICS == torch.arange(ASKED)[:, None] % TOPICS)[list(words)]
        .float()
        .mean()
        .item()
    )


@pytest.mark.skipif(len(ops._backends()) == 1, reason="plain blocks would take too long")
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "skew", [padded, padded_in_one_stretch, runs, boilerplate, high_rate, long_vectors]
)
def test_blocks_learn_what_windows_do(skew, seed):
    rng = np.random.default_rng(seed)
    lines, keys = skew(topical_lines(rng), rng)
    lines = [line[line >= 0] for line in lines]
    blocks, windows = (
        on_topic_share(hb.train(lines, minibatch=step, dim=32, epochs=4, threads=1, **keys))
        for step in ("block", "window")
    )
    assert windows > 0.3
    assert blocks > 0.9 * windows


@pytest.mark.parametrize("backend", ops._backends())
def test_balanced_rates_train_longer_inputs_just_as_before(one_thread, backend):
    text, usual = sampling(torch.arange(300) % 40, 40), torch.randn(2, 40, 16) / 4
    scales = torch.tensor([4, 1 / 4])[:, None, None]
    longer, keywords = usual * scales, text.keywords("block", backend=backend)
    ops._train_chunk(*usual, *text.tensors, **keywords)
    ops._train_chunk(*longer, *text.tensors, **keywords, lr_balance=16.0)
    torch.testing.assert_close(longer, usual * scales)


@pytest.mark.skipif(len(ops._backends()) == 1, reason="plain blocks would take too long")
def test_new_words_learn_among_long_frozen_vectors():
    lines, keys = topical_lines(np.random.default_rng(0)), {"dim": 32, "threads": 1}
    earlier, new = hb.train(lines, **keys), range(300, ASKED, 7)
    old = [word for word in earlier.words if word not in new]
    start = hb.Model(old, earlier[old] * 5.5 / earlier.vectors.norm(dim=1).median())
    model = hb.train(lines, init_from=start, freeze=True, minibatch="block", **keys)
    assert on_topic_share(model, new) > 0.8 * on_topic_share(earlier, new)


@pytest.mark.parametrize("backend", ops._backends())
def test_a_row_that_fills_its_blocks_settles_where_its_pairs_balance(one_thread, backend):
    """It is its own target once for every five times that it is its own negative."""
    torch.manual_seed(0)
    w_in, w_out = torch.randn(1, 16) / 4, torch.zeros(1, 16)
    sampling([0] * 20_000, 1).train((w_in, w_out), step="block", backend=backend, lr=0.025)
    assert (w_in @ w_out.T).sigmoid().item() == pytest.approx(1 / 6, abs=0.02)


@pytest.mark.parametrize(
    "lr, square, expected",
    [
        (0.025, 8, (128, 24)),
        (0.05, 1, (128, 48)),
        (0.1, 1, (64, 48)),
        (0.025, 30, (64, 48)),
        (0.005, 30, (128, 24)),
        (1e9, 1, (16, 192)),
    ],
)
def test_a_high_rate_or_long_vectors_take_quieter_blocks(lr, square, expected):
    assert quiet_sizes(BlockSizes(128, 24), 30, False, lr, square) == expected
