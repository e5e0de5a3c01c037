import logging
import os
import signal

import hypothesis
import pytest
import torch
from helpers import CORPUS_WORDS, topic_sentences, write_lines

import hogbatch_torch as hb
from hogbatch_torch import _native
from hogbatch_torch._machine import using_threads

# The hub's libraries read these on import, and test modules are imported before any fixture runs.
os.environ |= {"HF_ENDPOINT": "http://127.0.0.1:9", "HF_UPDATE_DOWNLOAD_COUNTS": "0"}

hypothesis.settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=100,
    suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture],
)
hypothesis.settings.load_profile("quick")


def pytest_make_parametrize_id(val, argname):
    """All workers must find the same names, and compressed bytes hold the time of their making."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True, scope="session")
def isolated(tmp_path_factory):
    """No test touches the user's caches or the hub."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOGBATCH_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("HF_HOME", str(tmp_path_factory.mktemp("hf")))
        patch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path_factory.mktemp("inductor")))
        patch.setenv("GLOO_SOCKET_IFNAME", "lo")
        patch.delenv("OMP_NUM_THREADS", raising=False)
        # A job in the background or under nohup ignores these, and training would too.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=_native.kernels())
def kernel(request, monkeypatch):
    monkeypatch.setenv("HOGBATCH_KERNEL", request.param)
    assert _native.kernel() == request.param
    return request.param


@pytest.fixture
def one_thread():
    with using_threads(1):
        yield


@pytest.fixture
def messages():
    """What the package has said so far."""
    said = []
    handler = logging.Handler()
    handler.emit = lambda record: said.append(record.getMessage())
    logging.getLogger("hogbatch_torch").addHandler(handler)
    yield said
    logging.getLogger("hogbatch_torch").removeHandler(handler)


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    """60,000 words, of which so many are distinct that the default takes the block step."""
    sentences = topic_sentences(6000, topics=CORPUS_WORDS // 20)
    return write_lines(tmp_path_factory.mktemp("corpus") / "topics.txt", sentences)


@pytest.fixture(scope="session")
def small_corpus(tmp_path_factory):
    """As long, but of 200 distinct words: for a small model, or for words that are all frequent."""
    return write_lines(tmp_path_factory.mktemp("corpus") / "topics.txt", topic_sentences(6000))


@pytest.fixture(scope="session")
def model(corpus, isolated):
    return hb.train(corpus, dim=20, sample=0, threads=1)


@pytest.fixture(scope="session")
def lm1b():
    if not os.environ.get("HOGBATCH_LM1B"):
        pytest.skip("set HOGBATCH_LM1B to the folder of the benchmark's held-out shards")
    return os.path.abspath(os.environ["HOGBATCH_LM1B"])
