"""Any file either loads as a sound model, or is refused with our own error."""

import gzip
import logging
import sys
import tempfile
from pathlib import Path

import atheris
import numpy as np
import torch  # noqa: F401 - imported first, so that it is not instrumented

with atheris.instrument_imports(include=["hogbatch_torch"]):
    from hogbatch_torch import HogBatchError, load

ROW = np.float32([1, -2, 0.5]).tobytes()
SEEDS = [
    b"2 3\na " + ROW + b"\nb " + ROW + b"\n",
    b"2 3\na 1 -2 0.5 \nb 1e-3 2 3\n",
    b"a 1 2\n. . 3 4\n",
    gzip.compress(b"1 3\na " + ROW),
    "1 2\r\na 1 2".encode("utf-16"),
]
NAMES = ["v", "v.bin", "v.txt"]


def check(data):
    if not data:
        return
    path = Path(scratch, NAMES[data[0] % 3])
    path.write_bytes(data[1:])
    try:
        model = load(
            path,
            [None, "text", "binary"][data[0] // 3 % 3],
            errors=["strict", "replace"][data[0] // 128],
        )
    except HogBatchError:
        return
    assert len(model.words) == len(model.vectors) > 0 and model.vectors.isfinite().all()


logging.getLogger("hogbatch_torch").setLevel(logging.ERROR)
with tempfile.TemporaryDirectory() as scratch:
    seeds = Path(scratch, "seeds")
    seeds.mkdir()
    for number, seed in enumerate(SEEDS):
        (seeds / str(number)).write_bytes(b"\0" + seed)
    atheris.Setup([*sys.argv, "-rss_limit_mb=4096", "-malloc_limit_mb=0", str(seeds)], check)
    atheris.Fuzz()
