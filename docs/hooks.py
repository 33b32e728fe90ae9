"""What MkDocs does to each page before it renders it."""

import re
from typing import Any

from latex2mathml.converter import convert


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Render fenced mathematics as MathML, and point links to notebooks at their pages."""

    def as_mathml(block: re.Match[str]) -> str:
        formula = convert(block[1], display="block")
        return f'<div style="overflow-x: auto; padding: 0.5em 0">{formula}</div>'

    markdown = re.sub(r"^```math\n(.*?)^```", as_mathml, markdown, flags=re.DOTALL | re.MULTILINE)
    return markdown.replace(".ipynb)", ".md)")
