"""Runs the notebooks, and stores them with outputs that are small and can be read on the web."""

import io
import sys
from base64 import b64decode, b64encode
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

FOLDER = Path(__file__).absolute().parent
PROGRESS_BAR = "application/vnd.jupyter.widget-view+json"


def with_few_colours(png: str) -> str:
    """A plot looks the same, at a third of the size."""
    image = Image.open(io.BytesIO(b64decode(png))).convert("RGB").quantize(64)
    image.save(smaller := io.BytesIO(), "PNG", optimize=True)
    return b64encode(smaller.getvalue()).decode()


def store_outputs(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    options = {"record_timing": False, "store_widget_state": False, "coalesce_streams": True}
    nbclient.execute(notebook, cwd=str(FOLDER), timeout=600, **options)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [out for out in cell.outputs if PROGRESS_BAR not in out.get("data", ())]
            for data in (out.data for out in cell.outputs if "image/png" in out.get("data", ())):
                data["image/png"] = with_few_colours(data["image/png"])
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        store_outputs(path)
