"""A checkpoint: one file, so that one rename replaces it."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from .._config import Config, stored_values
from .._corpus.chunks import Place
from .._files.versioned import reading
from .._vocabulary.arrays import as_tensor
from .._vocabulary.phrase_table import PhraseTable
from .._vocabulary.vocabulary import Vocabulary
from .run_folder import CHECKPOINT, Run
from .tensors import read_tensors, write_tensors


@dataclass
class State:
    """Where a run stands. With the seed, `step` gives the random state, and `words` the lr."""

    layout_ranks: int
    """The number of ranks that the corpus was cut into shares for."""
    places: list[Place] = field(default_factory=list)
    identity: dict[str, Any] = field(default_factory=dict)
    """All that must be the same for the run to go on."""
    epoch_words: int = 0
    step: int = 0
    words: int = 0
    seconds: float = 0.0
    syncs: int = 0
    bytes_sent: int = 0
    wait_seconds: float = 0.0

    def __post_init__(self) -> None:
        self.places = [Place(*place) for place in self.places]


@dataclass
class Checkpoint:
    run: Run
    state: State


def save_checkpoint(folder: Path, run: Run, state: State) -> None:
    run.require_finite()
    details = {
        "state": asdict(state),
        "integers": run.vocabulary.integers,
        "corpus": run.vocabulary.corpus,
        "config": run.config and stored_values(run.config),
        "phrases": None if run.phrases is None else run.phrases.to_json(),
        "metrics": run.metrics,
        "summary": run.summary,
    }
    # A tensor, because a header may hold no more than 100 MB.
    extra = {"details": as_tensor(json.dumps(details).encode())}
    write_tensors(folder / CHECKPOINT, run.matrices() | run.vocabulary.to_tensors() | extra)


def load_checkpoint(folder: Path) -> Checkpoint:
    path = folder / CHECKPOINT
    with reading(path, "Restore it from a copy, or delete it to start again."):
        tensors = read_tensors(path)
        details = json.loads(tensors["details"].numpy().tobytes())
        run = Run(
            Vocabulary.from_tensors(tensors, details["integers"], details["corpus"]),
            tensors["w_in"],
            tensors["w_out"],
            Config(**details["config"]),
            details["phrases"] and PhraseTable.from_json(details["phrases"]),
            details["metrics"],
            details["summary"],
        )
        run.check_shapes()
        return Checkpoint(run, State(**details["state"]))
