"""Accuracy, speed and traffic by number of ranks, with real torchrun processes on this machine."""

import argparse
import os
import statistics
import tempfile
from pathlib import Path

from common import absolute, gensim_scores, run, summary, train, write_results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", metavar="key=value", help="more config keys")
    parser.add_argument("--corpus", type=absolute, default=os.environ.get("HOGBATCH_LM1B"))
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4, 8])
    parser.add_argument("--dim", type=int, default=300)
    parser.add_argument("--repeats", type=int, default=1, help="each with another seed")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    if not args.corpus:
        parser.error("give --corpus, or set HOGBATCH_LM1B")
    settings = {"dim": args.dim, "min_count": 5, "threads": 1}
    settings |= dict(setting.split("=", 1) for setting in args.settings)

    runs = []
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "run")
        for seed in range(1, args.repeats + 1):
            for ranks in args.ranks:
                command = train(args.corpus, output, ranks, seed=seed, **settings)
                run(command, HOGBATCH_CACHE=scratch)
                facts = summary(output)
                keys = ("ranks", "words_per_second", "train_seconds", "bytes_sent", "wait_seconds")
                runs.append({key: facts[key] for key in (*keys, "syncs")})
                runs[-1]["full_sync_bytes"] = 2 * facts["vocab_size"] * facts["dim"] * 4
                runs[-1] |= {"seed": seed, **gensim_scores(output)}
                print({key: round(value, 4) for key, value in runs[-1].items()}, flush=True)
    write_results(args.out, f"ranks-dim{args.dim}", {"settings": settings, "runs": runs})

    print("| ranks | analogy | WS-353 | SimLex | M words/s | syncs | MB sent | of full averaging |")
    print("|---|---|---|---|---|---|---|---|")
    for ranks in args.ranks:
        mean = {k: statistics.mean(r[k] for r in runs if r["ranks"] == ranks) for k in runs[0]}
        full = mean["syncs"] * mean["full_sync_bytes"]
        print(
            f"| {ranks} | {mean['google']:.3f} | {mean['ws353']:.3f} | {mean['simlex999']:.3f} "
            f"| {mean['words_per_second'] / 1e6:.2f} | {mean['syncs']:.0f} "
            f"| {mean['bytes_sent'] / 1e6:,.0f} | {mean['bytes_sent'] / (full or 1):.1%} |"
        )


if __name__ == "__main__":
    main()
