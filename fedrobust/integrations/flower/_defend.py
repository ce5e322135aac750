"""Defending a strategy that exists already."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, cast

from flwr.app import Message
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp.strategy import Strategy

from fedrobust.integrations._defence import Reply
from fedrobust.integrations._reporting import OnRound
from fedrobust.integrations.flower import _legacy, _messages
from fedrobust.integrations.flower._arrays import as_array
from fedrobust.integrations.flower._guard import Guard, Reference, warn
from fedrobust.integrations.flower._layers import Defended, is_flowers, layered, raise_minimums
from fedrobust.integrations.flower._records import Answers, MessageCodec, as_records
from fedrobust.integrations.flower._results import LegacyCodec
from fedrobust.rounds.policy import Buckets, Frozen, Sketching
from fedrobust.rules.round import ClientId
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver

AnyStrategy = TypeVar("AnyStrategy")

_ROBUST = {"Bulyan", "FedMedian", "FedTrimmedAvg", "Krum", "MultiKrum"}
_NO_MEAN = {"FedAvgAndroid", "FedXgbBagging", "FedXgbCyclic", "FedXgbNnAvg", "QFedAvg"}


def defend(
    strategy: AnyStrategy,
    *,
    byzantine: int | float,
    rule: str | Rule | Solver = "filter",
    buckets: Buckets = "auto",
    seed: int | None = None,
    history: bool = True,
    sketch: Sketching = "auto",
    spill: bool | str | os.PathLike[str] = True,
    low_rank: bool = False,
    trusted: Iterable[ClientId] | None = None,
    reference: Reference | None = None,
    log: str | os.PathLike[str] | None = None,
    frozen: Frozen = "auto",
    names: Mapping[str, str | os.PathLike[str]] | None = None,
    observe: bool = False,
    excluded: Iterable[ClientId] | None = None,
    on_round: OnRound | None = None,
) -> AnyStrategy:
    """Return the strategy with a robust aggregate in place of its average of the replies.

    Args:
        strategy: One of either API. If it is wrapped for differential privacy, pass the wrapper.
        byzantine: The most attackers in a round: a count, or a fraction of the sampled nodes.
        rule: A rule's name, a rule, a solver, or a `function(rows, f)`.
        buckets: How many random groups to average the nodes into first.
        seed: Fixes the random choices. Keep it from the nodes, or leave it out.
        history: Whether a solver also weighs nodes by their past rounds.
        sketch: Whether to weigh the replies by a random sketch, where that saves time.
        spill: It has no effect, since replies are never copied.
        low_rank: Whether to judge and average LoRA factors as their products.
        trusted: The ids or `names` of nodes that are known to be honest.
        reference: A function `(server_round, global_model)` that returns that model after the
            server's own training on a few clean samples.
        log: A file to append each round to, for `fedrobust report`.
        frozen: The keys of the arrays to pin, `()` for none, or "auto".
        names: For each name, the file with a node's public key. Such a node goes by its name in
            `trusted`, the history, the metrics and the log, whatever id it has.
        observe: Whether to judge, warn and log as usual, but leave the strategy undefended.
        excluded: The ids or `names` of nodes whose replies are dropped. They use up no budget.
        on_round: A function that gets each round's `RoundResult`. If it raises, the job goes on.

    Returns:
        An instance of the strategy's class that shares its attributes, and keeps its own step, such
        as FedAdam's. It also has `last`, `configure`, `save_history` and `load_history`.

    Raises:
        ValueError: If the strategy has no mean to replace, or an option is out of range.
        TypeError: If it is no Flower strategy.

    Examples:
        >>> from flwr.serverapp.strategy import FedAdam
        >>> isinstance(defend(FedAdam(), byzantine=2), FedAdam)
        True
    """
    check_strategy(strategy)
    guard = Guard(
        isinstance(strategy, LegacyStrategy),
        byzantine=byzantine,
        rule=rule,
        buckets=buckets,
        seed=seed,
        history=history,
        sketch=sketch,
        spill=spill,
        low_rank=low_rank,
        trusted=trusted,
        reference=reference,
        log=log,
        frozen=frozen,
        names=names,
        observe=observe,
        excluded=excluded,
        on_round=on_round,
    )
    defended: AnyStrategy = _defended(strategy, guard)
    raise_minimums(defended, guard.defence.policy.least_updates)
    return defended


def robust_average(strategy: object, replies: Any) -> Any:
    """Average a round's replies robustly, inside a strategy that does its own aggregation.

    Call it once in a round, with all of the arrays, so that an attack cannot hide in a part.

    Args:
        strategy: The defended strategy; in its own method, `self`.
        replies: The round's messages, or in the legacy API its results. If you have decoded or
            rescaled them, a dict that gives `(arrays, count)` for each node's id.

    Returns:
        For messages, a dict of ArrayRecords by their names. For results, a list of arrays. For a
        dict, arrays with the structure of one node's. If too few replies are usable, it is None.

    Raises:
        TypeError: If the strategy is not defended.

    Examples:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> decoded = {11: ([1.0], 20), 12: ([3.0], 20), 13: ([900.0], 20)}
        >>> robust_average(defend(FedAvg(), byzantine=1), decoded)
        array([2.])
    """
    if not isinstance(strategy, Defended):
        raise TypeError("robust_average needs a strategy that defend() has returned, as self")
    guard = strategy._guard
    if isinstance(replies, Mapping):
        read = {guard.names.of(node): Reply(count, own) for node, (own, count) in replies.items()}
        if guard.reference:
            raise ValueError("reference= gives a model, which decoded replies cannot be held to")
        return guard.merge_decoded(read).model
    replies = list(replies)
    if not replies:
        return None
    if not isinstance(replies[0], Message):
        merged, _ = guard.merge(LegacyCodec(guard, guard.round, []), guard.round, replies)
        return None if merged.model is None else [as_array(leaf) for leaf in merged.model]
    merged, replies = guard.merge(MessageCodec(strategy, guard.round), guard.round, replies)
    if merged.model is None:
        return None
    messages = Answers.of(replies, guard).messages
    usable = [node for node in messages if node in merged.verdicts]
    heaviest = max(usable, key=lambda node: merged.verdicts[node].weight)
    return as_records(merged.model, messages[heaviest])


def _defended(strategy: Any, guard: Guard) -> Any:
    is_legacy = isinstance(strategy, LegacyStrategy)
    if ("aggregate_fit" if is_legacy else "aggregate_train") in vars(strategy):
        raise ValueError(
            f"this {type(strategy).__name__} has had its aggregation replaced on the object, which "
            f"would go round the defence; define that method in a subclass"
        )
    outer: type = _legacy.OuterLegacyLayer if is_legacy else _messages.OuterMessageLayer
    lower: type = _legacy.DefendedLegacyStrategy if is_legacy else _messages.DefendedStrategy
    if _wraps(strategy):
        strategy.strategy = _defended(strategy.strategy, guard)
        lower = Defended
    if isinstance(strategy, _legacy.PRIVACY_WRAPPERS + _messages.PRIVACY_WRAPPERS):
        lower = _legacy.ScreenedLegacyWrapper if is_legacy else _messages.ScreenedWrapper
        if guard.defence.policy.byzantine:
            warn(["The noise is sized for a plain mean: its privacy bound does not cover this."])
    return layered(outer, lower, type(strategy), guard, vars(strategy))


def _wraps(strategy: object) -> bool:
    return isinstance(getattr(strategy, "strategy", None), Strategy | LegacyStrategy)


def check_strategy(strategy: object) -> None:
    """Refuse a strategy whose average cannot be replaced, or one that wraps such a strategy."""
    if not isinstance(strategy, Strategy | LegacyStrategy):
        raise TypeError(f"defend takes a Flower strategy, such as FedAdam(), got {strategy!r}")
    name = type(strategy).__name__
    kinds = {kind.__name__ for kind in type(strategy).__mro__ if is_flowers(kind)}
    if isinstance(strategy, Defended):
        raise ValueError(f"{name} is defended already; defend only once, and on the outside")
    if kinds & _ROBUST:
        raise ValueError(f"{name} has a robust rule of its own; defend FedAvg, and choose rule=")
    if kinds & _NO_MEAN:
        raise ValueError(f"{name} does not average NumPy arrays, so there is no mean to replace")
    if getattr(strategy, "accountant", None) is not None:
        raise ValueError(
            "the accountant assumes a plain mean, so its epsilon would be false; leave it out, or "
            "add the noise on the clients"
        )
    if _wraps(strategy):
        check_strategy(cast(Any, strategy).strategy)
