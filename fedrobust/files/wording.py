"""Phrases that notes and errors share."""

from collections.abc import Sequence


def quote(text: str) -> str:
    """Show users' text briefly, with control characters spelled out."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[object], most: int = 10) -> str:
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def places(numbers: Sequence[int], unit: str = "line") -> str:
    """Name some lines.

    >>> places([4]), places([4, 7])
    ('line 4', 'lines 4, 7')
    """
    return f"{unit}{'s' if len(numbers) > 1 else ''} {listing(numbers)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
