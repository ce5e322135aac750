"""An aggregator's settings as plain JSON values, and back from any version."""

from dataclasses import asdict, replace
from pathlib import Path

from fedrobust.rounds.budget import attackers_among
from fedrobust.rounds.policy import NO_BUCKETS, Policy
from fedrobust.rules.description import describe_rule, described_rule
from fedrobust.rules.rule import Rule
from fedrobust.streaming.archive import CheckpointError, Json
from fedrobust.streaming.modes import Buffered, Synchronous
from fedrobust.streaming.settings import Settings
from fedrobust.streaming.sizing import Limits, Sizing
from fedrobust.streaming.spill import Spilling
from fedrobust.updates.description import describe_layout, described_layout

_MODES = {"synchronous": Synchronous, "buffered": Buffered}


def describe_settings(settings: Settings) -> Json:
    policy = settings.policy
    limits = settings.limits
    spilling = settings.sizing.spilling
    kind = next(name for name, mode in _MODES.items() if isinstance(settings.mode, mode))
    return {
        "layout": describe_layout(settings.layout),
        "byzantine": policy.byzantine,
        "rule": describe_rule(policy.rule),
        "history": policy.history,
        "sketch": policy.sketch,
        "trusted": sorted(policy.trusted, key=repr),
        "frozen": policy.frozen,
        "observe": policy.observe,
        "excluded": sorted(policy.excluded, key=repr),
        "population": settings.population,
        "mode": [kind, asdict(settings.mode)],
        "buckets": settings.sizing.buckets,
        "spilling": None if spilling is None else [spilling.resident, spilling.is_required],
        # What those two were worked out from, so that `configure` can do it again.
        "asked": [policy.buckets, limits.confidence, limits.memory, limits.may_spill],
    }


def described_settings(stored: Json, rule: Rule | None, folder: str | None, path: Path) -> Settings:
    if rule is None and stored["rule"] is None:
        raise CheckpointError(f"{path} was saved with a rule of your own; pass it as rule=")
    layout = described_layout(stored["layout"])
    policy = Policy.of(
        byzantine=stored["byzantine"],
        rule=rule or described_rule(stored["rule"]),
        history=stored["history"],
        low_rank=bool(layout.pairs),
        sketch=stored.get("sketch", "auto"),  # since version 2, as is "spilling"
        trusted=stored.get("trusted"),  # since version 4
        frozen=stored.get("frozen", "auto"),  # since version 5, as is "asked"
        observe=stored.get("observe", False),  # since version 6, as is "excluded"
        excluded=stored.get("excluded"),
    )
    spilling = None
    if stored.get("spilling"):
        resident, is_required = stored["spilling"]
        spilling = Spilling(int(resident), is_required, folder)
    sizing = Sizing(int(stored["buckets"]), spilling)

    asked = stored.get("asked") or _likely_asked(stored, policy, layout.dimension)
    buckets, confidence, memory, may_spill = asked
    limits = Limits(confidence, memory, may_spill, folder)
    kind, options = stored["mode"]
    mode = _MODES[kind](**options)
    policy = replace(policy, buckets=buckets)
    return Settings(layout, policy, stored["population"], mode, limits, sizing)


def _likely_asked(stored: Json, policy: Policy, dimension: int) -> Json:
    """Older versions kept only the number of buckets. It was "auto" if that gives the same."""
    buckets = stored["buckets"]
    attackers = policy.byzantine
    if isinstance(attackers, float):
        attackers = attackers_among(stored["population"] or 1, attackers)
    if buckets in (NO_BUCKETS, policy.most_buckets(attackers, dimension)):
        buckets = "auto"
    return [buckets, None, None, bool(stored.get("spilling"))]
