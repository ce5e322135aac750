"""Telling a job's operator about each round: in the job's log, and without repeating oneself."""

import os
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from fedrobust.rounds import warnings
from fedrobust.rounds.log import Entry, append_round, check_log, last_round

OnRound: TypeAlias = Callable[[Any], object]

_REPEATED = ("round_void", "round_unjudged")  # These are news in every round.


class Reporter:
    """Hands each round to the `log` and to `on_round`, and picks the news for the host's own log.

    Attributes:
        last: The latest round's result.
    """

    def __init__(self, log: str | os.PathLike[str] | None, on_round: OnRound | None) -> None:
        if on_round is not None and not callable(on_round):
            raise TypeError(f"on_round must be a function of a round's result, got {on_round!r}")
        self._log = None if log is None else check_log(log)
        self._on_round = on_round
        self._offset: int | None = None  # from the host's round numbers to the log's
        self._standing: set[str] = set()  # the subjects of the last round's warnings and absences
        self._said: set[str] = set()
        self.last: Any = None

    def report(self, entry: Entry, result: Any, *, is_logged: bool = True) -> list[str]:
        """Log a round. Return its rejections, and the warnings that the last round did not have."""
        self.last = result
        faults = self._logged(entry) if is_logged else []
        said = [*entry.warnings, *faults, *self._called(result)]
        for client, reason in entry.refused.items():
            if reason == warnings.EXCLUDED:
                said.append(f"Client {client!r} is excluded: its updates do not count.")
        news = [warning for warning in said if warnings.subject(warning) not in self._standing]
        lasting = [warning for warning in said if warnings.code_of(warning) not in _REPEATED]
        self._standing = {warnings.subject(warning) for warning in lasting}
        verb = "Rejected" if entry.correction is None else "Would have rejected"
        for client, verdict in entry.verdicts.items():
            if verdict.reason is not None:
                news.append(f"{verb} {client!r}: {verdict.reason}.")
        for client, reason in entry.refused.items():
            if reason != warnings.EXCLUDED:
                news.append(f"No update counts from {client!r}: {reason}.")
        return news

    def once(self, sentences: Iterable[str]) -> list[str]:
        """Return the sentences on subjects that have never come up before."""
        fresh = []
        for sentence in sentences:
            subject = warnings.subject(sentence)
            if subject not in self._said:
                self._said.add(subject)
                fresh.append(sentence)
        return fresh

    def _logged(self, entry: Entry) -> list[str]:
        """A restarted host counts from the start again, but the log's rounds go on."""
        if self._log is None:
            return []
        if entry.round is not None:
            if self._offset is None:
                before = last_round(self._log)
                self._offset = 0 if before is None else max(before + 1 - entry.round, 0)
                entry = entry._replace(is_restart=before is not None)
            assert entry.round is not None
            entry = entry._replace(round=entry.round + self._offset)
        try:
            append_round(self._log, entry)
        except (OSError, ValueError) as error:  # A full disk must not end the training.
            return [f"The log cannot be written: {error}."]
        return []

    def _called(self, result: Any) -> list[str]:
        try:
            if self._on_round is not None:
                self._on_round(result)
        except Exception as error:  # Nor must a dashboard that is down.
            return [f"on_round has failed: {error!r}. The job goes on."]
        return []
