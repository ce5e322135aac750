"""The actors of a sharded aggregator: shards that hold columns, and one that keeps the books."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ray
from ray.exceptions import RayError

from fedrobust.geometry import Array
from fedrobust.geometry.bands import differ, joined_bands, leaf_variances, split
from fedrobust.geometry.gram import Gram
from fedrobust.rounds.run import tolerated
from fedrobust.rounds.shared import Survey, restore, survey
from fedrobust.rules.history import is_solver
from fedrobust.rules.rule import ClientId
from fedrobust.solvers.caps import surely_honest
from fedrobust.streaming.buffer import Bucket, BucketBuffer
from fedrobust.streaming.open_round import OpenRound, Receipt, RoundResult, screened
from fedrobust.updates import Layout
from fedrobust.updates.layout import medians


class Shard:
    """One column range of every bucket. All shards fold the same updates in the same order."""

    def __init__(self, edges: list[int], dtype: np.dtype[Any], patience: float) -> None:
        self._edges = edges  # of all the model's leaves; those that lie elsewhere are empty
        self._layout = Layout.like(np.broadcast_to(np.zeros((), dtype), edges[-1]))
        self._patience = patience
        self._opened: BucketBuffer | None = None

    def open(self, *settings: Any) -> None:
        self._opened = BucketBuffer(*settings)

    def stage(self, stored: list[Any]) -> str | None:
        """Fetch and screen a piece; return the reason to reject it, if there is one."""
        try:
            checked = screened(self._layout, ray.get(stored[0], timeout=self._patience), 1)
        except RayError:
            return "its piece never arrived"
        if isinstance(checked, str):
            return checked
        self._staged = checked
        return None

    def fold(self, client: ClientId, mass: float) -> None:
        self._buffer.add(client, self._staged._replace(mass=mass))

    def variances(self) -> Array:
        """Return each leaf's variance, summed over the columns here."""
        rng = np.random.default_rng(list(self._buffer.secret))
        return np.diff(self._edges) * leaf_variances(self._buffer.points().rows, self._edges, rng)

    def grams(self, keep: int, variances: Array) -> dict[int, tuple[float, int, Gram]]:
        """Return the spread, dimension and Gram matrix of each band that has columns here."""
        bands = split(self._buffer.points(), self._edges, variances)
        return {band.level: (band.spread, band.dimension, band.points.gram(keep)) for band in bands}

    def survey(self, strays: int) -> Survey:
        rows = self._buffer.unmixed()
        return survey(rows, self._edges, rows.size - strays)

    def mean(self, weights: Array, strays: int, found: Survey) -> Array:
        value, rows = self._buffer.points().mean(weights), self._buffer.unmixed()
        self._moved = restore(value, rows, self._edges, rows.size - strays, found)
        return value

    def moved(self, _piece: Array) -> float:
        """Ray runs this only once the piece exists, and passes on its error otherwise."""
        return self._moved

    @property
    def _buffer(self) -> BucketBuffer:
        if self._opened is None:
            raise RuntimeError("it has restarted")
        return self._opened


class Coordinator:
    """Keeps the open round without its columns. An update is folded once every shard has it."""

    def __init__(self, current: OpenRound, shards: list[Any], patience: float) -> None:
        self._shards = shards
        self._patience = patience
        self._is_torn = False
        self._open(current)

    def status(self) -> tuple[int, bool]:
        return self._current.round, self._current.is_complete or self._is_torn

    def submit(
        self, client: ClientId, books: Bucket | str, pieces: list[Any], round: Any
    ) -> Receipt | None:
        current = self._current
        if (refusal := current.refusal(client, round)) is not None:
            return refusal
        if current.is_full:
            return None
        if isinstance(books, Bucket):
            staged = [s.stage.remote([p]) for s, p in zip(self._shards, pieces, strict=True)]
            problems = [f"shard {i}: {why}" for i, why in enumerate(self._await(staged)) if why]
            books = problems[0] if problems else books._replace(row=np.zeros(1))
        receipt = current.admit(client, books, round)
        if receipt:
            self._on_all("fold", client, current.buffer.counts[client])
        return receipt

    def close(self, round: int) -> tuple[RoundResult, list[Array]]:
        """Return the result, whose value is a reference for each shard, and the integer leaves."""
        current = self._current
        if round != current.round:
            raise ValueError(f"round {round} has been closed by another caller")
        attackers = current.attackers()
        discrete = current.buffer.sampled_discrete()
        keep, settings = surely_honest(len(discrete), attackers), current.settings
        variances = np.ones(len(settings.layout.continuous))
        if attackers and is_solver(settings.rule) and len(variances) > 1:
            variances = sum(self._on_all("variances")) / np.diff(settings.layout.edges).clip(min=1)
        parts = self._on_all(
            "grams", keep, variances if differ(variances) else np.ones_like(variances)
        )
        result, following = current.closed(joined_bands(parts, keep))

        strays = tolerated(settings.rule, settings.layout, result.byzantine)
        found = Survey(*np.logical_and.reduce(self._on_all("survey", strays)))
        pieces = [shard.mean.remote(result.value, strays, found) for shard in self._shards]
        moved = self._await([s.moved.remote(p) for s, p in zip(self._shards, pieces, strict=True)])
        self._open(following)
        certificate = replace(result._certificate, offset=math.hypot(*moved))
        return replace(result, value=pieces, _certificate=certificate), medians(discrete)

    def discard(self, round: int) -> None:
        if round == self._current.round:
            self._is_torn = False
            self._await(self._open(self._current.discarded()))  # A shard may still be restarting.

    def _open(self, current: OpenRound) -> list[Any]:
        self._current, buffer = current, current.buffer
        # Only this call may be repeated on a shard that restarts: it starts from nothing.
        calls = (shard.open.options(max_task_retries=-1) for shard in self._shards)
        arguments = buffer.buckets, buffer.secret, buffer.attackers, buffer.spilling, buffer.trusted
        return [call.remote(*arguments) for call in calls]

    def _on_all(self, method: str, *arguments: Any) -> list[Any]:
        return self._await([getattr(shard, method).remote(*arguments) for shard in self._shards])

    def _await(self, calls: Sequence[Any]) -> list[Any]:
        cause = None
        if not self._is_torn:
            try:
                return ray.get(list(calls), timeout=self._patience)
            except RayError as error:
                self._is_torn, cause = True, error
        raise RuntimeError(
            f"a shard failed and lost its columns of round {self._current.round}; call "
            f"discard_round() and have the clients submit again"
        ) from cause
