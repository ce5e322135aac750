"""The ranks exchange column shards, sum the shards' Gram matrices, and gather the weighted mean."""

import logging
import math
import os
import warnings
import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array
from fedrobust.integrations._reporting import OnRound, Reporter
from fedrobust.integrations.torch._gradients import Flat, as_gradient, check_plain, flattened
from fedrobust.integrations.torch._private_names import check_fsdp
from fedrobust.integrations.torch._reduction import Reduction
from fedrobust.integrations.torch._rows import RankShards, TensorShard, empty
from fedrobust.rounds.cohort import Cohort
from fedrobust.rounds.log import Entry
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.policy import Frozen, Policy
from fedrobust.rounds.run import Memory, run_round
from fedrobust.rounds.sharding import ShardedValues
from fedrobust.rounds.verdicts import Verdict
from fedrobust.rounds.warnings import EXCLUDED
from fedrobust.rules.description import describe_rule
from fedrobust.rules.rule import Rule
from fedrobust.rules.steps import last_of, steps_of
from fedrobust.solvers import Solver
from fedrobust.streaming.configurable import OverridableProperty, refuse_option
from fedrobust.updates.leaves import NOT_FINITE
from fedrobust.updates.tree import Path

_MOST_GROWTH = 4.0  # of a gradient that nobody is left to outvote, over the last defended one
_OVERFLOW = CodedWarning(
    "step_overflowed",
    "Too many ranks had NaN or infinity: every rank gets NaN, so that a GradScaler skips the "
    "step. Without one, skip it yourself.",
)
_OUTNUMBERED = CodedWarning(
    "ranks_finished",
    "Too few ranks still have data to outvote a faulty one: their plain mean is taken, and only "
    "its length is limited. Give the ranks equal numbers of batches.",
)
_NOBODY_LEFT = CodedWarning(
    "ranks_finished",
    "Too few ranks still have both data and a finite gradient, so every rank gets a gradient of "
    "0. Give the ranks equal numbers of batches.",
)
_AVERAGED = (
    "every rank passed the same gradient, so there is nothing left to judge. If "
    "DistributedDataParallel has averaged them, use fedrobust.integrations.torch.defend(model)"
)


