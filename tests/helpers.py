import contextlib
import http.server
import io
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import hogbatch_torch as hb
from hogbatch_torch._cli import main
from hogbatch_torch._corpus.corpus import Corpus
from hogbatch_torch._corpus.counting import take_census
from hogbatch_torch._corpus.encoded import EncodedCorpus
from hogbatch_torch._corpus.group import Group

ROOT = Path(__file__).parent.parent
HOGBATCH = [sys.executable, "-m", "hogbatch_torch"]
CORPUS_WORDS = 2100
"""The vocabulary of the fixture `corpus`."""
TINY = {"dim": 8, "min_count": 1, "sample": 0, "epochs": 2, "threads": 1}


def topic_sentences(count, topics=10, length=10, seed=0, words=20):
    """Each sentence draws on one topic, whose words are named `t3w0`, `t3w1`, ..."""
    rng = random.Random(seed)
    chosen = (rng.randrange(topics) for _ in range(count))
    return [[f"t{topic}w{rng.randrange(words)}" for _ in range(length)] for topic in chosen]


def skewed_ids(ids=500, count=10_000, length=20):
    """Zipf-distributed ids. Half of a sequence's are of one group, by their last digit."""
    rng, weights = np.random.default_rng(0), 1 / np.arange(1, ids + 1)
    sequences = rng.choice(ids, (count, length), p=weights / weights.sum())
    groups = np.where(rng.random(sequences.shape) < 0.5, rng.integers(10, size=(count, 1)), -1)
    for group in range(10):
        own, places = weights[group::10], groups == group
        sequences[places] = rng.choice(range(group, ids, 10), places.sum(), p=own / own.sum())
    return sequences


def purity(model, group=lambda word: word.split("w")[0]):
    """The share of each word's five nearest that are of its own group."""
    vectors = torch.nn.functional.normalize(model.vectors)
    nearest = (vectors @ vectors.T).fill_diagonal_(-2).topk(5).indices.numpy()
    groups = np.array([group(word) for word in model.words])
    return (groups[nearest] == groups[:, None]).mean()


def write_lines(path, sentences):
    path.write_text("".join(" ".join(sentence) + "\n" for sentence in sentences), encoding="utf-8")
    return path


def file_of(folder, content, name="text.txt"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def parquet(lines):
    buffer = io.BytesIO()
    pq.write_table(pa.table({"text": lines}), buffer, row_group_size=1000)
    return buffer.getvalue()


def counts_of(model):
    return dict(zip(model.words, model.counts.tolist(), strict=True))


def read(source, ranks=1, **data):
    """The sentences that training would see, as the real pipeline encodes them."""
    corpus = Corpus(hb.Config(data={"source": source, **data}).data, ranks=ranks)
    vocabulary = take_census(corpus, Group(), 1).vocabulary
    text, words, sentences = EncodedCorpus(corpus, vocabulary), vocabulary.words(), [[]]
    for _, ids in text.ids(range(len(corpus.shares)), torch.get_num_threads()):
        for id_ in [] if ids is None else ids.tolist():
            sentences.append([]) if id_ < 0 else sentences[-1].append(words[id_])
    assert sentences.pop() == []
    return sentences


def cli(*arguments):
    """Runs the command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(argument) for argument in arguments])
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())


def run(*command, **options):
    options = {"capture_output": True, "text": True, "timeout": 300} | options
    return subprocess.run([str(part) for part in command], **options)


def require(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"needs {', '.join(missing)}")


def short_id(value):
    """Names a case of a test. Bytes are named in conftest.py."""
    return None if isinstance(value, bytes) else repr(value)[:24]


def settings(**values):
    return [f"{key}={value}" for key, value in values.items()]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)


def interrupt(trainer):
    signal.raise_signal(signal.SIGINT)


class At(hb.Callback):
    """Calls `action(trainer)` once, when the run reaches `fraction`."""

    def __init__(self, fraction, action):
        self.fraction, self.action = fraction, action

    def on_progress(self, trainer, progress):
        if self.action and progress.fraction >= self.fraction:
            action, self.action = self.action, None
            action(trainer)


@contextlib.contextmanager
def serve(files, faults=(), ranges=True, cap=None, headers=None):
    """A loopback server of {path: bytes}, or of {path: another path} to redirect.

    Each fault spoils one request: a status, a status with its headers, or "drop". A range is at
    most `cap` long. `headers(body, start, stop)` may change those of a good response.
    """
    state = SimpleNamespace(faults=list(faults), requests=[], sent=0)

    class Handler(http.server.BaseHTTPRequestHandler):
        def answer(self, status, fields):
            self.send_response(status)
            for name, value in fields.items():
                if value is not None:
                    self.send_header(name, value)
            self.end_headers()

        def do_GET(self):
            state.requests.append((self.path, dict(self.headers)))
            body = files.get(self.path.partition("?")[0])
            fault = state.faults.pop(0) if state.faults else None
            if isinstance(fault, int | tuple):
                return self.answer(*fault) if isinstance(fault, tuple) else self.answer(fault, {})
            if body is None:
                return self.answer(404, {"X-Error-Code": "EntryNotFound"})
            if isinstance(body, str):
                return self.answer(302, {"Location": body})
            asked = self.headers.get("Range", "").removeprefix("bytes=") if ranges else ""
            first, _, last = asked.partition("-")
            start, stop = int(first or 0), min(int(last or len(body)) + 1, len(body))
            if asked and start >= len(body):
                return self.answer(416, {"Content-Range": f"bytes */{len(body)}"})
            stop = min(stop, start + cap) if asked and cap else stop
            fields = {
                "Content-Length": stop - start,
                "Content-Range": f"bytes {start}-{stop - 1}/{len(body)}",
                "ETag": f'"{hash(body)}"',
            }
            self.answer(
                206 if asked else 200, fields | (headers(body, start, stop) if headers else {})
            )
            with contextlib.suppress(OSError):
                if self.command != "HEAD":
                    state.sent += stop - start
                    self.wfile.write(body[start : (start + stop) // 2 if fault == "drop" else stop])

        def do_HEAD(self):
            self.do_GET()

        def do_POST(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.do_GET()

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        state.url = f"http://127.0.0.1:{server.server_port}"
        try:
            yield state
        finally:
            server.shutdown()


def gensim_scores(path):
    from gensim.models import KeyedVectors
    from gensim.test.utils import datapath

    vectors = KeyedVectors.load_word2vec_format(path, binary=True)
    questions = datapath("questions-words.txt")
    return {
        "ws353": vectors.evaluate_word_pairs(datapath("wordsim353.tsv"))[1][0],
        "simlex999": vectors.evaluate_word_pairs(datapath("simlex999.txt"))[1][0],
        "google": vectors.evaluate_word_analogies(questions, restrict_vocab=30_000)[0],
    }
