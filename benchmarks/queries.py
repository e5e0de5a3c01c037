"""The time of a model's calls beside gensim's, on the same vectors, taking turns."""

import argparse
import os
import statistics
import time
from pathlib import Path

from common import PAPER, absolute, write_results

import hogbatch_torch as hb

TURNS = 7


def look_up_all(vectors, words: list[str]) -> None:
    for word in words:
        vectors[word]


def miss_all(vectors, words: list[str]) -> None:
    for word in words:
        try:  # noqa: SIM105, since `suppress` would take longer than the look-up
            vectors[word]
        except KeyError:
            pass


def microseconds(ours, theirs, calls: int) -> dict[str, float]:
    times = {"ours": [], "gensim": []}
    for _ in range(TURNS):
        for name, work in (("ours", ours), ("gensim", theirs)):
            time.sleep(0.3)  # until the other's idle threads have stopped spinning
            started = time.perf_counter()
            work()
            times[name].append((time.perf_counter() - started) / calls * 1e6)
    return {name: statistics.median(values) for name, values in times.items()}


def measure(model: hb.Model, lines: list[str]) -> dict[str, dict[str, float]]:
    kv, arrays = model.to_gensim(), model.numpy()
    known = [word for line in lines for word in line.split() if word in model]
    unknown, some = [f"{word}?!" for word in known], known[:100]

    def neighbours(vectors):
        return lambda: [vectors.most_similar(word) for word in some]

    work = {
        "known word": (lambda: look_up_all(model, known), lambda: look_up_all(kv, known), known),
        "known word, numpy()": (
            lambda: look_up_all(arrays, known),
            lambda: look_up_all(kv, known),
            known,
        ),
        "unknown word": (lambda: miss_all(model, unknown), lambda: miss_all(kv, unknown), unknown),
        "most_similar": (neighbours(model), neighbours(kv), some),
        "most_similar_batch, per word": (
            lambda: model.most_similar_batch(some),
            neighbours(kv),
            some,
        ),
        "encode, per sentence": (
            lambda: model.encode(lines),
            lambda: [kv.get_mean_vector(line.split(), pre_normalize=False) for line in lines],
            lines,
        ),
    }
    return {name: microseconds(*calls, len(items)) for name, (*calls, items) in work.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=absolute, default=os.environ.get("HOGBATCH_LM1B"))
    parser.add_argument("--dim", type=int, default=PAPER["dim"])
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    if not args.corpus:
        parser.error("give --corpus, or set HOGBATCH_LM1B")
    model = hb.train(args.corpus, **PAPER | {"dim": args.dim, "epochs": 1, "progress": False})
    text = min(args.corpus.iterdir()) if args.corpus.is_dir() else args.corpus
    results = measure(model, text.read_text(encoding="utf-8").splitlines()[:4000])
    for name, times in results.items():
        ours, theirs = times.values()
        print(
            f"{name:30}{ours:10.2f} µs, gensim {theirs:10.2f} µs: {ours / theirs:.3f} of its time"
        )
    write_results(
        args.out, f"queries-dim{args.dim}", {"words": len(model), "microseconds": results}
    )


if __name__ == "__main__":
    main()
