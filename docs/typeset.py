"""A MkDocs hook that turns display equations into MathML, so the site needs no network."""

import re
from typing import Any

from latex2mathml.converter import convert


def on_page_markdown(markdown: str, **_: Any) -> str:
    def typeset(match: re.Match[str]) -> str:
        return f'<div style="overflow: auto hidden">{convert(match[1], display="block")}</div>'

    return re.sub(r"^\$\$(.+)\$\$$", typeset, markdown, flags=re.MULTILINE)
