"""What a defended strategy does in either of Flower's APIs."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from logging import WARNING
from typing import Any

import numpy as np
from flwr.common import log as flower_log

from fedrobust.checks import QuorumError
from fedrobust.integrations._defence import Defence, Merged, Reply
from fedrobust.integrations._metrics import Claims, Combine, combined, credible
from fedrobust.rounds.policy import Buckets, Frozen, Policy, Sketching
from fedrobust.rules.rule import ClientId, Rule
from fedrobust.solvers import Solver
from fedrobust.streaming.sizing import spill_folder

Reference = Callable[[int, Any], Any]


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        flower_log(WARNING, "fedrobust: %s", sentence)


class Guard:
    """A defence, and what a Flower round adds to it."""

    def __init__(
        self,
        is_legacy: bool,
        reference: Reference | None = None,
        *,
        seed: int | None = None,
        log: str | os.PathLike[str] | None = None,
        spill: Any = True,
        **options: Any,
    ) -> None:
        if options.get("low_rank") and is_legacy:
            raise ValueError("low_rank=True finds its pairs by name, so it needs the message API")
        spill_folder(spill)  # Replies are read in place, so none is spilled.
        if reference is not None and not callable(reference):
            raise TypeError("reference must be a function of (server_round, global model)")
        policy = Policy.of(**{"rule": "filter", "history": True, "sketch": "auto"} | options)
        self.defence = Defence(policy, seed=seed, log=log, has_reference=reference is not None)
        self.reference = reference
        self.sent: Any = None  # the global model, as Flower holds it
        self._set_aside: dict[ClientId, Reply] = {}

    def expect(self, sent: Any, arrays: Any) -> None:
        self.sent, self.defence.model = sent, None if isinstance(arrays, str) else arrays

    def merge(
        self, server_round: int, replies: dict[ClientId, Reply], reference: Any = None
    ) -> Merged:
        replies, self._set_aside = self._set_aside | replies, {}
        merged = self.defence.merge(server_round, replies, reference)
        warn(merged.notices)
        return merged

    def metrics(self, claims: Claims, combine: Combine) -> tuple[dict[str, Any], Claims]:
        """Return the combined metrics, and the claims that they come from."""
        attackers = self.defence.attackers(len(claims))
        claims = credible(claims, attackers)
        found, said = combined(claims, attackers, combine)
        warn(self.defence.reporter.once(said))
        return found, claims

    def fit_for(self, wrapper: Any, replies: dict[ClientId, Reply]) -> dict[ClientId, Any]:
        """Return the arrays that a wrapper can handle. The next merge rejects the other nodes."""
        nodes, rejected, fit = list(replies), dict[int, str](), {}
        try:
            batch = self.defence.screen(replies, rejected)
        except QuorumError as error:
            warn([f"The global model is kept for this round: {error}."])
            return {}
        clips = "ServerSide" in type(wrapper).__name__
        for index, tree in zip(batch.accepted.tolist(), batch.trees, strict=True):
            leaves = batch.layout.leaves.items()
            arrays = {path: tree.leaves[path].astype(leaf.dtype) for path, leaf in leaves}
            fit[nodes[index]] = batch.layout.skeleton.fill(arrays.__getitem__)
            if clips and not _is_change(list(arrays.values()), self.defence.model):
                rejected[index] = "it is no change to the global model that Flower can clip"
                del fit[nodes[index]]
        self._set_aside = {nodes[i]: Reply(None, why) for i, why in rejected.items() if fit}
        return fit


def _is_change(arrays: list[Any], model: Any) -> bool:
    """Flower's clipping divides by the length of the change."""
    starts = list(model.values() if isinstance(model, dict) else model or ())
    if [array.shape for array in arrays] != [start.shape for start in starts]:
        return False
    with np.errstate(all="ignore"):
        return any(np.linalg.norm((a - b).flat) ** 2 for a, b in zip(arrays, starts, strict=True))


class Defended:
    """It goes ahead of a Flower strategy among a class's bases."""

    __slots__ = ("_guard",)  # `defend` shares the strategy's own attributes, and adds none.
    _guard: Guard

    def save_history(self, path: str | os.PathLike[str]) -> None:
        """Write what the defence remembers of each node. The file is replaced whole, or not."""
        self._guard.defence.save(path)

    def load_history(self, path: str | os.PathLike[str]) -> None:
        """Go on from a history that `save_history` wrote."""
        self._guard.defence.load(path)

    def configure(self, **options: Any) -> None:
        """Change `byzantine`, `trusted` or `frozen`, as `Aggregator.configure` does."""
        defence = self._guard.defence
        defence.policy = defence.policy.changed(**options)

    @contextmanager
    def _answering(self, function: str, metrics: Any) -> Iterator[None]:
        """Have the strategy's function for metrics return these, which are combined already."""
        own = getattr(self, function, None)
        if own:
            setattr(self, function, lambda *_: metrics)
        try:
            yield
        finally:
            if own:
                setattr(self, function, own)


class Constructed(Defended):
    """The constructor of the two strategies that replace `FedAvg`."""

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
        **fedavg_options: Any,
    ) -> None:
        self._guard = Guard(
            hasattr(self, "aggregate_fit"),
            reference,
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
        )
        least, (*sampled, available) = self._guard.defence.policy.least_updates, self._minimums
        options = dict.fromkeys(sampled, least) | fedavg_options
        most = max(least, *(options[name] for name in sampled))
        super().__init__(**{available: most} | options)


def mixed(mixin: type, kind: type, guard: Guard, attributes: dict[str, Any]) -> Any:
    """Return a `kind` of strategy with the `mixin` ahead of it, that shares these attributes."""
    strategy: Any = object.__new__(_mixed_class(mixin, kind))
    strategy.__dict__, strategy._guard = attributes, guard
    return strategy


@cache
def _mixed_class(mixin: type, kind: type) -> type:
    def reduced(self: Any) -> Any:
        return mixed, (mixin, kind, self._guard, vars(self))

    return type(f"Defended{kind.__name__}", (mixin, kind), {"__reduce__": reduced})
