"""MkDocs hook: each notebook becomes a page, with the outputs that it was saved with."""

import base64
import re
from pathlib import Path

import nbformat
from mkdocs.structure.files import File

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
_COLOUR = re.compile(r"\x1b\[[\d;?]*[a-zA-Z]")


def _links(markdown: str) -> str:
    """Links that work in the repository, made to work in the site."""
    markdown = re.sub(r"\]\((?:\.\./(notebooks/))?([\w./]+)\.ipynb\)", r"](\1\2.md)", markdown)
    return markdown.replace("](../docs/", "](../")


def _page(path: Path, pictures: dict[str, bytes]) -> str:
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        parts.append(cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```")
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if kind := next((each for each in ("png", "jpeg") if f"image/{each}" in data), None):
                name = f"{path.stem}_{len(pictures)}.{kind}"
                pictures[name] = base64.b64decode(data[f"image/{kind}"])
                parts.append(f"![The picture that the code above draws]({name})")
            elif text := _COLOUR.sub("", data.get("text/plain", "")).rstrip():
                parts.append(f"```{{.text .output .no-copy}}\n{text}\n```")
    parts.insert(1, f"*This page is `notebooks/{path.name}`, which you can run in Jupyter.*")
    return "\n\n".join(parts)


def on_files(files, config):
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        made: dict = {}
        made[f"{path.stem}.md"] = _page(path, made)
        for name, content in made.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    return _links(markdown)
