"""A defence, and what a Flower round adds to it in either API."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from logging import WARNING
from typing import TYPE_CHECKING, Any

import numpy as np
from flwr.common import log as flower_log

from fedrobust.checks import QuorumError
from fedrobust.integrations._defence import Defence, Merged, Reply
from fedrobust.integrations._judgement import Judgement
from fedrobust.integrations._metrics import Claims, Combine, combined, credible
from fedrobust.integrations._reporting import OnRound
from fedrobust.integrations.flower._arrays import leaves_of
from fedrobust.integrations.flower._codec import Codec, Sent
from fedrobust.integrations.flower._names import Names
from fedrobust.rounds import warnings
from fedrobust.rounds.policy import Policy
from fedrobust.rounds.verdicts import Verdict
from fedrobust.rules.round import ClientId
from fedrobust.streaming.sizing import spill_folder

if TYPE_CHECKING:
    from fedrobust.integrations.flower._showing import Showing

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
        showing: The call of the user's own method that is under way.
        merged: The outcome that was last accepted.
        set_aside, offline: The nodes of this call that the strategy does not get to hand on.
        wary: The user's methods that have failed on an unusual reply.
        hides_claims: Whether a method has gone wrong by comparing a `StandIn`, so it gets none.
        lengths: How long each node's reply was, in the last call with too few to judge.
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
        on_round: OnRound | None,
        **options: Any,
    ) -> None:
        if options["low_rank"] and is_legacy:
            raise ValueError("low_rank=True finds its pairs by name, so it needs the message API")
        spill_folder(spill)  # Replies are read in place, so none is spilled.
        if reference is not None and not callable(reference):
            raise TypeError("reference must be a function of (server_round, global model)")
        policy = Policy.of(**options)
        self.defence = Defence(
            policy, seed=seed, log=log, has_reference=reference is not None, on_round=on_round
        )
        self.reference = reference
        self.names = Names(names or {})
        self.defence.ids_by_name = self.names.ids
        self.is_followed = log is not None or on_round is not None
        self.round = 0
        self.sent: Any = None
        self.asked: list[Any] = []
        self.showing: Showing | None = None
        self.merged: Merged | None = None
        self.set_aside: dict[ClientId, Reply] = {}
        self.offline: set[ClientId] = set()
        self.wary: set[str] = set()
        self.hides_claims = False
        self.lengths: dict[ClientId, float] = {}
        self.raised_minimums: dict[str, tuple[int, int]] = {}
        self._method = "aggregate_fit" if is_legacy else "aggregate_train"
        self._awaited: tuple[bytes, ...] | None = None  # the model whose replies are yet to come
        self._depth = 0

    def __getstate__(self) -> dict[str, Any]:
        """A strategy may save itself in the middle of a call."""
        between_calls: dict[str, Any] = {
            "showing": None,
            "merged": None,
            "set_aside": {},
            "offline": set(),
        }
        return vars(self) | between_calls | {"asked": [], "_depth": 0}

    def expect(self, server_round: int, sent: Any, payload: tuple[bytes, ...], arrays: Any) -> None:
        if server_round != self.round:
            self.check_judged(payload)
        self.round = server_round
        self.sent = sent
        self._awaited = payload
        self.defence.model = None if isinstance(arrays, str) else arrays

    def check_judged(self, payload: tuple[bytes, ...]) -> None:
        """Take note of the server's model. It must not have changed behind the defence's back."""
        if self._awaited is None or payload == self._awaited or self.defence.is_idle:
            return
        self.report_unjudged()

    def report_unjudged(self) -> None:
        self._awaited = None
        unjudged = Judgement({}, [warnings.round_unjudged(self.round, self._method)])
        warn(self.defence.accept(self.round, unjudged).notices)

    def forget_all_but(self, connected: Iterable[ClientId]) -> None:
        """A node that has connected again must not vouch for itself under its old id."""
        nodes = {str(self.names.of(node)) for node in connected}
        self.lengths = {node: own for node, own in self.lengths.items() if str(node) in nodes}

    @contextmanager
    def aggregating(self) -> Iterator[None]:
        """Span a call of the usual method, and those of any strategy that it wraps."""
        self._awaited = None
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            if not self._depth:
                self.merged = None
                self.set_aside = {}
                self.offline = set()

    def warn_once(self, sentence: str) -> None:
        warn(self.defence.reporter.once([sentence]))

    def judge(self, replies: Mapping[ClientId, Reply], reference: Any, **options: Any) -> Judgement:
        return self.defence.judge(self.set_aside | dict(replies), reference, **options)

    def accept(self, server_round: int, judgement: Judgement) -> Merged:
        """Report the round. The offline nodes have not answered, so they use up no budget."""
        if self.merged and self.merged.verdicts is judgement.verdicts:  # It was asked for twice.
            return self.merged
        refused = dict.fromkeys(sorted(self.offline, key=str), OFFLINE)
        self.merged = self.defence.accept(server_round, judgement, refused)
        warn(self.merged.notices)
        return self.merged

    def included(self, codec: Codec[Sent], replies: list[Sent]) -> list[Sent]:
        """Return the replies of the nodes that are not excluded."""
        if not self.defence.policy.excluded:
            return replies
        nodes = codec.nodes(replies)
        self.set_aside |= {
            n: Reply(None, warnings.EXCLUDED) for n in nodes if self.defence.excludes(n)
        }
        return [own for n, own in zip(nodes, replies, strict=True) if not self.defence.excludes(n)]

    def watch(self, codec: Codec[Sent], server_round: int, replies: list[Sent]) -> Merged:
        """Judge and report a round that is only observed. Nothing here may end the job."""
        read, offline = codec.read(replies)
        self.offline.update(offline)
        try:
            judgement = self.judge(read, codec.reference())
        except (TypeError, ValueError) as error:
            judgement = Judgement({}, [warnings.round_void(error, is_observed=True)])
        return self.accept(server_round, judgement)

    def void(self, server_round: int, cause: str) -> None:
        verdicts = {node: Verdict(0.0, 0.0, own.content) for node, own in self.set_aside.items()}
        warn(self.defence.void(server_round, {} if self.merged else verdicts, cause).notices)

    def merge(
        self, codec: Codec[Sent], server_round: int, replies: list[Sent]
    ) -> tuple[Merged, list[Sent]]:
        """Return the aggregate, and the real replies behind it."""
        with self.aggregating():
            if self.defence.policy.observe and self.merged:
                return self._plain(codec.read(replies)[0]), replies
            if self.showing:
                return self.showing.merge(codec, server_round, replies)
            read, offline = codec.read(replies)
            self.offline.update(offline)
            return self.accept(server_round, self.judge(read, codec.reference())), replies

    def merge_decoded(self, replies: Mapping[ClientId, Reply]) -> Merged:
        """Return the aggregate of what the strategy has made of each node's reply."""
        with self.aggregating(), self.defence.without_model():
            if self.defence.policy.observe and self.merged:
                return self._plain(replies)
            if self.showing:
                return self.accept(self.round, self.showing.judge(replies, set(replies), None))
            return self.accept(self.round, self.judge(replies, None))

    def _plain(self, replies: Mapping[ClientId, Reply]) -> Merged:
        """Return the undefended mean, in a round that has been reported already."""
        judged = self.defence.judge(replies)
        return Merged(judged.result and judged.result.value, judged.verdicts, [], {})

    def real(self, replies: list[Sent]) -> list[Sent]:
        """Return the replies as they came, as far as the strategy has left them alone."""
        return self.showing.restored(replies)[0] if self.showing else replies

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
            self.set_aside |= {nodes[index]: Reply(None, why) for index, why in rejected.items()}
            self.offline.update(offline)
        return usable


def _is_change(arrays: list[Any], model: Any) -> bool:
    """Flower's clipping divides by the length of the change."""
    starts = leaves_of(model)
    if [array.shape for array in arrays] != [start.shape for start in starts]:
        return False
    with np.errstate(all="ignore"):
        return any(np.linalg.norm((a - b).flat) ** 2 for a, b in zip(arrays, starts, strict=True))
