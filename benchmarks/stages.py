"""The rate of each stage on one thread, and the time that all Google analogies take."""

import argparse
import os
import statistics
import time
from pathlib import Path

import xxhash
from common import PAPER, write_results
from gensim.test.utils import datapath

import hogbatch_torch as hb
from hogbatch_torch._corpus.chunks import Place, read_chunks
from hogbatch_torch._corpus.corpus import Corpus, EncodedCorpus
from hogbatch_torch._machine import using_threads
from hogbatch_torch._model.model import contents_of
from hogbatch_torch._native import classes
from hogbatch_torch._vocabulary.arrays import as_tensor


def seconds(work, repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def stage_rates(source: str, model: hb.Model) -> dict[str, float]:
    corpus = Corpus(hb.Config(data={"source": source}).data)
    shares = range(len(corpus.shares))
    passages = [as_tensor(passage.data) for share in shares for passage in corpus.passages(share)]
    lookup = contents_of(model).vocabulary.lookup()
    text = EncodedCorpus(corpus, contents_of(model).vocabulary)

    def count():
        counter = classes._Counter(1 << 32, False)
        return [counter.add(passage, False) for passage in passages]

    ids = b"".join(piece.tobytes() for share in shares for piece in text.ids(share))
    stages = {
        "checksum of cached ids (serial)": lambda: xxhash.xxh3_64_digest(ids),
        "read text (serial)": lambda: [
            len(b.data) for share in shares for b in corpus.passages(share)
        ],
        "count": count,
        "look up": lambda: [len(lookup.ids(passage, False, False)) for passage in passages],
        "read cached ids (serial)": lambda: [
            len(chunk.ids)
            for chunk in read_chunks(text, shares, [Place()] * len(shares), 1, 1 << 20)
        ],
    }
    with using_threads(1):
        rates = {name: int(model.counts.sum()) / seconds(work) for name, work in stages.items()}
    one_epoch = hb.train(source, **PAPER | {"epochs": 1, "threads": 1, "progress": False})
    return rates | {"train": one_epoch.summary["words_per_second"]}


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
    rates, times = stage_rates(args.corpus, model), analogy_times(model)
    for name, rate in rates.items():
        print(f"{name:32}{rate / 1e6:7.1f}M words/s, {rate / rates['train']:.0f}x training")
    share = checksum_share(model, rates["train"])
    print(f"checksums of the model: {share:.2%} of the training time")
    print(f"analogies: {times['ours']:.2f} s, and {times['gensim']:.2f} s in gensim")
    write_results(
        args.out,
        "stages",
        {"words_per_second": rates, "model_checksum_share": share, "analogy_seconds": times},
    )


if __name__ == "__main__":
    main()
