"""Robust aggregation in which the server sees only the means of small buckets."""

import os
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.common import Parameters, ndarrays_to_parameters
from flwr.compat.common import recorddict_compat as compat
from flwr.server import ClientManager, LegacyContext
from flwr.server.strategy import FedAvgM
from flwr.server.workflow.constant import MAIN_CONFIGS_RECORD, MAIN_PARAMS_RECORD, Key

from fedrobust.checks import QuorumError, check_real
from fedrobust.integrations._defence import Defence, Merged, Reply
from fedrobust.integrations._metrics import combined, credible
from fedrobust.integrations.flower._arrays import views
from fedrobust.integrations.flower._defend import check_strategy
from fedrobust.integrations.flower._guard import warn
from fedrobust.integrations.flower._legacy import CLIPPING_ON_SERVER
from fedrobust.integrations.flower._secure_means import Leaks, Start, read_mean
from fedrobust.integrations.flower._secure_sum import MOST_MEMBERS, BucketSum, BucketWorkflow
from fedrobust.rounds.policy import Policy
from fedrobust.rules.rule import ClientId, Rule
from fedrobust.solvers import Solver
from fedrobust.streaming.secure import BucketPlan

_HEADROOM = 2.0  # times the largest value and the largest count seen, which a sum must hold
_LEAST_RANGE = 8.0  # This and the next are Flower's defaults.
_FIRST_MAX_WEIGHT = 1000.0
_CUT_OFF = (
    "its counts or values exceed what its secure sum could hold. If you set max_weight or "
    "clipping_range, raise them; the defaults adapt by the next round. Nodes must send no NaN, "
    "and no float16"
)


