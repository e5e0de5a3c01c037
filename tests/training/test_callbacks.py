"""What callbacks hear and remember, however often a run is stopped and resumed."""

import contextlib
import signal

import numpy as np
import pytest
import torch
from helpers import TINY, At, interrupt, topic_sentences

import hogbatch_torch as hb

TEXT = topic_sentences(1300)
OPTIONS = TINY | {"epochs": 4}


class Diary(hb.Callback):
    def __init__(self):
        self.entries = []

    def on_progress(self, trainer, progress):
        self.entries.append((progress.words, progress.loss))

    def on_epoch_end(self, trainer, progress):
        self.entries.append(f"epoch {progress.epoch:.0f}")

    def state_dict(self):
        return {"entries": self.entries}

    def load_state_dict(self, state):
        self.entries = state["entries"]


class Always(hb.Callback):
    def __init__(self, action):
        self.on_progress = lambda trainer, progress: action(trainer)


def to_the_end(output, make_callbacks, **options):
    """Resumes as a new process would, with new callbacks each time."""
    for _ in range(100):
        callbacks = make_callbacks()
        with contextlib.suppress(KeyboardInterrupt, ZeroDivisionError):
            return hb.train(TEXT, output=output, callbacks=callbacks, **OPTIONS | options)
    pytest.fail("the run never ended")


@pytest.fixture(scope="module")
def unbroken():
    hb.train(TEXT, callbacks=[diary := Diary()], **OPTIONS)
    assert [entry for entry in diary.entries if isinstance(entry, str)] == [
        f"epoch {number}" for number in (1, 2, 3, 4)
    ]
    return diary.entries


@pytest.mark.parametrize("action", [interrupt, lambda _: 1 / 0], ids=["signal", "error"])
def test_run_that_stops_after_every_chunk_tells_of_each_once(tmp_path, unbroken, action):
    diaries = []

    def make_callbacks():
        diaries.append(Diary())
        return [Always(action), diaries[-1]]

    to_the_end(tmp_path, make_callbacks)
    assert max((diary.entries for diary in diaries), key=len) == unbroken
    assert len(diaries) > 6


def test_trainer_that_carries_on_tells_of_each_chunk_once(unbroken):
    config = hb.Config(data={"source": TEXT}, **OPTIONS)
    trainer = hb.Trainer(config, [Always(interrupt), diary := Diary()])
    for call in range(30):
        with contextlib.suppress(KeyboardInterrupt):
            trainer.fit()
        assert trainer.is_resumed == (call > 0)
    assert diary.entries == unbroken


@pytest.mark.parametrize("every_seconds", [0, 1e-6])
def test_early_stopping_remembers_across_resumes(tmp_path, every_seconds):
    def stopping():
        return hb.EarlyStopping(patience=2, min_delta=1)

    options = {"epochs": 6, "checkpoint.every_seconds": every_seconds}
    expected = hb.train(TEXT, callbacks=[reused := stopping()], **OPTIONS | options)
    again = hb.train(TEXT, callbacks=[reused], **OPTIONS | options)
    resumed = to_the_end(tmp_path, lambda: [stopping(), Always(interrupt)], **options)
    assert 3 <= expected.summary["epochs"] < 4
    assert resumed.vectors.equal(expected.vectors) and again.vectors.equal(expected.vectors)


def test_early_stopping_stops_a_run_that_failed_as_it_was_stopping(tmp_path):
    options = OPTIONS | {"output": tmp_path, "epochs": 10}
    callbacks = [hb.EarlyStopping(min_delta=1), At(0.2, lambda _: 1 / 0)]
    with pytest.raises(ZeroDivisionError):
        hb.train(TEXT, callbacks=callbacks, **options)
    assert (
        hb.train(TEXT, callbacks=[hb.EarlyStopping(min_delta=1)], **options).summary["epochs"] < 3
    )


class Keeper(hb.Callback):
    def __init__(self, state=None):
        self.state = state

    def on_start(self, trainer):
        self.at_start = self.state

    def state_dict(self):
        return self.state

    def load_state_dict(self, state):
        self.state = state


def resumed_states(folder, *states):
    stop = At(0.3, lambda _: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit):
        hb.train(TEXT, output=folder, callbacks=[stop, *map(Keeper, states)], **OPTIONS)
    keepers = [Keeper() for _ in states]
    hb.train(TEXT, output=folder, callbacks=[Diary(), *keepers], **OPTIONS)
    return [keeper.at_start for keeper in keepers]


def test_each_state_comes_back_as_it_was_before_on_start(tmp_path):
    plain = {1: (2, [None, True]), ("a", 1): {"dict": {3}}, "best": -np.inf, "raw": b"\xff"}
    matrix = torch.tensor([[1, torch.nan], [3, 4]], dtype=torch.float16).T
    heavy = {"tensor": matrix, "array": np.arange(3)[::-1], "number": np.float32(0.5)}
    first, second = resumed_states(tmp_path, plain, heavy)
    assert first == plain and second["number"] == 0.5
    torch.testing.assert_close(second["tensor"], matrix, equal_nan=True)
    np.testing.assert_array_equal(second["array"], heavy["array"], strict=True)


def test_state_that_cannot_be_stored_is_named_and_costs_nothing_else(tmp_path, messages):
    assert resumed_states(tmp_path, {"a": range(3)}, {"b": 1}) == [None, {"b": 1}]
    assert sum("state_dict of Keeper: it holds a range" in text for text in messages) == 1
