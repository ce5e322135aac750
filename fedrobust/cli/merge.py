"""`fedrobust merge`."""

import json
import math
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.cells import cell_len, set_cell_size
from rich.progress import Progress

from fedrobust.cli.console import fail, output, printable, say, status
from fedrobust.files.checkpoints import (
    SUFFIXES,
    Checkpoint,
    has_mark,
    map_checkpoint,
    write_checkpoint,
)
from fedrobust.files.folders import mapped, named_files, read_counts
from fedrobust.files.table import UnreadableFile
from fedrobust.files.wording import counted
from fedrobust.integrations._defence import Defence, Reply
from fedrobust.rounds.policy import Policy
from fedrobust.rounds.result import RoundResult
from fedrobust.rounds.verdicts import is_outvoted
from fedrobust.rules.round import ClientId

_JSON_FORMAT = 1
_SOME_LOOK_WRONG = 3  # 1 is a failure, and 2 a mistake in the arguments.


def merge(
    sources: Annotated[
        list[Path], typer.Argument(metavar="FOLDER", help="A folder of checkpoints, or the files.")
    ],
    byzantine: Annotated[
        str, typer.Option(metavar="F", help="The most bad files: a count, or a fraction.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The .safetensors or .npz to write. Else it only judges."
        ),
    ] = None,
    counts: Annotated[
        str | None,
        typer.Option(metavar="A=N,B=N", help="Each file's samples, or a JSON or CSV file of them."),
    ] = None,
    base: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The model that the clients started from.")
    ] = None,
    rule: Annotated[str, typer.Option(metavar="NAME", help="The rule.")] = "filter",
    low_rank: Annotated[
        bool, typer.Option("--low-rank", help="Merge LoRA factors as products. It needs --base.")
    ] = False,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Fixes the random choices.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Merge clients' checkpoints into one robust checkpoint, and give each file's verdict.

    The exit status is 3 if the result was written but a file was rejected or is suspect.
    """
    try:
        policy = Policy.of(
            byzantine=_budget(byzantine), rule=rule, low_rank=low_rank, has_more_rounds=False
        )
        _check_out(out, sources)
        files = named_files(sources, [path for path in (out, base) if path])
        policy.attackers(len(files))
        sizes = read_counts(counts, list(files)) if counts is not None else [1.0] * len(files)
        defence = Defence(policy, seed=seed, log=None, has_reference=False)
        with Progress(console=status, transient=True, disable=not status.is_terminal) as bar:
            is_marked = _lies_among(out, sources)
            result, shortage = _merged(defence, files, sizes, base, out, is_marked, bar)
    except (MemoryError, TypeError, ValueError) as error:
        fail(str(error) or "there is too little free memory")
    except OSError as error:
        fail(f"cannot use {error.filename or out}: {error.strerror}")

    verdicts = _verdicts(result)
    is_merged = result.value is not None
    written = out if is_merged else None
    if as_json:
        typer.echo(_json(result, verdicts, written))
    else:
        _print(result, verdicts, written)
    if not is_merged:
        fail(f"nothing can be merged: {shortage}")
    if out and any(own["verdict"] != "ok" for own in verdicts.values()):
        raise typer.Exit(_SOME_LOOK_WRONG)


def _budget(text: str) -> int | float:
    try:
        return int(text) if text.strip().lstrip("-").isdecimal() else float(text)
    except ValueError:
        raise ValueError(f"--byzantine must be a count or a fraction, got {text!r}") from None


def _check_out(out: Path | None, sources: list[Path]) -> None:
    if out is None:
        return
    if out.suffix.lower() not in SUFFIXES:
        raise ValueError(f"--out must end in {' or '.join(SUFFIXES)}, got {out}")
    if out.is_dir() or not out.parent.is_dir():
        raise ValueError(f"--out must be a file in a folder that exists, got {out}")
    if _lies_among(out, sources) and out.exists() and not has_mark(out):
        raise ValueError(f"--out {out} looks like a client's file, which would be lost")


def _lies_among(out: Path | None, sources: list[Path]) -> bool:
    return out is not None and any(own.is_dir() and own.samefile(out.parent) for own in sources)


def _merged(
    defence: Defence,
    files: dict[str, Path],
    counts: list[float],
    base: Path | None,
    out: Path | None,
    is_marked: bool,
    bar: Progress,
) -> tuple[RoundResult, str]:
    """Return the result, and if it has no value, why."""
    scratch = out.parent if out else None
    task = bar.add_task("Reading", total=len(files))
    checkpoints = mapped(files, scratch, lambda: bar.advance(task))
    if base is not None:
        try:
            defence.model = map_checkpoint(base, scratch).arrays
        except UnreadableFile as problem:
            raise ValueError(f"--base {base}: {problem}") from None
        _check_base(defence.model, checkpoints)

    bar.add_task("Merging", total=None)
    replies: dict[ClientId, Reply] = {}
    for (name, own), count in zip(checkpoints.items(), counts, strict=True):
        replies[name] = Reply(count, own if isinstance(own, str) else own.arrays)
    judgement = defence.judge(replies)
    defence.accept(None, judgement)
    result: RoundResult = defence.reporter.last
    if result.value is not None and out is not None:
        bar.add_task("Writing", total=None)
        arrays = {key: np.asarray(array) for key, array in result.value.items()}
        write_checkpoint(out, Checkpoint(arrays, _usual_metadata(checkpoints)), is_marked=is_marked)
    return result, judgement.shortage


def _check_base(model: dict[str, Any], checkpoints: dict[str, Checkpoint | str]) -> None:
    readable = [own.arrays for own in checkpoints.values() if isinstance(own, Checkpoint)]
    if readable and not any(own.keys() == model.keys() for own in readable):
        raise ValueError("--base has other keys than every client's file")


def _usual_metadata(checkpoints: dict[str, Checkpoint | str]) -> dict[str, str] | None:
    """Return the entries that most files share, such as the one that Hugging Face looks for."""
    readable = [own for own in checkpoints.values() if isinstance(own, Checkpoint)]
    votes = Counter(entry for own in readable for entry in (own.metadata or {}).items())
    return dict(entry for entry, count in votes.items() if 2 * count > len(readable)) or None


def _verdicts(result: RoundResult) -> dict[str, dict[str, Any]]:
    verdicts = {}
    for name, own in result.verdicts.items():
        is_suspect = name in result.suspects or is_outvoted(own)
        verdicts[str(name)] = {
            "verdict": "rejected" if own.reason else "suspect" if is_suspect else "ok",
            "weight": own.weight,
            "kept": own.kept,
            "distance": own.distance,
            "reason": own.reason,
        }
    return verdicts


def _json(result: RoundResult, verdicts: dict[str, dict[str, Any]], out: Path | None) -> str:
    for own in verdicts.values():
        if own["distance"] == math.inf:
            own["distance"] = None
    report = {
        "format": _JSON_FORMAT,
        "out": None if out is None else str(out),
        "byzantine": result.byzantine,
        "files": verdicts,
        "warnings": [{"code": own.code, "text": str(own)} for own in result.warnings],
    }
    return json.dumps(report, allow_nan=False)


def _shown(distance: float | None) -> str:
    if distance is None:
        return ""
    return f"{distance:.2f}" if distance < 1e4 else f"{distance:.1e}"


def _print(result: RoundResult, verdicts: dict[str, dict[str, Any]], out: Path | None) -> None:
    width = max(cell_len(printable(name)) for name in ("file", *verdicts))
    say(output, f"{'file':{width}}  weight  kept  distance  verdict")
    for name, own in verdicts.items():
        distance = _shown(own["distance"])
        figures = f"{own['weight']:6.3f}  {own['kept']:4.2f}  {distance:>8}"
        verdict = f"rejected: {own['reason']}" if own["reason"] else own["verdict"]
        say(output, f"{set_cell_size(printable(name), width)}  {figures}  {verdict}")
    if result.value is None:
        return
    for warning in result.warnings:
        if warning.code != "gross_fault":  # The table shows those.
            say(status, f"Warning: {warning}")
    used = counted(len(verdicts) - len(result.rejected), "file")
    say(
        output,
        f"Merged {used} into {out}." if out else "Nothing was written; --out FILE does that.",
    )
