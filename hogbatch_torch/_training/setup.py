"""All that comes before the first step: the text, the vocabulary, the weights, a checkpoint."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch

from .._config import Config, plain_values
from .._console import log
from .._corpus.chunks import Place
from .._corpus.corpus import SENTENCE_END, Corpus, EncodedCorpus
from .._corpus.counting import Census, take_census
from .._corpus.group import Group
from .._corpus.phrases import with_phrases
from .._corpus.shares import deal
from .._errors import HogBatchError, MissingFileError
from .._files.paths import cache_folder
from .._files.versioned import fingerprint
from .._machine import default_threads, require_memory, using_threads
from .._model.checkpoint import Checkpoint, State, load_checkpoint
from .._model.run_folder import CHECKPOINT, Run
from .._model.tensors import row_slices
from .._reading.sources import recognise_locations
from .._vocabulary.vocabulary import Vocabulary
from .continuing import Earlier
from .method import asked_minibatch, window_keys
from .ranks.gloo_group import require_agreement
from .weights import Weights, padded

# Keys that may differ between ranks, and between a checkpoint and the run that resumes it. For
# those that name a file, its content is compared in their place.
_LOCAL_KEYS = (
    "output", "overwrite", "threads", "progress", "private_rows", "allow_bf16", "init_from",
    "eval.", "checkpoint.", "data.source", "data.vocab", "data.phrases", "data.cache",
    "data.count_",
)  # fmt: skip
_BYTES_PER_WORD = 250  # the tables that count, look up and sample it
_START_AGAIN = (
    "Restore that to resume, choose another output, or set overwrite=true to start again."
)


@dataclass
class Session:
    """What a run works on. It outlives an interrupt."""

    config: Config
    text: EncodedCorpus
    counts: np.ndarray
    """Of each word in this text. They differ from the vocabulary's in a continued run."""
    weights: Weights
    run: Run
    state: State


def _settings(config: Config) -> dict[str, Any]:
    values = plain_values(config) | {"minibatch": asked_minibatch(config)}
    return {key: value for key, value in values.items() if not key.startswith(_LOCAL_KEYS)}


def _resolve(config: Config) -> Config:
    if config.architecture == "cbow" and config.algorithm == "hogwild":
        raise HogBatchError(
            "algorithm=hogwild is a skip-gram baseline. For the original CBOW, leave algorithm "
            "out and set share_negatives=1."
        )
    if config.minibatch == "block" and config.algorithm == "hogwild":
        raise HogBatchError("algorithm=hogwild takes one pair at a time. Leave minibatch out.")
    if config.minibatch == "block" and (keys := window_keys(config)):
        log.warning(f"With minibatch=block, {' and '.join(keys)} will have no effect.")
    if config.freeze and config.init_from is None:
        raise HogBatchError("freeze=true needs init_from. Set that too.")
    # As Locations, a list of files reaches the saved config.
    config = config.replace(data={"source": recognise_locations(config.data.source)})
    lr = config.lr or (0.05 if config.architecture == "cbow" else 0.025)
    return config.replace(lr=lr, threads=config.threads or default_threads())


