"""Run every study and rewrite docs/published.md; name studies by number to redo only those."""

import argparse
import importlib
import inspect
from pathlib import Path

from benchmarks.pages import replace_section, table_section

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "published.md"


def main() -> None:
    studies = {path.stem.split("_")[1]: path.stem for path in sorted(HERE.glob("study_*.py"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", metavar="NUMBER", help=f"any of {', '.join(studies)}")
    numbers = parser.parse_args().numbers or list(studies)
    if unknown := set(numbers) - set(studies):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    for number in numbers:
        module = importlib.import_module(f"published.{studies[number]}")
        rows = ((each.case, each.published, each.ours, each.remark) for each in module.run())
        columns = ("case", "published", "ours", "remark")
        replace_section(PAGE, studies[number], table_section(inspect.getdoc(module), columns, rows))


if __name__ == "__main__":
    main()
