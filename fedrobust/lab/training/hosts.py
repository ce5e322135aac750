"""The parties to a run. They work alike in the driver's process and as actors."""

from collections import deque
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import ray

from fedrobust.caching import cached_property
from fedrobust.clients.alignment import prior_offsets
from fedrobust.geometry import Array
from fedrobust.lab.attacks.scene import Poison, Projection, Scene
from fedrobust.lab.data import Data, Samples
from fedrobust.lab.data.label_noise import mislabelled
from fedrobust.lab.data.sites import rotated
from fedrobust.lab.scenario.settings import Settings
from fedrobust.lab.training.arrivals import Turn
from fedrobust.lab.training.client import Client, Server, deal_shards, server_rows
from fedrobust.lab.training.messages import Leaves, Loss, Messages, bucket_means, conduct
from fedrobust.lab.training.repairing import repaired
from fedrobust.lab.training.tasks import Score
from fedrobust.rounds.policy import Policy
from fedrobust.rounds.result import RoundResult
from fedrobust.rounds.values import NO_SERVER, ServerView
from fedrobust.streaming.aggregator import Aggregator

_AGGREGATES_SHOWN = 50


class _Run:
    """What a host knows of one run."""

    def __init__(self, settings: Settings, clients: list[int], start: Array) -> None:
        self.shards = deal_shards(settings)
        if settings.rotation:
            sites = self.shards[: settings.honest]
            settings = settings.with_data(rotated(settings.data.value, sites, settings.rotation))
        self.settings = settings
        self.start = start
        seen = _as_seen_by_clients(settings)
        self.clients = {client: Client(seen, self.shards[client], client) for client in clients}
        self.server = Server(settings) if settings.uses_reference else None
        self.aggregates: deque[Array] = deque(maxlen=_AGGREGATES_SHOWN)
        self.attack_state: dict[Any, Any] = {}
        self.adversary = settings.attack.value
        if settings.has_backdoor:
            self.adversary = replace(self.adversary, attack=settings.fitted_backdoor())
        self.training = settings.shaped(settings.data.value.training)
        self.held_out = settings.shaped(settings.data.value.held_out)
        self.buckets = settings.secure_buckets() if settings.secure_bucket_size else None

    @cached_property
    def honest_counts(self) -> Array:
        """The counts that honest clients may send."""
        if self.settings.counts == "shards":
            return np.array([len(shard) for shard in self.shards[: self.settings.honest]])
        return np.arange(self.settings.pooled_batches) + 1

    @cached_property
    def class_shares(self) -> Array | None:
        _, labels, classes = self.training
        if classes < 2:
            return None
        shards = self.shards[: self.settings.honest]
        return np.array([np.bincount(labels[own], minlength=classes) / len(own) for own in shards])

    @cached_property
    def server_samples(self) -> Samples:
        return self.training.take(server_rows(self.settings))

    def server_view(self, model: Array, round: int) -> ServerView:
        """Return the model and the loss, unless the rule is known to have no use for them."""
        settings = self.settings
        if Policy(0, settings.rule.value["rule"]).is_weighted_mean:
            return NO_SERVER
        if not settings.reference_samples:
            return ServerView(model)
        leaves = Leaves.of(settings, model, round)
        loss = Loss(settings.task.value, self.server_samples, model, settings.rate(round), leaves)
        return ServerView(model, loss_after=loss)

    def counted(self, counts: list[Any]) -> list[float]:
        return counts if self.settings.rule.value["counts"] else [1.0] * len(counts)

    def score(self, model: Array, samples: Samples) -> Score:
        """An aligned model takes the classes to be even, so their true shares are put back."""
        settings = self.settings
        if not settings.align_labels:
            return Score(*settings.task.value.score(model, samples))
        counts = np.bincount(self.training.labels, minlength=self.training.classes)
        offsets = np.float32(settings.align_labels) * prior_offsets(counts + 1)
        return Score(*settings.task.value.score(model, samples, logit_offsets=offsets))


def _as_seen_by_clients(settings: Settings) -> Settings:
    """The server's own samples keep their true labels."""
    if not settings.label_noise:
        return settings
    rng = np.random.default_rng([settings.seed, 6])
    data = mislabelled(settings.data.value, settings.label_noise, settings.label_noise_kind, rng)
    return settings.with_data(data)


