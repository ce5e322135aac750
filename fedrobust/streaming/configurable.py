"""Changing a running aggregator's options, in whichever process it lives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

from fedrobust.rounds.policy import OPTIONS, Buckets, Frozen, Policy, Sketching
from fedrobust.rules.round import ClientId
from fedrobust.rules.rule import Rule
from fedrobust.streaming.modes import Mode
from fedrobust.streaming.settings import Settings

Value = TypeVar("Value")


class OverridableProperty(Generic[Value]):
    """A property that gives way to an attribute of the same name, which a subclass may have."""

    def __init__(self, read: Callable[[Any], Value]) -> None:
        self._read = read
        self.__doc__ = read.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> Value:
        return self if owner is None else self._read(owner)  # type: ignore[return-value]


class Configurable(ABC):
    @OverridableProperty
    def rule(self) -> Rule:
        """What runs in each round, with every part and setting. It is valid as `rule=`."""
        return self._current_settings().policy.running_rule

    def configure(
        self,
        *,
        byzantine: int | float | None = None,
        trusted: Iterable[ClientId] | None = None,
        frozen: Frozen | None = None,
        buckets: Buckets | None = None,
        history: bool | None = None,
        sketch: Sketching | None = None,
        mode: Mode | None = None,
        population: int | None = None,
        observe: bool | None = None,
        excluded: Iterable[ClientId] | None = None,
    ) -> None:
        """Change some options. The history, the round's number and its updates are kept.

        The options are the constructor's. One that is left out stays as it is, and a new set of
        clients replaces the old. They apply to the open round too, except that updates which have
        been averaged into buckets stay there; that round's warnings then say what had to wait.

        Raises:
            ValueError: If the constructor would have refused the options. Nothing has changed.
            TypeError: Likewise.

        Examples:
            >>> import fedrobust as fr
            >>> aggregator = fr.Aggregator(like=0.0, byzantine=1)
            >>> aggregator.configure(byzantine=3, trusted={"hq"})
            >>> aggregator.byzantine
            3
        """
        options = Policy.checked_changes(
            byzantine=byzantine,
            trusted=trusted,
            frozen=frozen,
            buckets=buckets,
            history=history,
            sketch=sketch,
            observe=observe,
            excluded=excluded,
        )
        self._configure(options | {"mode": mode, "population": population})

    @abstractmethod
    def _current_settings(self) -> Settings: ...

    @abstractmethod
    def _configure(self, options: dict[str, Any]) -> None: ...

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_option(self, name)
        super().__setattr__(name, value)


def refuse_option(owner: object, name: str) -> None:
    """Refuse an attribute that looks like an option. A user's subclass may have its own."""
    is_ours = type(owner).__module__.startswith("fedrobust.")
    if not (is_ours and name in OPTIONS | {"mode", "population"}):
        return
    if name in ("rule", "low_rank"):
        raise AttributeError(f"setting {name} would have no effect; make a new one with it")
    raise AttributeError(f"setting {name} would have no effect; call configure({name}=...)")
