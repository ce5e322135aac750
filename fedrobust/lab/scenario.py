"""The settings of a run."""

import tomllib
from importlib.resources import files
from itertools import product
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, field_validator

from fedrobust.lab.attacks import ATTACKS
from fedrobust.rules.registry import find_rule, look_up


class Scenario(BaseModel):
    """One training run. With the attack `none`, the Byzantine clients stay away."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    rule: str
    attack: str
    seed: int = Field(ge=0)
    clients: int = Field(gt=0)
    byzantine: int = Field(ge=0)
    buckets: int = Field(gt=0)
    rounds: int = Field(gt=0)
    learning_rate: float = Field(gt=0)
    momentum: float = Field(ge=0, lt=1)
    batch_size: int = Field(gt=0)

    @property
    def honest(self) -> int:
        return self.clients - self.byzantine

    @field_validator("rule")
    @classmethod
    def _known_rule(cls, name: str) -> str:
        find_rule(name)
        return name

    @field_validator("attack")
    @classmethod
    def _known_attack(cls, name: str) -> str:
        look_up("attack", name, ATTACKS)
        return name


def sweep(settings: dict[str, Any]) -> list[Scenario]:
    """Return a scenario for each combination of the settings that are lists."""
    choices = [value if isinstance(value, list) else [value] for value in settings.values()]
    return [Scenario(**dict(zip(settings, chosen, strict=True))) for chosen in product(*choices)]


def demo_settings() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("demo.toml").read_text())
