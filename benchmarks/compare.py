"""Runs word2vec systems in turn on one text, and reports speed, memory and accuracy."""

import argparse
import os
import platform
import shutil
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import HOGBATCH, PAPER, gensim_scores, run, spread, summary, write_results
from systems import SYSTEMS, named_peers

CORES = len(os.sched_getaffinity(0))
# Per word read, at the paper's settings: .55 of the words are kept, each with 5 contexts, 6 output
# rows and three products. A kept word is a new context row, a new target and 5/8 new negatives.
FLOPS_PER_WORD = 0.55 * 5 * 6 * 3 * 2 * PAPER["dim"]
ROWS_PER_WORD = 0.55 * (2 + 5 / 8)


def one_file(corpus: Path, scratch: Path) -> Path:
    """The peers read a single file."""
    if corpus.is_file():
        return corpus
    with (scratch / "text").open("wb") as text:
        for shard in sorted(corpus.iterdir()):
            with shard.open("rb") as lines:
                shutil.copyfileobj(lines, text)
    return scratch / "text"


def machine_limits(scratch: Path, rows: int, threads: int) -> dict[str, float]:
    info = run([*HOGBATCH, "info"]).output
    flags = ["-mavx512f"] * ("avx512" in info) + ["-mavx2", "-mfma"] * ("avx2" in info)
    source, program = Path(__file__).with_name("machine.cpp"), scratch / "machine"
    run(["c++", "-O3", "-fopenmp", "-ffp-contract=fast", *flags, source, "-o", program])
    output = run([program, rows, PAPER["dim"]], OMP_NUM_THREADS=str(threads)).output
    return dict(zip(("gflops", "random_rows_per_second"), map(float, output.split()), strict=True))


def print_table(results: dict) -> None:
    print("| system | M words/s | process, s | peak MB | WS-353 | SimLex | analogy |")
    print("|---|---|---|---|---|---|---|")
    for name, figures in results.items():
        cells = [name]
        for key, unit, digits in [
            ("words_per_second", 1e6, 2),
            ("process_seconds", 1, 1),
            ("peak_mb", 1, 0),
        ]:
            middle, low, high = (f"{value / unit:.{digits}f}" for value in figures[key].values())
            cells.append(f"{middle} ({low}-{high})")
        cells += [f"{figures[key]:.3f}" for key in ("ws353", "simlex999", "google")]
        print(f"| {' | '.join(cells)} |")


def draw(results: dict, scaling: dict, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4), layout="constrained")
    bars, lines = figure.subplots(1, 2, width_ratios=(3, 2))
    speeds = [figures["words_per_second"] for figures in results.values()]
    middle = [speed["median"] / 1e6 for speed in speeds]
    ranges = [[abs(s[end] - s["median"]) / 1e6 for s in speeds] for end in ("min", "max")]
    colours = ["C0" if name.startswith("hog") else "C7" for name in results]
    bars.barh(list(results), middle, xerr=ranges, color=colours)
    bars.invert_yaxis()
    bars.set(xlabel="million words/s: median and range")
    for name, by_threads in scaling.items():
        lines.plot(list(by_threads), [v / 1e6 for v in by_threads.values()], "o-", label=name)
        lines.set_xticks(list(by_threads))
    lines.set(xlabel="threads", ylabel="million words/s, one epoch", ylim=0)
    lines.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    usual = [name for name in SYSTEMS if "avx2" not in name or platform.machine() == "x86_64"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=Path, default=os.environ.get("HOGBATCH_LM1B"))
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=usual)
    parser.add_argument("--peer", action="append", default=[], metavar="NAME=COMMAND")
    parser.add_argument("--threads", type=int, default=CORES)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    if not args.corpus:
        parser.error("give --corpus, or set HOGBATCH_LM1B")
    systems = {name: SYSTEMS[name] for name in ("hogbatch", *args.systems)} | named_peers(args.peer)

    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        text = one_file(args.corpus, scratch)
        runs = {name: [] for name in systems}
        for seed in range(1, args.repeats + 1):
            for name, system in systems.items():
                output = scratch / f"{name}-{seed}"
                runs[name].append(system.measure(text, output, threads=args.threads, seed=seed))
                print(name, runs[name][-1].figures(), flush=True)
        rows = 2 * summary(runs["hogbatch"][0].vectors)["vocab_size"]
        limits = machine_limits(scratch, rows, args.threads)

        scaling = {name: {} for name in ("hogbatch", "hogwild") if name in systems}
        for threads in sorted({min(2**n, args.threads) for n in range(11)}):
            for name, by_threads in scaling.items():
                once = systems[name].measure(text, scratch / "scaling", threads=threads, epochs=1)
                by_threads[threads] = once.words_per_second

        with ThreadPoolExecutor(CORES) as pool:
            scoring = {
                name: pool.map(gensim_scores, [m.vectors for m in runs[name]]) for name in runs
            }
            every_run = {
                name: [
                    m.figures() | scores
                    for m, scores in zip(runs[name], scoring[name], strict=True)
                ]
                for name in runs
            }

    results = {}
    for name, figures in every_run.items():
        columns = {key: [figure[key] for figure in figures] for key in figures[0]}
        results[name] = {
            key: (spread if key in runs[name][0].figures() else statistics.mean)(values)
            for key, values in columns.items()
        }
    everything = {"results": results, "limits": limits, "scaling": scaling, "runs": every_run}
    write_results(args.out, "compare", {"threads": args.threads, **everything})
    draw(results, scaling, args.out / "compare.png")
    print_table(results)
    speed = results["hogbatch"]["words_per_second"]["median"]
    for name, figures in results.items():
        print(f"hogbatch trains {speed / figures['words_per_second']['median']:.1f}x {name}")
    peak, rate = limits.values()
    print(f"FMA peak {peak:.0f} GFLOP/s, of which we use {speed * FLOPS_PER_WORD / peak / 1e9:.0%}")
    print(f"{rate / 1e6:.1f}M random rows/s, of which we use {speed * ROWS_PER_WORD / rate:.0%}")


if __name__ == "__main__":
    main()
