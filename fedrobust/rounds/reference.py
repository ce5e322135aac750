"""The server's own update, as a round takes it in."""

from dataclasses import dataclass
from typing import Any

from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array
from fedrobust.rounds import warnings
from fedrobust.rounds.policy import Policy
from fedrobust.updates import BadUpdate, Layout, NotFinite


@dataclass(frozen=True)
class Reference:
    """The server's own update, screened.

    Attributes:
        row: Its flat values, or None if there is none that can be used.
        is_given: Whether the server gave one at all.
    """

    row: Array | None = None
    is_given: bool = False

    @classmethod
    def screened(cls, update: Any, layout: Layout, policy: Policy) -> "Reference":
        """Take the update, or None. NaN only costs the round its reference; other faults raise."""
        policy.check_reference(is_given=update is not None)
        if update is None:
            return cls()
        try:
            row, _ = layout.copy_row(update)
        except NotFinite:
            return cls(is_given=True)
        except BadUpdate as problem:
            raise ValueError(
                f"reference must have the structure of an update, but {problem}"
            ) from None
        return cls(row, is_given=True)

    @property
    def is_usable(self) -> bool:
        return self.row is not None

    def faults(self) -> list[CodedWarning]:
        return [warnings.REFERENCE_NOT_FINITE] if self.is_given and not self.is_usable else []


NO_REFERENCE = Reference()
