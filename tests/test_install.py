import re
import shutil
import sys
import tarfile
from pathlib import Path

from helpers import ROOT, run

import hogbatch_torch as hb


def test_other_torch_is_refused_with_the_command_that_mends_it(tmp_path):
    package = shutil.copytree(Path(hb.__file__).parent, tmp_path / "hogbatch_torch")
    (package / "_C.torch-version").write_text("2.1.0")
    result = run(sys.executable, "-m", "hogbatch_torch", "info", cwd=tmp_path)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert "built for torch 2.1.0" in result.stderr and "--no-build-isolation" in result.stderr


def test_sdist_holds_all_of_the_cpp(tmp_path):
    built = run(
        sys.executable,
        "-m",
        "build",
        "--sdist",
        "--no-isolation",
        "--skip-dependency-check",
        "-o",
        tmp_path,
        ROOT,
    )
    assert built.returncode == 0, built.stderr
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    assert names >= {str(path.relative_to(ROOT)) for path in ROOT.glob("cpp/**/*.*")}
    assert not any(name.endswith(".so") for name in names)


def test_cpp_folders_include_one_way():
    allowed = {folder: {"common"} for folder in ("common", "text", "model", "train", "sync")}
    allowed["ops"] = {"common", "train"}
    for path in ROOT.glob("cpp/**/*.*"):
        own = path.relative_to(ROOT / "cpp").parts[0]
        assert set(re.findall(r'#include "(\w+)/', path.read_text())) <= {own, *allowed[own]}, path
