"""The source of every block back end against the reference, whatever this CPU can run."""

import platform
from typing import NamedTuple

import pytest
import torch
from helpers import ROOT, require, run

from hogbatch_torch import _reference

pytestmark = pytest.mark.slow
SANITIZE = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
SOFTWARE = [*SANITIZE, "-include", ROOT / "tests/step/software_instructions.h"]
# The machine that runs it (None for any), its flags, and the error that its numbers may give.
BACKENDS = {
    "plain": (None, SANITIZE, 1e-4),
    "avxvnni": (None, [*SOFTWARE, "-DBLOCK_LANES=8"], 0.035),
    "vnni": (None, [*SOFTWARE, "-DBLOCK_LANES=16"], 0.035),
    "amx": (None, [*SOFTWARE, "-DBLOCK_LANES=16"], 0.035),
    "avx2": ("x86_64", ["-DBLOCK_LANES=8", "-mavx2", "-mfma"], 0.09),
    "neon": ("aarch64", ["-DBLOCK_LANES=4", "-march=armv8.2-a+dotprod"], 0.04),
}


class Case(NamedTuple):
    message: bytes
    before: torch.Tensor
    change: torch.Tensor
    loss: torch.Tensor
    targets: torch.Tensor
    bands: torch.Tensor
    terms: int


def make_case(
    inputs=64,
    reach=5,
    negatives=24,
    dim=48,
    words=400,
    lr=0.02,
    spoil=None,
    room=None,
    means=False,
    wants_loss=True,
):
    """Rows under `words` are of w_in, and as many after them of w_out."""
    before = torch.randn(2 * words, dim) / dim**0.25 * torch.rand(2 * words, 1).add(0.2)
    before = spoil(before) if spoil else before
    targets = inputs + 2 * reach
    ids = torch.cat([torch.randint(words, (n,)) for n in (inputs, targets + negatives)])
    ids[inputs:] += words
    overlaps = 1 + 3 * torch.rand(inputs) * means
    if means:  # which their updates replace
        ids[:inputs] = torch.arange(inputs)
    own = torch.arange(inputs) + reach
    begin, end = (own + way * torch.randint(reach + 1, (inputs,)) for way in (-1, 1))
    end += 1
    own = own if reach else torch.full_like(own, -1)  # as in CBOW
    at = torch.arange(targets)
    band = ((begin[:, None] <= at) & (at < end[:, None]) & (at != own[:, None])).float()
    weight = band.sum(1) * 5 / negatives
    weights = torch.cat([band, -weight[:, None].expand(-1, negatives)], 1)
    *updates, loss = _reference.block_products(
        before[ids[:inputs]],
        before[ids[inputs:]],
        weights,
        ids.split([inputs, targets + negatives]),
        lr,
        overlaps,
    )
    shape = [inputs, reach, negatives, dim]
    parts = [
        torch.tensor([*(room or shape), *shape, 2 * words, means, wants_loss]).int(),
        ids.int(),
        overlaps,
        torch.stack([begin.int(), end.int(), own.int(), weight.view(torch.int32)], 1),
        before,
        torch.tensor(lr),
    ]
    message = b"".join(part.numpy().tobytes() for part in parts)
    change = torch.zeros_like(before).index_add_(0, ids, torch.cat(updates))
    if means:
        before = torch.cat([before[:inputs] * 0, before[inputs:]])
    target_ids, terms = ids[inputs : inputs + targets], 2 * reach + negatives
    return Case(
        message, before, change, loss * wants_loss, target_ids, band * weight[:, None], terms
    )


