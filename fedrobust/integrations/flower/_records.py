"""Reading and rewriting the replies of the message API."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, cast

from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict

from fedrobust.caching import cached_property
from fedrobust.integrations._defence import Reply, pooled
from fedrobust.integrations.flower._arrays import as_array, header, views
from fedrobust.integrations.flower._claims import Claims
from fedrobust.integrations.flower._guard import Guard
from fedrobust.integrations.flower._private_names import SUPERLINK_NODE_ID, UNAVAILABLE
from fedrobust.rules.round import ClientId


class Answers(NamedTuple):
    """Each node's replies, and the nodes for which the SuperLink made up an error."""

    sent: dict[ClientId, list[Message]]
    offline: list[ClientId]

    @classmethod
    def of(cls, replies: Iterable[Message], guard: Guard) -> "Answers":
        asked = {metadata.message_id: metadata.dst_node_id for metadata in guard.asked}
        sent: dict[int, list[Message]] = {}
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
    def messages(self) -> dict[ClientId, Message]:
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


class MessageCodec:
    """The `Codec` of the message API. A claim goes by its record's kind and name, and its key."""

    def __init__(self, strategy: Any, server_round: int) -> None:
        self._guard: Guard = strategy._guard
        self._round = server_round
        self._count_key = count_key_of(strategy)

    def nodes(self, replies: list[Message]) -> list[ClientId]:
        return [self._guard.names.of(reply.metadata.src_node_id) for reply in replies]

    def read(self, replies: list[Message]) -> tuple[dict[ClientId, Reply], list[ClientId]]:
        answers = Answers.of(replies, self._guard)
        return answers.read(self._count_key), answers.offline

    def reference(self) -> Any:
        return self._reference

    @cached_property
    def _reference(self) -> Any:
        guard = self._guard
        model = guard.reference(self._round, guard.sent) if guard.reference else None
        if isinstance(model, list | tuple):
            return dict(zip(guard.sent or map(str, range(len(model))), model, strict=True))
        return arrays_of(model) if isinstance(model, ArrayRecord) else model

    def is_error(self, reply: Message) -> bool:
        return bool(reply.has_error())

    def arrays(self, reply: Message) -> Any:
        return contents(reply)

    def payload(self, reply: Message) -> tuple[bytes, ...]:
        found = records(reply.content, ArrayRecord).values()
        return tuple(data for record in found for data in payload_of(record))

    def keys(self, reply: Message) -> Hashable:
        found = records(reply.content, ArrayRecord).items()
        return frozenset((name, frozenset(record)) for name, record in found)

    def form(self, reply: Message) -> Hashable:
        form: list[Any] = []
        for name, record in reply.content.items():
            if isinstance(record, ArrayRecord):
                form.append(name)
                for key, array in record.items():
                    labels = array.dtype, tuple(array.shape), array.stype
                    form.append((key, *labels, header(array.data), len(array.data)))
            elif not record:  # It holds no claim, but code may take it for the one that does.
                form.append((name, type(record)))
        return tuple(form)

    def claims(self, reply: Message) -> Claims:
        return {
            (type(record), name, key): value
            for name, record in reply.content.items()
            if not isinstance(record, ArrayRecord)
            for key, value in record.items()
        }

    def is_count(self, key: tuple[Any, ...]) -> bool:
        return bool(key[-1] == self._count_key)

    def with_arrays(self, reply: Message, arrays: Any, like: Message) -> Message:
        others = {name: own for name, own in _other_records(reply).items() if own}
        empty = {name: type(own)() for name, own in _other_records(like).items() if not own}
        return _message(reply, as_records(arrays, like), others | empty)

    def with_claims(self, reply: Message, claims: Claims) -> Message:
        made: dict[str, Any] = {}
        for (kind, name, key), value in claims.items():
            record = made.setdefault(name, kind())
            if isinstance(record, kind):
                record[key] = value
        empty = {name: own for name, own in _other_records(reply).items() if not own}
        return _message(reply, records(reply.content, ArrayRecord), _after(made, empty))

    def joined(self, arrays_from: Message, claims_from: Message) -> Message:
        arrays = _copied(records(arrays_from.content, ArrayRecord))
        return _message(claims_from, arrays, _copied(_other_records(claims_from)))

    def filled_error(self, error: Message, like: Message) -> Message:
        return _ErrorWithContent(error, RecordDict(_copied(like.content)))


