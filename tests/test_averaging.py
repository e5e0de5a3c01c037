from collections import Counter

import numpy as np
import pytest
import torch

from hogbatch_torch._config import SyncConfig
from hogbatch_torch._corpus.group import Group
from hogbatch_torch._training.layout import Layout
from hogbatch_torch._training.ranks.averaging import Averaging, Schedule
from hogbatch_torch._training.tables import Table


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("momentum", [0.0, 0.6])
def test_a_sync_is_torchs_nesterov_step_on_the_mean_change(dtype, momentum):
    ops, agreed = torch.ops.hogbatch, torch.randn(9, 21)
    expected = torch.nn.Parameter(agreed.clone())
    optimiser = torch.optim.SGD([expected], lr=1, momentum=momentum, nesterov=momentum > 0)
    velocity = torch.zeros(9, 21) if momentum else None
    rows = torch.randperm(9)
    for _ in range(3):
        local, sent = agreed + torch.randn(9, 21), torch.empty(9, 21, dtype=dtype)
        for some, part in zip(rows.split(5), sent.split(5), strict=True):
            ops._pack_changes(local, agreed, some, part)
        assert torch.equal(sent, (local - agreed)[rows].to(dtype))
        unsent, summed = (local - agreed)[rows] - sent, sent + torch.randn(9, 21, dtype=dtype)
        ops._apply_changes(local, agreed, velocity, rows, sent, summed, 2, momentum)
        expected.grad = -summed.float()[rows.argsort()] / 2
        optimiser.step()
        torch.testing.assert_close((agreed, (local - agreed)[rows]), (expected.data, unsent))
    torch.library.opcheck(ops._pack_changes.default, (local, agreed, rows, sent))
    torch.library.opcheck(
        ops._apply_changes.default, (local, agreed, velocity, rows, sent, summed, 2, 0.5)
    )


@pytest.mark.parametrize("ranks", [2, 8, 32])
def test_default_schedule_covers_every_row_at_a_quarter_of_the_cost(ranks):
    schedule, words = Schedule.of(SyncConfig(), ranks, 38_000_000, 200_000), 46_188
    turns = range(schedule.longest_period)
    times = Counter(row for turn in turns for rows in schedule.rows(turn, words) for row in rows)
    assert set(times) == set(range(words)) and times[0] == len(turns) > times[words - 1]
    assert times.total() < len(turns) * words / 4
    assert ranks <= schedule.lr_scale / (1 - schedule.momentum) < 1.4 * ranks


class Twins(Group):
    """Two ranks that learn the same."""

    size = 2

    def sum_in_job(self, tensor):
        return tensor * 2


def test_each_table_syncs_its_own_hottest_rows():
    tables = [Table(Layout(np.arange(9000)), 16), Table(Layout(np.ones(3000)), 16)]
    config = SyncConfig(every_words=10, overlap=False)
    averaging = Averaging(tables, Twins(), config, 2, 1_000_000, 10)
    for table in tables:
        table.padded += 1
    averaging.exchange(torch.zeros(1))
    first, second = (replica.agreed[:, 0] for replica in averaging._replicas)
    assert first[-1024:].all() and first[:1024].mean() < 0.5
    assert second[:1024].all() and second[-1024:].mean() < 0.6
