"""What each of Flower's two APIs must say of its replies."""

from collections.abc import Hashable
from typing import Any, Protocol, TypeVar

from fedrobust.integrations._defence import Reply
from fedrobust.integrations.flower._claims import Claims
from fedrobust.rules.round import ClientId

Sent = TypeVar("Sent")  # a reply, as the API holds it


class Codec(Protocol[Sent]):
    """Reads and rewrites the replies of one round. It never changes one in place."""

    def nodes(self, replies: list[Sent]) -> list[ClientId]:
        """Return who sent each."""

    def read(self, replies: list[Sent]) -> tuple[dict[ClientId, Reply], list[ClientId]]:
        """Return what is to be judged of each node, and the nodes that are offline."""

    def reference(self) -> Any:
        """Return the server's own update, if it has one."""

    def is_error(self, reply: Sent) -> bool: ...

    def arrays(self, reply: Sent) -> Any:
        """Return the arrays, or why they cannot be read."""

    def payload(self, reply: Sent) -> tuple[bytes, ...]:
        """Return the arrays as they are serialised."""

    def keys(self, reply: Sent) -> Hashable:
        """Return what the arrays go by, in any order."""

    def form(self, reply: Sent) -> Hashable:
        """Return all about the arrays but their values: names, order, shapes and dtypes."""

    def claims(self, reply: Sent) -> Claims:
        """Return the count, the metrics and all else beside the arrays."""

    def is_count(self, key: tuple[Any, ...]) -> bool: ...

    def with_arrays(self, reply: Sent, arrays: Any, like: Sent) -> Sent:
        """Return the reply with these arrays, under the names that they have in another."""

    def with_claims(self, reply: Sent, claims: Claims) -> Sent: ...

    def joined(self, arrays_from: Sent, claims_from: Sent) -> Sent:
        """Return a copy of the second reply with the arrays of the first. It shares their bytes."""

    def filled_error(self, error: Sent, like: Sent) -> Sent:
        """Return an error reply in which code that does not check for errors finds that one."""