@pytest.fixture(scope="module")
def cases():
    torch.manual_seed(0)
    room = [128, 12, 40, 48]
    options = [
        *({"dim": dim, "words": 150} for dim in (16, 32, 64, 80, 112, 304)),
        *({"inputs": inputs, "room": room} for inputs in (128, 1, 2, 3, 17, 63, 65, 127)),
        *({"reach": reach, "room": room} for reach in (12, 0, 1, 2, 3, 4, 6, 7, 11)),
        *({"negatives": count, "room": room} for count in (40, 1, 7, 16, 33)),
        {"inputs": 33, "reach": 90, "negatives": 70, "dim": 16},
        # Most steps of a run report no loss.
        *({"negatives": count, "room": room, "wants_loss": False} for count in (40, 8, 7, 24)),
        *({"reach": 0, "negatives": 8, "means": True, "wants_loss": on} for on in (True, False)),
        {"words": 3},  # every row is repeated
        {"lr": 1.0},  # every update is damped
        {"lr": -0.02},
        # As at the start of a run, and the extremes that 16-bit sums must hold.
        {"spoil": lambda rows: torch.cat([rows[:400], rows[400:] * 0])},
        {"spoil": lambda rows: torch.full_like(rows, 0.05), "dim": 304},
        {"spoil": lambda rows: rows * 0.01 + torch.eye(48)[0] + torch.eye(48)[1]},
    ]
    return {str(option) + str(n): make_case(**option) for n, option in enumerate(options)}


def build(name, folder):
    """The command that runs the back end."""
    machine, flags, _ = BACKENDS[name]
    compiler, emulator = "g++", []
    if machine not in (None, platform.machine()):
        compiler, emulator = f"{machine}-linux-gnu-g++", [f"qemu-{machine}", "-cpu", "max"]
        flags = [*flags, "-O3", "-static", "-fsanitize=undefined", "-fno-sanitize-recover=all"]
    elif machine:
        if name not in torch.ops.hogbatch._backends():
            pytest.skip(f"this CPU lacks {name}")
        flags = [*flags, *SANITIZE]
    require(compiler, *emulator[:1])
    built = run(
        *(compiler, "-std=c++20", "-Wno-psabi", *flags, f"-DBLOCK_BACKEND={name}"),
        *(f"-I{ROOT / 'cpp'}", "-o", folder / name, ROOT / "tests/step/block_driver.cpp"),
        ROOT / "cpp/train/block" / ("plain.cpp" if name == "plain" else "step.cpp"),
    )
    assert built.returncode == 0, built.stderr
    return [*emulator, folder / name]


@pytest.fixture(scope="module")
def results_of(cases, tmp_path_factory):
    known = {}

    def results(name):
        if name not in known:
            message = b"".join(case.message for case in cases.values())
            ran = run(*build(name, tmp_path_factory.mktemp(name)), input=message, text=False)
            assert ran.returncode == 0, ran.stderr.decode()
            known[name] = torch.frombuffer(bytearray(ran.stdout), dtype=torch.float32)
        return known[name]

    return results


@pytest.mark.parametrize("name", BACKENDS)
def test_backend_is_the_reference_to_its_precision(cases, results_of, name):
    rest = results_of(name)
    for label, case in cases.items():
        # In 16-bit sums, the terms of a row share one budget.
        tolerance = BACKENDS[name][2] * (max(1, case.terms / 80) if name == "avx2" else 1)
        dim = case.before.shape[1]
        sizes = [case.before.numel(), 1, len(case.bands) * dim]
        after, loss, sums, rest = rest.split([*sizes, len(rest) - sum(sizes)])
        after = after.view(-1, dim)
        errors = (after - case.before - case.change).norm(dim=1)
        lengths = case.change.norm(dim=1)
        # Where a row's gradients cancel, their rounding does not.
        allowed = tolerance * (lengths + lengths[lengths > 0].median().nan_to_num()) + 1e-6
        assert (errors <= allowed).all(), label
        assert torch.equal(after[lengths == 0], case.before[lengths == 0]), label
        assert loss.item() == pytest.approx(case.loss.item(), rel=tolerance / 3), label
        expected = 2 * case.bands @ after[case.targets]
        torch.testing.assert_close(sums.view(-1, dim), expected, atol=1e-3, rtol=1e-4)
    assert len(rest) == 0


def test_amx_and_vnni_give_the_same_bits(results_of):
    assert torch.equal(results_of("amx"), results_of("vnni"))
