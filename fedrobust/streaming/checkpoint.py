"""An open round as the content of an archive. docs/formats.md describes the format."""

from pathlib import Path
from typing import NamedTuple

from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array
from fedrobust.rounds.certificate import Certificate
from fedrobust.rounds.reference import Reference
from fedrobust.rounds.result import RoundResult, parts_of
from fedrobust.rounds.warnings import code_of
from fedrobust.rules.rule import Rule
from fedrobust.streaming.archive import Json, read_archive, write_archive
from fedrobust.streaming.buffer import Bucket, BucketBuffer
from fedrobust.streaming.open_round import OpenRound
from fedrobust.streaming.state import describe_memory, described_memory
from fedrobust.streaming.stored_settings import describe_settings, described_settings
from fedrobust.streaming.transactions import Undo
from fedrobust.updates import Layout


class OnShards(NamedTuple):
    """A result's value: the `name` that shards keep its columns under, and its integer leaves."""

    name: int
    discrete: list[Array]


def save_checkpoint(current: OpenRound, path: Path, last: RoundResult | None = None) -> None:
    """Write the round, and the `last` result if a reply that was lost may have to be repeated."""
    settings = current.settings
    content = {
        "settings": describe_settings(settings),
        "entropy": current.entropy,
        "round": current.round,
        "latest": list(current.latest.items()),
        **describe_memory(current.memory, settings.policy),
        "reasons": list(current.reasons.items()),
        "sent": list(current.sent.items()),
        "refused": list(current.refused.items()),
        "reference": vars(current.reference),
        **_describe_buffer(current.buffer),
        "last": None if last is None else _describe_result(last, settings.layout),
    }
    write_archive(path, content)


def load_checkpoint(
    path: Path, rule: Rule | None, folder: str | None
) -> tuple[OpenRound, RoundResult | None]:
    """Return the open round, and the last result if that was saved.

    Args:
        rule: The rule to use in place of the stored one.
        folder: Where to spill to.
    """
    with read_archive(path, one_by_one=("held", "folded")) as content:
        settings = described_settings(content["settings"], rule, folder, path)
        current = OpenRound(
            settings,
            entropy=content["entropy"],
            round=content["round"],
            latest=dict(content["latest"]),
            memory=described_memory(content, settings.policy),
            reasons=dict(content["reasons"]),
            sent=dict(content["sent"]),
            # Before version 5 there is neither of these.
            refused=dict(content.get("refused", ())),
            reference=Reference(**content.get("reference", {})),
        )
        _fill(current.buffer, content, settings.layout)
        if content["last"] is None:
            return current, None
        return current, _described_result(content["last"], settings.layout)


def as_bucket(stored: Json, layout: Layout) -> Bucket:
    bucket = Bucket(*stored)
    if bucket.row[:].shape != (layout.dimension,) or len(bucket.discrete) != len(layout.discrete):
        raise ValueError("an update does not match the model")
    return bucket


def _describe_buffer(buffer: BucketBuffer) -> Json:
    buckets, attackers, trusted, _, is_capped = buffer.dealing
    return {
        "dealing": [buckets, attackers, sorted(trusted, key=repr)],
        "is_capped": is_capped,
        "secret": buffer.secret.hex(),
        "trimmed": list(buffer.trimmed.items()),
        "greatest": buffer.greatest,
        "counts": list(buffer.counts.items()),
        "held": [(entry.client, entry.update.stored) for entry in buffer.held + buffer.apart],
        "folded": [(place, mean.stored) for place, mean in buffer.folded.items()],
    }


def _fill(buffer: BucketBuffer, content: Json, layout: Layout) -> None:
    if "dealing" in content:  # Before version 5, it could not differ from the settings.
        buckets, attackers, trusted = content["dealing"]
        buffer.dealing = buffer.dealing._replace(
            buckets=int(buckets),
            attackers=int(attackers),
            trusted=frozenset(trusted),
            is_capped=bool(content.get("is_capped", True)),  # since version 6
        )
    buffer.secret = bytes.fromhex(content["secret"])
    buffer.counts = dict(content["counts"])
    for client, update in content["held"]:
        buffer.add(client, as_bucket(update, layout), Undo())
    for place, mean in content["folded"]:
        buffer.folded[place] = buffer.shelved(as_bucket(mean, layout))
    buffer.trimmed = dict(content["trimmed"])
    buffer.greatest = content["greatest"]


def _describe_result(result: RoundResult, layout: Layout) -> Json:
    value = result.value
    return parts_of(result) | {
        "value": value if isinstance(value, OnShards) else layout.copy_row(value),
        "rejected": list(result.rejected.items()),
        "refused": list(result.refused.items()),
        "codes": [warning.code for warning in result.warnings],
        "_certificate": vars(result._certificate),
    }


def _described_result(stored: Json, layout: Layout) -> RoundResult:
    sentences = stored.get("warnings", [])
    codes = stored.pop("codes", map(code_of, sentences))
    row, discrete = stored["value"]
    revived = {
        "value": OnShards(row, discrete) if isinstance(row, int) else layout.rebuild(row, discrete),
        "rejected": dict(stored["rejected"]),
        "refused": dict(stored.get("refused", ())),
        "warnings": [CodedWarning(*pair) for pair in zip(codes, sentences, strict=True)],
        "_certificate": Certificate(**stored["_certificate"]),
    }
    return RoundResult(**stored | revived)
