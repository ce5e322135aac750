"""The round that the all-reduce and the outer step share: replicas in, their robust mean out."""

import base64
import io
import logging
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.nn import Module

from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array
from fedrobust.geometry.threads import serial_blas
from fedrobust.integrations._reporting import OnRound, Reporter
from fedrobust.integrations.torch._gradients import Buffers, Flat, check_not_flattened
from fedrobust.integrations.torch._private_names import check_fsdp
from fedrobust.integrations.torch._rank_shards import RankShards
from fedrobust.integrations.torch._reduction import Reduction
from fedrobust.integrations.torch._replicas import Replicas
from fedrobust.integrations.torch._roll_call import Roll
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
from fedrobust.rules.round import ClientId
from fedrobust.rules.rule import Rule
from fedrobust.streaming.archive import CheckpointError, read_archive_from, write_archive_to
from fedrobust.streaming.configurable import OverridableProperty, refuse_option
from fedrobust.streaming.state import describe_memory, described_memory
from fedrobust.updates.leaves import NOT_FINITE
from fedrobust.updates.tree import Path

Trainable: TypeAlias = Module | Iterable[Tensor] | Iterable[tuple[str, Tensor]]

_MOST_DISAGREEMENT = 1e-3  # between two ranks' weights; processors may round differently


class Outcome(NamedTuple):
    """A step that has not yet been adopted. If it has no aggregate, its entry has no budget."""

    entry: Entry
    memory: Memory
    was_averaged: bool = False  # whether all rows were the same


def reshard(model: Module) -> None:
    """After a forward pass with no backward one, FSDP2 leaves passing copies in a module."""
    fsdp = sys.modules.get("torch.distributed.fsdp")  # Otherwise it has sharded nothing.
    for module in model.modules() if hasattr(fsdp, "FSDPModule") else ():
        if isinstance(module, fsdp.FSDPModule):  # type: ignore[union-attr]
            module.reshard()


def trainable(parameters: Trainable) -> dict[Path, Tensor]:
    """Return those that require a gradient, by their names or else by their places."""
    if isinstance(parameters, torch.nn.Module) and not isinstance(
        parameters, torch.nn.ParameterList
    ):
        reshard(parameters)
        parameters = parameters.named_parameters()
    named: dict[Path, Tensor] = {}
    for place, entry in enumerate(parameters):
        name, parameter = entry if isinstance(entry, tuple) else (place, entry)
        if parameter.requires_grad:
            named[(name,)] = parameter
    if not named:
        raise ValueError("no parameter requires a gradient; pass model.parameters() afresh")
    check_not_flattened(named.values())
    return named


