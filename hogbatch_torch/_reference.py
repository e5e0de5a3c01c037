"""The steps in plain torch: what every kernel must compute. Arguments are those of the ops."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

MAX_UPDATE_BOUND = 8


def _minibatches(
    contexts: Tensor, targets: Tensor, negatives: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    for context, target, noise in zip(contexts, targets, negatives, strict=True):
        if (context >= 0).any():
            yield context[context >= 0], torch.cat([target[None], noise[noise != target]])


def _errors_and_loss(scores: Tensor) -> tuple[Tensor, Tensor]:
    labels = torch.zeros_like(scores)
    labels[..., 0] = 1
    loss = binary_cross_entropy_with_logits(scores, labels, reduction="sum")
    return labels - scores.sigmoid(), loss


def step(
    w_in: Tensor, w_out: Tensor, contexts: Tensor, targets: Tensor, negatives: Tensor, lr: float
) -> Tensor:
    total = w_in.new_zeros(())
    for inputs, outputs in _minibatches(contexts, targets, negatives):
        a, b = w_in[inputs], w_out[outputs]
        errors, loss = _errors_and_loss(a @ b.T)
        w_in.index_add_(0, inputs, lr * errors @ b)
        w_out.index_add_(0, outputs, lr * errors.T @ a)
        total += loss
    return total


def cbow_step(
    w_in: Tensor, w_out: Tensor, contexts: Tensor, targets: Tensor, negatives: Tensor, lr: float
) -> Tensor:
    total = w_in.new_zeros(())
    for inputs, outputs in _minibatches(contexts, targets, negatives):
        mean, b = w_in[inputs].mean(0), w_out[outputs]
        errors, loss = _errors_and_loss(b @ mean)
        w_in.index_add_(0, inputs, (lr * errors @ b).expand(len(inputs), -1))
        w_out.index_add_(0, outputs, lr * errors.outer(mean))
        total += loss
    return total


def hogwild_step(
    w_in: Tensor, w_out: Tensor, contexts: Tensor, targets: Tensor, negatives: Tensor, lr: float
) -> Tensor:
    """The paper's Algorithm 1. It draws negatives per context word, so give one in each row."""
    total = w_in.new_zeros(())
    for (word,), outputs in _minibatches(contexts, targets, negatives):
        temporary = torch.zeros_like(w_in[word])
        for position, row in enumerate(outputs):
            score = w_in[word] @ w_out[row]
            label = score.new_tensor(float(position == 0))
            error = label - score.sigmoid()
            temporary += error * w_out[row]
            w_out[row] += lr * error * w_in[word]
            total += binary_cross_entropy_with_logits(score, label)
        w_in[word] += lr * temporary
    return total


def _occurrences(ids: Tensor) -> Tensor:
    return (ids[:, None] == ids).sum(1)


def block_products(
    inputs: Tensor, outputs: Tensor, weights: Tensor, occurrences: tuple[Tensor, Tensor], lr: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The updates of both sides' rows, and the loss. See cpp/train/block/block.h.

    `weights` is inputs x outputs: 1 for a target, and minus its weight for a negative.
    """
    scores = weights.sign() * (inputs @ outputs.T)
    g = weights * (-scores).sigmoid()

    def update(g: Tensor, others: Tensor, occurrences: Tensor) -> Tensor:
        bound = abs(lr) * occurrences * (g.abs() @ others.square().sum(1))
        return lr * (MAX_UPDATE_BOUND / bound.clamp(min=MAX_UPDATE_BOUND))[:, None] * (g @ others)

    loss = (weights.abs() * softplus(-scores)).sum()
    return update(g, outputs, occurrences[0]), update(g.T, inputs, occurrences[1]), loss


def block_step(
    w_in: Tensor,
    w_out: Tensor,
    words: Tensor,
    negatives: Tensor,
    negative: int,
    lr: float,
    cbow: bool = False,
) -> None:
    """One step per block. `words` and `negatives` are what the op `_sample_blocks` gives."""
    ids, begins, ends, blocks = words.T
    for block, noise in enumerate(negatives):
        (own,) = (blocks == block).nonzero(as_tuple=True)
        reach = int(torch.maximum(own - begins[own], ends[own] - 1 - own).max())
        near = torch.arange(max(0, int(own[0]) - reach), min(len(ids), int(own[-1]) + reach + 1))
        in_window = (begins[own, None] <= near) & (near < ends[own, None]) & (near != own[:, None])
        in_window = in_window.to(w_in.dtype)
        if cbow:  # an input is the mean of its window, and each row in it gets the whole update
            sources, spread, targets = ids[near], in_window, ids[own]
            band = in_window.amax(1).diag()
        else:
            sources, spread, targets = ids[own], torch.eye(len(own), dtype=w_in.dtype), ids[near]
            band = in_window
        inputs = spread @ w_in[sources] / spread.sum(1, keepdim=True).clamp(min=1)
        outputs = torch.cat([targets, noise])
        per_negative = band.sum(1, keepdim=True) * negative / len(noise)
        weights = torch.cat([band, -per_negative.expand(-1, len(noise))], 1)
        occurrences = spread @ _occurrences(sources).to(w_in.dtype), _occurrences(outputs)
        in_update, out_update, _ = block_products(inputs, w_out[outputs], weights, occurrences, lr)
        w_in.index_add_(0, sources, spread.T @ in_update)
        w_out.index_add_(0, outputs, out_update)
