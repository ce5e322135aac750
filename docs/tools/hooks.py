"""MkDocs hooks: maths as MathML, which needs no script, and a check on the examples."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_CODE = re.compile(r"<code.*?</code>", re.S)
# Markdown takes a prompt at the start of a line for three nested quotes.
_PROMPT = re.compile(r"(<blockquote>\s*){3}|&gt;&gt;&gt;")


def on_page_content(content: str, page: Any, **_: Any) -> str:
    if found := _PROMPT.search(prose := _CODE.sub("", content)):
        raise PluginError(
            f"{page.file.src_uri} shows an example as prose; put it under `Examples:` in its "
            f"docstring: {prose[found.end() :][:80]!r}"
        )
    return _MATHS.sub(_as_mathml, content)


def _as_mathml(match: re.Match[str]) -> str:
    return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
