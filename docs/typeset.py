"""A MkDocs hook that turns the mathematics between dollar signs into MathML, so that the site needs
no script and no network.
"""

import re
from typing import Any

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.inlinepatterns import InlineProcessor

# After code spans (190), whose dollar signs are text, and before backslash escapes (180).
_PRIORITY = 185


def _mathml(formula: str, display: str) -> str:
    """The formula as MathML, with no stretching or extra space at |, ‖, / and a number's comma."""
    text = convert(formula.replace("{,}", r"\text{,}"), display=display)
    tight = r'<mo lspace="0" rspace="0" stretchy="false">\1'
    return re.sub(r"<mo[^>]*>(&#x(0007C|0002F|02016);)", tight, text)


class _InlineFormula(InlineProcessor):
    def handleMatch(self, match: re.Match[str], data: str) -> tuple[str, int, int]:
        return self.md.htmlStash.store(_mathml(match[1], "inline")), match.start(), match.end()


class _InlineFormulas(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.inlinePatterns.register(_InlineFormula(r"\$([^$]+)\$", md), "formula", _PRIORITY)


def on_config(config: Any) -> None:
    config.markdown_extensions.append(_InlineFormulas())


def on_page_markdown(markdown: str, **_: Any) -> str:
    def typeset(match: re.Match[str]) -> str:
        return f'<div style="overflow: auto hidden">{_mathml(match[1], "block")}</div>'

    return re.sub(r"^\$\$(.+)\$\$$", typeset, markdown, flags=re.MULTILINE)
