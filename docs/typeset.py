"""A MkDocs hook that turns LaTeX into MathML, which a browser shows with no script or network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    """Typeset the formulas that the arithmatex extension has marked."""

    def typeset(found: re.Match[str]) -> str:
        # The converter leaves no space around a function's name.
        latex = re.sub(r"\\(log|det)\b", r"\\,\g<0>\\,", html.unescape(found[2]))
        return convert(latex, display="block" if found[1] == "div" else "inline")

    return FORMULA.sub(typeset, content)
