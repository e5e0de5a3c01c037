"""Finds the newest checkpoint of a run. Without a shared disk, any rank may have it."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import safetensors.torch
import torch

from .._config import Config
from .._console import log
from .._corpus.group import Group
from .._errors import HogBatchError
from .._files.versioned import read_json, reading
from .._model.formats.run_folder import UNCONFIRMED, finished_run_error, is_finished, load_run
from .._model.tensors import row_slices
from .._vocabulary.vocabulary import Vocabulary
from .checkpoint import CHECKPOINT, Checkpoint, load_checkpoint, peek_position, plan_in
from .identity import Identity, changes
from .position import Position
from .run_state import Run

T = TypeVar("T")


class Resumption:
    def __init__(self, config: Config, group: Group) -> None:
        self._folder, self._group = Path(config.output) if config.output else None, group
        self._overwrite = group.gather(config.overwrite)[0]
        self._checkpoint: Checkpoint | None = None
        self.position: Position | None = None
        """None if there is nothing to resume."""
        own = self._unless_damaged(self._peek)
        found = group.gather(own and own.recency)
        # Newest first, and of equal ones the lowest rank's.
        for rank in sorted(
            filter(found.__getitem__, range(group.size)), key=found.__getitem__, reverse=True
        ):
            self._source = rank
            if rank == group.rank:
                self._checkpoint = self._unless_damaged(self._load)
            stored = self._checkpoint.position if self._checkpoint else None
            if stored := json.loads(group.broadcast_bytes(json.dumps(stored).encode(), rank)):
                self.position = Position.from_json(stored)
                self._output = group.gather(config.output)[rank] + (
                    f" on rank {rank}" if rank else ""
                )
                break

    def require_same(self, identity: Identity) -> None:
        """Refuses a checkpoint of another run, or with `overwrite` lets go of it."""
        if self.position and (changed := changes(self.position.identity, identity)):
            if not self._overwrite and self.position.is_saved:
                raise finished_run_error(Path(self._output))
            if not self._overwrite:
                raise HogBatchError(
                    f"{self._output} holds the checkpoint of another run: {'; '.join(changed)}. "
                    "Restore that to resume, choose another output, or set overwrite=true to start "
                    "again."
                )
            if not self.position.is_saved:
                log.warning(
                    f"Starting again, because {changed[0]}. The checkpoint in {self._output} will "
                    "be replaced: stop now and move it, to keep it."
                )
            self.position = self._checkpoint = None

    def vocabulary(self, integers: bool, corpus: str | None) -> Vocabulary:
        tensors = self._checkpoint.contents.vocabulary.to_tensors() if self._checkpoint else {}
        data = self._group.broadcast_bytes(safetensors.torch.save(tensors), self._source)
        return Vocabulary.from_tensors(safetensors.torch.load(data), integers, corpus)

    def restore(self, run: Run) -> None:
        group, history = self._group, None
        if self._checkpoint:
            contents, _, plan, momentum = self._checkpoint
            history = contents.metrics, contents.summary, plan, bool(momentum)
            for name, matrix in contents.matrices().items():
                for part in row_slices(matrix):
                    run.contents.matrices()[name][part] = matrix[part]
        metrics, summary, run.stored_plan, has_momentum = json.loads(
            group.broadcast_bytes(json.dumps(history).encode(), self._source)
        )
        run.contents.metrics[:] = metrics
        run.contents.summary.update(summary)
        for number, table in enumerate(run.tables):
            group.broadcast(table.padded, self._source)
            if has_momentum:
                travel = torch.empty(table.values.shape, dtype=torch.bfloat16)
                if self._checkpoint:
                    travel.copy_(self._checkpoint.momentum[number])
                group.broadcast(travel, self._source)
                run.momentum += [travel] if group.rank == 0 else []
        done = run.position.words / run.total_words
        log.info(f"Resuming from the checkpoint in {self._output}, at {done:.0%}.")

    def _peek(self, folder: Path) -> Position | None:
        """A finished run that nobody has seen finish counts as its own last checkpoint."""
        if (path := folder / CHECKPOINT).exists():
            stored = peek_position(folder)
        elif (
            self._group.rank == 0
            and (path := folder / UNCONFIRMED).exists()
            and is_finished(folder)
        ):
            stored = read_json(path).get("position", {})
        else:
            return None
        with reading(path):
            return Position.from_json(stored)

    def _load(self, folder: Path) -> Checkpoint:
        if (folder / CHECKPOINT).exists():
            return load_checkpoint(folder)
        contents, position = load_run(folder), read_json(folder / UNCONFIRMED)["position"]
        return Checkpoint(contents, position, plan_in(contents.summary))

    def _unless_damaged(self, read: Callable[[Path], T]) -> T | None:
        try:
            return read(self._folder) if self._folder else None
        except HogBatchError as error:
            if not self._overwrite:
                raise
            log.warning(f"Starting again, and replacing what cannot be resumed: {error}")
            return None
