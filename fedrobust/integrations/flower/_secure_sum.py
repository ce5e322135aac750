"""One bucket's mean, by Flower's own SecAgg+. No cryptography is written here."""

from collections import defaultdict
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
from flwr.app import RecordDict
from flwr.common import FitIns, Scalar, parameters_to_ndarrays
from flwr.server import LegacyContext
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy
from flwr.server.workflow import SecAggPlusWorkflow
from flwr.serverapp import Grid

from fedrobust.geometry import Array
from fedrobust.integrations.flower import _secure_replies as replies
from fedrobust.integrations.flower._private_names import WorkflowState
from fedrobust.integrations.flower._results import Fitted
from fedrobust.integrations.flower._secure_replies import BadReplyError, Shapes, checked_grid

_MODULUS = 2**32
_LEVELS = 2**24  # Members quantise in their arrays' own float32, so more levels would add nothing.
_NEARLY = 0.999
MOST_MEMBERS = _MODULUS // _LEVELS - 1


class Sum(NamedTuple):
    """What one run of SecAgg+ has unmasked.

    Each member scales its values by its count over `max_weight`, and only then cuts them off.
    """

    mean: list[Array]
    counts: dict[str, float]
    max_weight: float
    clipping_range: float

    @property
    def capacity(self) -> float:
        """The size up to which no member's value is cut off."""
        return _NEARLY * self.clipping_range * self.max_weight / max(self.counts.values())

    @property
    def step(self) -> float:
        """The most by which rounding moves a value of the mean."""
        mean_count = sum(self.counts.values()) / len(self.counts)
        return 2 * self.clipping_range / _LEVELS * self.max_weight / mean_count

    @property
    def overflow_weight(self) -> float:
        """The `max_weight` at or below which the masked counts exceed the modulus."""
        return sum(self.counts.values()) * _LEVELS / _MODULUS


@dataclass
class BucketSums:
    """A bucket's work in one round: a run of SecAgg+ for each range.

    Attributes:
        instructions: Each member's proxy, and what it is to do.
        required: The members without whom nothing is unmasked.
        ranges: The clipping ranges, from the narrowest.
        unmasked: The members whose sum the server has asked to see, whether or not it then could.
        results: The survivors' results, with their own counts and metrics.
        fault: Why there is no mean.
        is_malformed: Whether that is because of what a member sent, and not a dropout.
    """

    instructions: list[tuple[ClientProxy, FitIns]]
    required: set[str]
    least_survivors: int
    max_weight: float
    ranges: list[float]
    timeout: float | None
    sums: list[Sum] = field(default_factory=list)
    unmasked: set[str] = field(default_factory=set)
    results: list[Fitted] = field(default_factory=list)
    failures: list[Fitted | BaseException] = field(default_factory=list)
    fault: str | None = None
    is_malformed: bool = False

    @property
    def counts(self) -> dict[str, float]:
        return self.sums[0].counts

    def run(self, grid: Grid, context: LegacyContext) -> None:
        for clipping_range in self.ranges:
            workflow = _Workflow(self, clipping_range)
            own = copy(context)
            own.strategy = cast(Strategy, workflow)
            try:
                workflow(grid, own)
            except BadReplyError as error:
                self.fault = f"a member's reply broke the secure sum: {error}"
                self.is_malformed = True
                return
            self.failures += workflow.failures
            if workflow.sum is None:
                self.fault = workflow.halt()
                return
            self.sums.append(workflow.sum)
            self.results = self.results or workflow.results
            # Two sums that differ by one member would show its update.
            self.required = self.unmasked
            self.instructions = [own for own in self.instructions if own[0].cid in self.unmasked]


