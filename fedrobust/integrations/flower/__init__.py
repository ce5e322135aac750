"""Defences for Flower's strategies, in its message API and in its legacy one."""

from typing import Any, TypeVar

from fedrobust.integrations import _needs

with _needs("flwr", "flower"):
    from flwr.server.strategy import Strategy as LegacyStrategy
    from flwr.serverapp.strategy import Strategy

from fedrobust.integrations.flower._defended import Defended, Guard, mixed, warn
from fedrobust.integrations.flower._legacy import (
    DefendedLegacyStrategy,
    LegacyRobustStrategy,
    ScreenedLegacyWrapper,
)
from fedrobust.integrations.flower._messages import (
    DefendedStrategy,
    RobustStrategy,
    ScreenedWrapper,
)

__all__ = ["LegacyRobustStrategy", "RobustStrategy", "defend"]

AnyStrategy = TypeVar("AnyStrategy")

_ROBUST = {"Bulyan", "FedMedian", "FedTrimmedAvg", "Krum", "MultiKrum"}
_NO_MEAN = {"FedAvgAndroid", "FedXgbBagging", "FedXgbCyclic", "FedXgbNnAvg", "QFedAvg"}
_MINIMUMS = ("min_train_nodes", "min_available_nodes", "min_fit_clients", "min_available_clients")


def defend(strategy: AnyStrategy, *, byzantine: int | float, **options: Any) -> AnyStrategy:
    """Return the strategy with a robust aggregate in place of its average of the replies.

    It keeps its own step, such as FedAdam's, and shares its attributes with the one passed in.
    The result also has `save_history(path)` and `load_history(path)`.

    Args:
        strategy: One of either API. If it is wrapped for differential privacy, pass the wrapper.
        byzantine: The most attackers in a round: a count, or a fraction of the sampled nodes.
        options: `rule`, `buckets`, `seed`, `history`, `sketch`, `low_rank` and `trusted`, as in
            `fedrobust.Aggregator`. `log` is a file to append each round to, for `fedrobust report`.
            `reference(server_round, global_model)` returns that model after the server's own
            training on a few clean samples.
    """
    is_legacy = isinstance(strategy, LegacyStrategy)
    guard = Guard(is_legacy, byzantine=byzantine, **options)
    return _defended(strategy, guard, is_legacy)  # type: ignore[no-any-return]


def _defended(strategy: Any, guard: Guard, is_legacy: bool) -> Any:
    _check(strategy)
    kind = type(strategy)
    if isinstance(inner := getattr(strategy, "strategy", None), Strategy | LegacyStrategy):
        if hasattr(strategy, "noise_multiplier") and not isinstance(inner, Defended):
            warn(["The noise is sized for a plain mean: its privacy bound does not cover this."])
        strategy.strategy = _defended(inner, guard, is_legacy)
        return mixed(
            ScreenedLegacyWrapper if is_legacy else ScreenedWrapper, kind, guard, vars(strategy)
        )
    for name in _MINIMUMS:
        if getattr(strategy, name, 0):
            setattr(
                strategy, name, max(getattr(strategy, name), guard.defence.policy.least_updates)
            )
    return mixed(
        DefendedLegacyStrategy if is_legacy else DefendedStrategy, kind, guard, vars(strategy)
    )


def _check(strategy: Any) -> None:
    if not isinstance(strategy, Strategy | LegacyStrategy):
        raise TypeError(f"defend takes a Flower strategy, such as FedAdam(), got {strategy!r}")
    name = type(strategy).__name__
    kinds = {
        kind.__name__ for kind in type(strategy).__mro__ if kind.__module__.startswith("flwr.")
    }
    if isinstance(strategy, Defended):
        raise ValueError(f"{name} is defended already; call defend once, on the outermost strategy")
    if kinds & _ROBUST:
        raise ValueError(f"{name} has a robust rule of its own; defend FedAvg, and choose rule=")
    if kinds & _NO_MEAN:
        raise ValueError(f"{name} does not average NumPy arrays, so there is no mean to replace")
    if getattr(strategy, "accountant", None) is not None:
        raise ValueError(
            "the accountant assumes a plain mean, so its epsilon would be false; leave it out, or "
            "add the noise on the clients"
        )
