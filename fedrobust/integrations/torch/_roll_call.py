"""What the ranks tell each other before a step, so that those who disagree raise and never hang."""

import zlib
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Array
from fedrobust.integrations.torch._gradients import Flat
from fedrobust.integrations.torch._replicas import Replicas
from fedrobust.rounds.policy import Policy
from fedrobust.rules.round import ClientId
from fedrobust.rules.steps import last_of, steps_of


class Roll(NamedTuple):
    """Who takes part in a step.

    Attributes:
        names: Each replica's id.
        voters: The places of those whose rows count.
        policy: The options, with the trusted and the excluded under those ids.
    """

    names: list[ClientId]
    voters: Array
    policy: Policy

    @classmethod
    def of(cls, names: list[ClientId], is_present: Array, policy: Policy) -> "Roll":
        is_included = np.array([name not in policy.excluded for name in names])
        return cls(names, np.flatnonzero(is_present & is_included), policy)

    @property
    def members(self) -> int:
        return sum(name not in self.policy.excluded for name in self.names)


def checksum(value: object) -> int:
    return zlib.crc32(repr(value).encode())


def options_checksum(policy: Policy, more: object) -> int:
    parts = [_settings(part) for part in (*steps_of(policy.rule), last_of(policy.rule))]
    named = [sorted(map(str, own)) for own in (policy.trusted, policy.frozen, policy.excluded)]
    return checksum([more, parts, named, policy.history, policy.observe])


def call_roll(
    replicas: Replicas, flat: Flat, options: int, told: Sequence[float]
) -> tuple[Array, Array]:
    """Check that all ranks fit together, given a checksum of their `options`.

    Returns:
        Their global ranks, and what each has `told`, by place in a replica and then by replica.
    """
    whole = checksum([(leaf.width, leaf.dtype) for leaf in flat.leaves])
    own = checksum([(leaf.shape, leaf.start) for leaf in flat.leaves])
    rank = replicas.ranks[replicas.place]
    answers = replicas.gathered(np.array([options, whole, own, rank, *told]))
    if np.ptp(answers[..., 0]):  # Each rank would average its slice in its own way.
        raise ValueError(
            "the ranks have different options; give every rank the same byzantine, rule, "
            "history, trusted, frozen, observe, excluded and any outer optimizer"
        )
    if np.ptp(answers[..., 1]) or np.ptp(answers[..., 2], axis=1).any():
        raise ValueError(
            "the ranks have different parameters; all need the same shapes and dtypes, and group= "
            "must join the ranks that hold the same shard"
        )
    return answers[..., 3].astype(int), answers[..., 4:]


def by_first_ranks(policy: Policy, ranks: Array) -> Policy:
    """Return the policy with each trusted or excluded rank replaced by its replica's lowest."""
    if not (policy.trusted or policy.excluded):
        return policy
    known = set(ranks.ravel().tolist())
    for name, chosen in ("trusted", policy.trusted), ("excluded", policy.excluded):
        strangers = set(chosen - known)
        if strangers:
            raise ValueError(f"{name} must hold ranks among {sorted(known)}, got {strangers}")
    return by_names(policy, ranks, ranks.min(axis=0).tolist())


def by_names(policy: Policy, ranks: Array, names: list[ClientId]) -> Policy:
    """Let any rank of a replica that has no name of its own stand for that replica."""
    aliases: dict[ClientId, ClientId] = {}
    for name, own in zip(names, ranks.T.tolist(), strict=True):
        if name == min(own):
            aliases |= dict.fromkeys(set(own).difference(names), name)
    trusted = frozenset(aliases.get(own, own) for own in policy.trusted)
    excluded = frozenset(aliases.get(own, own) for own in policy.excluded)
    return replace(policy, trusted=trusted, excluded=excluded)


def _settings(part: Any) -> Any:
    """Describe a part of a rule without addresses, which differ from rank to rank."""
    if part is None or isinstance(part, bool | int | float | str):
        return part
    if isinstance(part, tuple | list):
        return [_settings(own) for own in part]
    if isinstance(part, partial):
        return _settings([part.func, part.args, sorted(part.keywords.items())])
    name = getattr(part, "__name__", type(part).__name__)
    if is_dataclass(part) and not isinstance(part, type):
        return [name, *(_settings(getattr(part, own.name)) for own in fields(part) if own.init)]
    return name
