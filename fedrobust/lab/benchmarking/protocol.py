"""What a benchmark trains, and how hard it searches. docs/leaderboard.md explains each."""

import os
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from fedrobust.lab.data import Data
from fedrobust.lab.scenario.components import digest

SHIPPED = Path(__file__).with_name("shipped")


@dataclass(frozen=True)
class Effort:
    """What is spent on one rule in one setting.

    Attributes:
        first_search: The runs of the search at the setting's own learning rate.
        rate_seeds: The seeds on which the rule's rate is chosen. Searches use the first.
        rate_attacks: Against how many of each search's worst attacks it is chosen.
        rate_choices: How often it is chosen at most. A search follows each choice.
        rate_doublings: How often the setting's rate may be doubled, or halved.
        carried_over: How many of the worst attacks open a search at a new rate.
        later_search: The runs of each search after the first.
        fresh_seeds: The seeds that are reported.
        replayed: How many of the worst attacks are run on those.
    """

    first_search: int
    rate_seeds: list[int]
    rate_attacks: int
    rate_choices: int
    rate_doublings: int
    carried_over: int
    later_search: int
    fresh_seeds: list[int]
    replayed: int


@dataclass(frozen=True)
class Protocol:
    """Its name ends in its version. A setting is a scenario, on top of the `common` one."""

    name: str
    labels: str
    effort: Effort
    common: dict[str, Any]
    settings: dict[str, dict[str, Any]]

    @classmethod
    def current(cls, *, quick: bool) -> Self:
        name = "digits-1" if quick else "fashion-mnist-1"
        content = tomllib.loads((SHIPPED / f"{name}.toml").read_text(encoding="utf-8"))
        return cls(name, effort=Effort(**content.pop("effort")), **content)

    def with_data(self, folder: str | os.PathLike[str] | None) -> Self:
        """Return the protocol with Fashion-MNIST read from there, or from its usual folder."""
        data = self.common["data"]
        if isinstance(data, str):
            if folder is not None:
                raise ValueError("the quick benchmark uses the bundled digits, and no data folder")
            return self
        path = Path(folder or os.environ.get("FASHION_MNIST") or data["name"]).expanduser()
        if not path.is_dir():
            raise ValueError(
                f"Fashion-MNIST is not in {path}. Install Debian's dataset-fashion-mnist, or name "
                f"the folder of its four IDX files with --data. --quick needs no files"
            )
        return replace(self, common=self.common | {"data": data | {"name": str(path.absolute())}})

    def check_data(self, data: Data) -> None:
        """MNIST's files have the same names, and would give figures that look comparable."""
        labels = np.concatenate([data.training.labels, data.held_out.labels]).astype(np.uint8)
        if not digest(labels.tobytes()).startswith(self.labels):
            raise ValueError(f"this is not the data of {self.name}: its labels differ")
