"""Kernels for CPUs that this machine is not, under qemu-user."""

import platform
import sys

import pytest
import torch
from helpers import ROOT, require, run
from step_cases import make_step, shapes
from torch.utils.cpp_extension import include_paths

from hogbatch_torch import _reference

pytestmark = pytest.mark.slow
REFERENCES = [_reference.step, _reference.cbow_step, _reference.hogwild_step]


@pytest.mark.parametrize(
    "name, machine, flags",
    [
        ("NEON", "aarch64", []),
        ("DEFAULT", "aarch64", []),
        ("AVX2", "x86_64", ["-mavx2", "-mfma", "-mf16c"]),
    ],
)
def test_cross_compiled_kernel_matches_reference(tmp_path, name, machine, flags):
    if machine == platform.machine():
        pytest.skip("test_step.py runs this kernel natively")
    compiler, emulator = f"{machine}-linux-gnu-g++", f"qemu-{machine}"
    require(compiler, emulator)
    built = run(
        *(compiler, "-std=c++20", "-O3", "-static", *flags, "-o", tmp_path / "driver"),
        *(f"-DCPU_CAPABILITY={name}", f"-DCPU_CAPABILITY_{name}"),
        *(f"-I{folder}" for folder in (ROOT / "cpp", *include_paths())),
        *(ROOT / "cpp/train/window/kernel.cpp", ROOT / "tests/step/kernel_driver.cpp"),
        timeout=1200,
    )
    assert built.returncode == 0, built.stderr

    sent, expected = [], []
    for function, reference in enumerate(REFERENCES):
        for dim, contexts, negatives, rows in shapes():
            contexts = 1 if reference is _reference.hogwild_step else contexts
            w_in, w_out, ins, target, noise, lr = make_step(dim, contexts, negatives, rows, steps=1)
            ins = ins.abs()
            outs = torch.cat([target, noise[noise != target]])
            sent += [torch.tensor([function, rows, dim, contexts, len(outs)]), ins, outs + rows]
            sent += [w_in.clone(), w_out.clone(), torch.tensor(lr)]
            expected += [w_in, w_out, reference(w_in, w_out, ins, target, noise, lr)]
    data = b"".join(tensor.numpy().tobytes() for tensor in sent)
    output = run(emulator, "-cpu", "max", tmp_path / "driver", input=data, text=False).stdout
    torch.testing.assert_close(
        torch.frombuffer(bytearray(output), dtype=torch.float32),
        torch.cat([tensor.flatten() for tensor in expected]),
        atol=2e-5,
        rtol=1e-4,
    )


@pytest.mark.skipif(platform.machine() != "x86_64", reason="emulates older x86 CPUs")
@pytest.mark.parametrize("cpu, kernel", [("Nehalem", "default"), ("Haswell", "avx2")])
def test_the_built_library_runs_on_an_older_cpu(cpu, kernel):
    require("qemu-x86_64")
    script = """
import sys
sys.modules["numpy"] = None  # its BLAS can be told to ignore the CPU, and is not under test
import torch
from hogbatch_torch import _native
w_in, w_out, ids = torch.ones(4, 37), torch.zeros(4, 37), torch.tensor([[0, 1, 2]])
loss = torch.ops.hogbatch.step(w_in, w_out, ids, torch.tensor([3]), ids, 0.1)
print(_native.kernel(), f"{loss / 12:.3f}")
"""
    result = run("qemu-x86_64", "-cpu", cpu, sys.executable, "-c", script)
    assert result.stdout == f"{kernel} 0.693\n", result.stderr
