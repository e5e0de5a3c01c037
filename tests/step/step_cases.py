"""Arguments for a step, shared by the tests of native and of emulated kernels."""

import torch

DIMS = [1, 3, 7, 16, 17, 33, 64, 100, 128, 300, 301]


def make_step(dim, contexts=5, negatives=5, rows=12, steps=4, dtype=torch.float32):
    """So few rows that repeats, and negatives equal to the target, are common."""
    w_in, w_out = (torch.randn(rows, dim, dtype=dtype) / dim**0.25 for _ in range(2))
    return (
        w_in,
        w_out,
        torch.randint(-1, rows, (steps, contexts)),
        torch.randint(rows, (steps,)),
        torch.randint(rows, (steps, negatives)),
        0.02,
    )


def shapes():
    """(dim, contexts, negatives, rows)"""
    yield from ((dim, 5, 5, 12) for dim in DIMS)
    yield from ((37, 6, negatives, rows) for negatives in range(26) for rows in (4, 200))
    yield from ((50, contexts, 7, 30) for contexts in (*range(1, 14), 40, 201))
    # Each size that has code of its own, and those next to them; with repeats and without.
    for contexts in range(1, 12):
        for negatives in (4, 5, 10, 15):
            yield from ((dim, contexts, negatives, rows) for dim, rows in ((32, 30), (80, 500)))


def copy_of(arguments):
    return [item.clone() if torch.is_tensor(item) else item for item in arguments]


def assert_same_result(function, reference, arguments):
    ours, theirs = copy_of(arguments), copy_of(arguments)
    loss, expected = function(*ours), reference(*theirs)
    torch.testing.assert_close(ours[:2], theirs[:2], atol=2e-5, rtol=1e-4)
    torch.testing.assert_close(loss, expected, atol=1e-4, rtol=1e-4)
