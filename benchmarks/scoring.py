"""Prints the scores of a binary file of vectors, read by gensim and with none of our own code.

gensim brings WordSim-353, SimLex-999 and Google's analogies. Other sets come from arguments. Case
is ignored, and items with an unknown word are left out.
"""

import argparse
import json
import statistics
from pathlib import Path

import numpy as np
from gensim.models import KeyedVectors
from gensim.models.fasttext import load_facebook_vectors
from gensim.test.utils import datapath
from scipy.stats import spearmanr

ANALOGY_WORDS = 30_000
QUESTIONS_AT_ONCE = 500


def read_vectors(path: Path) -> KeyedVectors:
    with path.open("rb") as file:
        has_subwords = not file.read(1).isdigit()
    if has_subwords:
        return load_facebook_vectors(str(path))
    return KeyedVectors.load_word2vec_format(path, binary=True, unicode_errors="replace")


def analogy_accuracy(kv: KeyedVectors, path: Path | str) -> float:
    """As gensim's `evaluate_word_analogies`, which takes a minute for one question at a time."""
    row_of: dict[str, int] = {}
    for row, word in enumerate(kv.index_to_key[:ANALOGY_WORDS]):
        row_of.setdefault(word.lower(), row)
    # A word in another case is the same answer.
    word_of = np.array([row_of[word.lower()] for word in kv.index_to_key[:ANALOGY_WORDS]])
    lines = (line.lower().split() for line in Path(path).read_text().splitlines())
    known = [words for words in lines if len(words) == 4 and all(w in row_of for w in words)]
    questions = np.array([[row_of[word] for word in words] for words in known])
    vectors, right = kv.get_normed_vectors()[:ANALOGY_WORDS], 0
    for first in range(0, len(questions), QUESTIONS_AT_ONCE):
        a, b, c, d = questions[first : first + QUESTIONS_AT_ONCE].T
        cosines = (vectors[b] - vectors[a] + vectors[c]) @ vectors.T
        for given in (a, b, c):
            np.copyto(cosines, -np.inf, where=word_of == given[:, None])
        right += (word_of[cosines.argmax(1)] == d).sum()
    return right / max(len(questions), 1)


def similarity_with_unknown_words(kv: KeyedVectors, path: Path) -> float:
    rows = [line.split()[:3] for line in path.read_text().splitlines()]
    cosines = [kv.similarity(first, second) for first, second, _ in rows]
    return spearmanr(cosines, [float(rating) for *_, rating in rows])[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vectors", type=Path)
    for option in ("--pairs", "--analogies", "--unknown-pairs"):
        parser.add_argument(option, type=Path, nargs="*", default=[])
    args = parser.parse_args()
    kv = read_vectors(args.vectors)
    pairs = {"ws353": datapath("wordsim353.tsv"), "simlex999": datapath("simlex999.txt")}
    pairs |= {path.stem: str(path) for path in args.pairs}
    analogies = {"google": datapath("questions-words.txt")} | {p.stem: p for p in args.analogies}

    scores = {name: kv.evaluate_word_pairs(path)[1][0] for name, path in pairs.items()}
    scores |= {name: analogy_accuracy(kv, path) for name, path in analogies.items()}
    scores["mean"] = statistics.mean(map(float, scores.values()))
    for path in args.unknown_pairs if hasattr(kv, "vectors_ngrams") else ():
        scores[f"{path.stem}, with unknown"] = similarity_with_unknown_words(kv, path)
    print(json.dumps({name: float(score) for name, score in scores.items()}))


if __name__ == "__main__":
    main()
