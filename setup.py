"""Builds the C++ extension. Everything else is in pyproject.toml."""

import os
import platform
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path

import torch
from setuptools import setup
from torch.utils.cpp_extension import BuildExtension, CppExtension, get_cxx_compiler

TORCH_VERSION = torch.__version__.split("+")[0]
if torch.__version__ < "2.9":
    raise SystemExit(f"hogbatch-torch needs torch 2.9 or later, and {TORCH_VERSION} is installed.")
WINDOW_STEP, BLOCK_STEP = "cpp/train/window/kernel.cpp", "cpp/train/block/step.cpp"

FLAGS = ["-std=c++20", "-O3", "-g0", "-fopenmp", "-fvisibility=hidden", "-fno-math-errno"]
# The headers of ATen and of GCC 12 set these off.
FLAGS += ["-Wno-unknown-pragmas", "-Wno-uninitialized", "-Wno-maybe-uninitialized"]
SANITIZE = []
if os.environ.get("HOGBATCH_SANITIZE"):
    SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g1"]

IS_GCC = "clang" not in get_cxx_compiler()
# Otherwise GCC turns the zeroing of a few vectors into a memset, which takes longer to start.
STEP_FLAGS = ["-fno-tree-loop-distribute-patterns"] if IS_GCC else []
AVX2 = ["-mavx2", "-mfma", "-mf16c", "-mprfchw"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl"]
VNNI = [*AVX512, "-mavx512vnni", "-mprefer-vector-width=512"]
# Otherwise GCC takes a factor through an integer register on its way to a broadcast.
VNNI += ["-mtune-ctrl=^inter_unit_moves_to_vec,^inter_unit_moves_from_vec"] if IS_GCC else []


def window_kernel(name, *flags):
    return WINDOW_STEP, name, [f"-DCPU_CAPABILITY={name}", f"-DCPU_CAPABILITY_{name}", *flags]


def block_backend(name, lanes, *flags):
    defines = [f"-DBLOCK_BACKEND={name}", f"-DBLOCK_LANES={lanes}"]
    return BLOCK_STEP, name, [*defines, "-ffp-contract=fast", *flags]


VARIANTS_BY_MACHINE = {
    "x86_64": [
        window_kernel("AVX2", *AVX2),
        block_backend("avx2", 8, *AVX2),
        block_backend("avxvnni", 8, *AVX2, "-mavxvnni"),
        window_kernel("AVX512", *AVX512),
        block_backend("vnni", 16, *VNNI),
        block_backend("amx", 16, *VNNI, "-mamx-tile", "-mamx-int8"),
    ],
    "aarch64": [window_kernel("NEON"), block_backend("neon", 4, "-march=armv8.2-a+dotprod")],
}
# Narrowest first: see Note [One kernel, many instruction sets].
VARIANTS = [window_kernel("DEFAULT"), *VARIANTS_BY_MACHINE.get(platform.machine(), [])]


class Build(BuildExtension):
    def run(self):
        # pip would build in a new folder each time. In a lasting one, ninja compiles only what
        # has changed, so it is left to decide.
        self.build_temp = "build/objects-sanitized" if SANITIZE else "build/objects"
        self.force = True
        super().run()
        # Read before the library is loaded, which another torch might not survive.
        library = Path(self.get_ext_fullpath(self.extensions[0].name))
        library.with_name("_C.torch-version").write_text(TORCH_VERSION)

    def build_extension(self, extension):
        def compile_variant(variant):
            source, name, flags = variant
            return self.compiler.compile(
                [source],
                output_dir=os.path.join(self.build_temp, f"{Path(source).stem}-{name}"),
                include_dirs=extension.include_dirs,
                extra_postargs=[*extension.extra_compile_args, *STEP_FLAGS, *flags],
            )[0]

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            extension.extra_objects = list(pool.map(compile_variant, VARIANTS))
        super().build_extension(extension)


setup(
    ext_modules=[
        CppExtension(
            "hogbatch_torch._C",
            sources=sorted(set(glob("cpp/**/*.cpp", recursive=True)) - {WINDOW_STEP, BLOCK_STEP}),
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
        'backports.zstd; python_version < "3.14"',
        "datasets>=5.2,<6",
        "fsspec>=2024.6",
        "httpx2>=2",
        "huggingface-hub>=2",
        "numpy>=2.1",
        "pyarrow>=25",
        "pydantic>=2.7",
        "PyYAML>=6",
        "safetensors>=0.5",
        "tqdm>=4.66.3",
        "xxhash>=3.2",
    ],
)