class RobustAllReduce:
    """Call it on every rank between `backward()` and the optimiser's step, in place of DDP.

    Args:
        byzantine: The most faulty ranks: a count, or a fraction of the group.
        rule: Any rule that needs only distances.
        history: Whether to weigh ranks by their past steps too.
        group: The process group; by default, the world.
        trusted: The global ranks that are known to be sound. They never lose weight.
        frozen: The parameters whose gradient to pin to the one that most ranks have, or "auto",
            as in `fedrobust.aggregate`. None is by default, so that an expert or a head which
            one rank alone uses is trained.
        log: A file to append each step to, for `fedrobust report`. The group's first rank writes.
        observe: Whether to judge, warn and log as usual, but leave the plain mean in `.grad`.
        excluded: The global ranks whose gradients do not count. They use up no budget.
        on_round: A function that gets each step's `Reduction`, on each rank that passes one.

    Raises:
        ValueError: If the group is too small for the budget, or the rule needs more than distances.
        ImportError: If this version of PyTorch lacks something that the all-reduce needs.

    Attributes:
        last: The latest step's `Reduction`, or None before the first.
    """

    def __init__(
        self,
        *,
        byzantine: int | float,
        rule: str | Rule | Solver = "filter",
        history: bool = True,
        group: Any = None,
        trusted: Iterable[int] | None = None,
        frozen: Frozen = (),
        log: str | os.PathLike[str] | None = None,
        observe: bool = False,
        excluded: Iterable[int] | None = None,
        on_round: OnRound | None = None,
    ) -> None:
        check_fsdp()
        self._group = None if group is dist.group.WORLD else group  # Only None can be copied.
        self._place = dist.get_rank(group)
        if self._place < 0:
            raise ValueError(f"rank {dist.get_rank()} is not in the group; only its members reduce")
        self._ranks = dist.get_process_group_ranks(group or dist.group.WORLD)
        self._adopt(
            Policy.of(
                byzantine=byzantine,
                rule=rule,
                history=history,
                trusted=trusted,
                frozen=frozen,
                observe=observe,
                excluded=excluded,
                is_sharded=True,
            )
        )
        self._device = torch.device("cpu")
        self._reporter = Reporter(log if self._place == 0 else None, on_round)
        self._memory = Memory()
        self._rng = np.random.default_rng(0)  # Every rank solves for itself, and all must agree.
        self._received: Any = torch.empty(0)
        self._steps = 0
        self._last_paths: list[Path] = []
        self._was_averaged = False
        self._defended_length = math.inf
        self.last: Reduction | None = None

    @OverridableProperty
    def rule(self) -> Rule:
        """What runs in each step, with every part and setting. It is valid as `rule=`."""
        return self._policy.running_rule

    def __call__(self, parameters: Iterable[Any]) -> Reduction:
        """Replace each `.grad` with the robust mean, which has the same bits on every rank.

        If half of the gradients or more are not finite, all become NaN, for a loss scaler to see.
        With `byzantine=0`, one is enough for that, as in a plain mean.

        Args:
            parameters: `model.parameters()`, or `model.named_parameters()` if `frozen` has names.

        Returns:
            Each rank's verdict, and any warnings.

        Raises:
            ValueError: If no parameter requires a gradient.
            TypeError: If a parameter is a shard, as under FSDP.
        """
        named = {}
        for place, entry in enumerate(parameters):
            name, parameter = entry if isinstance(entry, tuple) else (place, entry)
            if parameter.requires_grad:
                named[(name,)] = parameter
        if not named:
            raise ValueError("no parameter requires a gradient; pass model.parameters() afresh")
        check_plain(named.values())
        gradients = self._reduce(named)
        for parameter, gradient in zip(named.values(), gradients, strict=True):
            parameter.grad = gradient
        if self._was_averaged:
            warnings.warn(_AVERAGED, stacklevel=2)
        assert self.last is not None
        return self.last

    def configure(
        self,
        *,
        byzantine: int | float | None = None,
        trusted: Iterable[int] | None = None,
        frozen: Frozen | None = None,
        history: bool | None = None,
        observe: bool | None = None,
        excluded: Iterable[int] | None = None,
    ) -> None:
        """Change some options, and keep the history. Call it on every rank, between two steps.

        Raises:
            ValueError: If the constructor would have refused the options. Nothing has changed.
        """
        changed = self._policy.changed(
            byzantine=byzantine,
            trusted=trusted,
            frozen=frozen,
            history=history,
            observe=observe,
            excluded=excluded,
        )
        if self._last_paths:
            Leaves.of_gradients(self._last_paths, changed)  # It refuses an unknown name.
        self._adopt(changed)

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_option(self, name)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_received": torch.empty(0)}

    def _adopt(self, policy: Policy) -> None:
        policy.check_reference(is_given=False)
        for name, ranks in ("trusted", policy.trusted), ("excluded", policy.excluded):
            strangers = set(ranks.difference(self._ranks))
            if strangers:
                raise ValueError(f"{name} must hold ranks among {self._ranks}, got {strangers}")
        attackers = policy.attackers(len(self._ranks) - len(policy.excluded))
        self._policy = policy
        self._attackers = attackers
        options = [attackers, describe_rule(policy.rule) or _kinds(policy.rule), policy.history]
        options += [sorted(map(str, policy.trusted)), sorted(map(str, policy.frozen))]
        options += [sorted(map(str, policy.excluded)), policy.observe]
        self._options_checksum = zlib.crc32(repr(options).encode())

    @torch.no_grad()  # type: ignore[untyped-decorator]
    def _reduce(
        self, named: dict[Path, Any], *, has_data: bool = True, joining: str | None = None
    ) -> list[Any]:
        """Return each parameter's robust gradient, or None for one that no rank has used.

        Args:
            has_data: False on a rank that has run out, and only keeps the others company.
            joining: Under `join()`, whether to divide by the "initial" or the "remaining" ranks.
        """
        parameters = list(named.values())
        gradients = [parameter.grad if has_data else None for parameter in parameters]
        self._device = parameters[0].device
        # A rank that did not use a parameter learns from the others what its gradient looks like.
        own_forms = [-1 if gradient is None else gradient.sparse_dim() for gradient in gradients]
        told = self._gathered(np.array([self._options_checksum, has_data, *own_forms]))
        if len(set(told[:, 0])) > 1:  # Each rank would average its slice in its own way.
            raise ValueError(
                "the ranks have different options; give every rank the same byzantine, rule, "
                "history, trusted, frozen, observe and excluded"
            )
        is_included = ~np.isin(self._ranks, list(self._policy.excluded))
        is_present = (told[:, 1] > 0) & is_included
        forms = told[is_included, 2:].max(axis=0).astype(int).tolist()

        flat = flattened(parameters, gradients, len(self._ranks))
        self._last_paths = list(named)
        limits = [torch.finfo(parameter.dtype) for parameter in parameters]
        steps = [(own.eps, own.eps * own.tiny) for own in limits]
        leaves = Leaves.of_gradients(self._last_paths, self._policy, steps)
        self._average(flat, leaves, is_present)
        if joining is not None:
            self._adjust_for_finished(flat.vector, int(is_present.sum()), joining)
        return [
            None if form < 0 else as_gradient(mean, parameter, form)
            for parameter, mean, form in zip(parameters, flat.views, forms, strict=True)
        ]

    def _average(self, flat: Flat, leaves: Leaves, is_present: Array) -> None:
        """Run the round, and leave its aggregate in `flat` on every rank."""
        shard = self._exchanged(flat)
        values = ShardedValues(RankShards(shard, self._gathered), leaves, flat.widths)
        present = np.flatnonzero(is_present)
        if not len(present):  # Only excluded ranks still have data.
            flat.vector.zero_()
            self._report(Entry({}, [_NOBODY_LEFT]))
            return
        ranks = [self._ranks[place] for place in present]
        is_outnumbered = len(ranks) <= self._attackers
        policy = replace(self._policy, byzantine=0) if is_outnumbered else self._policy
        attackers = 0 if is_outnumbered else self._attackers
        plan = Plan.of(
            policy,
            attackers=attackers,
            clients=len(ranks),
            buckets=len(ranks),
            dimension=len(flat.vector),
        )
        is_usable = values.split(plan, self._rng) & is_present
        rejected = dict.fromkeys(np.flatnonzero(~is_usable[present]).tolist(), NOT_FINITE)
        usable = len(ranks) - len(rejected)
        self._was_averaged = False
        if rejected and (not attackers or usable <= max(attackers, len(rejected))):
            # A rank that has been outvoted so far must not spoil the model once others finish.
            is_tail = self._attackers > 0 and len(ranks) < self._members
            flat.vector.fill_(0.0 if is_tail else torch.nan)
            verdicts = {rank: Verdict(0.0, 0.0, rejected.get(n)) for n, rank in enumerate(ranks)}
            entry = Entry(dict(verdicts.items()), [_NOBODY_LEFT if is_tail else _OVERFLOW])
        else:
            plan = plan.resized(clients=usable, buckets=usable)
            points = values.points(plan, is_usable)
            cohort = replace(Cohort.unweighted(ranks, rejected, policy.trusted), number=self._steps)
            result, self._memory = run_round(plan, cohort, points, values, self._memory, self._rng)
            if attackers and not rejected:
                self._was_averaged = not points.pairwise(points.size).any()
            entry = replace(result, _names=ranks)._entry()
            entry = entry._replace(warnings=[_OUTNUMBERED]) if is_outnumbered else entry

        if policy.observe and rejected:  # Without us, their NaN would have reached every rank.
            shard.write_plain_mean(present)
            entry = entry._replace(correction=math.inf)
        if policy.observe or entry.byzantine is not None:
            self._share(flat.vector)
        self._report(entry)

    @property
    def _members(self) -> int:
        return len(self._ranks) - len(self._policy.excluded)

    def _exchanged(self, flat: Flat) -> TensorShard:
        """Send each rank its columns of our gradient, and return our columns of all."""
        vector = flat.vector
        received = self._received
        if (received.shape, received.dtype) != (vector.shape, vector.dtype):
            self._received = empty(len(vector), vector.dtype, vector.device)
        self._received = self._received.to(vector.device)
        dist.all_to_all_single(self._received, vector, group=self._group)
        matrix = self._received.view(len(self._ranks), -1)
        width = matrix.shape[1]
        edges = (np.r_[0, flat.widths.cumsum()] - width * self._place).clip(0, width)
        edges[-1] = width  # The padding joins the last parameter.
        return TensorShard(matrix, edges.tolist(), vector.chunk(len(self._ranks))[self._place])

    def _share(self, vector: Any) -> None:
        # Unlike gloo's all_gather, a broadcast writes in place.
        sent = [
            dist.broadcast(chunk, rank, group=self._group, async_op=True)
            for rank, chunk in zip(self._ranks, vector.chunk(len(self._ranks)), strict=True)
        ]
        for work in sent:
            work.wait()

    def _adjust_for_finished(self, vector: Any, present: int, joining: str) -> None:
        """Limit a mean that no vote has checked, and divide as DDP was told to."""
        length = torch.linalg.vector_norm(vector, dtype=torch.float64).item()
        if present > self._attackers and 0 < length < math.inf:
            # One rank's gradient is noisier than a mean of many, by at most this root.
            self._defended_length = length * math.sqrt(present)
        elif length > _MOST_GROWTH * self._defended_length and not self._policy.observe:
            vector *= _MOST_GROWTH * self._defended_length / length
        if joining == "initial" and present < self._members:
            vector *= present / self._members

    def _report(self, entry: Entry) -> None:
        verdicts = dict(entry.verdicts)
        absent = Verdict(0.0, 0.0)
        weights = np.array([verdicts.get(rank, absent).weight for rank in self._ranks])
        rejected = {int(rank): own.reason for rank, own in verdicts.items() if own.reason}
        said = list(entry.warnings)
        self.last = Reduction(
            weights,
            rejected,
            self._ranks,
            said,
            verdicts,
            entry.correction,
            self._steps,
            entry.suspects,
        )
        refused = dict.fromkeys(sorted(self._policy.excluded), EXCLUDED)
        entry = entry._replace(round=self._steps, refused=refused)
        notices = self._reporter.report(entry, self.last)
        self._steps += 1
        if self._place == 0:
            for notice in notices:
                logging.getLogger(__package__).warning("fedrobust: %s", notice)

    def _gathered(self, values: Array) -> Array:
        own = torch.tensor(values, dtype=torch.float64, device=self._device)
        everyone = [torch.empty_like(own) for _ in self._ranks]
        dist.all_gather(everyone, own, group=self._group)
        return np.asarray(torch.stack(everyone).numpy(force=True))


def _kinds(rule: Rule) -> list[str]:
    """Name the parts of a rule that holds some of the user's, whose reprs may differ by rank."""
    last = last_of(rule)
    parts: list[Any] = [*steps_of(rule), getattr(last, "solver", last)]
    names = [getattr(part, "__name__", type(part).__name__) for part in parts]
    return [*names, *(part for part in parts if isinstance(part, str))]
