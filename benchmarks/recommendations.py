"""Next-item hits from an event log, and the speed and memory of predict_batch.

    python benchmarks/recommendations.py beauty.txt lastfm.txt

Each file has one user's items on a line, in time order. Every user's last item is held out, and
the rest is written as a CSV log in a random order. A hit is the held-out item among the ten that
are recommended from the last known item, with the user's earlier items left out.
"""

import argparse
import collections
import csv
import multiprocessing
import random
import statistics
import tempfile
import time
from pathlib import Path

from common import write_results
from gensim.models import Word2Vec

import hogbatch_torch as hb

SETTINGS = {"epochs": 30, "negative": 10, "sample": 0, "min_count": 1}
DIM, TOPN, TURNS, GENSIM_CALLS = 64, 10, 5, 2000


def train_on_a_log(histories: list[list[str]], seed: int) -> hb.Model:
    events = [(u, t, item) for u, items in enumerate(histories) for t, item in enumerate(items)]
    random.Random(seed).shuffle(events)
    with tempfile.TemporaryDirectory() as folder:
        with (log := Path(folder, "log.csv")).open("w", newline="") as file:
            csv.writer(file).writerows([("user", "time", "item"), *events])
        data = {"column": "item", "group_by": "user", "order_by": "time", "cache_dir": folder}
        return hb.train(log, data=data, dim=DIM, seed=seed, progress=False, **SETTINGS)


def hits(histories: list[list[str]], held_out: list[str], ours: hb.Model, theirs: Word2Vec) -> dict:
    counts = collections.Counter(item for items in histories for item in items).most_common()
    last = [items[-1:] for items in histories]
    rankings = {
        "predict_batch": ours.predict_batch(last, TOPN, exclude=histories),
        "cosine": ours.most_similar_batch(last, TOPN, exclude=histories),
        "popularity": (counts[: TOPN + len(items)] for items in histories),
        "gensim": (theirs.predict_output_word(h[-1:], TOPN + len(h)) for h in histories),
    }
    return {
        name: statistics.mean(
            wanted in [item for item, _ in ranking if item not in seen][:TOPN]
            for ranking, seen, wanted in zip(found, map(set, histories), held_out, strict=True)
        )
        for name, found in rankings.items()
    }


def microseconds(contexts: list[list[str]], ours: hb.Model, theirs: Word2Vec) -> dict:
    """For each context. Both find ten items, and neither is given items to leave out."""
    some = contexts[:GENSIM_CALLS]
    work = {
        "predict_batch": (lambda: ours.predict_batch(contexts, TOPN), len(contexts)),
        "gensim": (lambda: [theirs.predict_output_word(c, TOPN) for c in some], len(some)),
    }
    times = {name: [] for name in work}
    for _ in range(TURNS):
        for name, (call, count) in work.items():
            time.sleep(0.3)  # until the other's idle threads have stopped spinning
            started = time.perf_counter()
            call()
            times[name].append((time.perf_counter() - started) / count * 1e6)
    medians = {name: statistics.median(values) for name, values in times.items()}
    return medians | {"ratio": medians["gensim"] / medians["predict_batch"]}


def megabytes(model: hb.Model, contexts: list[list[str]]) -> float:
    """What the call adds to the peak of a new process, its answers included."""

    def peak() -> float:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3

    model.predict_batch(contexts[:100])
    before = peak()
    model.predict_batch(contexts, TOPN)
    return peak() - before


def measure(file: Path, seeds: int) -> dict:
    sessions = [line.split() for line in file.read_text().splitlines()]
    histories, held_out = [s[:-1] for s in sessions], [s[-1] for s in sessions]
    scores = []
    for seed in range(1, seeds + 1):
        ours = train_on_a_log(histories, seed)
        theirs = Word2Vec(histories, vector_size=DIM, sg=1, seed=seed, workers=2, **SETTINGS)
        scores.append(hits(histories, held_out, ours, theirs))
    # Contexts that are the same are searched for once, and hardly any of the longer ones are.
    contexts = {f"last {n}": [items[-n:] for items in histories] for n in (1, 3)}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        memory = pool.apply(megabytes, (ours, contexts["last 3"]))
    return {
        "users": len(sessions),
        "items": len(ours),
        "train_seconds": ours.summary["train_seconds"],
        "hits": {name: statistics.mean(found[name] for found in scores) for name in scores[0]},
        "microseconds": {name: microseconds(some, ours, theirs) for name, some in contexts.items()},
        "megabytes": {"added": memory, "all_scores": 4 * len(sessions) * len(ours) / 1e6},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sessions", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    results = {file.stem: measure(file, args.seeds) for file in args.sessions}
    for name, facts in results.items():
        print(name, *(f"\n  {key}: {value}" for key, value in facts.items()))
    write_results(args.out, "recommendations", {"seeds": args.seeds, "sessions": results})


if __name__ == "__main__":
    main()
