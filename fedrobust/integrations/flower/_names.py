"""Knowing nodes by their public keys, with which they sign every request to the SuperLink."""

import os
from collections.abc import Mapping
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from flwr.serverapp import Grid

from fedrobust.rules.round import ClientId

_MOST_KEY_BYTES = 10_000


class Names:
    """Gives each node with a known key its name. Any other goes by its id."""

    def __init__(self, key_files: Mapping[str, str | os.PathLike[str]]) -> None:
        self._by_key: dict[bytes, str] = {}
        self._by_node: dict[str, str] = {}
        self.ids: dict[ClientId, ClientId] = {}  # each name's present id
        for name, file in key_files.items():
            if not isinstance(name, str) or name.isdecimal():
                raise ValueError(f"a node's name must be text that is no number, got {name!r}")
            with Path(file).open("rb") as opened:
                key = _canonical(opened.read(_MOST_KEY_BYTES))
            if key is None:
                raise ValueError(f"{file} holds no public key; give the node's .pub file")
            if self._by_key.setdefault(key, name) != name:
                raise ValueError(f"{name!r} and {self._by_key[key]!r} have the same key")

    def look_up(self, grid: Grid | None) -> None:
        """Ask the SuperLink which node has which key now."""
        if not self._by_key:
            return
        if grid is None or not hasattr(grid, "get_nodes"):
            raise ValueError("names= needs a SuperLink, which knows the nodes' keys")
        self._by_node = {}
        self.ids.clear()
        for node in grid.get_nodes():
            key = _canonical(node.public_key)
            if key in self._by_key:
                self._by_node[str(node.node_id)] = self._by_key[key]
                self.ids[self._by_key[key]] = node.node_id

    def of(self, node: ClientId) -> ClientId:
        return self._by_node.get(str(node), node)


def _canonical(written: bytes) -> bytes | None:
    for load in serialization.load_ssh_public_key, serialization.load_pem_public_key:
        try:
            key = load(written)
        except (UnsupportedAlgorithm, ValueError):
            continue
        form = serialization.PublicFormat.SubjectPublicKeyInfo
        return bytes(key.public_bytes(serialization.Encoding.DER, form))
    return None
