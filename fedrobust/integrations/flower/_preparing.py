"""Making a round's replies safe before a strategy's own code sees them."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from numbers import Real
from typing import Any

from fedrobust.integrations._judgement import Judgement
from fedrobust.integrations.flower._arrays import float_length, leaves_of
from fedrobust.integrations.flower._claims import LEEWAY, Claims, StandIn, fields_of
from fedrobust.integrations.flower._codec import Codec
from fedrobust.integrations.flower._guard import Guard
from fedrobust.integrations.flower._shrinking import Shrinking
from fedrobust.rules.round import ClientId


class Preparation:
    """The replies of one call, and what is to be shown of each. Nothing is remembered of them.

    Attributes:
        shown: By its place among the replies, what is shown of each that is not taken out.
        taken_out: Why none of a node's replies is shown.
        judgement: That of the replies as they came, if they could be judged so.
        obstacle: If they could not, why.
        factors: How much of each node's offset from the aggregate is shown.
        unusual: The nodes of which something is shown that code may trip over.
        has_stand_ins: Whether a far metric is shown as a `StandIn`.
        is_thin: Whether too few nodes have answered for the budget.
    """

    def __init__(
        self, guard: Guard, codec: Codec[Any], replies: list[Any], *, is_wary: bool
    ) -> None:
        self._guard = guard
        self._codec = codec
        self._replies = replies
        self._is_wary = is_wary
        self.nodes = codec.nodes(replies)
        self._attackers = guard.defence.attackers(len(set(self.nodes)))
        self._errors = [place for place, own in enumerate(replies) if codec.is_error(own)]
        self.shown = {place: own for place, own in enumerate(replies) if not codec.is_error(own)}
        self.taken_out: dict[ClientId, str] = {}
        self.judgement: Judgement | None = None
        self.obstacle = ""
        self.factors: dict[ClientId, float] = {}
        self.unusual: set[ClientId] = set()
        self.has_stand_ins = False
        self.is_thin = self._attackers > 0 and len(self._voters) <= 2 * self._attackers

    def for_training(self) -> "Preparation":
        if self._are_encoded():
            self.obstacle = "they are encoded"
            self._take_out_odd_arrays()
            self._bound_claims(is_bounded=False)  # A scale or a seed is part of the code.
        else:
            self._judge()
            self._bound_claims(is_bounded=True)
        if self.judgement:
            self._draw_in(self.judgement)
        self._show_errors()
        return self

    def for_evaluation(self) -> "Preparation":
        self._take_out_odd_arrays()
        self._bound_claims(is_bounded=False)
        self._show_errors()
        return self

    @property
    def _voters(self) -> dict[ClientId, Any]:
        """Each node's first reply, since a strategy that buffers them must not add votes."""
        return {self.nodes[place]: self.shown[place] for place in sorted(self.shown, reverse=True)}

    def _take_out(self, reasons: dict[ClientId, str]) -> None:
        self.taken_out |= reasons
        self.shown = {p: own for p, own in self.shown.items() if self.nodes[p] not in reasons}

    def _are_too_many(self, odd: int, nodes: int) -> bool:
        """Whether so many odd replies include honest ones, which the strategy must know to read."""
        return 2 * odd > nodes if self._is_wary else odd > min(self._attackers, nodes // 2)

    def _are_encoded(self) -> bool:
        codec = self._codec
        voters = self._voters.values()
        forms = [codec.form(reply) for reply in voters]
        examples = dict(zip(forms, voters, strict=True))
        model = self._guard.defence.model
        is_encoded = {form: _is_encoded(codec.arrays(own), model) for form, own in examples.items()}
        return self._are_too_many(sum(is_encoded[form] for form in forms), len(forms))

    def _judge(self) -> None:
        codec = self._codec
        voters = self._voters
        self._read, offline = codec.read(self._replies)
        self._guard.offline.update(offline)
        try:
            judgement = self._guard.judge(self._read, codec.reference())
        except (TypeError, ValueError) as error:
            model = _shapes(self._guard.defence.model)
            if not model or any(_shapes(own.content) == model for own in self._read.values()):
                raise
            self._go_unjudged(str(error))  # The options may be meant for the decoded replies.
            return
        if judgement.result is None:
            self._go_unjudged(judgement.shortage)
            return
        reasons = {n: own.reason for n, own in judgement.verdicts.items() if own.reason}
        usual = {codec.keys(reply) for node, reply in voters.items() if node not in reasons}
        strangers = sum(codec.keys(reply) not in usual for reply in voters.values())
        if self._are_too_many(strangers, len(voters)):
            self._go_unjudged("they come in several forms")
            return
        self.judgement = judgement
        self._take_out({node: why for node, why in reasons.items() if node in voters})

    def _go_unjudged(self, obstacle: str) -> None:
        """The strategy may buffer or decode the replies. But none may ruin its state meanwhile."""
        self.obstacle = obstacle
        self._take_out_odd_arrays()
        lengths: dict[ClientId, float] = {}
        for place, reply in self.shown.items():
            node = self.nodes[place]
            lengths[node] = max(lengths.get(node, 0), float_length(self._codec.arrays(reply)))
        known = self._guard.lengths
        known |= {node: length for node, length in lengths.items() if length < math.inf}
        if len(known) <= self._attackers:
            self._take_out(dict.fromkeys(lengths, "too few nodes have answered to vouch for it"))
            return
        limit = LEEWAY * sorted(known.values())[-self._attackers - 1]
        overlong = [node for node, length in lengths.items() if length > limit]
        self._take_out(dict.fromkeys(overlong, "it is far longer than an honest reply"))

    def _take_out_odd_arrays(self) -> None:
        """With no judgement to go by, hold the arrays to what all but f of the nodes send."""
        codec = self._codec
        outlines = {place: _outline(codec, reply) for place, reply in self.shown.items()}
        odd = self._outvoted(outlines)
        self._take_out(dict.fromkeys(odd, "its arrays are not finite, or unlike the other nodes'"))
        self._doubt(self._outvoted({place: codec.form(own) for place, own in self.shown.items()}))

    def _outvoted(self, forms: dict[int, Hashable]) -> set[ClientId]:
        votes = Counter({self.nodes[place]: form for place, form in forms.items()}.values())
        if not votes:
            return set()
        [(usual, _)] = votes.most_common(1)
        odd = {self.nodes[place] for place, form in forms.items() if form != usual}
        return set() if self._are_too_many(len(odd), votes.total()) else odd

    def _doubt(self, nodes: set[ClientId]) -> None:
        """An unusual reply may be honest, so it is shown until the strategy has failed on one."""
        if self._is_wary:
            self._take_out(dict.fromkeys(nodes, "the strategy has failed on such a reply"))
        else:
            self.unusual |= nodes

    def _bound_claims(self, *, is_bounded: bool) -> None:
        codec = self._codec
        claims = {place: codec.claims(reply) for place, reply in self.shown.items()}
        by_node = {self.nodes[place]: own for place, own in reversed(claims.items())}
        fields = fields_of(list(by_node.values()), self._attackers, codec.is_count)
        doubted = set()
        for place, own in claims.items():
            node = self.nodes[place]
            if not self._attackers or self._guard.defence.trusts(node):
                continue
            is_strict = self._is_wary or self._is_shut_out(node)
            bounded: Claims = {}
            for key, field in fields.items():
                value = field.shown(own.get(key), is_bounded=is_bounded)
                if is_strict and field.is_unusual(value):
                    value = field.usual(value)
                if field.is_unusual(value):
                    doubted.add(node)
                if isinstance(value, StandIn) and self._guard.hides_claims:
                    value = value.harmless
                self.has_stand_ins |= isinstance(value, StandIn) and not codec.is_count(key)
                if value is not None:
                    bounded[key] = value
            changed = [key for key in {*own, *bounded} if own.get(key) is not bounded.get(key)]
            if changed or _records(own) != _records(bounded):
                self.shown[place] = codec.with_claims(self.shown[place], bounded)
            for key in changed:
                if not codec.is_count(key):
                    self._guard.warn_once(_about_a_claim(key[-1], node))
        self._doubt(doubted)

    def _is_shut_out(self, node: ClientId) -> bool:
        return self.judgement is not None and self.judgement.verdicts[node].kept == 0

    def _draw_in(self, judgement: Judgement) -> None:
        codec = self._codec
        assert judgement.result is not None
        assert judgement.layout is not None
        accepted = [node for node, own in judgement.verdicts.items() if own.reason is None]
        counts = defaultdict(list)
        for place, reply in self.shown.items():
            claims = codec.claims(reply)
            count = next((claims[key] for key in claims if codec.is_count(key)), 1)
            counts[self.nodes[place]].append(float(count) if isinstance(count, Real) else 1.0)
        shares = {node: (sum(counts[node]), len(counts[node])) for node in accepted}
        contents = {node: self._read[node].content for node in accepted}
        shrinking = Shrinking(
            self._guard.defence, judgement.result, judgement.layout, contents, shares
        )
        self.factors = shrinking.factors

        voters = self._voters
        forms = {node: codec.form(reply) for node, reply in voters.items()}
        holders = Counter(forms.values())
        if not holders:
            return
        like = voters[max(voters, key=lambda node: holders[forms[node]])]
        is_vouched_for = max(holders.values()) > self._attackers
        usual = codec.arrays(like) if is_vouched_for else None
        for place, reply in self.shown.items():
            node = self.nodes[place]
            is_pooled = len(counts[node]) > 1
            if shrinking.changes(node) or is_pooled or holders[forms[node]] <= self._attackers:
                self.shown[place] = codec.with_arrays(reply, shrinking.shown(node, usual), like)

    def _show_errors(self) -> None:
        errors = {place: self._replies[place] for place in self._errors}
        if self.judgement and self.judgement.result and self.shown and errors:
            verdicts = self.judgement.verdicts
            voters = self._voters
            like = voters[max(voters, key=lambda node: verdicts[node].weight)]
            like = self._codec.with_arrays(like, self.judgement.result.value, like)
            errors = {place: self._codec.filled_error(own, like) for place, own in errors.items()}
        elif self._is_wary:
            errors = {}
        else:
            self.unusual |= {self.nodes[place] for place in errors}
        self.shown = dict(sorted((self.shown | errors).items()))


def _is_encoded(arrays: Any, model: Any) -> bool:
    """Whether distances say nothing of them, as of top-k indices or compressed bytes."""
    if isinstance(arrays, str):
        return True
    known = leaves_of(model)
    shared = {(own.shape, own.dtype) for own in known if own.dtype.kind in "iu"}
    sizes = {own.size for own in known if own.dtype.kind == "f"}
    weights = 0
    codes = 0
    for array in leaves_of(arrays):
        is_quantised = array.dtype.kind in "iu" and array.itemsize == 1 and array.size in sizes
        if array.dtype.kind in "fc" or is_quantised:
            weights += array.size
        elif array.dtype.kind in "iu" and array.size > 1:
            codes += 0 if (array.shape, array.dtype) in shared else array.size
    needed = sum(own.size for own in known if own.dtype.kind == "f") if known else codes + 1
    return codes > 0 and weights < needed


def _shapes(arrays: Any) -> Hashable:
    keys = frozenset(arrays) if isinstance(arrays, dict) else None
    shapes = sorted(array.shape for array in leaves_of(arrays))
    return (keys, tuple(shapes)) if shapes else None


def _outline(codec: Codec[Any], reply: Any) -> Hashable:
    """Return what honest nodes share even if the sizes of their arrays differ."""
    arrays = codec.arrays(reply)
    kinds = sorted((array.dtype.kind, array.ndim) for array in leaves_of(arrays))
    return codec.keys(reply), tuple(kinds), float_length(arrays) < math.inf


def _records(claims: Claims) -> list[Any]:
    return list(dict.fromkeys(key[:-1] for key in claims))


def _about_a_claim(key: Any, node: ClientId) -> str:
    return (
        f"The strategy's own code computes with a usual {key!r}: that of {node!r} is missing, or "
        f"unlike what most nodes report. super() gets the real one. If it is a label and no "
        f"quantity, send it as text."
    )
