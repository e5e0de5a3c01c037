import os
import threading
import time

import pytest
import torch
from chunk_cases import sampling
from step_cases import assert_same_result, copy_of, make_step, shapes
from torch.nn.functional import logsigmoid

from hogbatch_torch import _reference
from hogbatch_torch._machine import using_threads

ops = torch.ops.hogbatch
both_steps = pytest.mark.parametrize("name", ["step", "cbow_step"])


@both_steps
def test_kernel_matches_reference(kernel, name):
    for shape in shapes():
        assert_same_result(getattr(ops, name), getattr(_reference, name), make_step(*shape))


@pytest.mark.parametrize("name", ["step", "cbow_step", "hogwild_step"])
def test_reference_descends_autograds_gradient(name):
    contexts = torch.tensor([2] if name == "hogwild_step" else [2, 0, 2, 5])
    negatives = torch.tensor([4, 3] if name == "hogwild_step" else [4, 3, 4])
    w_in, w_out, *_, lr = make_step(9, dtype=torch.float64)
    a, b = (matrix.clone().requires_grad_() for matrix in (w_in, w_out))
    hidden = a[contexts].mean(0, keepdim=True) if name == "cbow_step" else a[contexts]
    loss = -logsigmoid(hidden @ b[1]).sum() - logsigmoid(-hidden @ b[negatives].T).sum()
    loss.backward()

    padded, with_target = torch.tensor([[*contexts, -1]]), torch.tensor([[1, *negatives]])
    result = getattr(_reference, name)(w_in, w_out, padded, torch.tensor([1]), with_target, lr)

    # word2vec's CBOW gives each context word the whole of the mean's gradient.
    scale = len(contexts) if name == "cbow_step" else 1
    torch.testing.assert_close(
        (result, w_in, w_out), (loss, a - lr * scale * a.grad, b - lr * b.grad)
    )


def test_extreme_scores_give_the_right_loss(kernel):
    w_in, w_out, *rest = make_step(16, steps=1)
    assert_same_result(ops.step, _reference.step, (w_in * 15, w_out * 15, *rest))


@both_steps
def test_nan_reaches_the_loss(kernel, name):
    w_in, *rest = make_step(16)
    assert getattr(ops, name)(w_in.fill_(torch.nan), *rest).isnan()


@both_steps
def test_views_are_updated_and_their_surroundings_are_not(kernel, name):
    w_in, w_out, contexts, *rest = make_step(21)
    wide = torch.full((12, 50), 7.0)
    wide[:, 1:22], wide[:, 25:46] = w_in, w_out
    getattr(ops, name)(wide[:, 1:22], wide[:, 25:46], contexts.T.contiguous().T, *rest)
    getattr(ops, name)(w_in, w_out, contexts, *rest)
    assert torch.equal(wide[:, 1:22], w_in) and torch.equal(wide[:, 25:46], w_out)
    assert (wide[:, [0, 22, 23, 24, 46, 49]] == 7).all()


@pytest.mark.parametrize("steps, contexts", [(0, 3), (3, 0)])
def test_nothing_to_do(steps, contexts):
    arguments = make_step(8, contexts=contexts, steps=steps)
    before = copy_of(arguments)
    assert ops.step(*arguments) == 0
    assert torch.equal(arguments[0], before[0]) and torch.equal(arguments[1], before[1])


def last_set_to(value):
    return lambda tensor: tensor.flatten().index_fill(0, torch.tensor(-1), value).view_as(tensor)


@both_steps
@pytest.mark.parametrize(
    "position, spoil, message",
    [
        (0, torch.Tensor.double, "w_in must have dtype float32, got float64"),
        (1, torch.Tensor.bfloat16, "w_out must have dtype float32"),
        (0, lambda w: w[0], "w_in must have 2 dimension"),
        (1, lambda w: w[:, :5], "rows of one length"),
        (0, lambda w: w.T.contiguous().T, "w_in must have contiguous rows"),
        (1, lambda w: w[:1].expand(12, -1), "do not overlap"),
        (1, lambda w: w.to("meta"), "on the CPU"),
        (2, lambda ids: ids.to("meta"), "on the CPU"),
        (2, torch.Tensor.float, "contexts must have dtype int32 or int64"),
        (3, lambda ids: last_set_to(12)(ids).int(), "targets holds index 12"),
        (3, lambda ids: ids[:2], "one row per step"),
        (2, last_set_to(-2), "contexts holds index -2"),
        (2, last_set_to(12), "contexts holds index 12"),
        (3, last_set_to(-1), "targets holds index -1"),
        (4, last_set_to(2**32), "negatives holds index 4294967296"),
        (5, lambda lr: float("nan"), "lr must be finite"),
        (5, lambda lr: torch.tensor(torch.inf), "lr must be finite"),
        (5, lambda lr: torch.ones(2), "lr must hold one number"),
    ],
)
def test_bad_argument_raises_before_any_change(name, position, spoil, message):
    arguments = list(make_step(8))
    matrices, before = arguments[:2], copy_of(arguments[:2])
    arguments[position] = spoil(arguments[position])
    with pytest.raises((RuntimeError, IndexError), match=message):
        getattr(ops, name)(*arguments)
    assert all(map(torch.equal, matrices, before))


