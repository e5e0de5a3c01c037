"""The public face of training."""

import contextlib
import functools
import logging
import math
import signal
import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from .. import __version__, _native
from .._config import Config, Options
from .._console import Bar, at_least, log, safe_message
from .._corpus.group import Group
from .._errors import HogBatchError, RankLostError
from .._machine import default_threads, using_threads
from .._model.formats.run_folder import UNCONFIRMED, claim, require_nothing_to_lose
from .._model.model import Model, model_of
from .._ranks.gloo_group import join_group
from .._step import backends
from .callbacks import Callback
from .evaluation import Evaluation
from .loop import Loop
from .preparation import prepare
from .progress import Progress
from .run_state import Run
from .saving import Saver
from .signals import Signals, ending_for
from .snapshots import Snapshots


class Trainer:
    """Trains one model. Under torchrun, every rank makes a trainer and calls `fit`."""

    __module__ = "hogbatch_torch"

    def __init__(self, config: Config, callbacks: Iterable[Callback] = ()) -> None:
        if not isinstance(config, Config):
            raise HogBatchError("Trainer takes a Config. For a file, use Config.from_yaml(path).")
        self.config = config
        self._callbacks: list[Callback] = (
            [callbacks] if isinstance(callbacks, Callback) else list(callbacks)
        )
        if not all(isinstance(callback, Callback) for callback in self._callbacks):
            raise HogBatchError("Each callback must be an instance of a subclass of Callback.")
        self._run: Run | None = None
        self._evaluation = Evaluation(Config())
        self._snapshots = Snapshots()
        self._stop = threading.Event()
        self._is_done = self._has_opened_source = self._is_out_of_step = False

    @property
    def model(self) -> Model:
        """The model so far. Further training does not change it."""
        if self._run is None:
            raise HogBatchError("There is no model yet: training has not begun. Call fit().")
        if self._run.position.is_saved:
            return model_of(replace(self._run.contents))
        return self._snapshots.take(self._run.contents)

    @property
    def score_names(self) -> list[str]:
        """The sets of the `eval` section that `Progress.scores` can hold, once `fit` has begun."""
        return self._evaluation.names

    def stop(self) -> None:
        """Ends training early, as a finished run. Call it from a callback or another thread."""
        self._stop.set()

    def fit(self) -> Model:
        """Trains, and saves the run if the config has an `output`.

        A signal or an error writes a checkpoint before it is raised. `model` is usable after that,
        and calling `fit` again carries on.
        """
        if self._is_done:
            return self.model
        config = self.config
        _native.kernel()  # a wrong HOGBATCH_KERNEL is reported before any work
        backends.candidates()  # and so is a wrong HOGBATCH_BACKEND
        with contextlib.ExitStack() as stack:
            stack.enter_context(using_threads(config.threads or default_threads()))
            group = stack.enter_context(join_group(config.sync.timeout, config.distributed))
            level = logging.INFO if config.progress else logging.WARNING
            stack.enter_context(at_least(logging.ERROR if group.rank else level))
            folder = Path(config.output) if config.output and group.rank == 0 else None
            if folder:
                stack.enter_context(claim(folder))
                # Whether an unconfirmed run is this one shows when it is resumed.
                require_nothing_to_lose(folder, config.overwrite or (folder / UNCONFIRMED).exists())
            self._evaluation = Evaluation(config if group.rank == 0 else Config())
            if self._run is None or self._is_out_of_step:
                self._run, self._is_out_of_step = self._prepare(group), False
            self._saver = Saver(folder, self._run)
            signals = stack.enter_context(Signals())
            self._train(self._run, group, signals)
        if signals.received:
            raise ending_for(signals.received)
        self._saver.confirm()
        self._is_done = True
        return self.model

    def _prepare(self, group: Group) -> Run:
        if self._has_opened_source and isinstance(self.config.data.source, Iterator):
            raise HogBatchError(
                "data.source is an iterator that the last fit() has used up, wholly or in part. "
                "Make a new one, and a new Trainer."
            )
        self._has_opened_source = True
        return prepare(self.config, group)

    def _train(self, run: Run, group: Group, signals: Signals) -> None:
        self._snapshots.part_from_run()
        loop = Loop(run, group, signals, self._stop)
        with contextlib.ExitStack() as endings:
            for callback in self._callbacks if group.rank == 0 else ():
                callback.on_start(self)
                endings.callback(callback.on_end, self)
            self._snapshots.part_from_run()
            with self._saving_if_a_rank_is_lost(run, group, loop):
                if not run.position.is_saved:
                    self._train_and_save(run, group, loop, signals)
                # Each rank waits here until rank 0 has saved, and learns who has failed.
                reasons = group.gather(
                    loop.error and (safe_message(loop.error) or repr(loop.error))
                )
            if loop.error:
                raise loop.error
            for rank, reason in enumerate(reasons):
                if reason:
                    raise HogBatchError(f"Rank {rank} stopped: {reason}")

    @contextlib.contextmanager
    def _saving_if_a_rank_is_lost(self, run: Run, group: Group, loop: Loop) -> Iterator[None]:
        words_before = run.position.words
        try:
            yield
        except RankLostError:
            self._is_out_of_step = True
            if run.position.words > words_before and not (
                run.position.is_saved and group.rank == 0
            ):
                run.position.is_saved = False
                loop.mark_places()
                self._summarise(run, group, loop)
                self._saver.checkpoint_alone()
            raise

    def _train_and_save(self, run: Run, group: Group, loop: Loop, signals: Signals) -> None:
        log.info(
            f"Training on {group.size} rank(s) of {run.config.threads} thread(s), with "
            f"{loop.plan.method}."
        )
        self._reported = start = loop.progress()

        def checkpoint() -> None:
            self._summarise(run, group, loop)
            self._saver.try_checkpoint()

        with contextlib.closing(Bar("training", start.fraction)) as bar:
            report = functools.partial(self._report, run, group, bar)
            tally = loop.train(report, checkpoint)
            if not tally.is_cut_short:
                with loop.holding_errors():
                    report(loop.progress(), is_last=True)
        self._summarise(run, group, loop)
        if tally.is_cut_short:
            log.info(f"Stopped at {loop.progress().fraction:.0%}.")
            if not tally.failed or run.position.words > start.words:
                self._saver.checkpoint()
            if not tally.failed and not signals.received:  # another rank's
                signals.received = signal.SIGTERM if tally.terminated else signal.SIGINT
            return
        if not start.words and not loop.has_learnt and not tally.wants_stop:
            log.warning(
                f"Nothing was learnt: of the {run.position.epoch_words:,} words, no two stood in "
                "one sentence after subsampling. Give a sentence per line, or set sample=0."
            )
        self._saver.finish()

    def _report(
        self, run: Run, group: Group, bar: Bar, progress: Progress, is_last: bool = False
    ) -> None:
        before = self._reported.epoch
        if is_last or self._evaluation.is_due(before, progress.epoch):
            progress = replace(progress, scores=self._evaluation.score(run.contents))
        self._reported = progress
        bar.show(progress.fraction, progress.words_per_second, f"loss {progress.loss:.4f}")
        self._saver.record(progress)
        for callback in self._callbacks if group.rank == 0 else ():
            callback.on_progress(self, progress)
            for _ in range(math.floor(before), math.floor(progress.epoch)):
                callback.on_epoch_end(self, progress)
        self._snapshots.part_from_run()

    def _summarise(self, run: Run, group: Group, loop: Loop) -> None:
        progress = loop.progress()
        run.contents.summary.update(
            words=progress.words,
            epochs=progress.epoch,
            train_seconds=progress.seconds,
            words_per_second=progress.words_per_second,
            loss=progress.loss
            if loop.has_learnt
            else run.contents.summary.get("loss", progress.loss),
            scores=self._reported.scores,
            vocab_size=len(run.contents.vocabulary),
            dim=run.config.dim,
            **loop.plan.method.summary(),
            threads=run.config.threads,
            ranks=group.size,
            syncs=run.position.syncs,
            bytes_sent=progress.bytes_sent,
            wait_seconds=progress.wait_seconds,
            plan=loop.plan.to_json(),
            version=__version__,
        )


def train(
    source: Any = None, *, callbacks: Iterable[Callback] = (), **options: "Unpack[Options]"
) -> Model:
    """Trains word vectors, and returns them as a `Model`.

        model = train("corpus.txt", dim=300, output="runs/mine")
        model = train("reviews.csv", data={"column": "body", "lowercase": True})
        model = train([["a", "list", "of", "tokens"], ["and", "another"]], min_count=1)

    `source` is a file, folder, glob or URL of text with a sentence per line, or of CSV, JSON or
    Parquet; an hf:// data set; or from Python sentences, token lists, a data frame or a data set.

    The options are config keys, all of which help(Config) lists. These matter most:

        dim=100         the length of a vector
        window=5        the most context words on each side
        min_count=5     the fewest times that a word must occur
        epochs=5        the passes over the text
        architecture    "skipgram" or "cbow"
        subwords=False  fastText's n-grams, which give vectors to unknown words too
        output=None     a folder for the run and its checkpoints: the same call resumes from them
        init_from=None  a model to continue from

    Each of `callbacks` is told of the progress. Bad input raises `HogBatchError`.
    """
    config = Config(**options)
    config = config if source is None else config.replace(data={"source": source})
    return Trainer(config, callbacks).fit()
