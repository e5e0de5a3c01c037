"""One epoch at the full benchmark's size, on generated Zipf text. It needs 12 GB of disk."""

import argparse
import os
import re
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from common import summary, write_results
from systems import Ours, add_peer_arguments, named_peers

VOCABULARY = 1_115_011
WORDS_PER_LINE = 25
WORDS_PER_BATCH = 1_000_000


def write_tenth(path: Path, words: int, seed: int) -> None:
    """Each tenth opens with the whole vocabulary twice, so that it reaches min_count alone."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc

    # Frequent words are short and rare ones long, as in real text.
    names = [np.base_repr(rank, 36).lower() for rank in range(VOCABULARY)]
    names = pa.array([name + "_" * (2 * len(name) - 2) for name in names])
    random = np.random.default_rng(seed)
    with path.open("wb") as file:
        for start in range(0, words, WORDS_PER_BATCH):
            # log(rank + 1) is uniform, so frequency falls as 1 / rank.
            ids = ((VOCABULARY + 1) ** random.random(WORDS_PER_BATCH)).astype(np.int64) - 1
            every = np.arange(start, min(start + WORDS_PER_BATCH, 2 * VOCABULARY)) % VOCABULARY
            ids[: len(every)] = every
            lines = pa.FixedSizeListArray.from_arrays(names.take(ids), WORDS_PER_LINE)
            lines = pc.binary_join(lines.cast(pa.list_(pa.string())), " ")
            file.write("\n".join([*lines.to_pylist(), ""]).encode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", metavar="key=value", help="more config keys")
    parser.add_argument("--words", type=int, default=800_000_000)
    add_peer_arguments(parser)
    parser.add_argument("--threads", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    args = parser.parse_args()
    ours = Ours(dict(setting.split("=", 1) for setting in args.settings))

    results = {}
    with tempfile.TemporaryDirectory() as folder:
        text, output = Path(folder, "text"), Path(folder, "output")
        text.mkdir()
        tenths = [text / f"{number}.txt" for number in range(10)]
        with ProcessPoolExecutor() as pool:
            list(pool.map(write_tenth, tenths, [args.words // 10] * 10, range(10)))
        os.sync()
        plan = [(f"{name}, a tenth", peer, tenths[0]) for name, peer in named_peers(args).items()]
        plan += [("hogbatch, a tenth", ours, tenths[0]), ("hogbatch", ours, text)]
        for name, system, source in plan:
            measurement = system.measure(source, output, threads=args.threads, epochs=1)
            results[name] = measurement.figures()
            if output.is_dir():
                results[name] |= {
                    key: summary(output)[key]
                    for key in ("words", "vocab_size", "loss", "train_seconds")
                }
                results[name]["counting"] = re.findall(
                    r"counting 100%, (.*)", measurement.process.output
                )[-1]
            print(name, results[name], flush=True)
            shutil.rmtree(output) if output.is_dir() else output.unlink()
    write_results(args.out, "full-size", {"threads": args.threads, "results": results})


if __name__ == "__main__":
    main()
