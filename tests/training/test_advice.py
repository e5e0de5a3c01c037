import pytest
from helpers import TINY

import hogbatch_torch as hb
from hogbatch_torch._ranks.schedule import Schedule
from hogbatch_torch._training.advice import warn_of_poor_settings


@pytest.mark.parametrize(
    "ranks, options, named",
    [
        (1, {"lr": 1e-4}, "lr=0.0001"),
        (4, {"sync.lr_scale": 1}, "sync.lr_scale=1"),
        (2, {"sync.every_words": 10**12}, "sync.every_words"),
        (1, {"threads": 64, "private_rows": 4096}, "private_rows=4096"),
        *((ranks, {}, None) for ranks in (1, 2, 3, 8, 32)),
        (1, {"lr": 1e-4, "init_from": "earlier"}, None),
        (4, {"sync.lr_scale": 1, "lr": 0.1}, None),
        (1, {"threads": 2, "private_rows": 4096}, None),
    ],
)
def test_poor_setting_is_named(messages, ranks, options, named):
    config, words = hb.Config(**{"lr": 0.025, "threads": 1} | options), 40_000_000
    schedule = Schedule.of(config, ranks, words, 200_000) if ranks > 1 else None
    warn_of_poor_settings(config, schedule, ranks, words)
    assert [named in text for text in messages] == ([True] if named else [])


def test_training_gives_the_advice(corpus, messages):
    hb.train(corpus, lr=1e-7, progress=False, **TINY)
    assert "too low to learn much" in messages[0]


@pytest.mark.parametrize(
    "variable, launcher", [("SLURM_STEP_NUM_TASKS", "srun"), ("OMPI_COMM_WORLD_SIZE", "mpirun")]
)
def test_other_launchers_are_warned_of(monkeypatch, messages, corpus, variable, launcher):
    monkeypatch.setenv(variable, "4")
    hb.train(corpus, **TINY, distributed=False)
    assert not any(launcher in message for message in messages)
    hb.train(corpus, **TINY)
    assert any(f"{launcher} has started 4 processes" in message for message in messages)
