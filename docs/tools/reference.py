"""MkDocs hook for the reference.

``<!-- members of io survey plot.surveys -->`` becomes a table of the public names that those modules define,
and an entry for each: mkdocstrings does not see names that load on first use. A name that no page takes
fails the build. ``<!-- commands -->`` becomes the help of every command.
"""

import functools
import inspect
import logging
import re
from pathlib import Path

import click
from mkdocs.utils import get_relative_url

import daskseis as ds
from daskseis import cli

_MEMBERS = re.compile(r"<!-- members of ([\w. ]+) -->")
_CODE = re.compile(r"<(a|pre|h\d)\b.*?</\1>|<code>(?:ds\.)?([\w.]+)</code>", re.DOTALL)


@functools.cache
def public() -> dict[str, object]:
    """Each function and class, by what follows ``ds.``."""
    found = {}
    for module in (ds, ds.arrays, ds.cluster, ds.modelling, ds.plot):
        for name in sorted(module.__all__, key=str.lower):
            if callable(each := getattr(module, name)):
                found[f"{module.__name__}.{name}".removeprefix("daskseis.")] = each
    return found


def defined_in(modules: str) -> list[str]:
    return [
        name
        for module in modules.split()
        for name, each in public().items()
        if f"{each.__module__}.".startswith(f"daskseis.{module}.")
    ]


def anchor(name: str) -> str:
    return f"{public()[name].__module__}.{public()[name].__name__}"


def entries(match: re.Match) -> str:
    names, lines = defined_in(match[1]), ["| name | does |", "|---|---|"]
    for name in names:
        summary = inspect.getdoc(public()[name]).split("\n\n")[0].replace("\n", " ").replace("|", r"\|")
        lines.append(f"| [`{name}`][{anchor(name)}] | {summary} |")
    for name in names:
        lines.append(f"\n::: {anchor(name)}\n    options: {{heading: ds.{name}, toc_label: {name}}}")
    return "\n".join(lines)


def commands(_: re.Match) -> str:
    group = next(each for each in vars(cli).values() if isinstance(each, click.Group))
    parent, parts = click.Context(group, info_name="daskseis", terminal_width=100), []
    for name in group.list_commands(parent):
        context = click.Context(group.get_command(parent, name), parent, name)
        parts.append(f"## {name}\n\n```text\n{context.get_help()}\n```")
    return "\n\n".join(parts)


@functools.cache
def page_of(docs: str) -> dict[str, str]:
    return {
        name: f"reference/{path.stem}.html"
        for path in sorted(Path(docs, "reference").glob("*.md"))
        for modules in _MEMBERS.findall(path.read_text(encoding="utf-8"))
        for name in defined_in(modules)
    }


def on_pre_build(config):
    if missing := public().keys() - page_of(config.docs_dir).keys():
        places = ", ".join(sorted(map(anchor, missing)))
        logging.getLogger("mkdocs").warning(f"No page in docs/reference lists {places}.")


def on_page_markdown(markdown, **_):
    return re.sub("<!-- commands -->", commands, _MEMBERS.sub(entries, markdown))


def on_page_content(html, page, config, **_):
    """Link the names in running text. A single word, such as `stack`, might mean something else."""

    def link(match: re.Match) -> str:
        name, pages = match[2], page_of(config.docs_dir)
        if name not in pages or not re.search(r"[._]", match[0]):
            return match[0]
        return f'<a href="{get_relative_url(pages[name], page.url)}#{anchor(name)}">{match[0]}</a>'

    return _CODE.sub(link, html)
