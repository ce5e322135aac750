"""The two strategies that replace `FedAvg` outright."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Self

from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp.strategy import FedAvg

from fedrobust.integrations._reporting import OnRound
from fedrobust.integrations.flower._guard import Guard, Reference
from fedrobust.integrations.flower._layers import Defended, layered_class
from fedrobust.integrations.flower._legacy import DefendedLegacyStrategy, OuterLegacyLayer
from fedrobust.integrations.flower._messages import DefendedStrategy, OuterMessageLayer
from fedrobust.rounds.policy import Buckets, Frozen, Sketching
from fedrobust.rules.round import ClientId
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver


class Layered(Defended):
    """It is a class of its own, since `help` would show the arguments of a `__new__` that stood
    beside `__init__`.
    """

    _outer_layer: type

    def __new__(cls, *_: Any, **__: Any) -> Self:
        """A user's subclass, too, must have the outer layer ahead of it."""
        kind: Any = cls
        if not issubclass(kind, cls._outer_layer):
            kind = layered_class(cls._outer_layer, Defended, kind)
        return object.__new__(kind)  # type: ignore[no-any-return]


class Constructed(Layered):
    _minimums: tuple[str, str, str]  # to train, to evaluate, and to be available

    def __init__(
        self,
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
        **fedavg_options: Any,
    ) -> None:
        self._guard = Guard(
            self._outer_layer is OuterLegacyLayer,
            reference=reference,
            byzantine=byzantine,
            rule=rule,
            buckets=buckets,
            seed=seed,
            history=history,
            sketch=sketch,
            spill=spill,
            low_rank=low_rank,
            trusted=trusted,
            log=log,
            frozen=frozen,
            names=names,
            observe=observe,
            excluded=excluded,
            on_round=on_round,
        )
        least = self._guard.defence.policy.least_updates
        *sampled, available = self._minimums
        options = dict.fromkeys(sampled, least) | fedavg_options
        most = max(least, *(options[name] for name in sampled))
        super().__init__(**{available: most} | options)
        given = max(fedavg_options.get(name, 1) for name in sampled)
        for name in self._minimums:
            if name not in fedavg_options:  # It follows the budget, so `configure` may lower it.
                own = given if name == available else 1
                self._guard.raised_minimums[name] = own, getattr(self, name)


class RobustStrategy(Constructed, DefendedStrategy, FedAvg):
    """`flwr.serverapp.strategy.FedAvg`, made robust.

    It takes the options of `defend`, and passes every other to `FedAvg`.

    Examples:
        >>> RobustStrategy(byzantine=2, fraction_train=0.5).min_train_nodes
        5
    """

    _minimums = ("min_train_nodes", "min_evaluate_nodes", "min_available_nodes")
    _outer_layer = OuterMessageLayer


class LegacyRobustStrategy(Constructed, DefendedLegacyStrategy, LegacyFedAvg):
    """`flwr.server.strategy.FedAvg`, made robust. It takes the same options as `RobustStrategy`.

    Examples:
        >>> LegacyRobustStrategy(byzantine=2, fraction_fit=0.5).min_fit_clients
        5
    """

    _minimums = ("min_fit_clients", "min_evaluate_clients", "min_available_clients")
    _outer_layer = OuterLegacyLayer
