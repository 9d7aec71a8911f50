"""MkDocs hook: LaTeX becomes MathML, which browsers typeset with no script and no network."""

import html
import logging
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, page, **_):
    def typeset(match: re.Match) -> str:
        latex = html.unescape(match[2])
        markup = convert(latex, display="block" if match[1] == "div" else "inline")
        if unknown := re.findall(r">(\\[a-zA-Z]+|&)<", markup):
            logging.getLogger("mkdocs").warning(
                f"{page.file.src_uri}: cannot typeset {unknown[0]} in {latex}"
            )
        # Browsers would space the bars of |a| as if they were operators.
        return re.sub(
            r'<mo stretchy="false">(?:\||&#x0007C;)</mo>',
            '<mo stretchy="false" lspace="0" rspace="0">|</mo>',
            markup,
        )

    return _FORMULA.sub(typeset, content)
