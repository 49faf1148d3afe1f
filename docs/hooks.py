"""MkDocs hooks that let the pages and docstrings stay plain Markdown."""

import re
from typing import Any

from latex2mathml.converter import convert

from unfold import options
from unfold.declarations import meaning


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Turn ``math`` blocks into MathML, which browsers draw without a script.

    Also list a function's keywords, which its docstring gains only when it is imported.
    """

    def keywords(marker: re.Match[str]) -> str:
        groups = getattr(options, f"{marker[1].capitalize()}Options").groups()
        lines = [f"- `{each.name}` – {meaning(each)}" for _, group in groups for each in group]
        return "\n".join(["Keywords:", "", *lines])

    def drawn(block: re.Match[str]) -> str:
        formula = convert(block[1], display="block")
        return f'<div style="font-size: 1.2em; margin: 0.6em 0">{formula}</div>'

    markdown = re.sub(r"<!-- keywords of (\w+) -->", keywords, markdown)
    return re.sub(r"^```math\n(.*?)\n```", drawn, markdown, flags=re.S | re.M)


def on_page_content(html: str, **_: Any) -> str:
    """Drop the docstrings' cross-reference roles, and give each constant a line of its own."""

    def listed(section: re.Match[str]) -> str:
        return re.sub(
            r"(\n|<p>)(\w+(?:, \w+)*): ", r"\1<br><code>\2</code> – ", section[0]
        ).replace("<p><br>", "<p>")

    html = re.sub(r":(class|func|meth|mod):(?=<code>)", "", html)
    return re.sub(r'<details class="constants".*?</details>', listed, html, flags=re.S)