def test_shared_memory_is_refused():
    w_in, _, *rest = make_step(8)
    with pytest.raises(RuntimeError, match="share memory"):
        ops.step(w_in, w_in, *rest)


def test_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("HOGBATCH_KERNEL", "sse9")
    with pytest.raises(ValueError, match=r"HOGBATCH_KERNEL=sse9.*DEFAULT"):
        ops.step(*make_step(8))


@both_steps
def test_opcheck(name):
    torch.library.opcheck(getattr(ops, name).default, make_step(10))
    torch.library.opcheck(getattr(ops, name).tensor_lr, (*make_step(10)[:-1], torch.tensor(0.1)))


@both_steps
def test_takes_int32_ids_and_a_tensor_lr(name):
    def call(w_in, w_out, contexts, targets, negatives, lr):
        ids = contexts.int(), targets, negatives.int()
        return getattr(ops, name)(w_in, w_out, *ids, torch.tensor(lr, requires_grad=True))

    assert_same_result(call, getattr(_reference, name), make_step(10))


@both_steps
@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_falling_tensor_lr_compiles_once(name, backend):
    torch.compiler.reset()
    step = torch.compile(lambda *a: getattr(ops, name)(*a) + 0, fullgraph=True, backend=backend)
    for stance, lr in [("default", 0.1), ("fail_on_recompile", 0.05), ("fail_on_recompile", 0.01)]:
        with torch.compiler.set_stance(stance):
            arguments = (*make_step(10)[:-1], torch.tensor(lr))
            assert_same_result(step, getattr(_reference, name), arguments)


@both_steps
@pytest.mark.slow
def test_compiles_without_graph_break(name):
    compiled = torch.compile(lambda *args: getattr(ops, name)(*args) + 0, fullgraph=True)
    assert_same_result(compiled, getattr(_reference, name), make_step(10))


def test_takes_parameters_and_tells_autograd_of_the_change():
    w_in, w_out, *rest = make_step(8)
    parameter = torch.nn.Parameter(w_in)
    stale = parameter.square().sum()
    assert not ops.step(parameter, w_out, *rest).requires_grad
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def test_rows_beyond_two_to_the_31_elements(tmp_path):
    dim, rows = 64, 2**25 + 8
    files = [tmp_path / name for name in "ab"]
    for file in files:  # sparse, so only the rows that are touched take any room
        file.touch()
        os.truncate(file, rows * dim * 4)
    big = [torch.from_file(str(file), True, rows * dim).view(rows, dim) for file in files]
    w_in, w_out, *ids, lr = make_step(dim, rows=8)
    big[0][-8:], big[1][-8:] = w_in, w_out
    ops.step(*big, *(torch.where(i < 0, i, i + rows - 8) for i in ids), lr)
    _reference.step(w_in, w_out, *ids, lr)
    torch.testing.assert_close((big[0][-8:], big[1][-8:]), (w_in, w_out))


def long_step():
    arguments = make_step(256, rows=1000, steps=200_000)
    return lambda: ops.step(*arguments[:-1], 1e-4)


def long_chunk():
    w_in, w_out, *_ = make_step(256, rows=1000)
    text = sampling(torch.randint(1000, (200_000,)), 1000, share_negatives=8)
    return lambda: text.train((w_in, w_out), lr=1e-4)


@pytest.mark.parametrize("prepare", [long_step, long_chunk])
def test_other_threads_do_part_of_the_work(prepare):
    call = prepare()
    with using_threads(4):
        own, whole = time.thread_time(), time.process_time()
        call()
        own, whole = time.thread_time() - own, time.process_time() - whole
    assert own < 0.75 * whole


@pytest.mark.parametrize("prepare", [long_step, long_chunk])
def test_python_runs_during_the_op(prepare, one_thread):
    call, span, ticks = prepare(), [], []

    def timed():
        span.append(time.perf_counter())
        call()
        span.append(time.perf_counter())

    worker = threading.Thread(target=timed)
    worker.start()
    while worker.is_alive():
        ticks.append(time.perf_counter())
        time.sleep(0.001)
    third = (span[1] - span[0]) / 3
    assert any(span[0] + third < tick < span[1] - third for tick in ticks)
