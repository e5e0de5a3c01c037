"""What to say about a key that does not exist."""

import difflib
from collections.abc import Collection

_GENSIM = {
    "alpha": "lr",
    "corpus_file": "data.source",
    "iter": "epochs",
    "max_final_vocab": "max_vocab",
    "max_vocab_size": "data.count_memory_mb (or max_vocab, for the final size)",
    "sentences": "data.source",
    "sg": "architecture (skipgram or cbow)",
    "shrink_windows": "fixed_window (the opposite)",
    "size": "dim",
    "vector_size": "dim",
    "workers": "threads",
}
_GENSIM_ONLY = {
    "batch_words": "work is divided among threads automatically",
    "cbow_mean": "CBOW always takes the mean",
    "compute_loss": "the loss is always reported",
    "hashfxn": "the starting vectors follow from seed",
    "hs": "there is negative sampling only, no hierarchical softmax",
    "min_alpha": "the learning rate falls to 1e-4 of lr",
    "sorted_vocab": "the vocabulary is always sorted by count",
    "trim_rule": "give the words to keep in data.vocab",
}


def unknown_key(key: str, known: Collection[str]) -> str:
    if key in _GENSIM:
        return f"{key} is gensim's name. Ours is {_GENSIM[key]}."
    if key in _GENSIM_ONLY:
        return f"gensim's {key} has no equal here: {_GENSIM_ONLY[key]}. Remove it."
    if members := [name for name in known if name.startswith(f"{key}.")]:
        return f"{key} is a section. Set its keys, such as {members[0]}."
    plain = key.lower().lstrip("-").replace("-", "_")
    last = plain.rpartition(".")[2]

    def likeness(name: str) -> float:
        pairs = [(plain, name), (last, name.rpartition(".")[2])]
        return max(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    nearest = "lr" if last == "learning_rate" else max(known, key=likeness)
    return f"Unknown key {key!r}. Did you mean {nearest!r}?"
