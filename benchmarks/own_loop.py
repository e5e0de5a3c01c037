"""The speed and scores of loops around hb.HogBatch, beside hb.train's, in turns on one text.

Only training is timed, as in a run's summary. The loops have their ids in memory.
"""

import argparse
import json
import runpy
import statistics
import time
from pathlib import Path

import torch
from common import absolute, spread, write_results

import hogbatch_torch as hb

EXAMPLE = runpy.run_path(
    str(Path(__file__).absolute().parent.parent / "examples/minimal_trainer.py")
)
EPOCHS, LR = EXAMPLE["EPOCHS"], EXAMPLE["LR"]
SENTENCES_PER_BATCH = 4096


def in_the_trainers_order(words: list, ids: torch.Tensor, text: Path) -> tuple[list, torch.Tensor]:
    """Words of equal count then have the same rows, and so start from the same vectors."""
    model = hb.train(text, dim=1, epochs=1, progress=False)
    rows = [*(model.word_to_index[word] for word in words), -1]
    return model.words, torch.tensor(rows, dtype=torch.int32)[ids]


def padded_batches(ids: torch.Tensor) -> list[torch.Tensor]:
    """As a DataLoader would give them: int64, with a sentence in each row."""
    sentences = ids.long().tensor_split((ids == -1).nonzero().flatten()[:-1] + 1)
    starts = range(0, len(sentences), SENTENCES_PER_BATCH)
    pad = torch.nn.utils.rnn.pad_sequence
    return [pad(sentences[at : at + SENTENCES_PER_BATCH], True, -1) for at in starts]


def train_on_batches(module: hb.HogBatch, batches: list[torch.Tensor]) -> None:
    for number, batch in enumerate(batches * EPOCHS):
        module.train_on(batch, LR * (1 - number / len(batches) / EPOCHS))


def scores_of(model: hb.Model) -> dict[str, float]:
    scores = {name: model.evaluate_similarity(name).spearman for name in ("ws353", "simlex999")}
    return scores | {"google": model.evaluate_analogy("google", 30_000).accuracy}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=absolute, help="a file with a sentence on each line")
    parser.add_argument("--dim", type=int, default=100)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--repeats", type=int, default=3, help="each with a seed of its own")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()

    words, ids = in_the_trainers_order(*EXAMPLE["read_ids"](args.text), args.text)
    counts = torch.bincount(ids[ids >= 0])
    loops = {
        "minimal_trainer.py": (EXAMPLE["train"], ids),
        "padded batches": (train_on_batches, padded_batches(ids)),
    }
    runs: dict[str, list[tuple[float, hb.Model]]] = {name: [] for name in ("hb.train", *loops)}
    for seed in range(1, args.repeats + 1):
        keys = {"dim": args.dim, "sample": 1e-4, "threads": args.threads, "seed": seed}
        model = hb.train(args.text, epochs=EPOCHS, lr=LR, progress=False, **keys)
        runs["hb.train"].append((model.summary["words_per_second"], model))
        for name, (train, data) in loops.items():
            module, started = hb.HogBatch(counts, **keys), time.perf_counter()
            train(module, data)
            speed = EPOCHS * int(counts.sum()) / (time.perf_counter() - started)
            runs[name].append((speed, hb.Model(words, module.w_in)))

    results = {}
    for name, own in runs.items():
        scores = [scores_of(model) for _, model in own]
        pairs = zip(own, runs["hb.train"], strict=True)
        results[name] = {
            "words_per_second": spread([speed for speed, _ in own]),
            "share_of_trainers_speed": spread([ours[0] / trainers[0] for ours, trainers in pairs]),
            "scores": {key: statistics.mean(run[key] for run in scores) for key in scores[0]},
        }
    write_results(args.out, "own-loop", {"dim": args.dim, "threads": args.threads, **results})
    print(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
