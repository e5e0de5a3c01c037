"""What a model holds on to, and what it lets go of."""

import copy
import gc
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import TINY, At, topic_sentences

import hogbatch_torch as hb
from hogbatch_torch._model.formats import tensor_file

TEXT = topic_sentences(300)


def test_model_keeps_neither_its_text_nor_its_forerunner():
    class Text(list):
        pass

    text = Text([*TEXT, ["said-only-once"]])
    first = hb.train(text, **TINY | {"min_count": 2})
    second = hb.train(text, init_from=first, **TINY | {"min_count": 2})
    references = weakref.ref(text), weakref.ref(first)
    del text, first
    gc.collect()
    assert [reference() for reference in references] == [None, None]
    assert b"said-only-once" not in pickle.dumps((second, second.config))


def test_model_of_an_open_file_with_phrases_is_copied_after_use(corpus):
    phrases = hb.Phrases.find(corpus, threshold=0.01)
    with corpus.open() as file:
        model = hb.train(file, data={"phrases": phrases}, **TINY)
    expected = model.encode("t0w1 t0w2 t0w3")
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert twin.encode("t0w1 t0w2 t0w3").equal(expected) and len(twin.phrases) == len(phrases)
    assert copy.deepcopy(model.config).dim == 8


@pytest.mark.parametrize("options", [{"dim": 100}, {"dim": 128}, {"dim": 16, "subwords": True}])
@pytest.mark.parametrize(
    "keep", [lambda m: m, lambda m: m.vectors, lambda m: m.numpy(), copy.copy], ids=range(4)
)
def test_snapshots_stay_as_they_were(options, keep):
    kept, expected = [], []

    class Keep(hb.Callback):
        def on_start(self, trainer):
            kept.append(keep(trainer.model))
            expected.append(trainer.model.vectors.tolist())

        def on_epoch_end(self, trainer, progress):
            self.on_start(trainer)

    hb.train(TEXT, callbacks=[Keep()], **TINY | options)
    assert [getattr(thing, "vectors", thing).tolist() for thing in kept] == expected
    assert expected[0] != expected[1] != expected[2]


def test_model_taken_while_another_thread_trains_stays_as_it_was_and_loads(tmp_path):
    config = hb.Config(data={"source": TEXT}, **TINY | {"dim": 128, "epochs": 100_000})
    started = threading.Event()
    trainer = hb.Trainer(config, [At(0, lambda _: started.set())])
    with ThreadPoolExecutor() as pool:
        fitting = pool.submit(trainer.fit)
        try:
            assert started.wait(60)
            for number in range(5):
                (model := trainer.model).save(tmp_path / str(number))
                assert hb.load(tmp_path / str(number)).vectors.equal(model.vectors)
        finally:
            trainer.stop()
    assert not fitting.result().vectors.equal(model.vectors)


def test_callback_may_hand_the_model_to_a_thread_that_saves_it(tmp_path, monkeypatch):
    """The thread is held up with the matrices in hand, until training has ended."""
    in_hand, ended, write = threading.Event(), threading.Event(), tensor_file.write_rows
    expected, saving = [], []

    def write_late(*arguments):
        in_hand.set()
        ended.wait(60)
        return write(*arguments)

    def hand_over(trainer):
        expected.append(trainer.model.vectors)
        saving.append(pool.submit(trainer.model.save, tmp_path))
        assert in_hand.wait(60)

    monkeypatch.setattr(tensor_file, "write_rows", write_late)
    with ThreadPoolExecutor() as pool:
        hb.train(TEXT, callbacks=[At(0, hand_over)], **TINY | {"dim": 16})
        ended.set()
    saving[0].result()
    assert hb.load(tmp_path).vectors.equal(expected[0])
