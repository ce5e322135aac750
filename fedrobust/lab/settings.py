"""The settings of one run."""

import json
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, InstanceOf, model_validator

from fedrobust.lab.attacks import Backdoor
from fedrobust.lab.components import Component, digest
from fedrobust.rules.budget import attackers_among, check_byzantine, check_size
from fedrobust.rules.counts import largest_minority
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
}


class Settings(BaseModel):
    """docs/experiments.md explains each."""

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

    rounds: int = Field(100, gt=0, le=1_000_000)
    evaluate_every: int = Field(10, gt=0)
    learning_rate: float = Field(0.1, gt=0)
    momentum: Chance = 0.9
    batch_size: int = Field(32, gt=0, le=100_000)
    local_steps: int = Field(1, gt=0)
    pooled_batches: int = Field(1, gt=0, le=1000)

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
    def resolved(self) -> dict[str, Any]:
        """Every setting as a JSON value."""
        return {name: v.label if isinstance(v, Component) else v for name, v in self}

    @property
    def key(self) -> str:
        """A name that changes with anything that could change the run's result."""
        prints = [value.fingerprint for _, value in self if isinstance(value, Component)]
        return digest(json.dumps([self.resolved, prints, _code()]).encode())[:20]

    def aggregator(self, like: Any) -> Aggregator:
        # With the attackers away, the honest alone may be too few for the whole budget.
        budget = min(self.attackers, largest_minority(self.honest + self.present_attackers))
        return Aggregator(
            like,
            byzantine=budget,
            buckets=self.buckets,
            seed=self.seed,
            mode=self.mode.value or Synchronous(),
            population=self.honest + self.present_attackers,
            **self.rule.value,
        )

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        check_size(self.rule.value["rule"], self.clients, self.attackers)
        self.aggregator(0.0)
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
