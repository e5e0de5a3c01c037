"""The method of a run: which step it takes, and at which sizes.

docs/performance.md has the measurements behind each choice.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from .._config import Config, given_values, has_tree
from .._native import kernel
from .backends import PLAIN, fastest_sound_backend

# With fewer, a word meets too few distinct negatives, and analogies suffer.
_FEWEST_BLOCK_NEGATIVES = 24
_MOST_BLOCK_NEGATIVES = 256
# Beyond this, 16-bit sums leave a value fewer than four bits. See Note [16-bit sums].
_LARGEST_AVX2_DIM = 1024
# In a smaller vocabulary, the noise of shared negatives shows in the vectors.
_FEWEST_WORDS_TO_SHARE = 2000
# The window step is not damped. It diverges at about four times this.
_MOST_WINDOW_LOAD = 3


@dataclass(frozen=True)
class Method:
    """Resolved once from the config. The fields are arguments of the op `_train_chunk`."""

    step: Literal["block", "window", "hogwild"]
    cbow: bool = False
    backend: str = ""
    block_words: int = 1
    block_negatives: int = 1
    batch_size: int = 1
    share_negatives: int = 1

    def __str__(self) -> str:
        if self.step == "block":
            return f"the block step on the {self.backend} back end"
        pairs = ", a pair at a time" if self.step == "window" and self.batch_size == 1 else ""
        return f"the {self.step} step on the {kernel()} kernel{pairs}"

    def summary(self) -> dict[str, object]:
        return {
            "minibatch": "block" if self.step == "block" else "window",
            "backend": self.backend or None,
            "kernel": kernel(),
            "bf16": False,  # programs may read it, though no step has bf16 products
        }


class Workload(NamedTuple):
    """What `auto` goes by, besides the config and the CPU."""

    kept: np.ndarray
    """How often each word survives subsampling in an epoch."""
    has_ids: bool
    ranks: int


def window_keys(config: Config) -> list[str]:
    """The keys that are set, of those that only the window step has."""
    given = given_values(config)
    return [key for key in ("batch_size", "share_negatives") if given.get(key) is not None]


def asked_minibatch(config: Config) -> str:
    return "window" if config.minibatch == "auto" and window_keys(config) else config.minibatch


def default_lr(config: Config) -> float:
    return 0.05 if config.architecture == "cbow" else 0.025


def negatives_drawn(config: Config) -> int:
    return 0 if config.objective == "hierarchical_softmax" else config.negative


def mean_contexts(config: Config) -> int:
    return 2 * config.window if config.fixed_window else config.window + 1


def _block_method(config: Config, backend: str, ranks: int) -> Method:
    cbow = config.architecture == "cbow"
    # About four fifths of the negatives that word2vec would draw for a word, in whole vectors.
    drawn = config.negative * (1 if cbow else mean_contexts(config))
    negatives = min(max(8 * round(drawn / 10), _FEWEST_BLOCK_NEGATIVES), _MOST_BLOCK_NEGATIVES)
    words = 128
    # Sharing makes updates noisier, which the higher rates of several ranks amplify.
    if ranks == 2:
        words, negatives = 64, 8 * math.ceil(negatives / 6)
    elif ranks > 2:
        words, negatives = (64 if ranks <= 4 else 32), 2 * negatives
    return Method("block", cbow, backend, block_words=words, block_negatives=negatives)


def _window_method(config: Config, batch_size: int, ranks: int) -> Method:
    cbow = config.architecture == "cbow"
    # In text order, a word's n-grams serve all its windows, and paths are not shared anyway.
    has_lanes = not config.subwords and config.objective != "hierarchical_softmax"
    lanes = min(8, max(2, 16 // ranks)) if has_lanes else 1
    return Method(
        "window",
        cbow,
        batch_size=2 * config.window if cbow else batch_size,
        share_negatives=config.share_negatives or lanes,
    )


def _is_block_faster(config: Config, backend: str) -> bool:
    if backend in ("amx", "vnni"):
        return True
    if config.architecture == "cbow":  # its window step has few products to save
        return False
    if backend == "avx2":  # which is no match for a window step of twice its width
        return kernel() == "avx2" and config.dim <= _LARGEST_AVX2_DIM
    return backend == "neon"


def _window_load(config: Config, workload: Workload) -> float:
    """The rate times how many gradients a step sums into the commonest word's row."""
    assert config.lr is not None
    contexts = min(2 * config.window, config.batch_size)
    commonest = workload.kept.max() / workload.kept.sum()
    # Few ranks multiply the rate by their number, and more leave the rest to momentum.
    lr = config.lr * (config.sync.lr_scale or min(workload.ranks, 8) if workload.ranks > 1 else 1)
    return float(lr * contexts * (1 + commonest * (contexts + negatives_drawn(config))))


def _automatic_method(config: Config, workload: Workload) -> Method:
    has_few_words = np.count_nonzero(workload.kept) < _FEWEST_WORDS_TO_SHARE
    # On graphs and sessions, blocks find communities less well than windows do.
    suits_blocks = not has_few_words and not workload.has_ids
    if suits_blocks and config.precision == "auto" and not has_tree(config):
        backend = fastest_sound_backend()
        if _is_block_faster(config, backend):
            return _block_method(config, backend, workload.ranks)
    needs_pairs = has_few_words or _window_load(config, workload) > _MOST_WINDOW_LOAD
    return _window_method(config, 1 if needs_pairs else config.batch_size, workload.ranks)


def choose_method(config: Config, workload: Workload) -> Method:
    if config.algorithm == "hogwild":
        return Method("hogwild")
    match asked_minibatch(config):
        case "window":
            return _window_method(config, config.batch_size, workload.ranks)
        case "block":
            backend = fastest_sound_backend() if config.precision == "auto" else PLAIN
            return _block_method(config, backend, workload.ranks)
    return _automatic_method(config, workload)
