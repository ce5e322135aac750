"""The parties to a run. They work alike in the driver's process and as actors."""

import math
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
from fedrobust.lab.training.detection import copies_among
from fedrobust.lab.training.messages import Leaves, Loss, Messages, bucket_means, conduct
from fedrobust.lab.training.repairing import repaired
from fedrobust.lab.training.tasks import Score
from fedrobust.rounds.policy import Policy
from fedrobust.rounds.result import RoundResult
from fedrobust.rounds.values import NO_SERVER, ServerView
from fedrobust.streaming.aggregator import Aggregator, aggregator_of, open_round_of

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

    @cached_property
    def logit_offsets(self) -> Array | None:
        """An aligned model takes the classes to be even, so their true shares are put back."""
        if not self.settings.align_labels:
            return None
        counts = np.bincount(self.training.labels, minlength=self.training.classes)
        return np.float32(self.settings.align_labels) * prior_offsets(counts + 1)

    def score(self, model: Array, samples: Samples) -> Score:
        aligned = {} if self.logit_offsets is None else {"logit_offsets": self.logit_offsets}
        return Score(*self.settings.task.value.score(model, samples, **aligned))


def _as_seen_by_clients(settings: Settings) -> Settings:
    """The server's own samples keep their true labels."""
    if not settings.label_noise:
        return settings
    rng = np.random.default_rng([settings.seed, 6])
    data = mislabelled(settings.data.value, settings.label_noise, settings.label_noise_kind, rng)
    return settings.with_data(data)


class _Training:
    """A scene's `train`."""

    def __init__(self, attackers: list[Client], model: Array, round: int) -> None:
        self._attackers = attackers
        self._model = model
        self._round = round
        self._tries: dict[int, list[Client]] = {}  # by the hash of their rows
        self._last = attackers

    def __call__(
        self,
        poison: Poison | list[Poison] | None,
        *,
        penalty: float = 0,
        project: Projection | None = None,
    ) -> Array:
        poisons = poison if isinstance(poison, list) else [poison] * len(self._attackers)
        branches = [attacker.branched() for attacker in self._attackers]
        rows = []
        for branch, own in zip(branches, poisons, strict=True):
            rows.append(branch.update(self._model, self._round, own, penalty, project)[0])
        stacked = np.array(rows)
        self._last = self._tries[hash(stacked.tobytes())] = branches
        return stacked

    def kept(self, sent: Array) -> list[Client]:
        """Return the attackers as they go on, once they have sent these rows."""
        if len(self._tries) < 2:
            return self._last
        return self._tries.get(hash(sent.tobytes()), self._last)


def _with_secret(defence: Aggregator, secret: int) -> Aggregator:
    """Return a copy, whose round is still empty, with other random choices."""
    return aggregator_of(replace(deepcopy(open_round_of(defence)), entropy=secret))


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

    def measure(self, key: str, model: Array) -> float:
        """Return the study's own metric on held-out data."""
        run = self._runs[key]
        with np.errstate(all="ignore"):
            outputs = run.settings.task.value.outputs(model, run.held_out)
            if not np.isfinite(outputs).all():  # Training has diverged, and libraries would raise.
                return math.nan
            offsets = run.logit_offsets
            outputs = outputs if offsets is None else outputs + offsets
            return float(run.settings.metric.value(outputs, run.held_out.labels))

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
        clients, seen = _finite_rows(honest)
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
            guess = int(np.random.default_rng([settings.seed, 7]).integers(2**63))
            leaves = Leaves.of(settings, model, round)
            result = conduct(_with_secret(defence, guess), leaves, [pack(rows), *honest])
            return scene.mean if result is None else np.asarray(result.value)

        training = _Training([run.clients[client] for client in attackers], model, round)
        scene = Scene(
            honest=seen,
            attackers=len(attackers),
            round=round,
            rng=np.random.default_rng([settings.seed, 3, round]),
            train=training,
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
            clients=clients,
        )
        with np.errstate(all="ignore"):
            sent = pack(run.adversary.forge(scene) if attackers else seen[:0])
            run.clients.update(zip(attackers, training.kept(sent.rows), strict=True))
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

    def aggregate(
        self, run: str, leaves: Leaves, *batches: Messages
    ) -> tuple[RoundResult | None, list[list[int]]]:
        """Return the result, and the groups of clients who sent the very same update."""
        opened = [batch.opened() for batch in batches]
        return conduct(self._aggregators[run], leaves, opened), copies_among(opened)


def _finite_rows(batches: list[Messages]) -> tuple[list[int], Array]:
    """Return the clients whose updates are finite, and those updates."""
    filled = [np.asarray(batch.rows) for batch in batches if len(batch.rows)]
    if not filled:
        return [], np.zeros((0, 0))
    rows = np.concatenate(filled)
    clients = np.array([turn.client for batch in batches for turn in batch.turns])
    is_finite = np.isfinite(rows).all(axis=1)
    return clients[is_finite].tolist(), rows if is_finite.all() else rows[is_finite]
