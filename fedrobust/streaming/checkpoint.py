"""A tally as the content of an archive. docs/streaming.md describes the format."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.memory import History
from fedrobust.rules.registry import describe_rule, described_rule
from fedrobust.rules.result import Certificate
from fedrobust.rules.rule import Rule
from fedrobust.streaming.archive import CheckpointError, Json, read_archive, write_archive
from fedrobust.streaming.buffer import Bucket
from fedrobust.streaming.modes import Buffered, Synchronous
from fedrobust.streaming.settings import Settings
from fedrobust.streaming.spill import Spilling
from fedrobust.streaming.tally import RoundResult, Tally
from fedrobust.updates import Layout
from fedrobust.updates.description import describe_layout, described_layout

_MODES = {"synchronous": Synchronous, "buffered": Buffered}


def save_tally(tally: Tally, path: Path, last: RoundResult | None = None) -> None:
    """Write the tally, and the `last` result if a reply that was lost may have to be repeated."""
    buffer = tally.buffer
    content = {
        "settings": describe_settings(tally.settings),
        "entropy": tally.entropy,
        "secret": buffer.secret.hex(),
        "round": tally.round,
        "latest": list(tally.latest.items()),
        "previous": tally.previous,
        "history": vars(tally.history),
        "reasons": list(tally.reasons.items()),
        "sent": list(tally.sent.items()),
        "trimmed": list(buffer.trimmed.items()),
        "greatest": buffer.greatest,
        "counts": list(buffer.counts.items()),
        "held": [(entry.client, entry.update) for entry in buffer.held],
        "folded": list(buffer.folded.items()),
        "last": last and _describe_result(last, tally.settings.layout),
    }
    write_archive(path, content)


def load_tally(
    path: Path, rule: Rule | None, folder: str | None
) -> tuple[Tally, RoundResult | None]:
    with read_archive(path, one_by_one=("held", "folded")) as content:
        settings = _settings(content["settings"], rule, folder, path)
        layout = settings.layout
        tally = Tally(
            settings,
            content["entropy"],
            content["round"],
            dict(content["latest"]),
            content["previous"],
            _history(**content["history"]),
            dict(content["reasons"]),
            dict(content["sent"]),
        )
        buffer = tally.buffer
        buffer.secret = bytes.fromhex(content["secret"])
        buffer.counts = dict(content["counts"])
        for client, update in content["held"]:
            buffer.add(client, as_bucket(update, layout))
        for place, mean in content["folded"]:
            buffer.folded[place] = buffer.shelved(as_bucket(mean, layout))
        buffer.trimmed, buffer.greatest = dict(content["trimmed"]), content["greatest"]
        return tally, content["last"] and _result(content["last"], layout)


def _history(clients: list[Json], products: Array, presence: Array) -> History:
    if presence.ndim == 1:  # Versions 1 and 2 count each client's rounds, not each pair's.
        presence = np.sqrt(np.outer(presence, presence))
    return History(clients, products, presence)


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
