"""A defence, and what a Flower round adds to it in either API."""

import os
from collections.abc import Callable, Iterable, Mapping
from logging import WARNING
from typing import Any

import numpy as np
from flwr.common import log as flower_log

from fedrobust.checks import QuorumError
from fedrobust.integrations._defence import Defence, Merged, Reply
from fedrobust.integrations._metrics import Claims, Combine, combined, credible
from fedrobust.integrations.flower._names import Names
from fedrobust.integrations.flower._snapshot import Trial
from fedrobust.rounds.policy import Policy
from fedrobust.rules.rule import ClientId
from fedrobust.streaming.sizing import spill_folder

Reference = Callable[[int, Any], Any]
OFFLINE = "it is offline, or its reply was lost"


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        flower_log(WARNING, "fedrobust: %s", sentence)


class Guard:
    """All that a defended strategy remembers. A wrapper shares it with the strategy inside.

    Attributes:
        sent: The global model, as Flower holds it.
        asked: The metadata of the round's messages, or in the legacy API the clients' proxies.
        merges: How many rounds of replies have been judged.
        settled: The round's aggregate, while every reply carries it for the strategy to average.
        trial: The run of the user's code that is under way, if it may have to be undone.
        raised_minimums: For each minimum number of nodes, the user's value and ours.
    """

    def __init__(
        self,
        is_legacy: bool,
        *,
        reference: Reference | None,
        seed: int | None,
        log: str | os.PathLike[str] | None,
        spill: Any,
        names: Mapping[str, str | os.PathLike[str]] | None,
        **options: Any,
    ) -> None:
        if options["low_rank"] and is_legacy:
            raise ValueError("low_rank=True finds its pairs by name, so it needs the message API")
        spill_folder(spill)  # Replies are read in place, so none is spilled.
        if reference is not None and not callable(reference):
            raise TypeError("reference must be a function of (server_round, global model)")
        policy = Policy.of(**options)
        self.defence = Defence(policy, seed=seed, log=log, has_reference=reference is not None)
        self.reference = reference
        self.names = Names(names or {})
        self.has_log = log is not None
        self.round = 0
        self.sent: Any = None
        self.asked: list[Any] = []
        self.merges = 0
        self.settled: Merged | None = None
        self.trial: Trial | None = None
        self.raised_minimums: dict[str, tuple[int, int]] = {}
        self.self_averaging: set[str] = set()  # the classes that were caught at it
        self._set_aside: dict[ClientId, Reply] = {}
        self._offline: set[ClientId] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"asked": [], "trial": None}

    def expect(self, server_round: int, sent: Any, arrays: Any) -> None:
        self.round = server_round
        self.sent = sent
        self.defence.model = None if isinstance(arrays, str) else arrays

    def warn_once(self, sentence: str) -> None:
        warn(self.defence.reporter.once([sentence]))

    def merge(
        self,
        server_round: int,
        replies: dict[ClientId, Reply],
        reference: Callable[[], Any] = lambda: None,
        offline: Iterable[ClientId] = (),
    ) -> Merged:
        """Judge the replies. The `offline` nodes have not answered, so they use up no budget."""
        if self.settled is not None:
            return self.settled
        replies = self._set_aside | replies
        refused = dict.fromkeys([*self._offline, *offline], OFFLINE)
        self._set_aside = {}
        self._offline = set()
        self.merges += 1
        merged = self.defence.merge(server_round, replies, reference(), refused=refused)
        warn(merged.notices)
        return merged

    def metrics(self, claims: Claims, combine: Combine) -> tuple[dict[str, Any], Claims]:
        """Return the combined metrics, and the claims that they come from."""
        attackers = self.defence.attackers(len(claims))
        claims = credible(claims, attackers)
        found, said = combined(claims, attackers, combine)
        warn(self.defence.reporter.once(said))
        return found, claims

    def clippable(
        self, replies: dict[ClientId, Reply], offline: Iterable[ClientId], *, clips_here: bool
    ) -> dict[ClientId, Any]:
        """Return the arrays that a privacy wrapper can handle. The next merge rejects the rest."""
        nodes = list(replies)
        rejected: dict[int, str] = {}
        try:
            batch = self.defence.screen(replies, rejected)
        except QuorumError as error:
            warn([f"The global model is kept for this round: {error}."])
            return {}
        usable = {}
        for index, tree in zip(batch.accepted.tolist(), batch.trees, strict=True):
            leaves = batch.layout.leaves.items()
            arrays = {path: tree.leaves[path].astype(leaf.dtype) for path, leaf in leaves}
            if clips_here and not _is_change(list(arrays.values()), self.defence.model):
                rejected[index] = "it is no change to the global model that Flower can clip"
            else:
                usable[nodes[index]] = batch.layout.skeleton.fill(arrays.__getitem__)
        if usable:
            self._set_aside = {nodes[index]: Reply(None, why) for index, why in rejected.items()}
            self._offline = set(offline)
        return usable


def _is_change(arrays: list[Any], model: Any) -> bool:
    """Flower's clipping divides by the length of the change."""
    starts = list(model.values() if isinstance(model, dict) else model or ())
    if [array.shape for array in arrays] != [start.shape for start in starts]:
        return False
    with np.errstate(all="ignore"):
        return any(np.linalg.norm((a - b).flat) ** 2 for a, b in zip(arrays, starts, strict=True))
