"""Make the manual's pictures again: ``python -m docs.pictures [NAME ...]``."""

import argparse
import contextlib
import importlib
import os
import sys
import tempfile

from docs import snippets
from docs.tools.images import DATA, DOCS, keep


def main() -> None:
    scripts = sorted(path.stem for path in (DOCS / "pictures").glob("[!_]*.py"))
    parser = argparse.ArgumentParser(description=__doc__)
    listed = ", ".join(scripts)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"{listed}; default: those, and the pages' own"
    )
    names = parser.parse_args().names
    if unknown := set(names) - set(scripts):
        parser.error(f"no such script: {', '.join(sorted(unknown))}")
    if not DATA.is_dir():
        sys.exit(
            f"The pictures show data from {DATA}, which is absent. docs/credits.md says where to get it."
        )
    os.environ["MPLBACKEND"] = "Agg"
    for name in names or scripts:
        module = importlib.import_module(f"docs.pictures.{name}")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            keep(module.draw(DATA), f"{name}.png")
        print(f"{name}.png", flush=True)
    if not names and (failed := snippets.run_apart(snippets.pages("\n<!-- picture"), write=True)):
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
