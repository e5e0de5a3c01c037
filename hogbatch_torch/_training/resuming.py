"""The checkpoint in rank 0's output, if there is one. No other rank needs to see the disk."""

import json
from pathlib import Path

import safetensors.torch

from .._config import Config
from .._console import log
from .._corpus.group import Group
from .._errors import HogBatchError
from .._files.versioned import read_json, reading
from .._model.checkpoint import CHECKPOINT, load_checkpoint
from .._model.contents import Contents
from .._model.run_folder import UNCONFIRMED, finished_run_error, is_finished, load_run
from .._model.tensors import row_slices
from .._vocabulary.vocabulary import Vocabulary
from .identity import Identity, changes
from .position import Position
from .run import Run


class Resumption:
    def __init__(self, config: Config, group: Group) -> None:
        self._output, self._group = config.output, group
        self._overwrite = group.gather(config.overwrite)[0]
        self._contents: Contents | None = None
        own = self._load(Path(config.output)) if group.rank == 0 and config.output else None
        shared = json.loads(group.broadcast_bytes(json.dumps(own and own.to_json()).encode()))
        self.position = Position.from_json(shared) if shared else None
        """None if there is nothing to resume."""

    def require_same(self, identity: Identity) -> None:
        """Refuses a checkpoint of another run, or with `overwrite` lets go of it."""
        if self.position and (changed := changes(self.position.identity, identity)):
            if not self._overwrite and self.position.is_saved:
                raise finished_run_error(Path(str(self._output)))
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
            self.position = self._contents = None

    def vocabulary(self, integers: bool, corpus: str | None) -> Vocabulary:
        tensors = self._contents.vocabulary.to_tensors() if self._contents else {}
        data = self._group.broadcast_bytes(safetensors.torch.save(tensors))
        return Vocabulary.from_tensors(safetensors.torch.load(data), integers, corpus)

    def restore(self, run: Run) -> None:
        if self._contents:
            run.contents.metrics[:] = self._contents.metrics
            run.contents.summary.update(self._contents.summary)
            for name, matrix in self._contents.matrices().items():
                for part in row_slices(matrix):
                    run.contents.matrices()[name][part] = matrix[part]
        for table in run.tables:
            self._group.broadcast(table.padded)
        done = run.position.words / run.total_words
        log.info(f"Resuming from the checkpoint in {self._output}, at {done:.0%}.")

    def _load(self, folder: Path) -> Position | None:
        """A finished run that nobody has seen finish counts as its own last checkpoint."""
        try:
            if (path := folder / CHECKPOINT).exists():
                contents, stored = load_checkpoint(folder)
            elif (path := folder / UNCONFIRMED).exists() and is_finished(folder):
                contents, stored = load_run(folder), read_json(path).get("position", {})
            else:
                return None
            with reading(path):
                position = Position.from_json(stored)
        except HogBatchError as error:
            if not self._overwrite:
                raise
            log.warning(f"Starting again, and replacing what cannot be resumed: {error}")
            return None
        self._contents = contents
        return position
