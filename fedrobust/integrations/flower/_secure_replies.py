"""Checking each member's reply before SecAgg+ reads it.

A member is blamed only for a fault that is found in what it sent. Every other error is the
server's own, and propagates.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias, cast

from flwr.app import Message, RecordDict
from flwr.common import Code, bytes_to_ndarray
from flwr.serverapp import Grid

from fedrobust.integrations.flower._arrays import views
from fedrobust.integrations.flower._private_names import (
    RECORD_KEY_CONFIGS,
    Key,
    bytes_to_private_key,
    bytes_to_public_key,
    combine_shares,
    compat,
    generate_shared_key,
)

Shapes: TypeAlias = list[tuple[int, ...]]

_SEED_BYTES = 32


class BadReplyError(Exception):
    """A member has sent what the protocol does not allow."""


class _CheckedGrid:
    """Lets through one reply from each node that was asked, if `check(node, content)` passes it.

    The SuperLink answers for an offline node under an id of its own. A node that lacks
    `secaggplus_mod` fails at the first stage, before it is sent a model to train.
    """

    def __init__(self, grid: Grid, check: Callable[[int, RecordDict], None]) -> None:
        self._grid = grid
        self._check = check

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None
    ) -> list[Message]:
        replies = one_reply_each(self._grid, list(messages), timeout)
        for node, reply in replies.items():
            if reply.has_error():
                continue
            try:
                self._check(node, reply.content)
            except BadReplyError as error:
                raise BadReplyError(f"node {node} {error}") from None
        return list(replies.values())


def checked_grid(grid: Grid, check: Callable[[int, RecordDict], None]) -> Grid:
    """SecAgg+ calls only `send_and_receive`, so that is all that this grid has."""
    return cast(Grid, _CheckedGrid(grid, check))


def one_reply_each(
    grid: Grid, messages: list[Message], timeout: float | None
) -> dict[int, Message]:
    asked = {message.metadata.dst_node_id for message in messages}
    replies: dict[int, Message] = {}
    for reply in grid.send_and_receive(messages, timeout=timeout):
        if reply.metadata.src_node_id in asked:
            replies.setdefault(reply.metadata.src_node_id, reply)
    return replies


def check_keys(content: RecordDict) -> None:
    for key in Key.PUBLIC_KEY_1, Key.PUBLIC_KEY_2:
        if not isinstance(_field(content, key), bytes):
            raise BadReplyError("sent no public key")


def check_ciphertexts(content: RecordDict, others: set[int]) -> None:
    _one_each(content, Key.DESTINATION_LIST, Key.CIPHERTEXT_LIST, others)


def checked_shares(content: RecordDict, members: set[int]) -> dict[int, bytes]:
    """Return the node's share of each member's secret."""
    return _one_each(content, Key.NODE_ID_LIST, Key.SHARE_LIST, members)


def check_result(content: RecordDict) -> None:
    try:
        result = compat.recorddict_to_fitres(content, keep_input=True)
    except (KeyError, TypeError, ValueError):
        raise BadReplyError("sent no result of training") from None
    if result.status.code != Code.OK:
        raise BadReplyError(f"answered {result.status.code.name}")
    count = result.num_examples
    if not (isinstance(count, int | float) and 0 <= count < 2**63):
        raise BadReplyError("sent a count that is no number of samples")


def checked_shapes(content: RecordDict) -> Shapes:
    """Return the shapes of the masked arrays, which follow the masked count."""
    tensors = _list(content, Key.MASKED_PARAMETERS, bytes)
    if isinstance(views(tensors), str):  # Flower would allocate whatever a header claims.
        raise BadReplyError("sent masked arrays that cannot be decoded")
    try:
        arrays = [bytes_to_ndarray(tensor) for tensor in tensors]
    except ValueError:
        raise BadReplyError("sent masked arrays that cannot be decoded") from None
    if any(array.dtype.name != "int64" for array in arrays):
        raise BadReplyError("sent arrays that are not masked")
    if not arrays or arrays[0].shape != (1,):
        raise BadReplyError("sent no masked count")
    return [array.shape for array in arrays[1:]]


def is_forged(shares: list[bytes], has_survived: bool, keys: Mapping[int, list[bytes]]) -> bool:
    """Whether the shares fail to give a survivor's seed, or a dropout's key that fits the rest."""
    try:
        secret = combine_shares(shares)
        if has_survived:
            return len(secret) != _SEED_BYTES
        for public, _ in keys.values():
            generate_shared_key(bytes_to_private_key(secret), bytes_to_public_key(public))
    except MemoryError:
        raise
    except Exception:  # The members' bytes can make a parser of keys raise anything.
        return True
    return False


def _one_each(content: RecordDict, ids: str, values: str, nodes: set[int]) -> dict[int, bytes]:
    owners = _list(content, ids, int)
    shares = _list(content, values, bytes)
    if sorted(owners) != sorted(nodes) or len(shares) != len(owners):
        raise BadReplyError("did not send one share for each member")
    return dict(zip(owners, shares, strict=True))


def _list(content: RecordDict, key: str, kind: type) -> list[Any]:
    values = _field(content, key)
    if not isinstance(values, list) or any(type(value) is not kind for value in values):
        raise BadReplyError(f"sent no list of {kind.__name__} as {key!r}")
    return values


def _field(content: RecordDict, key: str) -> Any:
    if RECORD_KEY_CONFIGS not in content.config_records:
        return None
    return content.config_records[RECORD_KEY_CONFIGS].get(key)