def _changes(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Keys that a later release adds are not in `before`, and so are no change."""
    if "minibatch" not in before and now["minibatch"] != "auto":
        before = before | {"minibatch": "window"}
    changes = [
        f"{key} has changed" if key in ("data.phrases", "data.vocab", "init_from")
        else f"{key} was {before[key]!r} and is now {now[key]!r}"
        for key in before
        if key in now and key not in ("parts", "checksums") and before[key] != now[key]
    ]  # fmt: skip
    for key in ("parts", "checksums"):
        old, new = before.get(key), now.get(key)
        if old and new and not changes and [fact for _, fact in old] != [fact for _, fact in new]:
            names = [item[0] for item in new if item not in old] or [
                item[0] for item in old if item not in new
            ]
            changes.append(
                f"the corpus (data.source) has changed, at {(names or ['its order'])[0]}"
            )
    return changes


class _Resumption:
    """The checkpoint in rank 0's output, if there is one. No other rank needs to see the disk."""

    def __init__(self, config: Config, group: Group) -> None:
        self._config, self._group = config, group
        self._found: Checkpoint | None = None
        if group.rank == 0 and config.output and Path(config.output, CHECKPOINT).exists():
            try:
                self._found = load_checkpoint(Path(config.output))
            except HogBatchError:
                if not config.overwrite:
                    raise
        shared = json.loads(
            group.broadcast_bytes(json.dumps(self._found and asdict(self._found.state)).encode())
        )
        self.state = State(**shared) if shared else None
        self._overwrite = group.gather(config.overwrite)[0]

    def require_same(self, identity: dict[str, Any]) -> None:
        if self.state and (changes := _changes(self.state.identity, identity)):
            if not self._overwrite:
                raise HogBatchError(
                    f"{self._config.output} holds the checkpoint of another run: "
                    f"{'; '.join(changes)}. {_START_AGAIN}"
                )
            log.info(f"Starting again, because {changes[0]}.")
            self.state = self._found = None

    def vocabulary(self, integers: bool, corpus: str | None) -> Vocabulary:
        tensors = self._found.run.vocabulary.to_tensors() if self._found else {}
        data = self._group.broadcast_bytes(safetensors.torch.save(tensors))
        return Vocabulary.from_tensors(safetensors.torch.load(data), integers, corpus)

    def restore(self, weights: Weights, run: Run) -> None:
        if self._found:
            run.metrics[:] = self._found.run.metrics
            for name, matrix in self._found.run.matrices().items():
                for part in row_slices(matrix):
                    getattr(weights, name)[part] = matrix[part]
        for matrix in weights.padded:
            self._group.broadcast(matrix)


def _require_words(vocabulary: Vocabulary, census: Census | None, config: Config) -> None:
    if census and not census.tokens:
        raise HogBatchError(
            "The corpus is empty: it has 0 words. Check data.source and data.column."
        )
    if len(vocabulary):
        return
    if census is None:
        raise HogBatchError(
            f"No word in data.vocab reaches min_count={config.min_count}. Lower it."
        )
    raise HogBatchError(
        f"No word reaches min_count={config.min_count}: the corpus has {census.tokens:,} words, "
        f"{census.distinct:,} distinct, and the commonest occurs {census.highest_count:,} times. "
        "Lower min_count."
    )


def _words_in(text: EncodedCorpus, group: Group) -> int:
    """Reads the text for its length, which the learning rate follows. This fills the cache."""
    words = 0
    for share in deal([share.size for share in text.corpus.shares], group.size)[group.rank]:
        for ids in text.ids(share):
            group.check()
            words += int(np.count_nonzero(ids != SENTENCE_END))
    return sum(group.gather(words))


def _require_room(config: Config, words: int, ranks: int) -> None:
    copies = 1 if ranks == 1 else 3  # averaging keeps the agreed model and its momentum
    rows = copies * words + min(config.private_rows or 0, words) * (config.threads or 1)
    require_memory(
        rows * 2 * 4 * padded(config.dim) + words * _BYTES_PER_WORD,
        f"A model of {words:,} words and dim {config.dim}",
        "Lower dim or max_vocab, or raise min_count.",
    )


def _find_vocabulary(
    config: Config, corpus: Corpus, group: Group, least_count: int
) -> tuple[Vocabulary, Census | None]:
    """The saved vocabulary, or else the corpus's own."""
    if config.data.vocab:
        return Vocabulary.load(config.data.vocab).sorted(), None
    census = take_census(corpus, group, least_count)
    return census.vocabulary, census


def vocabulary_alone(config: Config) -> Vocabulary:
    with using_threads(config.threads or default_threads()):
        found, census = _find_vocabulary(config, Corpus(config.data), Group(), config.min_count)
    vocabulary = found.trimmed(config.min_count, config.max_vocab)
    _require_words(vocabulary, census, config)
    return vocabulary


def prepare(config: Config, group: Group) -> Session:
    earlier = Earlier(config) if config.init_from is not None else None
    config, phrases = with_phrases(earlier.inherit(config) if earlier else config)
    config = _resolve(config)
    if config.data.vocab and not Path(config.data.vocab).exists():
        raise MissingFileError(f"No such file or folder: {config.data.vocab}. Check data.vocab.")
    identity = _settings(config) | {
        "data.phrases": phrases.digest() if phrases else None,
        "init_from": earlier.digest() if earlier else None,
    }
    require_agreement(group, identity | {"data.vocab": bool(config.data.vocab)}, "Use one config.")
    identity = {key: value for key, value in identity.items() if not key.startswith("sync.")}
    resumption = _Resumption(config, group)
    resumption.require_same(identity)

    layout_ranks = resumption.state.layout_ranks if resumption.state else group.size
    own_folders = [cache_folder(config.data.cache_dir), Path(config.output or cache_folder())]
    corpus = Corpus(config.data, phrases, layout_ranks, [path.resolve() for path in own_folders])
    facts = {"the number of files in data.source": len(corpus.parts)}
    require_agreement(group, facts, "Give every rank the whole corpus: they divide it.")
    parts = {f"file {n} of data.source": part.identity for n, part in enumerate(corpus.parts, 1)}
    require_agreement(group, parts, "Give every rank the same corpus: they divide it.")
    identity["parts"] = [[part.name, part.identity] for part in corpus.parts]
    resumption.require_same(identity)

    # An earlier model's word is trained on however rare it is in the new text.
    found, census = _find_vocabulary(config, corpus, group, 1 if earlier else config.min_count)
    identity["data.vocab"] = None if census else fingerprint(found.digest(), found.counts.tolist())
    require_agreement(group, {"data.vocab": identity["data.vocab"]}, "Use one vocabulary.")
    if census:
        names = (part.name for part in corpus.parts)
        identity["checksums"] = [list(item) for item in zip(names, census.checksums, strict=True)]
    resumption.require_same(identity)

    if resumption.state and "minibatch" not in resumption.state.identity:
        config = config.replace(minibatch="window")  # the only step that its release had

    if earlier:
        vocabulary, counts = earlier.extend(found, config)
    else:
        vocabulary = found.trimmed(config.min_count, config.max_vocab)
        if resumption.state:  # pruning may have gone otherwise this time
            vocabulary = resumption.vocabulary(found.integers, found.corpus)
        counts = vocabulary.counts
    _require_words(vocabulary, census, config)
    _require_room(config, len(vocabulary), group.size)
    text = EncodedCorpus(corpus, vocabulary)

    state = resumption.state
    if state is None:
        is_known = not census.pruned_at if census else corpus.is_known_as(found.corpus)
        words = int(counts.sum()) if is_known else _words_in(text, group)
        state = State(layout_ranks, [Place()] * len(corpus.shares), identity, words)
    if not state.epoch_words or not counts.any():
        raise HogBatchError(
            "No word of the text is in the vocabulary. Check data.vocab, or lower min_count."
        )
    log.info(f"Vocabulary: {len(vocabulary):,} words, {state.epoch_words:,} in the text.")

    assert config.threads is not None
    weights = Weights(len(vocabulary), config.dim, config.seed, config.threads)
    # Leave to overwrite is for this run, not for the next one that starts from its config.
    run = Run(vocabulary, weights.w_in, weights.w_out, config.replace(overwrite=False), phrases)
    if earlier:
        earlier.copy_into(weights, vocabulary, config.freeze)
    if resumption.state:
        resumption.restore(weights, run)
        done = state.words / (state.epoch_words * config.epochs)
        log.info(f"Resuming from the checkpoint in {config.output}, at {done:.0%}.")
    return Session(config, text, counts, weights, run, state)
