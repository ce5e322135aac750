"""Telling a job's operator about each round: in the job's log, and without repeating oneself."""

import os
from collections.abc import Iterable, Mapping, Sequence

from fedrobust.rounds import warnings
from fedrobust.rounds.log import append_round, check_log
from fedrobust.rounds.verdicts import Verdict
from fedrobust.rules.round import ClientId

_REPEATED = ("round_void", "round_unjudged")  # These are news in every round.


class Reporter:
    """Appends rounds to the `log`, if there is one, and picks the news for the host's own log."""

    def __init__(self, log: str | os.PathLike[str] | None) -> None:
        self._log = None if log is None else check_log(log)
        self._standing: set[str] = set()  # the subjects of the last round's warnings
        self._said: set[str] = set()

    def report(
        self,
        round: int | None,
        verdicts: Mapping[ClientId, Verdict],
        byzantine: int | None,
        said: Sequence[str],
        refused: Mapping[ClientId, str],
    ) -> list[str]:
        """Log a round. Return its rejections, and the warnings that the last round did not have."""
        if self._log is not None:
            try:
                append_round(self._log, round, verdicts, byzantine, said, refused)
            except (OSError, ValueError) as error:  # A full disk must not end the training.
                said = [*said, f"The log cannot be written: {error}."]
        news = [warning for warning in said if warnings.subject(warning) not in self._standing]
        lasting = [warning for warning in said if warnings.code_of(warning) not in _REPEATED]
        self._standing = {warnings.subject(warning) for warning in lasting}
        for client, verdict in verdicts.items():
            if verdict.reason is not None:
                news.append(f"Rejected {client!r}: {verdict.reason}.")
        for client, reason in refused.items():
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
