"""The steps in plain torch: what every kernel must compute. Arguments are those of the ops."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits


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
