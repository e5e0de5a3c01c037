"""Writes an English corpus from the docstrings of the installed packages. It needs no network."""

import random
import re
import sys
import sysconfig
from pathlib import Path

PACKAGES = (
    "torch",
    "numpy",
    "pandas",
    "pyarrow",
    "datasets",
    "huggingface_hub",
    "sympy",
    "networkx",
)


def write_corpus(path: Path) -> Path:
    """A paragraph per line, in lower case, with each distinct paragraph once, in random order."""
    installed = Path(sysconfig.get_path("purelib"))
    paragraphs = {}
    for file in sorted(file for name in PACKAGES for file in (installed / name).rglob("*.py")):
        for docstring in file.read_text(encoding="utf-8", errors="replace").split('"""')[1::2]:
            for paragraph in docstring.lower().split("\n\n"):
                if len(words := re.findall(r"[a-z][a-z0-9_]+", paragraph)) > 2:
                    paragraphs[" ".join(words) + "\n"] = None
    # Sorted by package, the text would pull the vectors one way and then another.
    lines = random.Random(0).sample(list(paragraphs), len(paragraphs))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(lines), encoding="utf-8")
    return path


if __name__ == "__main__":
    write_corpus(Path(sys.argv[1]))
