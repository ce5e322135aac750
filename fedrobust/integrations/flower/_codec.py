"""What each of Flower's two APIs must say of its replies."""

from collections.abc import Hashable
from typing import Any, Protocol

from fedrobust.integrations._defence import Reply
from fedrobust.integrations.flower._claims import Claims
from fedrobust.rules.round import ClientId


class Codec(Protocol):
    """Reads and rewrites the replies of one round. It never changes one in place."""

    def nodes(self, replies: list[Any]) -> list[ClientId]:
        """Return who sent each."""

    def read(self, replies: list[Any]) -> tuple[dict[ClientId, Reply], list[ClientId]]:
        """Return what is to be judged of each node, and the nodes that are offline."""

    def reference(self) -> Any:
        """Return the server's own update, if it has one."""

    def is_error(self, reply: Any) -> bool: ...

    def arrays(self, reply: Any) -> Any:
        """Return the arrays, or why they cannot be read."""

    def payload(self, reply: Any) -> tuple[bytes, ...]:
        """Return the arrays as they are serialised."""

    def keys(self, reply: Any) -> Hashable:
        """Return what the arrays go by, in any order."""

    def form(self, reply: Any) -> Hashable:
        """Return all about the arrays but their values: names, order, shapes and dtypes."""

    def claims(self, reply: Any) -> Claims:
        """Return the count, the metrics and all else beside the arrays."""

    def is_count(self, key: tuple[Any, ...]) -> bool: ...

    def with_arrays(self, reply: Any, arrays: Any, like: Any) -> Any:
        """Return the reply with these arrays, under the names that they have in another."""

    def with_claims(self, reply: Any, claims: Claims) -> Any: ...

    def joined(self, arrays_from: Any, claims_from: Any) -> Any:
        """Return a copy of the second reply with the arrays of the first. It shares their bytes."""

    def with_content(self, error: Any, like: Any) -> Any:
        """Return an error reply in which code that does not check for errors finds that one."""
