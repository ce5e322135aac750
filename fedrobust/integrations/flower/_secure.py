"""Robust aggregation in which the server sees only the means of small buckets."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import cast

from flwr.app import Context
from flwr.common import FitIns, Parameters
from flwr.server import LegacyContext
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy
from flwr.serverapp import Grid

from fedrobust.checks import check_real
from fedrobust.integrations._defence import Defence, Merged, Reply
from fedrobust.integrations._reporting import OnRound
from fedrobust.integrations.flower import _secure_start as first_model
from fedrobust.integrations.flower._arrays import views
from fedrobust.integrations.flower._defend import check_strategy
from fedrobust.integrations.flower._first_model import wait_for
from fedrobust.integrations.flower._guard import warn
from fedrobust.integrations.flower._legacy import CLIPPING_ON_SERVER
from fedrobust.integrations.flower._private_names import (
    CURRENT_ROUND,
    MAIN_CONFIGS_RECORD,
    MAIN_PARAMS_RECORD,
    compat,
)
from fedrobust.integrations.flower._secure_means import Leaks, Start, read_mean
from fedrobust.integrations.flower._secure_roster import Roster, WholeBuckets
from fedrobust.integrations.flower._secure_scales import MaxWeights, Ranges
from fedrobust.integrations.flower._secure_step import stepped, with_counters
from fedrobust.integrations.flower._secure_sum import MOST_MEMBERS, BucketSums
from fedrobust.rounds.policy import Policy
from fedrobust.rounds.result import RoundResult
from fedrobust.rounds.warnings import EXCLUDED
from fedrobust.rules.round import ClientId
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver
from fedrobust.streaming.configurable import OverridableProperty
from fedrobust.streaming.secure import BucketPlan

_CUT_OFF = (
    "its counts or values exceed what its secure sum could hold. If you set max_weight or "
    "clipping_range, raise them; the defaults adapt by the next round. Nodes must send no NaN, "
    "and no float16"
)


class SecureBuckets(first_model.Voting):
    """A fit workflow that takes the place of `SecAggPlusWorkflow`, and withstands attackers.

    Nodes are dealt into fixed random buckets. Each bucket is summed by SecAgg+, and the rule judges
    the buckets' means. The strategy, of the legacy API, takes its own step from the aggregate. The
    clients need `secaggplus_mod`, as ever. A bucket sits out while one of its nodes is offline.

    Args:
        byzantine: The most attackers, as a count. There must be over twice as many buckets.
        bucket_size: How many nodes share a bucket. Some buckets get more, so that none is left.
        least_survivors: The fewest updates that a sum is unmasked with. By default a bucket's first
            sum may lack one member of `bucket_size` if 3 are left, and every later sum holds the
            same nodes. If you set it below `bucket_size`, any sum may lack members, which lets the
            server estimate their updates.
        max_weight: As in SecAgg+. The default follows the median count of all nodes, roughly.
        clipping_range: As in SecAgg+. The default follows the model's values. If some are far
            larger than others, they get a sum of their own, for which the nodes train once more. A
            bucket whose values may be cut off sits the round out, with a warning.
        timeout: The seconds to wait for the nodes, in each of the protocol's four stages.
        rule: A rule's name, a rule, a solver, or a `function(rows, f)`.
        history: Whether a solver also weighs buckets by their past rounds.
        seed: Fixes the deal. Keep it from the nodes, or leave it out.
        log: A file to append each round to, for `fedrobust report`. It lists buckets.
        observe: Whether to judge the buckets as usual, but take the plain mean of those that were
            summed.
        excluded: The ids of nodes that are kept out of every bucket.
        on_round: A function that gets each round's `RoundResult`, whose clients are buckets.

    Raises:
        ValueError: If an option is out of range. In the first round, also if the nodes are too few
            for that many attackers, the strategy needs single updates, or the model holds text.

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
        observe: bool = False,
        excluded: Iterable[ClientId] | None = None,
        on_round: OnRound | None = None,
    ) -> None:
        self._plan = BucketPlan(
            byzantine=byzantine, bucket_size=bucket_size, least_survivors=least_survivors, seed=seed
        )
        if 2 * bucket_size > MOST_MEMBERS:
            raise ValueError(f"bucket_size may be at most {MOST_MEMBERS // 2}, or sums overflow")
        for name, limit in ("max_weight", max_weight), ("clipping_range", clipping_range):
            if limit is not None:
                check_real(name, limit, above=0)
        policy = Policy.of(
            byzantine=byzantine, rule=rule, history=history, observe=observe, excluded=excluded
        )
        self._defence = Defence(policy, seed=seed, log=log, has_reference=False, on_round=on_round)
        allows_gaps = least_survivors is not None and least_survivors < bucket_size
        self._roster = Roster(self._plan, allows_gaps=allows_gaps)
        self._max_weights = MaxWeights(max_weight, self._plan.byzantine)
        self._ranges = Ranges(clipping_range, self._plan.byzantine)
        self._timeout = timeout
        self._leaks = Leaks()
        first_model.watch_default_workflow()

    def __call__(self, grid: Grid, context: Context) -> None:
        """Run one round of training."""
        if not isinstance(context, LegacyContext):
            raise TypeError(f"SecureBuckets needs a LegacyContext, got {type(context).__name__}")
        _check(context.strategy)
        if hasattr(context.strategy, "noise_multiplier") and not self._roster.buckets:
            warn(["The noise is sized for a plain mean: its privacy bound does not cover this."])
        round = cast(int, context.state.config_records[MAIN_CONFIGS_RECORD][CURRENT_ROUND])
        parameters = self._global_model(grid, context)
        starts = _starts(parameters)

        online = self._online(context)
        absent = self._roster.absences(online)
        ready = [name for name in self._roster.buckets if name not in absent]
        if len(ready) <= self._plan.byzantine * self._defence.is_acting:
            cause = f"only {len(ready)} buckets are whole, and none of them need be honest"
            warn(self._defence.void(round, {}, cause, dict(absent.items())).notices)
            return
        instructions = self._instructions(round, parameters, context.strategy, ready, online)
        if not instructions:
            return
        buckets, incomplete = self._prepared(instructions, starts)
        self._run(buckets, grid, context)
        merged = self._judged(round, starts, buckets, absent | incomplete)
        if merged.model is None:
            return

        model, metrics = stepped(round, context.strategy, buckets, merged, self._defence)
        if not model:
            warn(["The strategy returned no model, so the global one is kept for this round."])
        else:
            _store(with_counters(model, starts, merged.model), context)
            metrics = metrics | merged.diagnostics(reasons=True)
            context.history.add_metrics_distributed_fit(server_round=round, metrics=metrics)

    @OverridableProperty
    def last(self) -> RoundResult | None:
        """The latest round's result, as `on_round` gets it, or None before the first."""
        result: RoundResult | None = self._defence.reporter.last
        return result

    def configure(
        self, *, observe: bool | None = None, excluded: Iterable[ClientId] | None = None
    ) -> None:
        """Change these options from the next round on. Excluding a node does what `forget` does."""
        self._defence.adopt(self._defence.policy.changed(observe=observe, excluded=excluded))
        members = {node for own in self._roster.buckets.values() for node in own}
        self._roster.forget(set(filter(self._defence.excludes, members)))

    def forget(self, nodes: Iterable[int | str]) -> None:
        """Declare that nodes have left for good, so that their buckets stop waiting for them.

        Call it between rounds. Each bucket goes on if `least_survivors` members are left, and the
        server can then estimate the update of one that has gone. Otherwise its members are dealt
        anew with the newcomers.

        Args:
            nodes: Their ids.

        Raises:
            ValueError: If one is in no bucket.
        """
        if isinstance(nodes, str | bytes | int):
            raise TypeError(f"nodes must be a list of ids, got the single id {nodes!r}")
        gone = {str(node) for node in nodes}
        strangers = gone.difference(*self._roster.buckets.values())
        if strangers:
            raise ValueError(f"no bucket holds node {', '.join(sorted(strangers))}")
        self._roster.forget(gone)

    def _vote(self, grid: Grid, context: LegacyContext) -> Parameters | None:
        if not self._defence.is_acting:
            return None
        return first_model.voted(grid, context.client_manager, self._defence, self._timeout)

    def _global_model(self, grid: Grid, context: LegacyContext) -> Parameters:
        voted = self._vote(grid, context) if first_model.is_from_one_node(context) else None
        if voted is not None:
            _store(voted, context)
        first_model.mark(context, is_from_one_node=False)
        record = context.state.array_records[MAIN_PARAMS_RECORD]
        return compat.arrayrecord_to_parameters(record, keep_input=True)

    def _online(self, context: LegacyContext) -> dict[str, ClientProxy]:
        """Wait for enough nodes, enrol the newcomers, and return the proxies of all by their id."""
        inner = context.strategy
        while hasattr(inner, "strategy"):
            inner = inner.strategy
        least = getattr(inner, "min_available_clients", 1)
        if self._roster.buckets:  # The first deal needs all nodes, but one may not stall the rest.
            least = min(least, (self._plan.byzantine + 1) * self._plan.least_survivors)
        if context.client_manager.num_available() < least:  # This refreshes Flower's list.
            wait_for(context.client_manager, least)
        listed = context.client_manager.all().items()
        online = {node: proxy for node, proxy in listed if not self._defence.excludes(node)}
        waiting = len(self._roster.enrol(online))
        if waiting:
            warn([f"{waiting} nodes sit this round out, until there are enough for a new bucket."])
        return online

    def _instructions(
        self,
        round: int,
        parameters: Parameters,
        strategy: Strategy,
        ready: list[str],
        online: dict[str, ClientProxy],
    ) -> dict[str, list[tuple[ClientProxy, FitIns]]]:
        """Have the strategy choose among whole buckets, and instruct their members."""
        members = {
            name: [online[node] for node in self._roster.buckets[name] if node in online]
            for name in ready
        }
        sampler = WholeBuckets(list(members.values()), self._defence.policy.least_updates)
        chosen = {pair[0].cid: pair for pair in strategy.configure_fit(round, parameters, sampler)}
        instructions = {
            name: [chosen[proxy.cid] for proxy in proxies if proxy.cid in chosen]
            for name, proxies in members.items()
        }
        return {name: own for name, own in instructions.items() if own}

    def _prepared(
        self, instructions: dict[str, list[tuple[ClientProxy, FitIns]]], starts: list[Start]
    ) -> tuple[dict[str, BucketSums], dict[str, str]]:
        """Return the buckets to sum, and why any other that has instructions sits out."""
        ranges = self._ranges.covering({size for start in starts for size in start.sizes})
        if len(ranges) > 1:
            notice = (
                f"The nodes train {len(ranges)} times in a round: the model's values differ too "
                f"much in size for one secure sum. To prevent that, scale the large ones down, or "
                f"set clipping_range and accept its rounding."
            )
            warn(self._defence.reporter.once([notice]))
        least = self._plan.least_survivors
        buckets = {}
        incomplete = {}
        for name, own in instructions.items():
            required = self._roster.required(name)
            if len(own) < max(least, len(required)):
                incomplete[name] = "the strategy chose too few of its members"
            else:
                max_weight = self._max_weights.of(name)
                buckets[name] = BucketSums(own, required, least, max_weight, ranges, self._timeout)
        return buckets, incomplete

    def _run(self, buckets: dict[str, BucketSums], grid: Grid, context: LegacyContext) -> None:
        try:
            with ThreadPoolExecutor(len(buckets) or 1) as pool:  # Each stage waits for its nodes.
                list(pool.map(lambda bucket: bucket.run(grid, context), buckets.values()))
        finally:  # The server has seen those sums, even if the round fails.
            for name, bucket in buckets.items():
                warn(self._roster.settle(name, bucket.unmasked))

    def _judged(
        self,
        round: int,
        starts: list[Start],
        buckets: dict[str, BucketSums],
        absent: dict[str, str],
    ) -> Merged:
        replies, notices = self._means(starts, buckets)
        refused: dict[ClientId, str] = dict(absent.items())
        for name, bucket in buckets.items():
            if bucket.is_malformed:
                replies[name] = Reply(None, bucket.fault)
            elif bucket.fault:
                refused[name] = bucket.fault
        if len(replies) < self._defence.policy.least_updates:
            # All the attackers may be among the rest, so the round goes on as after rejections.
            replies |= {name: Reply(None, fault) for name, fault in refused.items()}
            refused = {}
        refused |= dict.fromkeys(sorted(self._defence.policy.excluded, key=str), EXCLUDED)
        self._defence.model = [start.array for start in starts]
        merged = self._defence.merge(round, replies, refused=refused)
        warn(merged.notices + self._defence.reporter.once(notices))
        return merged

    def _means(
        self, starts: list[Start], buckets: dict[str, BucketSums]
    ) -> tuple[dict[ClientId, Reply], list[str]]:
        """Read the sums that were unmasked, and scale the next round's by them."""
        summed = {name: bucket for name, bucket in buckets.items() if bucket.fault is None}
        readings = {name: read_mean(bucket.sums, starts) for name, bucket in summed.items()}
        counts = {name: list(bucket.counts.values()) for name, bucket in summed.items()}
        needed = {name: reading.least_max_weight for name, reading in readings.items()}
        self._ranges.adapt(reading.sizes for reading in readings.values())
        notices = self._max_weights.adapt(counts, needed)
        replies: dict[ClientId, Reply] = {}
        for name, reading in readings.items():
            notices += reading.notices
            for own in summed[name].sums:
                notices += self._leaks.note(name, own.counts)
            if reading.mean is None:
                replies[name] = Reply(None, _CUT_OFF)
            else:  # A member can lie in its masked weight, so the mean may be anything.
                replies[name] = Reply(sum(counts[name]), reading.mean)
        return replies, notices


def _starts(parameters: Parameters) -> list[Start]:
    model = views(parameters.tensors)
    if isinstance(model, str) or not model:
        raise ValueError(
            "SecureBuckets needs a global model of NumPy arrays; give the strategy one as "
            "initial_parameters"
        )
    for place, array in enumerate(model):
        if isinstance(array, bytes) or array.dtype.kind not in "biuf":
            held = "text" if isinstance(array, bytes) else array.dtype.name
            raise ValueError(
                f"array {place} of the global model holds {held}, but SecAgg+ can sum only real "
                f"numbers; leave it out of the parameters"
            )
    return [Start.of(array) for array in model]


def _store(parameters: Parameters, context: LegacyContext) -> None:
    record = compat.parameters_to_arrayrecord(parameters, keep_input=True)
    context.state.array_records[MAIN_PARAMS_RECORD] = record


def _check(strategy: Strategy) -> None:
    check_strategy(strategy)
    if isinstance(strategy, CLIPPING_ON_SERVER):
        raise ValueError("the server sees no single update to clip; clip on the clients")
