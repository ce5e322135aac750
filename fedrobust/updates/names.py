"""How a user names some of an update's leaves."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, TypeAlias

from fedrobust.checks import nearest_hint
from fedrobust.updates.tree import Path, Position

# A key or an index, or a tuple of those that leads into nested containers.
LeafName: TypeAlias = str | int | tuple[str | int, ...]

_MOST_SHOWN = 5


def check_leaf_names(names: Iterable[Any]) -> tuple[LeafName, ...]:
    """Return the names as plain values, in an order that does not depend on the caller's."""
    checked: set[LeafName] = set()
    for name in names:
        if isinstance(name, tuple | list) and name:
            checked.add(tuple(_checked_key(key) for key in name))
        else:
            checked.add(_checked_key(name))
    return tuple(sorted(checked, key=repr))


def select_leaves(names: Iterable[LeafName], paths: Sequence[Path]) -> set[Path]:
    """Return the leaves that are named, or lie in a container or module that is."""
    spelt = {path: dotted(path) for path in paths}
    selected = set()
    for name in names:
        wanted = dotted(name if isinstance(name, tuple) else (name,))
        found = {path for path, own in spelt.items() if path and f"{own}.".startswith(f"{wanted}.")}
        if not found:
            raise ValueError(_unknown(name, [own for path, own in spelt.items() if path]))
        selected |= found
    return selected


def _checked_key(key: Any) -> str | int:
    if isinstance(key, str):
        return str(key)
    if isinstance(key, bool) or not isinstance(key, Integral):
        raise TypeError(f"frozen names a leaf by a key, an index or a tuple of those; got {key!r}")
    return int(key)


def dotted(path: Path) -> str:
    """Spell a path as a state dict would, so that one name serves flat and nested updates."""
    return ".".join(str(key.place if isinstance(key, Position) else key) for key in path)


def _unknown(name: LeafName, known: list[str]) -> str:
    if not known:
        return f"frozen names {name!r}, but an update is one array; send a dict or list of leaves"
    shown = ", ".join(map(repr, known[:_MOST_SHOWN]))
    hint = nearest_hint(name, known)
    return f"frozen names {name!r}, which is no leaf of the update.{hint} Its first are {shown}"
