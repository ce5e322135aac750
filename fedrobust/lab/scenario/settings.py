"""The settings of one run."""

import inspect
import json
import math
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, InstanceOf, PrivateAttr, model_validator

from fedrobust.clients.alignment import MOST_NOISE, NOISE
from fedrobust.geometry import Array
from fedrobust.lab.attacks import Backdoor, none
from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.data import Data, Samples, partitions
from fedrobust.lab.data.label_noise import NoiseKind
from fedrobust.lab.scenario.components import Component, digest
from fedrobust.lab.scenario.sampling import Sampling
from fedrobust.lab.training.tasks import Perceptron
from fedrobust.lab.training.torch_task import TorchTask
from fedrobust.repair import STEPS
from fedrobust.rounds.budget import attackers_among, check_byzantine, check_size
from fedrobust.rounds.policy import Diagnostics
from fedrobust.rules.registry import RULES
from fedrobust.solvers.caps import largest_minority
from fedrobust.streaming.aggregator import Aggregator, aggregator_of, open_round_of
from fedrobust.streaming.modes import Synchronous
from fedrobust.streaming.secure import BucketPlan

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
    "speeds": "equal",
    "metric": "none",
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

    align_labels: bool | Annotated[float, Field(ge=0, le=1)] = False
    align_noise: float = Field(NOISE, ge=0, le=MOST_NOISE)
    rotation: float = Field(0.0, ge=0, le=360)
    label_noise: float = Field(0.0, ge=0, le=1)
    label_noise_kind: NoiseKind = "random"
    secure_bucket_size: int | None = None
    repair_samples: int = Field(0, ge=0)
    repair_steps: int = Field(STEPS, gt=0)
    save_model: bool = False

    speeds: InstanceOf[Component]
    deadline: float | None = Field(None, gt=0)
    weight_decay: float = Field(0.0, ge=0)
    metric: InstanceOf[Component]

    # The final model of this run's control, for a backdoor's trigger to be tried on.
    _unattacked_model: Array | None = PrivateAttr(None)

    @property
    def attackers(self) -> int:
        """With a `budget` of its own, a study may have any number short of all."""
        is_count = isinstance(self.byzantine, int)
        count = self.byzantine if is_count else math.ceil(self.byzantine * self.clients - 1e-9)
        is_majority = 2 * self.byzantine >= (self.clients if is_count else 1)
        if not is_majority or count >= self.clients:
            return attackers_among(self.clients, check_byzantine(self.byzantine))
        if self.budget is None:
            raise ValueError(
                f"byzantine={self.byzantine} leaves no honest majority among {self.clients} "
                f"clients; lower it, or set a budget for the rule that they are to exceed"
            )
        return int(count)

    @property
    def honest(self) -> int:
        return self.clients - self.attackers

    @property
    def present_attackers(self) -> int:
        return 0 if self.attack.name == "none" else self.attackers

    @property
    def has_random_arrivals(self) -> bool:
        return self.mode.options.get("arrivals") == "random"

    @property
    def sample(self) -> Sampling | None:
        if self.has_random_arrivals:
            return Sampling(self.clients, self.attackers, self.mode.value.size, is_stratified=False)
        if self.clients_per_round is None:
            return None
        is_stratified = self.sampling == "stratified"
        return Sampling(self.clients, self.attackers, self.clients_per_round, is_stratified)

    @property
    def most_in_a_round(self) -> int:
        sample = self.sample
        if sample:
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
        heard = self.most_in_a_round if self.sample else self.honest
        return min(budget, largest_minority(heard // (self.secure_bucket_size or 1)))

    @property
    def uses_reference(self) -> bool:
        options = self.rule.value
        is_offered = self.reference_samples > 0 and options["reference"]
        return is_offered and options["rule"].takes_reference

    @property
    def has_backdoor(self) -> bool:
        return isinstance(self.attack.value.attack, Backdoor)

    @property
    def control(self) -> Self:
        """The same run without attackers, whose model is kept."""
        no_attack = Component("none", {}, Adversary(none))
        return self.model_copy(update={"attack": no_attack, "save_model": True})

    def aligns(self, client: int) -> bool:
        """Whether that client aligns its labels. The server does, and attackers never do."""
        if client == self.clients:
            return bool(self.align_labels)
        share = float(self.align_labels)
        # Any run of ids has its share of them.
        return client < self.honest and int((client + 1) * share) > int(client * share)

    def client_speeds(self) -> Array:
        rng = np.random.default_rng([self.seed, 9])
        speeds = np.asarray(self.speeds.value(self.clients, rng), float)
        if speeds.shape != (self.clients,) or not (np.isfinite(speeds) & (speeds > 0)).all():
            raise ValueError(f"speeds= must give {self.clients} positive, finite numbers")
        return speeds

    def secure_buckets(self) -> tuple[list[list[int]], int]:
        """Return who shares each secure bucket, and the fewest updates that one needs."""
        assert self.secure_bucket_size is not None
        budget = self.round_budget if self.present_attackers else 0
        plan = BucketPlan(byzantine=budget, bucket_size=self.secure_bucket_size, seed=self.seed)
        buckets: Any = plan.deal(range(self.honest + self.present_attackers)).values()
        return list(buckets), plan.least_survivors

    def fitted_backdoor(self) -> Backdoor:
        """Return a copy of the attack, with its trigger made for this data."""
        backdoor: Backdoor = self.attack.value.attack
        return backdoor._fitted(self.data.value, takes_images=self.takes_images)

    @property
    def takes_images(self) -> bool:
        return isinstance(self.task.value, TorchTask) and self.task.value.images

    @property
    def wants_gpu(self) -> bool:
        """A device with a number is the user's own choice, and Ray would renumber it."""
        return isinstance(self.task.value, TorchTask) and str(self.task.value._device) == "cuda"

    @property
    def reference_pool(self) -> Array:
        """The training rows that the server's clean samples are drawn from."""
        return np.flatnonzero(self.data.value.training.labels < (self.reference_classes or np.inf))

    @property
    def notes(self) -> list[str]:
        notes = list(self.data.value.notes)
        if self.secure_bucket_size:
            notes.append("Under secure buckets, detection figures count buckets, and not clients.")
        sample = self.sample
        if self.present_attackers and sample:
            budget = self.round_budget
            notes.append(
                f"Each round samples {sample.size} of {self.clients} clients, of whom "
                f"{self.attackers} are Byzantine. The budget is {budget}, and a round exceeds it "
                f"with a chance of {100 * sample.chance_above(budget):.2g}%."
            )
        return notes

    def shaped(self, samples: Samples) -> Samples:
        """Return the samples in the shape that the task takes."""
        return self.data.value.images(samples) if self.takes_images else samples

    def with_data(self, data: Data | None) -> Self:
        """Take the data out, or put it back, so that it need not travel with every run."""
        return self.model_copy(update={"data": replace(self.data, value=data)})

    def rate(self, round: int) -> float:
        """Return the clients' learning rate in that round."""
        return float(self.learning_rate * self.schedule.value(round, self.rounds))

    @property
    def resolved(self) -> dict[str, Any]:
        """Every setting as a JSON value."""
        values = {name: value for name, value in self if name != "save_model"}
        return {name: v.label if isinstance(v, Component) else v for name, v in values.items()}

    @property
    def options(self) -> dict[str, Any]:
        """The name and the options of each part that has any, by keys such as "attack.name"."""
        options: dict[str, Any] = {}
        for kind, part in self:
            if isinstance(part, Component) and (part.options or kind in ("rule", "attack")):
                options |= {f"{kind}.{key}": value for key, value in part.described.items()}
        return options

    @property
    def key(self) -> str:
        """A name that changes with anything that could change the run's result."""
        prints = [value.fingerprint for _, value in self if isinstance(value, Component)]
        return digest(json.dumps([self.resolved, self.options, prints, _code()]).encode())[:20]

    def aggregator(self, like: Any) -> Aggregator:
        population = self.clients_per_round or self.honest + self.present_attackers
        aggregator = Aggregator(
            like,
            byzantine=self.round_budget,
            rule=self.rule.value["rule"],
            history=self.rule.value["history"],
            buckets=self.buckets,
            seed=self.seed,
            mode=self.mode.value or Synchronous(),
            population=population // (self.secure_bucket_size or 1),
        )
        # A run records no warnings, and looking for faults would take a quarter of its time.
        round = open_round_of(aggregator)
        policy = replace(round.settings.policy, diagnostics=Diagnostics.NONE)
        return aggregator_of(replace(round, settings=replace(round.settings, policy=policy)))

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
    def _buckets_fit(self) -> Self:
        if self.secure_bucket_size is None:
            return self
        if self.clients_per_round or self.mode.value or self.buckets != "auto":
            raise ValueError(
                "secure_bucket_size= keeps each client in one bucket; leave out clients_per_round, "
                "buckets and the buffered mode"
            )
        buckets, _ = self.secure_buckets()
        check_size(self.rule.value["rule"], len(buckets), self.round_budget)
        return self

    @model_validator(mode="after")
    def _reference_fits(self) -> Self:
        if self.rule.value["rule"] == RULES["fltrust"] and not self.uses_reference:
            raise ValueError("fltrust needs the server's own update; set reference_samples")
        if not self.reference_samples:
            return self
        rows = len(self.reference_pool)
        if self.reference_samples > rows:
            raise ValueError(f"reference_samples exceeds the {rows} training rows to draw from")
        return self

    @model_validator(mode="after")
    def _rounds_can_close(self) -> Self:
        rule = self.rule.value["rule"]
        budget = self.round_budget
        most = self.most_in_a_round
        least = rule.least_updates(budget)
        self.client_speeds()
        mode = self.mode.value
        if mode and not self.has_random_arrivals and mode.size <= self.present_attackers:
            raise ValueError(
                f"size={mode.size} leaves no place for an honest client, since all "
                f"{self.attackers} attackers arrive first; raise it, or give the mode "
                f'arrivals = "random"'
            )
        # Stragglers' late updates are refused, so they add nobody.
        if self.participation < 1 and most < least:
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
        data = self.data.value
        self.shaped(data.held_out)
        if self.partition.value is partitions.users:
            if data.users is None:
                raise ValueError('the partition users needs data = { name = ..., user = "column" }')
            users = data.users.max() + 1
            if self.honest > users:
                raise ValueError(f"{self.honest} honest clients cannot share {users} users")
        if data.training.classes == 1 and self.task.name in ("softmax", "mlp", "torch"):
            raise ValueError(f'the data {self.data.name} has no classes; use task = "mean"')
        if data.has_tokens and self.task.name in ("softmax", "mlp", "mean"):
            raise ValueError(
                f"the task {self.task.name} cannot read token ids; use the task torch, or if they "
                f"are plain numbers, write data = {{ name = ..., standardize = true }}"
            )
        if data.has_tokens and self.label_noise and self.label_noise_kind == "similar":
            raise ValueError('label_noise_kind = "similar" cannot compare token ids; use "next"')
        if self.rotation and not data.has_images:
            raise ValueError('rotation= needs images; give their size, as in shape = "28x28"')
        rows = len(data.training.labels)
        if self.honest > rows:
            raise ValueError(f"{self.honest} honest clients cannot share {rows} training rows")
        if self.repair_samples > rows:
            raise ValueError(f"repair_samples={self.repair_samples} exceeds the {rows} rows")
        return self

    @model_validator(mode="after")
    def _classes_exist(self) -> Self:
        classes = self.data.value.training.classes
        needs = {
            "align_labels=": self.align_labels,
            "label_noise=": self.label_noise,
            "repair_samples=": self.repair_samples,
            "reference_classes=": self.reference_classes,
            f"the attack {self.attack.name}": self.has_backdoor or self.attack.name == "confuse",
        }
        for name, is_used in needs.items():
            if is_used and (classes < 2 or self.task.name == "mean"):
                raise ValueError(f"{name} needs a task with classes")
        if not self.has_backdoor:
            return self
        if self.attack.value.attack.target >= classes:
            raise ValueError(f"the backdoor's target must be a class below {classes}")
        self.fitted_backdoor()
        return self

    @model_validator(mode="after")
    def _task_can_comply(self) -> Self:
        task = self.task.value
        methods = (task.gradient, task.score) if self.align_labels else ()
        if any("logit_offsets" not in inspect.signature(own).parameters for own in methods):
            raise ValueError(
                "align_labels= needs a task whose gradient and score take logit_offsets, and add "
                "them to the logits"
            )
        if self.metric.value and not hasattr(task, "outputs"):
            raise ValueError("metric= needs a task with a method outputs(model, samples)")
        if self.repair_samples and self.data.value.has_tokens:
            raise ValueError("repair_samples= needs features that can be mixed, and no token ids")
        if self.repair_samples and not isinstance(task, Perceptron | TorchTask):
            raise ValueError("repair_samples= works with the tasks softmax, mlp and torch")
        return self


@cache
def _code() -> str:
    """The library's own source, since a result from other code is another result."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return version("numpy") + digest(b"".join(source.read_bytes() for source in sources))
