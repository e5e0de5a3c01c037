"""Saving and loading a run, beside plain writing and reading of its model.safetensors.

The files are in the page cache. Both ways of writing wait for the disk.
"""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

import torch
from common import write_results

import hogbatch_torch as hb

TURNS = 5


def write_plainly(path: Path, data: bytes) -> None:
    with path.open("wb") as file:
        file.write(data)
        os.fsync(file.fileno())


def measure(model: hb.Model, folder: Path) -> dict[str, float]:
    model.save(run := folder / "run")
    data = (file := run / "model.safetensors").read_bytes()
    work = {
        "save": lambda: model.save(run, overwrite=True),
        "write": lambda: write_plainly(folder / "plain", data),
        "load": lambda: hb.load(run),
        "read": file.read_bytes,
    }
    times = {name: [] for name in work}
    for _ in range(TURNS):
        for name, call in work.items():
            started = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - started)
    seconds = {name: statistics.median(values) for name, values in times.items()}
    return {"megabytes": len(data) / 1e6, **seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--words", type=int, default=200_000)
    parser.add_argument("--dims", type=int, nargs="+", default=[100, 300])
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    text = [[f"word{n}" for n in range(start, start + 10)] for start in range(0, args.words, 10)]
    results = {}
    for dim in args.dims:
        model = hb.train(text, dim=dim, min_count=1, epochs=1, progress=False)
        with tempfile.TemporaryDirectory() as folder:
            results[dim] = found = measure(model, Path(folder))
        print(
            f"dim {dim}, {found['megabytes']:.0f} MB: load takes {found['load']:.3f} s, "
            f"{found['load'] / found['read']:.2f} of reading; save takes {found['save']:.3f} s, "
            f"{found['save'] / found['write']:.2f} of writing"
        )
    facts = {"words": args.words, "threads": torch.get_num_threads(), "dims": results}
    write_results(args.out, "storage", facts)


if __name__ == "__main__":
    main()
