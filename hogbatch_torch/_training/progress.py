"""What a run tells of itself as it goes."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Progress:
    """Where a run stands, over all ranks."""

    __module__ = "hogbatch_torch"

    words: int
    """The in-vocabulary words trained on, before subsampling."""
    fraction: float
    """The share of the run that is done, from 0 to 1."""
    epoch: float
    """The epochs that are done: 1.5 is halfway through the second."""
    loss: float
    """The recent mean loss per pair of rows."""
    lr: float
    seconds: float
    """The time spent training."""
    words_per_second: float
    """The mean since the start."""
    bytes_sent: int = 0
    """The model data that each rank has given to syncs."""
    wait_seconds: float = 0.0
    """The time that rank 0 has waited for syncs."""
    scores: dict[str, float] = field(default_factory=dict)
    """The scores of the `eval` section, if they were taken at this point."""
