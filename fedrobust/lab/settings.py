"""The settings of one run."""

import json
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, InstanceOf, model_validator

from fedrobust.geometry import Array
from fedrobust.lab import partitions
from fedrobust.lab.attacks import Backdoor
from fedrobust.lab.components import Component, digest
from fedrobust.lab.data import Data, Samples
from fedrobust.lab.sampling import Sampling
from fedrobust.lab.torch_task import TorchTask
from fedrobust.rounds.budget import attackers_among, check_byzantine, check_size
from fedrobust.rounds.policy import Policy
from fedrobust.rules.registry import RULES
from fedrobust.solvers.caps import largest_minority
from fedrobust.streaming.aggregator import Aggregator
from fedrobust.streaming.modes import Synchronous

Chance = Annotated[float, Field(ge=0, lt=1)]
DEFAULT_COMPONENTS = {
    "rule": "filter",
    "attack": "none",
    "task": "softmax",
    "data": "digits",
    "partition": "iid",
    "mode": "synchronous",
    "server_optimizer": "fedavg",
    "schedule": "constant",
    "server_schedule": "constant",
}


class Settings(BaseModel):
    """docs/scenarios.md explains each."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    rule: InstanceOf[Component]
    attack: InstanceOf[Component]
    seed: int = Field(0, ge=0)
    task: InstanceOf[Component]
    data: InstanceOf[Component]
    partition: InstanceOf[Component]
    mode: InstanceOf[Component]

    clients: int = Field(25, gt=0, le=100_000)
    byzantine: int | float = 0.2
    buckets: int | Literal["auto"] = "auto"
    clients_per_round: int | None = Field(None, gt=0)
    sampling: Literal["uniform", "stratified"] = "uniform"
    budget: int | None = Field(None, ge=0)
    reference_samples: int = Field(0, ge=0)
    reference_classes: int | None = Field(None, gt=0)
    reference_delay: int = Field(0, ge=0)

    rounds: int = Field(100, gt=0, le=1_000_000)
    evaluate_every: int = Field(10, gt=0)
    learning_rate: float = Field(0.1, gt=0)
    momentum: Chance = 0.9
    batch_size: int = Field(32, gt=0, le=100_000)
    local_steps: int = Field(1, gt=0)
    pooled_batches: int = Field(1, gt=0, le=1000)
    local_epochs: int | None = Field(None, gt=0)
    proximal: float = Field(0.0, ge=0)
    counts: Literal["batches", "shards"] = "batches"
    schedule: InstanceOf[Component]
    server_optimizer: InstanceOf[Component]
    server_learning_rate: float = Field(1.0, gt=0)
    server_schedule: InstanceOf[Component]

    participation: float = Field(1.0, gt=0, le=1)
    dropouts: Chance = 0.0
    stragglers: Chance = 0.0
    slowdown: int = Field(5, gt=1)

    @property
    def attackers(self) -> int:
        return attackers_among(self.clients, check_byzantine(self.byzantine))

    @property
    def honest(self) -> int:
        return self.clients - self.attackers

    @property
    def present_attackers(self) -> int:
        return 0 if self.attack.name == "none" else self.attackers

    @property
    def sample(self) -> Sampling | None:
        if self.clients_per_round is None:
            return None
        is_stratified = self.sampling == "stratified"
        return Sampling(self.clients, self.attackers, self.clients_per_round, is_stratified)

    @property
    def most_in_a_round(self) -> int:
        if sample := self.sample:
            if self.present_attackers:
                return sample.size
            return min(sample.size - sample.share * sample.is_stratified, self.honest)
        if self.mode.value:
            return self.honest + self.present_attackers
        return max(1, round(self.participation * self.honest)) + self.present_attackers

    @property
    def round_budget(self) -> int:
        """The attackers that the defence allows for in each round."""
        budget = self.budget
        if budget is None:
            budget = self.sample.budget() if self.sample else self.attackers
        if self.present_attackers:
            return budget
        # With the attackers away, the honest alone may be too few for the whole budget.
        return min(budget, largest_minority(self.most_in_a_round if self.sample else self.honest))

    @property
    def uses_reference(self) -> bool:
        options = self.rule.value
        is_offered = self.reference_samples > 0 and options["reference"]
        return is_offered and Policy(0, options["rule"]).takes_reference

    @property
    def reference_pool(self) -> Array:
        """The training rows that the server's clean samples are drawn from."""
        return np.flatnonzero(self.data.value.training.labels < (self.reference_classes or np.inf))

    @property
    def notes(self) -> list[str]:
        notes = list(self.data.value.notes)
        if self.present_attackers and (sample := self.sample):
            budget = self.round_budget
            notes.append(
                f"Each round samples {sample.size} of {self.clients} clients, of whom "
                f"{self.attackers} are Byzantine. The budget is {budget}, and a round exceeds it "
                f"with a chance of {100 * sample.chance_above(budget):.2g}%."
            )
        return notes

    def shaped(self, samples: Samples) -> Samples:
        """Return the samples in the shape that the task takes."""
        takes_images = isinstance(task := self.task.value, TorchTask) and task.images
        return self.data.value.images(samples) if takes_images else samples

    def with_data(self, data: Data | None) -> Self:
        """Take the data out, or put it back, so that it need not travel with every run."""
        return self.model_copy(update={"data": replace(self.data, value=data)})

    def rate(self, round: int) -> float:
        """Return the clients' learning rate in that round."""
        return float(self.learning_rate * self.schedule.value(round, self.rounds))

    @property
    def resolved(self) -> dict[str, Any]:
        """Every setting as a JSON value."""
        return {name: v.label if isinstance(v, Component) else v for name, v in self}

    @property
    def key(self) -> str:
        """A name that changes with anything that could change the run's result."""
        prints = [value.fingerprint for _, value in self if isinstance(value, Component)]
        return digest(json.dumps([self.resolved, prints, _code()]).encode())[:20]

    def aggregator(self, like: Any) -> Aggregator:
        return Aggregator(
            like,
            byzantine=self.round_budget,
            rule=self.rule.value["rule"],
            history=self.rule.value["history"],
            buckets=self.buckets,
            seed=self.seed,
            mode=self.mode.value or Synchronous(),
            population=self.clients_per_round or self.honest + self.present_attackers,
        )

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if self.local_epochs and (self.local_steps > 1 or self.pooled_batches > 1):
            raise ValueError("local_epochs= replaces local_steps and pooled_batches")
        if self.clients_per_round is None:
            return self
        if self.clients_per_round > self.clients:
            raise ValueError(f"clients_per_round={self.clients_per_round} exceeds the clients")
        if self.mode.value or self.participation < 1:
            raise ValueError(
                "clients_per_round= chooses who takes part; leave out participation and the "
                "buffered mode"
            )
        return self

    @model_validator(mode="after")
    def _reference_fits(self) -> Self:
        if self.rule.value["rule"] == RULES["fltrust"] and not self.uses_reference:
            raise ValueError("fltrust needs the server's own update; set reference_samples")
        if not self.reference_samples:
            return self
        if self.reference_samples > (rows := len(self.reference_pool)):
            raise ValueError(f"reference_samples exceeds the {rows} training rows to draw from")
        return self

    @model_validator(mode="after")
    def _rounds_can_close(self) -> Self:
        rule, budget, most = self.rule.value["rule"], self.round_budget, self.most_in_a_round
        # Stragglers' late updates are refused, so they add nobody.
        if self.participation < 1 and most < (least := rule.least_updates(budget)):
            raise ValueError(
                f"participation={self.participation} lets no round close: a round has at most "
                f"{most} updates, and a budget of {budget} needs {least}. It thins the honest "
                f"clients alone; clients_per_round samples the attackers too"
            )
        check_size(rule, most, budget)
        self.aggregator(0.0)
        return self

    @model_validator(mode="after")
    def _data_fits(self) -> Self:
        self.shaped(self.data.value.held_out)
        if self.partition.value is partitions.users:
            if (users := self.data.value.users) is None:
                raise ValueError('the partition users needs data = { name = ..., user = "column" }')
            if self.honest > (number := users.max() + 1):
                raise ValueError(f"{self.honest} honest clients cannot share {number} users")
        classes = self.data.value.training.classes
        if classes == 1 and self.task.name in ("softmax", "mlp", "torch"):
            raise ValueError(f'the data {self.data.name} has no classes; use task = "mean"')
        if isinstance(attack := self.attack.value.attack, Backdoor) and attack.target >= classes:
            raise ValueError(f"the backdoor's target must be a class below {classes}")
        if self.honest > (rows := len(self.data.value.training.labels)):
            raise ValueError(f"{self.honest} honest clients cannot share {rows} training rows")
        return self


@cache
def _code() -> str:
    """The library's own source, since a result from other code is another result."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return version("numpy") + digest(b"".join(source.read_bytes() for source in sources))
