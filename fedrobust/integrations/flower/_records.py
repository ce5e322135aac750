"""Reading and rewriting the replies of the message API."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode

from fedrobust.integrations._defence import Reply, pooled
from fedrobust.integrations.flower._arrays import views
from fedrobust.integrations.flower._guard import Guard
from fedrobust.rules.rule import ClientId

UNAVAILABLE = (
    ErrorCode.NODE_UNAVAILABLE,
    ErrorCode.MESSAGE_UNAVAILABLE,
    ErrorCode.REPLY_MESSAGE_UNAVAILABLE,
)


class Answers(NamedTuple):
    """Each node's replies, and the nodes for which the SuperLink made up an error."""

    sent: dict[ClientId, list[Any]]
    offline: list[ClientId]

    @classmethod
    def of(cls, replies: Iterable[Any], guard: Guard) -> "Answers":
        asked = {metadata.message_id: metadata.dst_node_id for metadata in guard.asked}
        sent: dict[int, list[Any]] = {}
        offline: list[ClientId] = []
        for reply in replies:
            metadata = reply.metadata
            is_made_up = reply.has_error() and metadata.src_node_id == SUPERLINK_NODE_ID
            if is_made_up and reply.error.code in UNAVAILABLE:
                unknown = f"unknown {len(offline) + 1}"
                offline.append(guard.names.of(asked.get(metadata.reply_to_message_id, unknown)))
            else:
                sent.setdefault(metadata.src_node_id, []).append(reply)
        return cls({guard.names.of(node): sent[node] for node in sorted(sent)}, offline)

    @property
    def messages(self) -> dict[ClientId, Any]:
        """Each node's first reply that is no error, if it has one."""
        return {node: min(own, key=Message.has_error) for node, own in self.sent.items()}

    def read(self, count_key: str) -> dict[ClientId, Reply]:
        """If most nodes send no count, the strategy has no use for one, and all weigh alike."""
        answered = [message for message in self.messages.values() if not message.has_error()]
        counted = sum(counted_record(message, count_key) is not None for message in answered)
        needed_key = count_key if 2 * counted >= len(answered) else None
        return {
            node: pooled([_reply(message, needed_key) for message in own])
            for node, own in self.sent.items()
        }


def _reply(message: Any, count_key: str | None) -> Reply:
    if message.has_error():
        reason = str(message.error.reason)[:200]
        return Reply(None, f"it reported an error: {reason!r}")
    if count_key is None:
        return Reply(1, _contents(message))
    found = counted_record(message, count_key)
    if found is None:
        return Reply(None, f"its metrics lack {count_key!r}")
    return Reply(found[1][count_key], _contents(message))


def records(content: Any, kind: type) -> dict[str, Any]:
    """Flower's own views validate every record again, which adds up over many replies."""
    return {name: record for name, record in content.items() if isinstance(record, kind)}


def counted_record(message: Any, count_key: str) -> tuple[str, Any] | None:
    """Return the first MetricRecord that holds the count, and its name."""
    if message.has_error():
        return None
    found = records(message.content, MetricRecord).items()
    return next(((name, record) for name, record in found if count_key in record), None)


def arrays_of(record: Any) -> dict[str, Any] | str:
    if any(array.stype != "numpy.ndarray" for array in record.values()):
        return "its arrays are not serialised as NumPy's"
    arrays = views(array.data for array in record.values())
    return arrays if isinstance(arrays, str) else dict(zip(record, arrays, strict=True))


def as_record(arrays: Mapping[str, Any]) -> Any:
    return ArrayRecord({key: Array(array) for key, array in arrays.items()})


def as_records(model: Mapping[str, Any], like: Any) -> dict[str, Any]:
    """Return an aggregate as ArrayRecords, under the names that they have in that reply."""
    names = list(records(like.content, ArrayRecord))
    if len(names) == 1:
        return {names[0]: as_record(model)}
    return {name: as_record(arrays) for name, arrays in model.items()}


def with_records(message: Any, replaced: Mapping[str, Any]) -> Any:
    return Message(RecordDict({**message.content, **replaced}), metadata=message.metadata)


def form_of(message: Any) -> Hashable:
    """Return its records' names, keys and types, and whether its values are finite."""
    if message.has_error():
        return None
    form: set[Hashable] = set()
    for name, record in message.content.items():
        values = arrays_of(record) if isinstance(record, ArrayRecord) else record
        if isinstance(values, str):
            form.add((name, "unreadable"))
        else:
            form.update((name, key, value_form(value)) for key, value in values.items())
    return frozenset(form)


def value_form(value: Any) -> Hashable:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        if value.dtype in (np.float32, np.float64):  # One quick pass, which finds huge values too.
            with np.errstate(all="ignore"):
                return value.shape, bool(np.isfinite(np.vdot(value, value)))
        return value.shape, bool(np.isfinite(value).all())
    if isinstance(value, int | float):
        return "number", abs(value) < 1e100
    return type(value).__name__


def _contents(message: Any) -> dict[str, Any] | str:
    """Return the arrays by key, or with several ArrayRecords, by record and then by key."""
    read = {name: arrays_of(own) for name, own in records(message.content, ArrayRecord).items()}
    for arrays in read.values():
        if isinstance(arrays, str) or len(read) == 1:
            return arrays
    return read or "it holds no ArrayRecord"