class _ErrorWithContent(Message):
    """It says that it has an error and no content, but reading its content does not raise."""

    def __init__(self, reply: Message, content: RecordDict) -> None:
        super().__init__(reply.error, metadata=reply.metadata)  # type: ignore[call-overload]
        self._stand_in = content

    @property
    def content(self) -> RecordDict:
        return self._stand_in

    @content.setter
    def content(self, content: RecordDict) -> None:
        self._stand_in = content


def count_key_of(strategy: Any) -> str:
    while not hasattr(strategy, "weighted_by_key") and hasattr(strategy, "strategy"):
        strategy = strategy.strategy
    return getattr(strategy, "weighted_by_key", "num-examples")


def payload_of(record: ArrayRecord) -> tuple[bytes, ...]:
    return tuple(array.data for array in record.values())


def _other_records(message: Message) -> dict[str, Any]:
    return {name: own for name, own in message.content.items() if not isinstance(own, ArrayRecord)}


def _copied(named: Mapping[str, Any]) -> dict[str, Any]:
    return {name: type(record)(dict(record)) for name, record in named.items()}


def _after(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    return first | {name: record for name, record in second.items() if name not in first}


def _message(like: Message, arrays: dict[str, Any], others: dict[str, Any]) -> Message:
    return with_content(like, RecordDict(_after(arrays, others)))


def _reply(message: Message, count_key: str | None) -> Reply:
    if message.has_error():
        reason = str(message.error.reason)[:200]
        return Reply(None, f"it reported an error: {reason!r}")
    if count_key is None:
        return Reply(1, contents(message))
    found = counted_record(message, count_key)
    if found is None:
        return Reply(None, f"its metrics lack {count_key!r}")
    return Reply(found[1][count_key], contents(message))


def records(content: RecordDict, kind: type) -> dict[str, Any]:
    """Flower's own views validate every record again, which adds up over many replies."""
    return {name: record for name, record in content.items() if isinstance(record, kind)}


def counted_record(message: Message, count_key: str) -> tuple[str, MetricRecord] | None:
    """Return the first MetricRecord that holds the count, and its name."""
    if message.has_error():
        return None
    found = records(message.content, MetricRecord).items()
    return next(((name, record) for name, record in found if count_key in record), None)


def arrays_of(record: ArrayRecord) -> dict[str, Any] | str:
    if any(array.stype != "numpy.ndarray" for array in record.values()):
        return "its arrays are not serialised as NumPy's"
    arrays = views(array.data for array in record.values())
    return arrays if isinstance(arrays, str) else dict(zip(record, arrays, strict=True))


def as_record(arrays: Mapping[str, Any]) -> ArrayRecord:
    return ArrayRecord({key: Array(as_array(array)) for key, array in arrays.items()})


def as_records(model: Mapping[str, Any], like: Message) -> dict[str, ArrayRecord]:
    """Return an aggregate as ArrayRecords, under the names that they have in that reply."""
    names = list(records(like.content, ArrayRecord))
    if len(names) == 1:
        return {names[0]: as_record(model)}
    return {name: as_record(arrays) for name, arrays in model.items()}


def with_content(message: Message, content: RecordDict) -> Message:
    """Flower's overloads leave out this form, by which it rebuilds a message on receipt."""
    return cast(Message, Message(content, metadata=message.metadata))  # type: ignore[call-overload]


def with_records(message: Message, replaced: Mapping[str, Any]) -> Message:
    return with_content(message, RecordDict({**message.content, **replaced}))


def contents(message: Message) -> dict[str, Any] | str:
    """Return the arrays by key, or with several ArrayRecords, by record and then by key."""
    read = {name: arrays_of(own) for name, own in records(message.content, ArrayRecord).items()}
    for arrays in read.values():
        if isinstance(arrays, str) or len(read) == 1:
            return arrays
    return read or "it holds no ArrayRecord"
