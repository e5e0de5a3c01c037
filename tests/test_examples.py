"""The examples, the notebooks, and the code in the docs."""

import inspect
import os
import re
import runpy
import shutil
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from gensim.models import Word2Vec
from helpers import ROOT, run

import hogbatch_torch as hb
from hogbatch_torch._config.schema import KEYS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    result = run(sys.executable, ROOT / "examples/demo.py", cwd=folder)
    assert result.returncode == 0, result.stderr
    return folder, result.stdout


def test_demo_finds_the_other_optimisers(demo):
    assert "M words/s" in demo[1]
    assert re.search(r"adam: .*(adamw|sgd|adagrad|rmsprop|nadam|radam)", demo[1])


def test_walks_recover_communities_as_well_as_gensim():
    example = runpy.run_path(ROOT / "examples/walks.py")
    walks = example["random_walks"]()
    config = hb.Config.from_yaml(example["CONFIG"], data={"source": walks}, output=None, threads=1)
    same = {"sg": 1, "sample": 0, "min_count": 1, "shrink_windows": False, "workers": 1}
    theirs = Word2Vec(walks.tolist(), vector_size=config.dim, alpha=config.lr, **same).wv
    models = hb.Trainer(config).fit(), hb.Model(theirs.index_to_key, theirs.vectors)
    ours, gensims = map(example["recovered"], models)
    print(f"ours {ours:.3f}, gensim {gensims:.3f}")
    assert ours >= gensims - 0.02 > 0.5


def code_of(page, language):
    """Blocks marked `sh` need a cluster, a network or an install, and are not run."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page, language",
    [(page, kind) for page in PAGES for kind in ("python", "bash") if code_of(page, kind)],
    ids=lambda value: getattr(value, "name", value),
)
def test_code_in_the_docs_runs(tmp_path, demo, page, language):
    blocks = code_of(page, language)
    shutil.copy(demo[0] / "runs/docstrings.txt", tmp_path / "corpus.txt")
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    program = [sys.executable, "-c"] if language == "python" else ["bash", "-ec"]
    result = run(*program, "\n".join(blocks), cwd=tmp_path, env=os.environ | {"PATH": PATH})
    assert result.returncode == 0, result.stderr


def test_references_name_every_key_and_public_name():
    documented = re.findall(r"^\| `([\w.]+)` \|", (ROOT / "docs/config.md").read_text(), re.M)
    assert sorted(documented) == sorted(KEYS)
    api = (ROOT / "docs/api.md").read_text()
    names = list(hb.__all__)
    for cls in (hb.Model, hb.Trainer, hb.Phrases, hb.Callback):
        names += [name for name, _ in inspect.getmembers(cls) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"\b{name}\b", api)] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_notebook_runs(tmp_path, path, monkeypatch):
    monkeypatch.setenv("PATH", PATH)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "notebooks").mkdir()
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path / "notebooks"), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
