"""Calls to all the shards of one aggregator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray
from ray.exceptions import GetTimeoutError, RayActorError, RayTaskError

from fedrobust.distributed.shard import Attempt
from fedrobust.geometry import Array


@dataclass(frozen=True)
class ShardGroup:
    """Ray repeats a call while its shard restarts. After any `patience`, we give up."""

    actors: Sequence[Any]
    patience: float | None

    def send(self, method: str, *arguments: Any) -> list[Any]:
        return [getattr(actor, method).remote(*arguments) for actor in self.actors]

    def call(self, method: str, *arguments: Any) -> list[Any]:
        return self.awaited(self.send(method, *arguments))

    def awaited(self, calls: Sequence[Any]) -> list[Any]:
        try:
            return ray.get(list(calls), timeout=self.patience)
        except RayTaskError as error:
            raise error.cause from None
        except GetTimeoutError:
            raise TimeoutError(f"a shard did not answer within {self.patience} s") from None
        except RayActorError as error:
            raise RuntimeError("the aggregator's shards are gone: it was shut down") from error


@dataclass(frozen=True)
class ClosingShards:
    """The `Shards` of a round that is being closed."""

    group: ShardGroup
    attempt: Attempt

    def ask_all(self, question: str, *arguments: Any) -> Array:
        return np.array(self.group.call("answer", self.attempt, question, arguments))

    def add_up(self, question: str, *arguments: Any) -> Array:
        """Each shard adds the sums of two others to its answer, so only the total comes here."""
        actors = self.group.actors

        def subtree(place: int) -> Any:
            below = [subtree(own) for own in (2 * place + 1, 2 * place + 2) if own < len(actors)]
            return actors[place].answer.remote(self.attempt, question, arguments, *below)

        [total] = self.group.awaited([subtree(0)])
        return np.asarray(total)

    def sample(self, places: list[int]) -> list[Array]:
        answers = self.group.call("answer", self.attempt, "sample", (places,))
        return [np.hstack(parts) for parts in zip(*answers, strict=True)]
