"""Names that the first release had on every rule. Programs that use them keep working."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar


def _warn(name: str, advice: str) -> None:
    warnings.warn(f"a rule's {name} is deprecated; {advice}", DeprecationWarning, stacklevel=3)


class _Trait:
    """Reads a private trait under its old public name, on a rule or on its class."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, rule: Any, kind: type | None = None) -> Any:
        _warn(self._name, "fedrobust works this out by itself")
        return getattr(kind if rule is None else rule, f"_{self._name}")


class DeprecatedNames:
    """A base of `Rule`. A subclass that overrides an old name still has its way."""

    needs_coordinates: ClassVar[bool]
    least_updates: Callable[..., int]

    allows_auto_buckets = _Trait()
    needs_exact_distances = _Trait()
    reads_previous = _Trait()

    def least_points(self, attackers: int) -> int:
        """Deprecated: use `least_updates`."""
        _warn("least_points", "use least_updates")
        # An override of this method also stands in for `least_updates`, and may have called us.
        methods = (vars(kind).get("least_updates") for kind in type(self).__mro__)
        inherited = next(each for each in methods if each not in (None, _by_least_points))
        return int(inherited(self, attackers))

    def check_shardable(self) -> None:
        """Deprecated: read `needs_coordinates`."""
        _warn("check_shardable", "read needs_coordinates")
        if self.needs_coordinates:
            raise ValueError('shards share only distances, and this rule needs more; try "filter"')

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = vars(cls)
        if "least_points" in own and "least_updates" not in own:
            cls.least_updates = _by_least_points
        for name in ("allows_auto_buckets", "needs_exact_distances"):
            if name in own:
                setattr(cls, f"_{name}", own[name])


def _by_least_points(rule: DeprecatedNames, byzantine: int) -> int:
    return rule.least_points(byzantine)
