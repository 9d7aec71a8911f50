"""Sections of docs pages that are rewritten from measurements."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path


def table_section(description: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Markdown: the description's first line as a heading, the rest, and the rows, printed as they come."""
    title, _, method = description.partition("\n")
    lines = [f"## {title.rstrip('.')}", "", method.strip().replace("``", "`"), ""]
    lines += [f"| {' | '.join(columns)} |", "|---" * len(columns) + "|"]
    for row in rows:
        lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |")
        print(lines[-1], flush=True)
    return "\n".join(lines)


def replace_section(page: Path, name: str, text: str) -> None:
    """Put `text` between the page's comments for `name`, or at its end."""
    block = f"<!-- {name} -->\n{text}\n\n<!-- /{name} -->"
    old = page.read_text(encoding="utf-8")
    new, found = re.subn(f"<!-- {name} -->.*<!-- /{name} -->", lambda _: block, old, flags=re.S)
    page.write_text(new if found else f"{old}\n{block}\n", encoding="utf-8")
