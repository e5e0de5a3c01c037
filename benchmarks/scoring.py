"""Prints gensim's scores for a binary file of vectors: scoring.py FILE [RARE_WORD_PAIRS]."""

import json
import sys
from pathlib import Path

from gensim.models import KeyedVectors
from gensim.models.fasttext import load_facebook_vectors
from gensim.test.utils import datapath
from scipy.stats import spearmanr

with open(sys.argv[1], "rb") as file:
    has_subwords = not file.read(1).isdigit()
if has_subwords:
    kv = load_facebook_vectors(sys.argv[1])
else:
    kv = KeyedVectors.load_word2vec_format(sys.argv[1], binary=True, unicode_errors="replace")
scores = {
    "ws353": kv.evaluate_word_pairs(datapath("wordsim353.tsv"))[1][0],
    "simlex999": kv.evaluate_word_pairs(datapath("simlex999.txt"))[1][0],
    "google": kv.evaluate_word_analogies(datapath("questions-words.txt"), 30_000)[0],
}
if has_subwords and sys.argv[2:]:  # gensim's own scorer would leave out the unknown words
    rows = [line.split()[:3] for line in Path(sys.argv[2]).read_text().splitlines()]
    cosines = [kv.similarity(first, second) for first, second, _ in rows]
    scores["rare_words"] = spearmanr(cosines, [float(rating) for *_, rating in rows])[0]
print(json.dumps({name: float(score) for name, score in scores.items()}))
