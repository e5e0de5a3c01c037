"""The public face of training."""

import contextlib
import logging
import math
import signal
import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import __version__, _native
from .._config import Config
from .._console import Bar, at_least, log
from .._corpus.group import Group
from .._errors import HogBatchError
from .._machine import default_threads, using_threads
from .._model.checkpoint import save_checkpoint
from .._model.model import Model, model_of
from .._model.run_folder import claim, save_run
from . import backends
from .loop import Loop
from .preparation import prepare
from .progress import Progress
from .ranks.gloo_group import join_group
from .reporting import Evaluation, MetricsLog
from .run import Run
from .signals import Signals, Terminated


class Callback:
    """Override any of the methods. They run between chunks, and on rank 0 only."""

    def on_start(self, trainer: "Trainer") -> None:
        """The vocabulary and the starting model are ready."""

    def on_progress(self, trainer: "Trainer", progress: Progress) -> None:
        """A chunk is done. This comes several times a second."""

    def on_epoch_end(self, trainer: "Trainer", progress: Progress) -> None:
        """An epoch's worth of words is done."""

    def on_end(self, trainer: "Trainer") -> None:
        """Training has stopped, for whatever reason."""


class Trainer:
    """Trains one model. Under torchrun, every rank makes a trainer and calls `fit`."""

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
        self._stop = threading.Event()
        self._is_done = self._has_opened_source = False

    @property
    def model(self) -> Model:
        """The model so far. It shares memory with the run, so clone what you want to keep."""
        if self._run is None:
            raise HogBatchError("There is no model yet: training has not begun. Call fit().")
        return model_of(replace(self._run.contents))

    @property
    def score_names(self) -> list[str]:
        """The sets of the `eval` section that `Progress.scores` can hold, once `fit` has begun."""
        return self._evaluation.names

    def stop(self) -> None:
        """Ends training early, as a finished run. Call it from a callback or another thread."""
        self._stop.set()

    def fit(self) -> Model:
        """Trains, and saves the run if the config has an `output`.

        Ctrl-C writes a checkpoint and then raises KeyboardInterrupt. `model` is usable after that,
        and calling `fit` again carries on.
        """
        if self._is_done:
            return self.model
        config = self.config
        _native.kernel()  # a wrong HOGBATCH_KERNEL is reported before any work
        backends.candidates()  # and so is a wrong HOGBATCH_BACKEND
        with contextlib.ExitStack() as stack:
            stack.enter_context(using_threads(config.threads or default_threads()))
            group = stack.enter_context(join_group(config.sync.timeout))
            level = logging.INFO if config.progress else logging.WARNING
            stack.enter_context(at_least(logging.ERROR if group.rank else level))
            self._folder = Path(config.output) if config.output and group.rank == 0 else None
            if self._folder:
                stack.enter_context(claim(self._folder, config.overwrite))
            self._evaluation = Evaluation(config if group.rank == 0 else Config())
            self._run = self._run or self._prepare(group)
            received = self._train(self._run, group, stack.enter_context(Signals()))
        if received:
            raise Terminated if received == signal.SIGTERM else KeyboardInterrupt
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

    def _train(self, run: Run, group: Group, signals: Signals) -> int | None:
        """Returns the signal that cut the run short, if one did."""
        loop = Loop(run, group, signals, self._stop)
        self._reported = loop.progress()
        is_fresh = not run.position.words
        log.info(
            f"Training on {group.size} rank(s) of {run.config.threads} thread(s), with "
            f"{loop.method}."
        )
        callbacks = self._callbacks if group.rank == 0 else []
        self._metrics = MetricsLog(run.contents, self._folder)
        self._bar = Bar("training", self._reported.fraction)

        def report(progress: Progress, is_last: bool = False) -> None:
            try:
                self._report(run, callbacks, progress, is_last)
            except KeyboardInterrupt:
                signals.received = signal.SIGINT

        def checkpoint() -> None:
            self._summarise(run, group, loop)
            if self._folder:
                save_checkpoint(self._folder, run.contents, run.position.to_json())

        with contextlib.ExitStack() as endings:
            endings.callback(self._bar.close)
            for callback in callbacks:
                callback.on_start(self)
                endings.callback(callback.on_end, self)
            tally = loop.train(report, checkpoint)
            is_cut_short = tally.has_text and (tally.interrupted or tally.terminated)
            if not is_cut_short:
                report(loop.progress(), is_last=True)
        if is_cut_short:
            checkpoint()
            place = f" The checkpoint is in {self._folder}: run again to resume."
            log.info(f"Stopped at {loop.progress().fraction:.0%}.{place if self._folder else ''}")
            return signal.SIGTERM if tally.terminated else signal.SIGINT
        if is_fresh and not loop.has_learnt and not tally.wants_stop:
            log.warning(
                f"Nothing was learnt: of the {run.position.epoch_words:,} words, no two stood in "
                "one sentence after subsampling. Give a sentence per line, or set sample=0."
            )
        self._summarise(run, group, loop)
        if self._folder:
            save_run(self._folder, run.contents)
            log.info(f"Saved the run in {self._folder}.")
        else:
            run.contents.require_finite()
        return signals.received

    def _report(
        self, run: Run, callbacks: list[Callback], progress: Progress, is_last: bool
    ) -> None:
        before = self._reported.epoch
        if is_last or self._evaluation.is_due(before, progress.epoch):
            progress = replace(progress, scores=self._evaluation.score(run.contents))
        self._reported = progress
        self._bar.show(progress.fraction, progress.words_per_second, f"loss {progress.loss:.4f}")
        self._metrics.add(progress)
        for callback in callbacks:
            callback.on_progress(self, progress)
            for _ in range(math.floor(before), math.floor(progress.epoch)):
                callback.on_epoch_end(self, progress)

    def _summarise(self, run: Run, group: Group, loop: Loop) -> None:
        progress = loop.progress()
        run.contents.summary.update(
            words=progress.words,
            epochs=progress.epoch,
            train_seconds=progress.seconds,
            words_per_second=progress.words_per_second,
            loss=progress.loss,
            scores=self._reported.scores,
            vocab_size=len(run.contents.vocabulary),
            dim=run.config.dim,
            **loop.method.summary(),
            threads=run.config.threads,
            ranks=group.size,
            syncs=run.position.syncs,
            bytes_sent=progress.bytes_sent,
            wait_seconds=progress.wait_seconds,
            version=__version__,
        )


def train(source: Any = None, *, callbacks: Iterable[Callback] = (), **options: Any) -> Model:
    """Trains on `source`, which is anything that `data.source` takes. Options are config keys."""
    config = Config(**options)
    config = config if source is None else config.replace(data={"source": source})
    return Trainer(config, callbacks).fit()
