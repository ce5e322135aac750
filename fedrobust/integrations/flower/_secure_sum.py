"""One bucket's mean, by Flower's own SecAgg+. No cryptography is written here."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flwr.common import Code, parameters_to_ndarrays
from flwr.server.workflow import SecAggPlusWorkflow

_MODULUS = 2**32
_LEVELS = 2**24  # as fine as float32
_NEARLY = 0.999
MOST_MEMBERS = _MODULUS // _LEVELS - 1


@dataclass
class BucketSum:
    """Stands for the strategy in one run of SecAgg+.

    Attributes:
        instructions: Each member's proxy, and what it is to do.
        results: The survivors' results. Each holds the bucket's mean, and its own count.
        fault: Why there is no mean.
        is_malformed: Whether that is because of what a member sent, and not a dropout.
    """

    instructions: list[Any]
    workflow: "BucketWorkflow"
    results: list[Any] = field(default_factory=list)
    failures: list[Any] = field(default_factory=list)
    fault: str | None = None
    is_malformed: bool = False

    def run(self, grid: Any, context: Any) -> None:
        own = copy(context)
        own.strategy = self
        try:
            self.workflow(_OwnMessages(grid), own)
        except Exception as error:  # A member's reply may make the protocol raise anything.
            self.results = []
            self.fault = f"a member's reply broke the secure sum: {repr(error)[:200]}"
            self.is_malformed = True
        if not self.results and self.fault is None:
            self.fault = f"fewer than {self.workflow.least_survivors} members stayed to the end"
            if self.workflow.failures:
                self.fault += f"; one failed with {repr(self.workflow.failures[0])[:200]}"

    @property
    def counts(self) -> list[int]:
        return [result.num_examples for _, result in self.results]

    @property
    def mean(self) -> list[Any]:
        arrays = parameters_to_ndarrays(self.results[0][1].parameters)
        shapes = self.workflow.shapes
        return [array.reshape(shape) for array, shape in zip(arrays, shapes, strict=True)]

    def configure_fit(self, *_: Any) -> list[Any]:
        return self.instructions

    def aggregate_fit(self, _round: int, results: list[Any], failures: list[Any]) -> Any:
        self.results = [pair for pair in results if pair[1].status.code == Code.OK]
        self.failures = failures
        return None, {}


class BucketWorkflow(SecAggPlusWorkflow):  # type: ignore[misc]
    """Every member shares its keys with every other, and `least_survivors` shares undo a mask.

    So the members themselves, and not only the server, keep a smaller sum masked.
    """

    def __init__(
        self, least_survivors: int, max_weight: float, clipping_range: float, timeout: float | None
    ) -> None:
        super().__init__(
            num_shares=1.0,
            reconstruction_threshold=least_survivors,
            max_weight=max_weight,
            clipping_range=clipping_range,
            quantization_range=_LEVELS,
            modulus_range=_MODULUS,
            timeout=timeout,
        )
        self.least_survivors = least_survivors
        self.shapes: list[tuple[int, ...]] = []
        self.failures: list[Any] = []

    def setup_stage(self, grid: Any, context: Any, state: Any) -> Any:
        self.failures = state.failures
        return super().setup_stage(grid, context, state)

    def collect_masked_vectors_stage(self, grid: Any, context: Any, state: Any) -> Any:
        """Forget the members that never shared keys, since Flower would ask for their shares."""
        state.sampled_node_ids = set(state.active_node_ids)
        for neighbours in state.nid_to_neighbours.values():
            neighbours &= state.active_node_ids
        is_complete = super().collect_masked_vectors_stage(grid, context, state)
        counts = [result.num_examples for _, result in state.legacy_results]
        if not all(isinstance(count, int | float) and 0 <= count < 2**63 for count in counts):
            raise ValueError("its count is no number of samples")
        # A member with a count of 0 adds nothing to hide the others behind.
        return is_complete and np.count_nonzero(counts) >= self.least_survivors

    def unmask_stage(self, grid: Any, context: Any, state: Any) -> Any:
        """Flower rescales each sum in place, which misses a scalar such as BatchNorm's counter."""
        self.shapes = [np.shape(masked) for masked in state.aggregate_ndarrays[1:]]
        state.aggregate_ndarrays = [np.atleast_1d(masked) for masked in state.aggregate_ndarrays]
        return super().unmask_stage(grid, context, state)

    @property
    def step(self) -> float:
        """What the values are rounded to, at best."""
        return float(2 * self.clipping_range / _LEVELS)

    def is_exact(self, counts: list[int], largest_value: float) -> bool:
        """Whether members with these counts, and values up to that size, fit in the sum.

        Each scales its values by its count over `max_weight`, and only then cuts them off.
        """
        is_cut_off = largest_value * max(counts) / self.max_weight >= _NEARLY * self.clipping_range
        may_overflow = max(sum(counts) / self.max_weight, len(counts)) * _LEVELS >= _MODULUS
        return not (is_cut_off or may_overflow)


class _OwnMessages:
    """Lets through one reply from each node that was asked.

    The SuperLink answers for an offline node under an id of its own. A node that lacks
    `secaggplus_mod` fails at the first stage, before it is sent a model to train.
    """

    def __init__(self, grid: Any) -> None:
        self._grid = grid

    def send_and_receive(self, messages: Iterable[Any], *, timeout: float | None) -> list[Any]:
        messages = list(messages)
        asked = {message.metadata.dst_node_id for message in messages}
        replies: dict[int, Any] = {}
        for reply in self._grid.send_and_receive(messages, timeout=timeout):
            if reply.metadata.src_node_id in asked:
                replies.setdefault(reply.metadata.src_node_id, reply)
        return list(replies.values())
