import pytest
import torch
from helpers import TINY, At, interrupt

import hogbatch_torch as hb

OPTIONS = TINY | {"epochs": 4, "sample": 1e-3}


def train_until(fraction, source, **options):
    with pytest.raises(KeyboardInterrupt):
        hb.train(source, callbacks=[At(fraction, interrupt)], **OPTIONS | options)


def assert_identical(first, second):
    assert torch.equal(first.vectors, second.vectors)
    assert torch.equal(first.output_vectors, second.output_vectors)
    assert first.summary["words"] == second.summary["words"]
