"""Warns of settings that train without complaint and give poor vectors."""

from .._config import Config
from .._console import log
from .._ranks.schedule import Schedule, least_syncs
from .._step.method import default_lr
from .._step.plan import most_private_rows

# A sixtieth of the default's.
_LEAST_LR_TIMES_EPOCHS = 0.002


def warn_of_poor_settings(
    config: Config, schedule: Schedule | None, ranks: int, total_words: int
) -> None:
    assert config.lr is not None and config.threads is not None
    if config.lr * config.epochs < _LEAST_LR_TIMES_EPOCHS and config.init_from is None:
        log.warning(
            f"lr={config.lr:g} is too low to learn much in {config.epochs} epoch(s). These are "
            f"plain gradient steps, whose usual lr is {default_lr(config):g}."
        )
    most_rows = most_private_rows(config.threads * ranks)
    if config.threads > 1 and (config.private_rows or 0) > most_rows:
        log.warning(
            f"private_rows={config.private_rows} on {config.threads * ranks} threads loses much of "
            f"what those rows learn. Leave it out, or keep it to {most_rows}."
        )
    if schedule is None or ranks == 1:
        return
    pace = schedule.lr_scale / (1 - schedule.momentum) / ranks
    if pace < 1 and pace * config.lr <= default_lr(config) / 2:
        log.warning(
            f"With sync.lr_scale={schedule.lr_scale:g}, {ranks} ranks learn at {pace:.0%} of one "
            "rank's pace, since a mean divides their progress. Leave sync.lr_scale out."
        )
    syncs = total_words / ranks / schedule.every_words
    if config.sync.every_words and syncs < least_syncs(config, ranks) / 8:
        log.warning(
            f"With sync.every_words={config.sync.every_words:,}, the ranks sync about "
            f"{syncs + 1:.0f} time(s) in all and drift apart. Leave it out, for "
            f"{least_syncs(config, ranks):.0f} or more."
        )
