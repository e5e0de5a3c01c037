"""Time and memory to train one epoch on generated logs of events, in rows of any order."""

import argparse
import sys
import tempfile
from pathlib import Path

from common import run, write_results

# In a process of its own, since a child's peak memory starts from its parent's.
WRITE = """
import sys, numpy as np, pyarrow as pa, pyarrow.compute as pc, pyarrow.csv
events, rng = int(sys.argv[2]), np.random.default_rng(0)
def named(prefix, numbers):
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")
table = {
    "user": named("user", rng.integers(events // 20, size=events)),
    "item": named("item ", (100_000 ** rng.random(events)).astype(int)),
    "time": np.datetime64("2024-01-01T00:00:00") + rng.integers(31_000_000, size=events),
}
pyarrow.csv.write_csv(pa.table(table), sys.argv[1])
"""
TRAIN = """
import sys, time, hogbatch_torch as hb
data = {"column": "item", "group_by": "user", "order_by": "time"}
started = time.perf_counter()
model = hb.train(sys.argv[1], data=data, dim=64, epochs=1, sample=0, min_count=1, progress=False)
print(time.perf_counter() - started, model.summary["train_seconds"])
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, nargs="+", default=[2_000_000, 20_000_000])
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    rows = []
    for events in args.events:
        with tempfile.TemporaryDirectory() as folder:
            run([sys.executable, "-c", WRITE, log := Path(folder, "log.csv"), events])
            done = run([sys.executable, "-c", TRAIN, log], HOGBATCH_CACHE=f"{folder}/cache")
        seconds, training = map(float, done.output.split()[-2:])
        rows.append(
            {"events": events, "seconds": seconds, "training": training, "peak_mb": done.peak_mb}
        )
        print(
            f"{events:,} events: {seconds:.1f} s ({training:.1f} training), {done.peak_mb:.0f} MB"
        )
    write_results(args.out, "event-log", {"logs": rows})


if __name__ == "__main__":
    main()
