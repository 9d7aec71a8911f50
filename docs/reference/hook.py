"""MkDocs hook: ``<!-- members of MODULE -->`` becomes an entry for each of its public names.

mkdocstrings does not see the names that a package loads on first use.
"""

import importlib
import inspect
import re


def entries(match):
    module = importlib.import_module(match[1])
    found = [getattr(module, name) for name in sorted(module.__all__, key=str.lower)]
    named = [each for each in found if inspect.isfunction(each) or inspect.isclass(each)]
    return "\n\n".join(f"::: {each.__module__}.{each.__name__}" for each in named)


def on_page_markdown(markdown, **_):
    return re.sub(r"<!-- members of ([\w.]+) -->", entries, markdown)
