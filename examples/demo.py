"""What `make demo` runs: trains on docstrings, and shows the speed and some neighbours."""

from pathlib import Path

from docstrings import write_corpus

import hogbatch_torch as hb

corpus = write_corpus(Path("runs/docstrings.txt"))
model = hb.train(corpus, output="runs/demo", overwrite=True, epochs=10)

facts = model.summary
print(
    f"\n{facts['words_per_second'] / 1e6:.1f}M words/s on {facts['threads']} threads, with the "
    f"{facts['kernel']} kernel. The run is in runs/demo.\n"
)
for word in ("adam", "relu", "float32", "csv", "sum"):
    print(f"{word:>8}:", ", ".join(near for near, _ in model.most_similar(word, topn=6)))
