"""What the model's checksums cost, and the time that all Google analogies take."""

import argparse
import os
import statistics
import time
from pathlib import Path

import xxhash
from common import PAPER, write_results
from gensim.test.utils import datapath

import hogbatch_torch as hb


def seconds(work, repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def train_rate(source: str) -> float:
    one_epoch = hb.train(source, **PAPER | {"epochs": 1, "threads": 1, "progress": False})
    return one_epoch.summary["words_per_second"]


def checksum_share(model: hb.Model, train_rate: float) -> float:
    """Of the paper's five epochs on one thread: the checksum of a save, and that of a load."""
    matrices = model.vectors.numpy(), model.output_vectors.numpy()
    hashing = 2 * seconds(lambda: [xxhash.xxh3_64_digest(matrix.data) for matrix in matrices])
    return hashing / (PAPER["epochs"] * int(model.counts.sum()) / train_rate)


def analogy_times(model: hb.Model) -> dict[str, float]:
    theirs, questions = model.to_gensim(), datapath("questions-words.txt")
    return {
        "ours": seconds(lambda: model.evaluate_analogy(questions, 30_000), 1),
        "gensim": seconds(lambda: theirs.evaluate_word_analogies(questions, 30_000), 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", default=os.environ.get("HOGBATCH_LM1B"))
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    if not args.corpus:
        parser.error("give --corpus, or set HOGBATCH_LM1B")
    model = hb.train(args.corpus, **PAPER | {"epochs": 1, "progress": False})
    share, times = checksum_share(model, train_rate(args.corpus)), analogy_times(model)
    print(f"checksums of the model: {share:.2%} of the training time")
    print(f"analogies: {times['ours']:.2f} s, and {times['gensim']:.2f} s in gensim")
    write_results(
        args.out,
        "stages",
        {"model_checksum_share": share, "analogy_seconds": times},
    )


if __name__ == "__main__":
    main()
