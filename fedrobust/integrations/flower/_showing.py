"""One call of a strategy's own method: what it was shown, and what it hands on to be judged."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from fedrobust.integrations._defence import Merged, Reply
from fedrobust.integrations._judgement import Judgement
from fedrobust.integrations.flower._claims import Claims
from fedrobust.integrations.flower._codec import Codec
from fedrobust.integrations.flower._guard import Guard
from fedrobust.integrations.flower._preparing import Preparation
from fedrobust.rounds.verdicts import Verdict
from fedrobust.rules.round import ClientId


class _Shown(NamedTuple):
    """A copy of a reply as it came, and what was shown of it."""

    original: Any
    payload: tuple[bytes, ...]
    claims: Claims


class Showing:
    """Gives `super()` and `robust_average` the real replies in place of those that were shown.

    Attributes:
        replies: What the strategy is shown.
    """

    def __init__(
        self, guard: Guard, codec: Codec[Any], replies: list[Any], ready: Preparation
    ) -> None:
        self.replies = list(ready.shown.values())
        self.ready = ready
        self._guard = guard
        self._codec = codec
        self._shown: dict[ClientId, list[_Shown]] = {}
        for place, reply in ready.shown.items():
            if not codec.is_error(reply):
                original = codec.joined(replies[place], replies[place])
                shown = _Shown(original, codec.payload(reply), codec.claims(reply))
                self._shown.setdefault(ready.nodes[place], []).append(shown)
        failed = {ready.nodes[p] for p, own in enumerate(replies) if codec.is_error(own)}
        self._failed = failed - self._shown.keys()
        guard.set_aside |= {node: Reply(None, why) for node, why in ready.taken_out.items()}

    def restored(self, replies: list[Any]) -> tuple[list[Any], set[ClientId], bool]:
        """Undo what was done to the parts that the strategy has left alone.

        Returns:
            The replies, the nodes whose arrays it has changed, and whether all is as it was shown.
        """
        codec = self._codec
        waiting = {node: list(own) for node, own in self._shown.items()}
        restored = []
        remade = set()
        is_as_shown = True
        for node, reply in zip(codec.nodes(replies), replies, strict=True):
            if codec.is_error(reply):
                restored.append(reply)
                continue
            payload = codec.payload(reply)
            claims = codec.claims(reply)
            own = waiting.get(node, [])
            if not own:
                restored.append(reply)
                remade.add(node)
                is_as_shown = False
                continue
            likeness = [(one.payload == payload, one.claims == claims) for one in own]
            has_arrays, has_claims = max(likeness)
            original = own.pop(likeness.index(max(likeness))).original
            arrays_from = original if has_arrays else reply
            claims_from = original if has_claims else reply
            is_whole = arrays_from is claims_from
            restored.append(arrays_from if is_whole else codec.joined(arrays_from, claims_from))
            is_as_shown &= has_arrays and has_claims
            if not has_arrays:
                remade.add(node)
        return restored, remade, is_as_shown and not any(waiting.values())

    def merge(
        self, codec: Codec[Any], server_round: int, replies: list[Any]
    ) -> tuple[Merged, list[Any]]:
        """Return the aggregate of what the strategy hands on, and the real replies behind it."""
        replies, remade, is_as_shown = self.restored(replies)
        if is_as_shown and self.ready.judgement:
            return self._guard.accept(server_round, self.ready.judgement), replies
        read, offline = codec.read(replies)
        self._guard.offline.update(offline)
        judgement = self.judge(read, remade, self._codec.reference())
        return self._guard.accept(server_round, judgement), replies

    def judge(
        self, read: Mapping[ClientId, Reply], remade: set[ClientId], reference: Any
    ) -> Judgement:
        """Judge replies of which some were `remade`, such as by decoding those that were shown."""
        first = self.ready.judgement
        if first is None or not remade:
            return self._guard.judge(read, reference)
        # What the strategy has made of an error's stand-in is no reply.
        read = {n: own for n, own in read.items() if n not in self._failed or n not in remade}
        spelt = {str(node): node for node in first.verdicts}
        known = {node: spelt[str(node)] for node in read if node in remade and str(node) in spelt}
        factors = {node: self.ready.factors.get(own, 1.0) for node, own in known.items()}
        suspects = [
            node
            for node in sorted(factors, key=factors.__getitem__)
            if factors[node] <= first.verdicts[known[node]].kept * 2 < 1
            and isinstance(read[node].examples, int | float)
        ]
        attackers = self._guard.defence.attackers(len(first.verdicts))
        shut_out = {node: float(read[node].examples) for node in suspects[:attackers]}
        rest = {node: own for node, own in read.items() if node not in shut_out}
        second = self._guard.judge(rest, reference, after=first, shut_out=shut_out)
        return replace(second, verdicts=_composed(first, second, known, factors))


def _composed(
    first: Judgement,
    second: Judgement,
    known: Mapping[ClientId, ClientId],
    factors: Mapping[ClientId, float],
) -> dict[ClientId, Verdict]:
    """Share out the weight of each reply that was drawn in: the rest of it was the aggregate."""
    drawn = sum(second.verdicts[node].weight * (1 - t) for node, t in factors.items())
    verdicts = dict(second.verdicts)
    for node, factor in factors.items():
        own = second.verdicts[node]
        earlier = first.verdicts[known[node]]
        weight = own.weight * factor + drawn * earlier.weight
        verdicts[node] = replace(own, weight=weight, kept=min(own.kept, earlier.kept))
    return verdicts
