"""The logger is the user's."""

import logging
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import TINY, At, run

import hogbatch_torch as hb
from hogbatch_torch._console import at_least, log

TEXT = [["a", "b"]] * 50


@pytest.mark.parametrize("first", ["", "import hogbatch_torch"], ids=["before", "after"])
@pytest.mark.slow
def test_level_set_around_the_import_is_kept(first):
    script = f"""import logging
{first}
logging.getLogger("hogbatch_torch").setLevel(logging.ERROR)
import hogbatch_torch as hb
hb.train({TEXT}, sample=0, threads=1)
print(logging.getLogger("hogbatch_torch").level)"""
    result = run(sys.executable, "-c", script)
    assert (result.stdout, result.stderr) == ("40\n", "")


def test_level_set_during_a_quiet_run_is_kept(request):
    request.addfinalizer(lambda: log.setLevel(logging.INFO))
    hb.train(TEXT, progress=False, callbacks=[At(0, lambda _: log.setLevel(5))], **TINY)
    assert log.level == 5


def test_runs_in_two_threads_each_say_what_they_were_asked_to(messages):
    both_train, levels = threading.Barrier(2, timeout=60), []

    def train(name, progress):
        def speak(trainer):
            both_train.wait()
            log.info(name)
            levels.append(log.level)
            both_train.wait()

        hb.train(TEXT, progress=progress, callbacks=[At(0, speak)], **TINY)

    with ThreadPoolExecutor() as pool:
        list(pool.map(train, ["quiet", "talkative"], [False, True]))
    assert "talkative" in messages and "quiet" not in messages
    assert [*levels, log.level] == [logging.INFO] * 3


def test_helper_thread_of_a_quiet_run_is_quiet(messages):
    with ThreadPoolExecutor() as pool:
        with at_least(logging.WARNING):
            pool.submit(log.info, "during").result()
        pool.submit(log.info, "after").result()
    assert messages == ["after"]
