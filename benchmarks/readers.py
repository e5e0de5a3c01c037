"""Time and memory to read one text as a plain file, as a JSON array and as many small files."""

import argparse
import json
import random
import sys
import tempfile
from pathlib import Path

from common import run, spread, write_results

# The time leaves out the imports, which would hide the differences.
TRAIN = """
import sys, time, hogbatch_torch as hb
hb.train(["a b"], min_count=1, sample=0, progress=False)
started = time.perf_counter()
hb.train(sys.argv[1], dim=8, epochs=1, progress=False)
print(time.perf_counter() - started)
"""


def lines(count: int):
    rng = random.Random(0)
    return (" ".join(f"word{int(50_000 ** rng.random())}" for _ in range(15)) for _ in range(count))


def write_sources(folder: Path, count: int) -> dict[str, Path]:
    """Line by line, since a child's peak memory starts from its parent's."""
    sources = {
        "one file": folder / "a.txt",
        "JSON array": folder / "a.json",
        "a file a line": folder / "files",
    }
    sources["a file a line"].mkdir(parents=True)
    with sources["one file"].open("w") as text, sources["JSON array"].open("w") as array:
        for number, line in enumerate(lines(count)):
            text.write(line + "\n")
            array.write((", " if number else "[") + json.dumps({"id": number, "text": line}))
            (sources["a file a line"] / f"{number}.txt").write_text(line + "\n")
        array.write("]")
    return sources


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    results = []
    print(
        "| lines | source | seconds | times one file | peak MB | cache MB "
        "|\n|---|---|---|---|---|---|"
    )
    for count in args.lines:
        with tempfile.TemporaryDirectory() as folder:
            sources = write_sources(Path(folder), count)
            runs = {name: [] for name in sources}
            for _ in range(args.repeats):
                for name, source in sources.items():
                    with tempfile.TemporaryDirectory() as cache:
                        done = run([sys.executable, "-c", TRAIN, source], HOGBATCH_CACHE=cache)
                        stored = sum(file.stat().st_blocks * 512 for file in Path(cache).rglob("*"))
                    runs[name].append((float(done.output.split()[-1]), done.peak_mb, stored / 1e6))
        medians = {
            name: [spread(list(v))["median"] for v in zip(*runs[name], strict=True)]
            for name in runs
        }
        for name, (seconds, peak, stored) in medians.items():
            ratio = seconds / medians["one file"][0]
            print(
                f"| {count:,} | {name} | {seconds:.2f} | {ratio:.1f} | {peak:.0f} | {stored:.1f} |"
            )
            results.append(
                {
                    "lines": count,
                    "source": name,
                    "seconds": seconds,
                    "peak_mb": peak,
                    "cache_mb": stored,
                }
            )
    write_results(args.out, "readers", {"results": results})


if __name__ == "__main__":
    main()