class SecureBuckets:
    """A fit workflow that takes the place of `SecAggPlusWorkflow`, and withstands attackers.

    Nodes are dealt into fixed random buckets. Each bucket is summed by SecAgg+, and the rule judges
    the buckets' means. The strategy, of the legacy API, takes its own step from the aggregate. The
    clients need `secaggplus_mod`, as ever.

    Args:
        byzantine: The most attackers, as a count. There must be over twice as many buckets.
        bucket_size: How many nodes share a bucket. Some buckets get more, so that none is left.
        least_survivors: The fewest updates that a sum is unmasked with. The default is one less
            than `bucket_size`, and at least 3.
        max_weight: As in SecAgg+. The default is twice the largest count that each bucket last had.
        clipping_range: As in SecAgg+. The default is twice the global model's largest weight, and
            at least 8. A bucket whose values may be cut off sits the round out, with a warning.
        timeout: The seconds to wait for the nodes, in each of the protocol's four stages.
        rule: A rule's name, a rule, a solver, or a `function(rows, f)`.
        history: Whether a solver also weighs buckets by their past rounds.
        seed: Fixes the deal. Keep it from the nodes, or leave it out.
        log: A file to append each round to, for `fedrobust report`. It lists buckets.

    Raises:
        ValueError: If an option is out of range. In the first round, also if the nodes are too few
            for that many attackers, or the strategy needs single updates.

    Examples:
        >>> from flwr.server.workflow import DefaultWorkflow
        >>> workflow = DefaultWorkflow(fit_workflow=SecureBuckets(byzantine=2, bucket_size=4))
    """

    def __init__(
        self,
        *,
        byzantine: int,
        bucket_size: int = 4,
        least_survivors: int | None = None,
        max_weight: float | None = None,
        clipping_range: float | None = None,
        timeout: float | None = None,
        rule: str | Rule | Solver = "filter",
        history: bool = True,
        seed: int | None = None,
        log: str | os.PathLike[str] | None = None,
    ) -> None:
        self._plan = BucketPlan(
            byzantine=byzantine, bucket_size=bucket_size, least_survivors=least_survivors, seed=seed
        )
        if 2 * bucket_size > MOST_MEMBERS:
            raise ValueError(f"bucket_size may be at most {MOST_MEMBERS // 2}, or sums overflow")
        for name, limit in ("max_weight", max_weight), ("clipping_range", clipping_range):
            if limit is not None:
                check_real(name, limit, above=0)
        policy = Policy.of(byzantine=byzantine, rule=rule, history=history)
        self._defence = Defence(policy, seed=seed, log=log, has_reference=False)
        self._max_weight = max_weight
        self._largest_counts: dict[ClientId, int] = {}
        self._largest_value = 0.0
        self._clipping_range = clipping_range
        self._timeout = timeout
        self._has_dealt = False
        self._leaks = Leaks()

    def __call__(self, grid: Any, context: Any) -> None:
        """Run one round of training."""
        if not isinstance(context, LegacyContext):
            raise TypeError(f"SecureBuckets needs a LegacyContext, got {type(context).__name__}")
        _check(context.strategy)
        if hasattr(context.strategy, "noise_multiplier") and not self._has_dealt:
            warn(["The noise is sized for a plain mean: its privacy bound does not cover this."])
        round = context.state.config_records[MAIN_CONFIGS_RECORD][Key.CURRENT_ROUND]
        record = context.state.array_records[MAIN_PARAMS_RECORD]
        parameters = compat.arrayrecord_to_parameters(record, keep_input=True)
        model = views(parameters.tensors)
        if isinstance(model, str) or not model:
            raise ValueError("SecureBuckets needs a global model of NumPy arrays")

        starts = [Start.of(array) for array in model]
        largest_weight = max((start.largest for start in starts if start.is_weights), default=0.0)
        sums = self._invited(round, parameters, max(largest_weight, self._largest_value), context)
        if not sums:
            return
        with ThreadPoolExecutor(len(sums)) as pool:  # Each stage waits for its nodes.
            list(pool.map(lambda bucket: bucket.run(grid, context), sums.values()))
        merged = self._judged(round, starts, sums)
        if merged.model is None:
            return

        parameters, metrics = self._stepped(round, context.strategy, sums, merged)
        if not parameters:
            warn(["The strategy returned no model, so the global one is kept for this round."])
        else:
            parameters = _with_counters(parameters, starts, merged.model)
            record = compat.parameters_to_arrayrecord(parameters, keep_input=True)
            context.state.array_records[MAIN_PARAMS_RECORD] = record
            metrics = metrics | merged.diagnostics(reasons=True)
            context.history.add_metrics_distributed_fit(server_round=round, metrics=metrics)

    def _workflow(self, name: ClientId, reach: float) -> BucketWorkflow:
        """A count far below `max_weight` loses precision, so each bucket gets its own."""
        usual_weight = _HEADROOM * self._largest_counts.get(name, 0) or _FIRST_MAX_WEIGHT
        usual_range = max(_HEADROOM * reach, _LEAST_RANGE)
        return BucketWorkflow(
            self._plan.least_survivors,
            float(self._max_weight or usual_weight),
            float(self._clipping_range or usual_range),
            self._timeout,
        )

    def _invited(
        self, round: int, parameters: Any, reach: float, context: Any
    ) -> dict[ClientId, BucketSum]:
        """Have the strategy choose among whole buckets, and instruct their members."""
        strategy = context.strategy
        manager = context.client_manager
        inner = strategy
        while hasattr(inner, "strategy"):
            inner = inner.strategy
        manager.wait_for(getattr(inner, "min_available_clients", 1))
        proxies = dict(manager.all())
        try:
            buckets = self._plan.deal(proxies)
        except QuorumError as shortage:
            if not self._has_dealt:
                raise
            warn(self._defence.void(round, {}, shortage).notices)
            return {}
        self._has_dealt = True
        waiting = len(proxies) - sum(map(len, buckets.values()))
        if waiting:
            warn([f"{waiting} nodes sit this round out, until there are enough for a new bucket."])

        members = [[proxies[node] for node in nodes] for nodes in buckets.values()]
        sampler = _WholeBuckets(members, self._defence.policy.least_updates)
        instructed = {
            pair[0].cid: pair for pair in strategy.configure_fit(round, parameters, sampler)
        }
        sums: dict[ClientId, BucketSum] = {}
        for name, nodes in buckets.items():
            instructions = [instructed[node] for node in nodes if node in instructed]
            if len(instructions) >= self._plan.least_survivors:
                sums[name] = BucketSum(instructions, self._workflow(name, reach))
            elif instructions:
                warn([f"The strategy chose too few of {name}, so they sit this round out."])
        return sums

    def _judged(self, round: int, starts: list[Start], sums: dict[ClientId, BucketSum]) -> Merged:
        replies: dict[ClientId, Reply] = {}
        absent = {}
        reached = []
        notices = []
        for name, bucket in sums.items():
            if bucket.fault is None:
                self._largest_counts[name] = max(bucket.counts)
                mean, reach, said = read_mean(bucket, starts)
                notices += said + self._leaks.note(name, bucket)
                reached.append(reach)
                if bucket.workflow.is_exact(bucket.counts, reach):
                    # A member can lie in its masked weight, so the mean may be anything.
                    replies[name] = Reply(sum(bucket.counts), mean)
                else:
                    replies[name] = Reply(None, _CUT_OFF)
            elif bucket.is_malformed:
                replies[name] = Reply(None, bucket.fault)
            else:
                absent[name] = bucket.fault
        if len(reached) > self._plan.byzantine:  # The next range must hold what honest ones reach.
            self._largest_value = sorted(reached)[-self._plan.byzantine - 1]
        if len(replies) < self._defence.policy.least_updates:
            # A halted bucket must not halt the round, so the rest go on with a smaller budget.
            replies |= {name: Reply(None, fault) for name, fault in absent.items()}
            absent = {}
        self._defence.model = [start.array for start in starts]
        merged = self._defence.merge(round, replies, refused=absent)
        warn(merged.notices + self._defence.reporter.once(notices))
        return merged

    def _stepped(
        self, round: int, strategy: Any, sums: dict[ClientId, BucketSum], merged: Merged
    ) -> tuple[Any, dict[str, Any]]:
        """As under SecAgg+, each result holds the aggregate, with its own count and metrics."""
        # Flower's average would turn integers into 0.
        floats = [own.astype(float) if own.dtype.kind in "biu" else own for own in merged.model]
        whole = ndarrays_to_parameters(floats)
        kept = [sums[name] for name, own in merged.verdicts.items() if own.reason is None]
        answers = {proxy.cid: (proxy, own) for bucket in kept for proxy, own in bucket.results}
        attackers = self._plan.byzantine
        claims = {node: Reply(own.num_examples, own.metrics) for node, (_, own) in answers.items()}
        claims = credible(claims, attackers)
        results = []
        for node, (count, _) in claims.items():
            proxy, own = answers[node]
            copied = Parameters(list(whole.tensors), whole.tensor_type)
            results.append((proxy, replace(own, parameters=copied, num_examples=count)))
        failures = [failure for bucket in sums.values() for failure in bucket.failures]
        if isinstance(strategy, FedAvgM) and strategy.momentum_vector is None:  # Round 1 was void.
            strategy.momentum_vector = [np.zeros_like(array) for array in merged.model]

        combine = getattr(strategy, "fit_metrics_aggregation_fn", None)
        if combine:  # A node's odd metrics must not end the job.
            metrics, said = combined(
                claims, attackers, lambda some: combine([(n, dict(m)) for n, m in some.values()])
            )
            warn(self._defence.reporter.once(said))
            strategy.fit_metrics_aggregation_fn = lambda _: metrics
        try:
            parameters, metrics = strategy.aggregate_fit(round, results, failures)
        finally:
            if combine:
                strategy.fit_metrics_aggregation_fn = combine
        return parameters, metrics


