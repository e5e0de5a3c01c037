"""The plain mean and SIF weights on the STS Benchmark.

    python benchmarks/sentence_vectors.py wikipedia.txt stsb-dev.csv stsb-test.csv

Each CSV file has two sentences and a rating on a line. The score is Spearman's correlation of the
ratings with the cosines.
"""

import argparse
import csv
from pathlib import Path

import torch
from common import write_results
from scipy.stats import spearmanr

import hogbatch_torch as hb

SETTINGS = {"dim": 100, "epochs": 3, "sample": 1e-4, "progress": False}
CLEANUP = {"lowercase": True, "split_punctuation": True}


def scores(model: hb.Model, file: Path) -> dict[str, float]:
    with file.open(encoding="utf-8", newline="") as lines:
        *sides, ratings = zip(*csv.reader(lines), strict=True)
    found = {}
    for weighting in ("mean", "sif"):
        cosines = torch.cosine_similarity(*(model.encode(side, weighting) for side in sides))
        found[weighting] = float(spearmanr(cosines, list(map(float, ratings))).statistic)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("sets", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    model = hb.train(args.corpus, data=CLEANUP, **SETTINGS)
    results = {file.stem: scores(model, file) for file in args.sets}
    print(results)
    write_results(args.out, "sentence-vectors", {"words": int(model.counts.sum()), "sets": results})


if __name__ == "__main__":
    main()
