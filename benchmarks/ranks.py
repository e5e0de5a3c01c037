"""Accuracy and traffic by number of ranks, with real torchrun processes on this machine."""

import argparse
import itertools
import os
import statistics
import sys
import tempfile
from pathlib import Path

from common import (
    absolute,
    add_scoring_arguments,
    gensim_scores,
    loopback_bytes,
    run,
    summary,
    train,
    write_results,
)

FACTS = ("ranks", "words_per_second", "train_seconds", "bytes_sent", "wait_seconds", "syncs")


def measure(
    args: argparse.Namespace, scratch: str, ranks: int, python: str, **settings: object
) -> dict:
    output, before = Path(scratch, "run"), loopback_bytes()
    run(train(args.corpus, output, ranks, python, **settings), HOGBATCH_CACHE=scratch)
    figures = {"wire_bytes": loopback_bytes() - before, "seed": settings["seed"]}
    return figures | {key: summary(output)[key] for key in FACTS} | gensim_scores(output, args)


def print_table(runs: dict[str, list[dict]]) -> None:
    print(
        "| system | ranks | analogy | WS-353 | SimLex | mean | M words/s | syncs | MB on the wire |"
    )
    print("|---|---|---|---|---|---|---|---|---|")
    for name, figures in runs.items():
        for ranks in sorted({figure["ranks"] for figure in figures}):
            chosen = [figure for figure in figures if figure["ranks"] == ranks]
            mean = {key: statistics.mean(figure[key] for figure in chosen) for key in chosen[0]}
            print(
                f"| {name} | {ranks} | {mean['google']:.3f} | {mean['ws353']:.3f} "
                f"| {mean['simlex999']:.3f} | {mean['mean']:.3f} "
                f"| {mean['words_per_second'] / 1e6:.2f} "
                f"| {mean['syncs']:.0f} | {mean['wire_bytes'] / 1e6:,.0f} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", metavar="key=value", help="more config keys")
    parser.add_argument("--corpus", type=absolute, default=os.environ.get("HOGBATCH_LM1B"))
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 3, 8])
    parser.add_argument("--dim", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=1, help="each with another seed")
    parser.add_argument(
        "--release", type=absolute, metavar="PYTHON", help="one that has an earlier release"
    )
    parser.add_argument("--name", default="ranks", help="of the file that is written")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    add_scoring_arguments(parser)
    args = parser.parse_args()
    if not args.corpus:
        parser.error("give --corpus, or set HOGBATCH_LM1B")
    settings = {"dim": args.dim, "min_count": 5, "threads": 1}
    settings |= dict(setting.split("=", 1) for setting in args.settings)
    pythons = {"hogbatch": sys.executable} | ({"release": args.release} if args.release else {})

    runs = {name: [] for name in pythons}
    for seed, ranks, name in itertools.product(range(1, args.repeats + 1), args.ranks, pythons):
        with tempfile.TemporaryDirectory() as scratch:
            figures = measure(args, scratch, ranks, pythons[name], seed=seed, **settings)
        runs[name].append(figures)
        print(name, {key: round(value, 4) for key, value in figures.items()}, flush=True)
    write_results(args.out, f"{args.name}-dim{args.dim}", {"settings": settings, "runs": runs})
    print_table(runs)


if __name__ == "__main__":
    main()