class Reducer:
    """Keeps the options and the history. Every rank solves for itself, on the same numbers."""

    def __init__(
        self,
        policy: Policy,
        group: ProcessGroup | None,
        log: str | os.PathLike[str] | None,
        on_round: OnRound | None,
    ) -> None:
        check_fsdp()
        self._group = None if group is dist.group.WORLD else group  # Only None can be copied.
        self._adopt(policy)
        self._reporter = Reporter(log, on_round)
        self._memory = Memory()
        self._steps = 0
        self._paths: list[Path] = []
        self.last: Reduction | None = None

    @OverridableProperty
    def rule(self) -> Rule:
        """What runs in each step, with every part and setting. It is valid as `rule=`."""
        return self._policy.running_rule

    def configure(
        self,
        *,
        byzantine: int | float | None = None,
        trusted: Iterable[ClientId] | None = None,
        frozen: Frozen | None = None,
        history: bool | None = None,
        observe: bool | None = None,
        excluded: Iterable[ClientId] | None = None,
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
        if self._paths:
            Leaves.of_gradients(self._paths, changed)  # It refuses an unknown name.
        self._adopt(changed)

    def state_dict(self) -> dict[str, Any]:
        """Return the history, the step's number and who is excluded, as one string.

        It is the same on every rank. `torch.save` and distributed checkpoints both take it.
        """
        content = describe_memory(self._memory, self._policy)
        content |= {"steps": self._steps, "excluded": sorted(self._policy.excluded, key=repr)}
        archive = io.BytesIO()
        write_archive_to(archive, content)
        return {"history": base64.b64encode(archive.getvalue()).decode()}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Go on from what `state_dict` returned. Whoever was excluded then stays so.

        Raises:
            CheckpointError: If it is damaged, or holds something else. Nothing has changed.
        """
        try:
            archive = io.BytesIO(base64.b64decode(state_dict["history"]))
        except (KeyError, TypeError, ValueError):
            raise CheckpointError("the state dict holds no history of fedrobust's") from None
        with read_archive_from(archive, "the state dict's history") as content:
            memory = described_memory(content, self._policy)
            steps = int(content["steps"])
            excluded = self._policy.excluded.union(content["excluded"]) - self._policy.trusted
        self._adopt(self._policy.changed(excluded=excluded))
        self._memory = memory
        self._steps = steps

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_option(self, name)
        super().__setattr__(name, value)

    def _adopt(self, policy: Policy) -> None:
        policy.check_reference(is_given=False)
        self._policy = policy

    @serial_blas()
    def _average(
        self, flat: Flat, replicas: Replicas, roll: Roll, attackers: int, buffers: Buffers
    ) -> Outcome:
        """Run the round among the roll's voters. Leave any aggregate in `flat`, on every rank."""
        policy = roll.policy
        voters = [roll.names[place] for place in roll.voters]
        flat.scale_copies(1)
        shards = RankShards(flat, replicas, roll.voters, buffers)
        widths = np.array([leaf.width for leaf in flat.leaves])
        values = ShardedValues(shards, self._leaves(flat), widths)
        size = len(voters)
        plan = Plan.of(
            policy, attackers=attackers, clients=size, buckets=size, dimension=values.dimension
        )
        rng = np.random.default_rng(self._steps)
        is_finite = values.split(plan, rng)
        rejected = dict.fromkeys(np.flatnonzero(~is_finite).tolist(), NOT_FINITE)
        usable = size - len(rejected)
        if rejected and (not attackers or usable <= max(attackers, len(rejected))):
            verdicts = {name: Verdict(0.0, 0.0, rejected.get(n)) for n, name in enumerate(voters)}
            outcome = Outcome(Entry(verdicts, []), self._memory)
        else:
            plan = plan.resized(clients=usable, buckets=usable)
            points = values.points(plan, is_finite)
            cohort = Cohort.unweighted(voters, rejected, policy.trusted)
            cohort = replace(cohort, number=self._steps)
            result, memory = run_round(plan, cohort, points, values, self._memory, rng)
            if describe_rule(policy.rule) is None:  # The roll call cannot see into a user's code.
                _check_same_weights(replicas.gathered(result.weights))
            was_averaged = bool(attackers) and not (rejected or points.pairwise(size).any())
            outcome = Outcome(replace(result, _names=voters)._entry(), memory, was_averaged)

        if policy.observe and rejected:  # Without us, their NaN would have reached every rank.
            shards.own.write_plain_mean()
            outcome = outcome._replace(entry=outcome.entry._replace(correction=np.inf))
        if policy.observe or outcome.entry.byzantine is not None:
            shards.share()
        flat.scale_copies(-1)
        return outcome

    def _leaves(self, flat: Flat) -> Leaves:
        self._paths = [leaf.path for leaf in flat.leaves]
        limits = [torch.finfo(leaf.dtype) for leaf in flat.leaves]
        steps = [(own.eps, own.eps * own.tiny) for own in limits]
        return Leaves.of_gradients(self._paths, self._policy, steps)

    def _conclude(
        self, outcome: Outcome, replicas: Replicas, roll: Roll, said: Sequence[CodedWarning] = ()
    ) -> Reduction:
        """Adopt a step, and tell of it and of what else is to be `said`."""
        entry = outcome.entry._replace(warnings=[*outcome.entry.warnings, *said])
        verdicts = dict(entry.verdicts)
        absent = Verdict(0.0, 0.0)
        self.last = Reduction(
            np.array([verdicts.get(name, absent).weight for name in roll.names]),
            {name: own.reason for name, own in verdicts.items() if own.reason},
            roll.names,
            list(entry.warnings),
            verdicts,
            entry.correction,
            self._steps,
            entry.suspects,
        )
        refused = dict.fromkeys(sorted(roll.policy.excluded, key=repr), EXCLUDED)
        entry = entry._replace(round=self._steps, refused=refused)
        self._memory = outcome.memory
        self._steps += 1
        notices = self._reporter.report(entry, self.last, is_logged=replicas.is_first)
        if replicas.is_first:
            for notice in notices:
                logging.getLogger(__package__).warning("fedrobust: %s", notice)
        return self.last


def _check_same_weights(everyones: Array) -> None:
    if np.ptp(everyones, axis=(0, 1)).max() > _MOST_DISAGREEMENT:
        raise ValueError(
            "the ranks have different options, or their rule draws on more than round.rng: it gave "
            "them different weights for the same gradients"
        )