class _WholeBuckets(ClientManager):  # type: ignore[misc]
    """Samples whole buckets, and never fewer than the rule needs."""

    def __init__(self, buckets: list[list[Any]], least: int) -> None:
        self._buckets = buckets
        self._least = least

    def all(self) -> dict[str, Any]:
        return {proxy.cid: proxy for bucket in self._buckets for proxy in bucket}

    def num_available(self) -> int:
        return len(self.all())

    def wait_for(self, num_clients: int, timeout: int = 0) -> bool:
        return self.num_available() >= num_clients

    def sample(
        self, num_clients: int, min_num_clients: int | None = None, criterion: Any = None
    ) -> list[Any]:
        chosen: list[Any] = []
        for taken, bucket in enumerate(random.sample(self._buckets, len(self._buckets))):
            if not num_clients or (taken >= self._least and len(chosen) >= num_clients):
                break
            chosen += [proxy for proxy in bucket if criterion is None or criterion.select(proxy)]
        return chosen

    def register(self, client: Any) -> bool:
        raise TypeError("the buckets are dealt already; register with the context's own manager")

    def unregister(self, client: Any) -> None:
        raise TypeError("the buckets are dealt already; unregister with the context's own manager")


def _with_counters(stepped: Any, starts: list[Start], aggregate: list[Any]) -> Any:
    """The strategy's step has made floats of the counters, and NaN of any infinite mask."""
    tensors = list(stepped.tensors)
    if len(tensors) == len(starts) == len(aggregate):
        for place, start in enumerate(starts):
            if not start.is_weights:
                [tensors[place]] = ndarrays_to_parameters([aggregate[place]]).tensors
    return Parameters(tensors, stepped.tensor_type)


def _check(strategy: Any) -> None:
    check_strategy(strategy)
    if isinstance(strategy, CLIPPING_ON_SERVER):
        raise ValueError("the server sees no single update to clip; clip on the clients")
