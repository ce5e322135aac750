"""A built-in rule as plain JSON values, and back."""

from dataclasses import fields, replace
from typing import Any

from fedrobust.rules.registry import PARTS, RULES, STEPS, chain, look_up
from fedrobust.rules.rule import Rule
from fedrobust.rules.spectral import Spectral
from fedrobust.rules.steps import last_of, steps_of

# A preset goes by its solver's name, so the bare solver needs another.
_NAMED: dict[str, Any] = RULES | STEPS | PARTS


def describe_rule(rule: Rule) -> list[Any] | None:
    """Return a [name, settings] pair for each part, or None if one is a user's own."""
    steps = steps_of(rule)
    last = last_of(rule)
    described = [*map(_described, steps), _described(last)]
    if None in described:
        return None
    before_preset = [step for step in steps if not step._only_weighs]
    if isinstance(last, Spectral) and chain(*before_preset, last.solver) == rule:
        return [*map(_described, before_preset), [last.solver, {}]]
    return described


def described_rule(description: list[Any]) -> Rule:
    parts = []
    for name, settings in description:
        nested = {"anchor": described_rule(settings["anchor"])} if "anchor" in settings else {}
        parts.append(replace(look_up("rule", name, _NAMED), **settings | nested))
    return chain(*parts)


def _described(part: Any) -> list[Any] | None:
    kindred = {name: known for name, known in _NAMED.items() if type(known) is type(part)}
    if not kindred or not isinstance(getattr(part, "solver", ""), str):
        return None
    for name, known in kindred.items():
        if known == part:
            return [name, {}]
    settings = {field.name: getattr(part, field.name) for field in fields(part)}
    if "anchor" in settings:
        settings["anchor"] = describe_rule(settings["anchor"])
        if settings["anchor"] is None:
            return None
    return [next(iter(kindred)), settings]
