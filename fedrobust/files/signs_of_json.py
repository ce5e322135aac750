"""Recognise JSON, whose commas and numbers would otherwise pass for CSV."""

import re

_PREAMBLE = re.compile(r"(?:[\s\ufeff]|(?:#|//)[^\r\n]*|/\*.*?\*/)*+", re.S)
_OBJECT = re.compile(r"""\{\s*(?:["'].*?["']|\w+)\s*:|\{\s*[\r\n}]""")
_ARRAY = re.compile(r"""\[\s*(?:[-\d"'\[\]{\r\n]|true|false|null|nan|none|inf|$)""", re.I)
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*+"?|[\[\]{}()]')
_END_OR_NEXT_VALUE = re.compile(r"\s*$|\s*\[|[,;]?\s*[\r\n]\s*[\[{]|[,;]\s*$")


def is_json(start: str) -> bool:
    """Judge by the brackets, so that JSON Lines and cut or damaged JSON count too.

    >>> is_json("[[1, 2],\\n [3, 4]]"), is_json("[0,10],5\\n[10,20],7")
    (True, False)
    """
    text = _PREAMBLE.sub("", start, count=1)
    if _OBJECT.match(text):
        return True
    if not _ARRAY.match(text):
        return False
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text):
        if token[0] in ("[", "{", "("):
            depth += 1
        elif token[0] in ("]", "}", ")"):
            depth -= 1
        if depth == 0:
            # A title such as [2024], or a label such as [0,10), has plain cells after it.
            return bool(_END_OR_NEXT_VALUE.match(text, token.end()))
    return True
