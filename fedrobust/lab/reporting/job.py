"""A job's log as one page: each client's verdicts over time, the budget, and what went amiss.

A log may name millions of clients, so the sums are kept in a temporary SQLite file.
"""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from fedrobust.lab.reporting.html import write_page
from fedrobust.lab.reporting.job_log import Entry, lines, parsed
from fedrobust.rounds.warnings import subject

_MOST_COLUMNS = 200
_MOST_ROWS = 500

# Users' text is stored as JSON, which keeps 1 apart from "1", and carries any character.
_TABLES = """
create table verdicts (client text, place int, weight real, kept real, is_rejected int);
create table events (kind text, who text, subject text, place int, round int, wording text);
"""


class _Event(NamedTuple):
    """Something that recurs: whom or what it concerns, its latest wording, how often, and when."""

    who: Any
    wording: str
    rounds: int
    first: int
    last: int


class _Table(NamedTuple):
    rows: list[Any]
    left_out: int


@dataclass
class _Strip:
    """One client's verdicts. `columns` has the mean share kept, and whether any was rejected."""

    client: int | str
    kept: float
    weight: float
    rounds: int
    columns: dict[int, tuple[float, bool]]

    def path(self, part: str) -> str:
        """Return an SVG path of bars, in a box of height 1."""
        bars = []
        for column, (kept, is_rejected) in self.columns.items():
            height = {"attended": 1, "rejected": int(is_rejected), "kept": kept}[part]
            if height:
                bars.append(f"M{column} 1v-{height:.2f}h1V1z")
        return "".join(bars)


class _Sums:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._database.executescript(_TABLES)
        self.rounds = 0
        self.first = 0
        self.last = 0
        self.time = ""
        self.restarts: list[int] = []
        self.needed: tuple[int, int] | None = None  # the largest, and its first round
        self.short_rounds = 0  # those whose budget was below what they needed
        self.corrections: list[float] = []
        self._offset = 0

    def add(self, entry: Entry) -> None:
        place = self.rounds
        number = place if entry.round is None else entry.round + self._offset
        # An aggregator that starts afresh counts from 0 again. An adapter logs some rounds twice.
        has_gone_back = place > 0 and entry.round is not None and number < self.last
        if has_gone_back:
            self._offset += self.last + 1 - number
            number = self.last + 1
        if place and (entry.restart or has_gone_back):
            self.restarts.append(number)
        self.last = number
        self._add_budget(entry)
        self.first = self.first if place else self.last
        self.time = entry.time
        self.rounds += 1
        rejected = {client for client, _ in entry.rejected}
        verdicts = [
            (json.dumps(client), place, weight * len(entry.clients), kept, client in rejected)
            for client, weight, kept in zip(entry.clients, entry.weights, entry.kept, strict=True)
        ]
        events = [
            (kind, json.dumps(who), json.dumps(topic), place, self.last, json.dumps(wording))
            for kind, who, topic, wording in _events(entry)
        ]
        self._database.executemany("insert into verdicts values (?, ?, ?, ?, ?)", verdicts)
        self._database.executemany("insert into events values (?, ?, ?, ?, ?, ?)", events)

    def _add_budget(self, entry: Entry) -> None:
        if entry.correction is not None:
            self.corrections.append(entry.correction)
        if entry.needed is None or entry.byzantine is None:
            return
        self.short_rounds += entry.needed > entry.byzantine
        if self.needed is None or entry.needed > self.needed[0]:
            self.needed = entry.needed, self.last

    def events(self, kind: str, order: str) -> _Table:
        # Beside one max(), SQLite takes the bare columns from the row that has it.
        rows = self._database.execute(
            f"""
            select who, wording, rounds, first, round, count(*) over () from (
                select who, subject, wording, round, max(place) as latest, count(*) as rounds
                from events where kind = :kind group by who, subject
            ) join (
                select who, subject, round as first, min(place)
                from events where kind = :kind group by who, subject
            ) using (who, subject) order by {order} desc, who limit :most
            """,
            {"kind": kind, "most": _MOST_ROWS},
        ).fetchall()
        found = [_Event(json.loads(who), json.loads(text), *rest) for who, text, *rest, _ in rows]
        return _Table(found, rows[0][-1] - len(rows) if rows else 0)

    def strips(self, width: int) -> _Table:
        """Return the clients who kept least, with `width` rounds in each column."""
        ask = self._database.execute
        ask("create index by_client on verdicts (client)")
        [total] = ask("select count(distinct client) from verdicts").fetchone()
        least_kept = ask(
            """select client, avg(kept), avg(weight), count(*) from verdicts group by client
            order by round(avg(kept), 2), min(rowid) limit ?""",
            [_MOST_ROWS],
        ).fetchall()
        strips = []
        for client, kept, weight, rounds in least_kept:
            cells = ask(
                """select place / ?, avg(kept), max(is_rejected) from verdicts where client = ?
                group by 1""",
                [width, client],
            )
            columns = {column: (mean, bool(is_rejected)) for column, mean, is_rejected in cells}
            strips.append(_Strip(json.loads(client), kept, weight, rounds, columns))
        return _Table(strips, total - len(strips))


def _events(entry: Entry) -> Iterator[tuple[str, Any, str, str]]:
    """Yield each event's kind, whom or what it concerns, its lasting subject and its wording."""
    for code, warning in zip(entry.codes, entry.warnings, strict=True):
        yield "warning", code, subject(warning), warning
    for client in entry.suspects:
        own = (text for text in entry.warnings if text.startswith(f"Client {client!r} "))
        sign = next(own, "It was named with many others.").removeprefix(f"Client {client!r} ")
        yield "suspect", client, "", sign.partition(" Check ")[0]
    for client, reason in entry.rejected:
        yield "rejected", client, reason, reason
    for client, reason in entry.refused:
        yield "refused", client, reason.partition(":")[0], reason
    if entry.byzantine is not None:
        yield "budget", entry.byzantine, "", ""


def write_job_report(path: Path) -> Path:
    total = sum(1 for _ in lines(path))
    damaged = 0
    first_damaged = None
    with closing(sqlite3.connect("")) as database:  # No name makes a temporary file.
        sums = _Sums(database)
        for number, line in islice(lines(path), total):  # The job may still be writing.
            entry = parsed(line, path)
            if entry is None:
                damaged += 1
                first_damaged = first_damaged or number
            else:
                sums.add(entry)
        if not sums.rounds:
            raise ValueError(
                f"{path} holds no round of a fedrobust log; write one with result.append_to(path), "
                f"or name a sweep's folder"
            )
        width = -(-sums.rounds // _MOST_COLUMNS)
        stem = path.stem if path.suffix == ".jsonl" else path.name
        return write_page(
            path.with_name(f"{stem}.html"),
            "job.html",
            name=path.name,
            job=sums,
            damaged=damaged,
            first_damaged=first_damaged,
            width=width,
            columns=-(-sums.rounds // width),
            strips=sums.strips(width),
            suspects=sums.events("suspect", order="rounds"),
            correction=median(sums.corrections) if sums.corrections else None,
            budgets=sums.events("budget", order="latest"),
            warnings=sums.events("warning", order="latest"),
            rejections=sums.events("rejected", order="rounds"),
            refusals=sums.events("refused", order="rounds"),
        )
