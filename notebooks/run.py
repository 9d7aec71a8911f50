"""Run notebooks in order, in one new folder: ``python notebooks/run.py [--write] [NOTEBOOK ...]``."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path, folder: str, write: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    start, resources = time.perf_counter(), {"metadata": {"path": folder}}
    options = {"timeout": 900, "kernel_name": "python3", "record_timing": False, "coalesce_streams": True}
    NotebookClient(notebook, resources=resources, **options).execute()
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if write:
        notebook.metadata.pop("widgets", None)
        for cell in notebook.cells:
            if "live" in cell.metadata.get("tags", ()):  # Widgets are large, and dead without a kernel.
                cell.outputs = []
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all")
    parser.add_argument("--write", action="store_true", help="keep the new outputs in the notebooks")
    parser.add_argument("--twice", action="store_true", help="then run them again, among their own files")
    options = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)
    paths = options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    with tempfile.TemporaryDirectory() as folder:
        for each in paths * (1 + options.twice):
            execute(each, folder, options.write)
