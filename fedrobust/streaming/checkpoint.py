"""An open round as the content of an archive. docs/formats.md describes the format."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fedrobust.rounds.result import Certificate
from fedrobust.rounds.run import Memory
from fedrobust.rules.history import History
from fedrobust.rules.registry import RULES, describe_rule, described_rule
from fedrobust.rules.rule import Rule
from fedrobust.rules.steps import Chain
from fedrobust.streaming.archive import CheckpointError, Json, read_archive, write_archive
from fedrobust.streaming.buffer import Bucket
from fedrobust.streaming.modes import Buffered, Synchronous
from fedrobust.streaming.open_round import OpenRound, RoundResult
from fedrobust.streaming.settings import Settings
from fedrobust.streaming.spill import Spilling
from fedrobust.streaming.state import describe_state, described_state
from fedrobust.updates import Layout
from fedrobust.updates.description import describe_layout, described_layout

_OWN = "your rule "
_MODES = {"synchronous": Synchronous, "buffered": Buffered}


def save_checkpoint(current: OpenRound, path: Path, last: RoundResult | None = None) -> None:
    """Write the round, and the `last` result if a reply that was lost may have to be repeated."""
    buffer = current.buffer
    content = {
        "settings": describe_settings(current.settings),
        "entropy": current.entropy,
        "secret": buffer.secret.hex(),
        "round": current.round,
        "latest": list(current.latest.items()),
        **describe_memory(current.memory, current.settings.running_rule),
        "reasons": list(current.reasons.items()),
        "sent": list(current.sent.items()),
        "trimmed": list(buffer.trimmed.items()),
        "greatest": buffer.greatest,
        "counts": list(buffer.counts.items()),
        "held": [(entry.client, entry.update) for entry in buffer.held + buffer.apart],
        "folded": list(buffer.folded.items()),
        "last": last and _describe_result(last, current.settings.layout),
    }
    write_archive(path, content)


def load_checkpoint(
    path: Path, rule: Rule | None, folder: str | None
) -> tuple[OpenRound, RoundResult | None]:
    with read_archive(path, one_by_one=("held", "folded")) as content:
        settings = _settings(content["settings"], rule, folder, path)
        layout = settings.layout
        current = OpenRound(
            settings,
            content["entropy"],
            content["round"],
            dict(content["latest"]),
            described_memory(content, settings.running_rule),
            dict(content["reasons"]),
            dict(content["sent"]),
        )
        buffer = current.buffer
        buffer.secret = bytes.fromhex(content["secret"])
        buffer.counts = dict(content["counts"])
        for client, update in content["held"]:
            buffer.add(client, as_bucket(update, layout))
        for place, mean in content["folded"]:
            buffer.folded[place] = buffer.shelved(as_bucket(mean, layout))
        buffer.trimmed, buffer.greatest = dict(content["trimmed"]), content["greatest"]
        return current, content["last"] and _result(content["last"], layout)


def describe_memory(memory: Memory, rule: Rule) -> Json:
    parts = {name: describe_state(part) for name, part in memory._asdict().items()}
    return parts | {"state_of": _owner(rule)}


def described_memory(content: Json, rule: Rule) -> Memory:
    # Before version 4 there is only the rule's state.
    guidance, streaks = (described_state(content.get(name)) for name in ("guidance", "streaks"))
    return Memory(_state(content, _owner(rule)), guidance, streaks)


def _owner(rule: Rule) -> str:
    """Name the kind of rule that keeps the state."""
    while isinstance(rule, Chain):
        rule = rule.rule
    names = (name for name, known in RULES.items() if type(known) is type(rule))
    return "history" if isinstance(rule, History) else next(names, _OWN + type(rule).__name__)


def _state(content: Json, owner: str) -> Any:
    """A built-in rule may be swapped for another kind, which then starts afresh."""
    if "state" in content:
        stored, state = content["state_of"], described_state(content["state"])
        if stored != owner and stored.startswith(_OWN) and state is not None:
            raise CheckpointError(f"the checkpoint holds the state of {stored}; pass that as rule=")
        return state if stored == owner else None
    # Versions 1 and 2 have a field for each, and count each client's rounds, not each pair's.
    record = content["history"]
    record["presence"] = np.sqrt(np.outer(record["presence"], record["presence"]))
    return {"history": record, "centered_clipping": content["previous"]}.get(owner)


def as_bucket(stored: Json, layout: Layout) -> Bucket:
    bucket = Bucket(*stored)
    if bucket.row[:].shape != (layout.dimension,) or len(bucket.discrete) != len(layout.discrete):
        raise ValueError("an update does not match the model")
    return bucket


def describe_settings(settings: Settings) -> Json:
    kind = next(name for name, mode in _MODES.items() if isinstance(settings.mode, mode))
    return vars(settings) | {
        "layout": describe_layout(settings.layout),
        "rule": describe_rule(settings.rule),
        "trusted": sorted(settings.trusted, key=repr),
        "mode": [kind, asdict(settings.mode)],
        "spilling": settings.spilling
        and [settings.spilling.resident, settings.spilling.is_required],
    }


def _settings(stored: Json, rule: Rule | None, folder: str | None, path: Path) -> Settings:
    if rule is None and stored["rule"] is None:
        raise CheckpointError(f"{path} was saved with a rule of your own; pass it as rule=")
    kind, options = stored["mode"]
    spilling = stored.get("spilling")  # Version 1 has neither this nor "sketch".
    revived = {
        "layout": described_layout(stored["layout"]),
        "rule": rule or described_rule(stored["rule"]),
        "trusted": frozenset(stored.get("trusted", ())),
        "mode": _MODES[kind](**options),
        "spilling": spilling and Spilling(int(spilling[0]), spilling[1], folder),
    }
    return Settings(**stored | revived)


def _describe_result(result: RoundResult, layout: Layout) -> Json:
    return vars(result) | {
        "value": layout.copy_row(result.value),
        "rejected": list(result.rejected.items()),
        "_certificate": vars(result._certificate),
    }


def _result(stored: Json, layout: Layout) -> RoundResult:
    row, discrete = stored["value"]
    revived = {
        "value": layout.rebuild(row, [discrete]),
        "rejected": dict(stored["rejected"]),
        "_certificate": Certificate(**stored["_certificate"]),
    }
    return RoundResult(**stored | revived)
