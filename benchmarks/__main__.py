"""Run benchmarks: ``python -m benchmarks [NAME ...] [--write]``.

A benchmark is a module ``bench_NAME`` with a ``run()`` that yields rows. Its docstring is a title line and
then the method. ``--write`` replaces its section of docs/performance.md.
"""

import argparse
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

from benchmarks.pages import replace_section, table_section

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "performance.md"


def section(name: str) -> str:
    module = importlib.import_module(f"benchmarks.bench_{name}")
    rows = ((row.what, row.measured) for row in module.run())
    description = f"{inspect.getdoc(module)}\n\n`python -m benchmarks {name}`"
    return table_section(description, ("what", "measured"), rows)


def main() -> None:
    known = sorted(path.stem.removeprefix("bench_") for path in HERE.glob("bench_*.py"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}; default all")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    if len(options.names) == 1:
        text = section(options.names[0])
        if options.write:
            replace_section(PAGE, options.names[0], text)
        return
    for name in options.names or known:  # A process each, so that memory peaks do not carry over.
        print(f"\n{name}", flush=True)
        subprocess.run([sys.executable, "-m", "benchmarks", name, *["--write"] * options.write], check=True)


if __name__ == "__main__":
    main()
