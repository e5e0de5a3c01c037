"""gensim's `corpus_file` mode behind word2vec's flags, so that it is run like any other peer."""

import sys
import time

from gensim.models import FastText, Word2Vec
from gensim.models.fasttext import save_facebook_model

flags = dict(zip(sys.argv[1::2], sys.argv[2::2], strict=True))
has_subwords = "-subwords" in flags
model = (FastText if has_subwords else Word2Vec)(
    vector_size=int(flags["-size"]),
    window=int(flags["-window"]),
    negative=int(flags["-negative"]),
    hs=int(flags["-hs"]),
    sample=float(flags["-sample"]),
    min_count=int(flags["-min-count"]),
    alpha=float(flags["-alpha"]),
    workers=int(flags["-threads"]),
    sg=1 - int(flags["-cbow"]),
    seed=int(flags["-seed"]),
)
model.build_vocab(corpus_file=flags["-train"])
epochs, started = int(flags["-iter"]), time.perf_counter()
model.train(corpus_file=flags["-train"], total_words=model.corpus_total_words, epochs=epochs)
seconds = time.perf_counter() - started
print(f"Words/sec: {model.wv.expandos['count'].sum() * epochs / seconds / 1000:.2f}k")
if has_subwords:
    save_facebook_model(model, flags["-output"])
else:
    model.wv.save_word2vec_format(flags["-output"], binary=True)