class _Workflow(SecAggPlusWorkflow):
    """One run of SecAgg+, in which it also stands for the strategy.

    Every member shares its keys with every other, and `least_survivors` shares undo a mask. So the
    members themselves, and not only the server, keep a smaller sum masked.
    """

    def __init__(self, bucket: BucketSums, clipping_range: float) -> None:
        super().__init__(
            num_shares=1.0,
            reconstruction_threshold=bucket.least_survivors,
            max_weight=bucket.max_weight,
            clipping_range=clipping_range,
            quantization_range=_LEVELS,
            modulus_range=_MODULUS,
            timeout=bucket.timeout,
        )
        self.sum: Sum | None = None
        self.results: list[Fitted] = []
        self.failures: list[Exception] = []
        self._bucket = bucket
        self._counts: dict[str, float] = {}
        self._missing: set[str] = set()
        self._shapes: Shapes | None = None
        if bucket.sums:
            self._shapes = [array.shape for array in bucket.sums[0].mean]

    def halt(self) -> str:
        """Say why there is no sum."""
        why = f"fewer than {self._bucket.least_survivors} members stayed to the end"
        if self._missing:
            why = (
                f"nothing came from node {', '.join(sorted(self._missing))}, whose update a sum "
                f"of the rest would give away"
            )
        if self.failures:
            why += f"; one failed with {repr(self.failures[0])[:200]}"
        return why

    def configure_fit(self, *_: Any) -> list[tuple[ClientProxy, FitIns]]:
        return self._bucket.instructions

    def aggregate_fit(
        self, _round: int, results: list[Fitted], _failures: list[Fitted | BaseException]
    ) -> tuple[None, dict[str, Scalar]]:
        arrays = parameters_to_ndarrays(results[0][1].parameters)
        mean = [own.reshape(shape) for own, shape in zip(arrays, self._shapes or [], strict=True)]
        self.sum = Sum(mean, self._counts, self.max_weight, self.clipping_range)
        self.results = results
        return None, {}

    def setup_stage(self, grid: Grid, context: LegacyContext, state: WorkflowState) -> bool:
        self.failures = state.failures
        checked = checked_grid(grid, lambda _, content: replies.check_keys(content))
        return super().setup_stage(checked, context, state) and self._has_required(state)

    def share_keys_stage(self, grid: Grid, context: LegacyContext, state: WorkflowState) -> bool:
        def check(node: int, content: RecordDict) -> None:
            replies.check_ciphertexts(content, state.active_node_ids - {node})

        is_complete = super().share_keys_stage(checked_grid(grid, check), context, state)
        return is_complete and self._has_required(state)

    def collect_masked_vectors_stage(
        self, grid: Grid, context: LegacyContext, state: WorkflowState
    ) -> bool:
        # Flower would ask for the shares of members that never shared their keys.
        state.sampled_node_ids = set(state.active_node_ids)
        for neighbours in state.nid_to_neighbours.values():
            neighbours &= state.active_node_ids
        checked = checked_grid(grid, self._check_update)
        is_complete = super().collect_masked_vectors_stage(checked, context, state)
        # A member with a count of 0 adds nothing to hide the others behind.
        counts = {proxy.cid: result.num_examples for proxy, result in state.legacy_results}
        self._counts = {node: count for node, count in counts.items() if count}
        self._missing = self._bucket.required - self._counts.keys()
        has_enough = len(self._counts) >= self._bucket.least_survivors
        return is_complete and has_enough and not self._missing

    def unmask_stage(self, grid: Grid, context: LegacyContext, state: WorkflowState) -> bool:
        self._bucket.unmasked = set(self._counts)
        survivors = set(state.active_node_ids)
        shares = defaultdict(list)

        def check(_node: int, content: RecordDict) -> None:
            for owner, share in replies.checked_shares(content, state.sampled_node_ids).items():
                shares[owner].append(share)

        # Flower rescales each sum in place, which misses a scalar such as BatchNorm's counter.
        state.aggregate_ndarrays = [np.atleast_1d(masked) for masked in state.aggregate_ndarrays]
        try:
            with np.errstate(divide="ignore", invalid="ignore"):  # The masked counts may sum to 0.
                return super().unmask_stage(checked_grid(grid, check), context, state)
        except BadReplyError:
            raise
        except Exception:
            # Combining shares is the slowest step, so they are examined only after a failure.
            keys = {node: state.nid_to_publickeys[node] for node in state.sampled_node_ids}
            for owner, own in shares.items():
                if len(own) >= state.threshold and replies.is_forged(own, owner in survivors, keys):
                    raise BadReplyError("some member sent a false key or share") from None
            raise

    def _has_required(self, state: WorkflowState) -> bool:
        """Halting early spares the others their training."""
        active = {state.nid_to_proxies[node].cid for node in state.active_node_ids}
        self._missing = self._bucket.required - active
        return not self._missing

    def _check_update(self, _node: int, content: RecordDict) -> None:
        replies.check_result(content)
        shapes = replies.checked_shapes(content)
        if self._shapes is None:
            self._shapes = shapes
        if shapes != self._shapes:
            raise BadReplyError("and another member sent arrays of different shapes")