class ClientHost:
    """Hosts some of the clients of each run. Byzantine ones collude, so they share a host."""

    def __init__(self, *, is_actor: bool) -> None:
        self._store = ray.put if is_actor else np.asarray
        self._runs: dict[str, _Run] = {}

    def start(
        self, key: str, clients: list[int], settings: Settings, data: Data, model: Array
    ) -> None:
        self._runs[key] = _Run(settings.with_data(data), clients, model)

    def stop(self, key: str) -> None:
        self._runs.pop(key, None)

    def train(self, key: str, turns: list[Turn], models: dict[int, Array]) -> Messages:
        run = self._runs[key]
        turns = [turn for turn in turns if turn.client in run.clients]
        with np.errstate(all="ignore"):  # An attack may well make training diverge.
            made = [run.clients[client].update(models[round], round) for client, round in turns]
        rows = self._store(np.array([row for row, _ in made]))
        return Messages(turns, run.counted([count for _, count in made]), rows)

    def evaluate(self, key: str, model: Array) -> tuple[Score, float | None]:
        """Return the score on held-out data, and any backdoor's success rate. Only the attackers'
        host knows a trigger that they have learned.
        """
        run = self._runs[key]
        with np.errstate(all="ignore"):
            score = run.score(model, run.held_out)
            if not run.settings.has_backdoor:
                return score, None
            triggered = run.adversary.attack.triggered(run.held_out)
            if not len(triggered.labels):
                raise ValueError("no held-out sample can carry the backdoor, so it has no rate")
            return score, run.score(model, triggered).accuracy

    def repair(self, key: str, model: Array) -> Array:
        run = self._runs[key]
        with np.errstate(all="ignore"):
            return repaired(run.settings, model)

    def attack(
        self,
        key: str,
        round: int,
        attackers: list[int],
        model: Array,
        last_aggregate: Array | None,
        defence: Aggregator | None,
        *batches: Messages,
    ) -> tuple[Messages, Array | None]:
        """Return the forged updates, and the honest mean that they are meant to hide.

        With secure buckets, the clean buckets' means follow the forged ones.
        """
        run = self._runs[key]
        settings = run.settings
        if last_aggregate is not None:
            run.aggregates.append(last_aggregate)
        honest = [batch.opened() for batch in batches]
        claim = run.adversary.claim(run.honest_counts)
        if run.buckets:
            clean, attackers = bucket_means(*run.buckets, honest, attackers, round)
            honest = [clean]
            claim *= settings.secure_bucket_size if settings.rule.value["counts"] else 1
        with np.errstate(all="ignore"):
            reference = run.server.reference(model, round) if run.server else None
        server = run.server_view(model, round)
        seen = _finite_rows(honest)
        if not len(seen):
            return Messages([], [], [], reference, server), None
        # An id stands for the same client as its remainder by the number of clients. A bucket
        # keeps its name whatever its members do.
        alias = 0 if run.buckets else run.adversary.fresh_ids * round * settings.clients

        def pack(rows: Array) -> Messages:
            turns = [Turn(client + alias, round) for client in attackers[: len(rows)]]
            return Messages(turns, run.counted([claim] * len(rows)), rows, reference, server)

        def probe(rows: Array) -> Array:
            assert defence is not None, "sent for a line search, and for a user's attack"
            leaves = Leaves.of(settings, model, round)
            result = conduct(deepcopy(defence), leaves, [pack(rows), *honest])
            return scene.mean if result is None else np.asarray(result.value)

        def train(
            poison: Poison | list[Poison] | None,
            *,
            penalty: float = 0,
            project: Projection | None = None,
        ) -> Array:
            poisons = poison if isinstance(poison, list) else [poison] * len(attackers)
            rows = []
            for client, own in zip(attackers, poisons, strict=True):
                rows.append(run.clients[client].update(model, round, own, penalty, project)[0])
            return np.array(rows)

        scene = Scene(
            honest=seen,
            attackers=len(attackers),
            round=round,
            rng=np.random.default_rng([settings.seed, 3, round]),
            train=train,
            probe=probe,
            model=model,
            start=run.start,
            aggregates=tuple(run.aggregates),
            state=run.attack_state,
            reference=reference,
            task=settings.task.value,
            samples=run.training,
            class_shares=run.class_shares,
            rate=settings.rate(round),
        )
        with np.errstate(all="ignore"):
            sent = pack(run.adversary.forge(scene) if attackers else seen[:0])
            if run.buckets:
                sent = sent.followed_by(honest[0])
                sent = sent._replace(counts=run.counted(sent.counts))
            return sent._replace(rows=self._store(sent.rows)), scene.mean


class AggregatorHost:
    """Serves several runs at once, since starting an actor takes longer than a short run."""

    def __init__(self) -> None:
        self._aggregators: dict[str, Aggregator] = {}

    def start(self, run: str, aggregator: Aggregator) -> None:
        self._aggregators[run] = aggregator

    def stop(self, run: str) -> None:
        self._aggregators.pop(run, None)

    def defence(self, run: str) -> Aggregator:
        return self._aggregators[run]

    def aggregate(self, run: str, leaves: Leaves, *batches: Messages) -> RoundResult | None:
        return conduct(self._aggregators[run], leaves, [batch.opened() for batch in batches])


def _finite_rows(batches: list[Messages]) -> Array:
    filled = [np.asarray(batch.rows) for batch in batches if len(batch.rows)]
    if not filled:
        return np.zeros((0, 0))
    rows = np.concatenate(filled)
    is_finite = np.isfinite(rows).all(axis=1)
    return rows if is_finite.all() else rows[is_finite]
