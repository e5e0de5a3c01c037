"""Builds the C++ extension. Everything else is in pyproject.toml."""

import os
import platform
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from glob import glob
from pathlib import Path

import torch
from setuptools import setup
from torch.utils.cpp_extension import BuildExtension, CppExtension, get_cxx_compiler

TORCH_VERSION = torch.__version__.split("+")[0]
KERNEL = "cpp/kernel/kernel.cpp"

FLAGS = ["-std=c++20", "-O3", "-g0", "-fopenmp", "-fvisibility=hidden", "-fno-math-errno"]
# The headers of ATen and of GCC 12 set these off.
FLAGS += ["-Wno-unknown-pragmas", "-Wno-uninitialized", "-Wno-maybe-uninitialized"]
SANITIZE = []
if os.environ.get("HOGBATCH_SANITIZE"):
    SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g1"]

# Otherwise GCC turns the zeroing of a few vectors into a memset, which takes longer to start.
KERNEL_FLAGS = ["-fno-tree-loop-distribute-patterns"] if "clang" not in get_cxx_compiler() else []
AVX2 = ["-mavx2", "-mfma", "-mf16c", "-mprfchw"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl"]
AVX512_BF16 = [*AVX512, "-mavx512bf16", "-DCPU_CAPABILITY_AVX512"]
# Narrowest first: see Note [One kernel, many instruction sets].
INSTRUCTION_SETS = {"DEFAULT": []} | {
    "x86_64": {"AVX2": AVX2, "AVX512": AVX512, "AVX512_BF16": AVX512_BF16},
    "aarch64": {"NEON": []},
}.get(platform.machine(), {})


class Build(BuildExtension):
    def build_extension(self, extension):
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = pool.map(
                partial(self.compile_kernel, extension), INSTRUCTION_SETS, INSTRUCTION_SETS.values()
            )
            extension.extra_objects = list(objects)
        super().build_extension(extension)

    def compile_kernel(self, extension, name, flags):
        capability = [f"-DCPU_CAPABILITY={name}", f"-DCPU_CAPABILITY_{name}"]
        return self.compiler.compile(
            [KERNEL],
            output_dir=os.path.join(self.build_temp, name),
            include_dirs=extension.include_dirs,
            extra_postargs=[*extension.extra_compile_args, *KERNEL_FLAGS, *capability, *flags],
        )[0]

    def run(self):
        super().run()
        # Read before the library is loaded, which another torch might not survive.
        library = Path(self.get_ext_fullpath(self.extensions[0].name))
        library.with_name("_C.torch-version").write_text(TORCH_VERSION)


setup(
    ext_modules=[
        CppExtension(
            "hogbatch_torch._C",
            sources=sorted(set(glob("cpp/*/*.cpp")) - {KERNEL}),
            depends=[KERNEL, *glob("cpp/*/*.h")],
            include_dirs=[os.path.abspath("cpp")],
            extra_compile_args=FLAGS + SANITIZE,
            extra_link_args=["-fopenmp", *SANITIZE],
            py_limited_api=True,
        )
    ],
    cmdclass={"build_ext": Build},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
    install_requires=[
        f"torch=={TORCH_VERSION}",
        "datasets>=5.2,<6",
        "fsspec",
        "numpy",
        "pyarrow>=25",
        "pydantic>=2.7",
        "PyYAML>=6",
        "safetensors>=0.5",
        "tqdm",
        "xxhash",
    ],
)
