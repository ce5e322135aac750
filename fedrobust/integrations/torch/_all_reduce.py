"""The robust mean of the ranks' gradients, in the place of their all-reduce."""

import math
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from fedrobust.checks import CodedWarning, QuorumError
from fedrobust.geometry import Array
from fedrobust.integrations._reporting import OnRound
from fedrobust.integrations.torch._gradients import (
    Buffers,
    Flat,
    as_gradient,
    local,
    write_gradient,
)
from fedrobust.integrations.torch._reducer import Outcome, Reducer, Trainable, trainable
from fedrobust.integrations.torch._reduction import Reduction
from fedrobust.integrations.torch._replicas import Replicas, is_sharded
from fedrobust.integrations.torch._roll_call import (
    Roll,
    by_first_ranks,
    call_roll,
    checksum,
    options_checksum,
)
from fedrobust.rounds.log import Entry
from fedrobust.rounds.policy import Frozen, Policy
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver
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
_PASS_MODULE = (
    "After a forward pass with no backward one, FSDP2 lists passing copies of its parameters; pass "
    "the module itself, in place of its parameters()"
)
_AVERAGED = (
    "every rank passed the same gradient, so there is nothing left to judge. If "
    "DistributedDataParallel has averaged them, use fedrobust.integrations.torch.defend(model)"
)


class RobustAllReduce(Reducer):
    """Call it on every rank between `backward()` and the optimiser's step, in place of DDP.

    The parameters may be DTensors, as under FSDP2. The ranks that share them are then one
    *replica*, which is judged as a whole and goes by its lowest global rank.

    Args:
        byzantine: The most faulty ranks or replicas: a count, or a fraction of the group.
        rule: Any rule that needs only distances.
        history: Whether to weigh ranks by their past steps too.
        group: The process group; by default, the world. With DTensors, it joins the ranks that
            hold the same shard, one from each replica.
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
        group: ProcessGroup | None = None,
        trusted: Iterable[int] | None = None,
        frozen: Frozen = (),
        log: str | os.PathLike[str] | None = None,
        observe: bool = False,
        excluded: Iterable[int] | None = None,
        on_round: OnRound | None = None,
    ) -> None:
        policy = Policy.of(
            byzantine=byzantine,
            rule=rule,
            history=history,
            trusted=trusted,
            frozen=frozen,
            observe=observe,
            excluded=excluded,
            is_sharded=True,
        )
        replicas = Replicas(group)
        # Which other ranks belong to the group's replicas shows only in the parameters.
        self._all_ranks: Array | None = None
        if len(replicas.ranks) == len(Replicas(None).ranks):
            self._all_ranks = np.array([replicas.ranks])
        super().__init__(policy, group, log if replicas.is_first else None, on_round)
        self._buffers = Buffers()
        self._sharded: frozenset[Path] = frozenset()
        self._was_averaged = False
        self._defended_length = math.inf

    def __call__(self, parameters: Trainable) -> Reduction:
        """Replace each `.grad` with the robust mean, which has the same bits in every replica.

        If half of the gradients or more are not finite, all become NaN, for a loss scaler to see.
        With `byzantine=0`, one is enough for that, as in a plain mean.

        Args:
            parameters: The module, its `parameters()`, or its `named_parameters()`. `frozen` can
                use the names.

        Returns:
            Each rank's or replica's verdict, and any warnings.

        Raises:
            ValueError: If no parameter requires a gradient, the ranks differ in their options or
                parameters, or the group holds two ranks of one replica.
            TypeError: If the first FSDP has flattened the parameters.
        """
        named = trainable(parameters)
        if not isinstance(parameters, torch.nn.Module):
            self._check_sharded(named)
        gradients = self._reduce(named)
        if all(gradient is None for gradient in gradients):
            warnings.warn(f"no rank has a gradient for any parameter. {_PASS_MODULE}", stacklevel=2)
        for parameter, gradient in zip(named.values(), gradients, strict=True):
            parameter.grad = gradient
        if self._was_averaged:
            warnings.warn(_AVERAGED, stacklevel=2)
        assert self.last is not None
        return self.last

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_buffers": Buffers()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_buffers" in state:
            vars(self).update(state)
            return
        # An earlier release saved it with its model. A solver was the whole default then.
        old = state["_policy"]
        rule = vars(old.rule).get("solver", old.rule)
        options = {name: getattr(old, name) for name in ("history", "trusted", "frozen")}
        self.__init__(byzantine=old.byzantine, rule=rule, **options)  # type: ignore[misc]
        warnings.warn(
            "an earlier release saved this model; its history and log are dropped", stacklevel=2
        )

    def _check_sharded(self, named: dict[Path, Tensor]) -> None:
        sharded = frozenset(path for path, own in named.items() if is_sharded(own))
        idle = {path for path, own in named.items() if own.grad is None} - sharded
        if (sharded and idle) or idle & self._sharded:
            raise ValueError(
                f"a parameter of a sharded model is whole, and has no gradient. {_PASS_MODULE}"
            )
        self._sharded = sharded

    def _expect_whole_models(self) -> None:
        self._all_ranks = np.array([Replicas(self._group).ranks])
        self._adopt(self._policy)

    def _adopt(self, policy: Policy) -> None:
        ranks = Replicas(self._group).ranks
        members = len(ranks)  # Until the replicas are known, not all ranks could tell who is out.
        if self._all_ranks is None:
            by_first_ranks(policy, np.array([Replicas(None).ranks]))  # It refuses a stranger.
        else:
            members -= len(by_first_ranks(policy, self._all_ranks).excluded)
        try:
            policy.attackers(members)
        except QuorumError as shortage:
            if len(ranks) > 1:
                raise
            raise QuorumError(f"with one replica there is nobody to outvote: {shortage}") from None
        super()._adopt(policy)
        self._options = options_checksum(policy, policy.stated_attackers(len(ranks)))

    @torch.no_grad()
    def _reduce(
        self, named: dict[Path, Tensor], *, has_data: bool = True, joining: str | None = None
    ) -> list[Tensor | None]:
        """Return each parameter's robust gradient, or None for one that no rank has used.

        Args:
            has_data: False on a rank that has run out, and only keeps the others company.
            joining: Under `join()`, whether to divide by the "initial" or the "remaining" ranks.
        """
        replicas = Replicas(self._group, named.values())
        flat = Flat(named, replicas, self._buffers)
        gradients = [parameter.grad if has_data else None for parameter in named.values()]
        forms = [-1 if own is None else local(own).sparse_dim() for own in gradients]
        ranks, told = call_roll(
            replicas, flat, self._options, [has_data, checksum(forms), self._steps]
        )
        if np.ptp(told[..., 2]):
            raise ValueError("the ranks have different histories; load the same state dict on all")
        self._all_ranks = ranks
        policy = by_first_ranks(self._policy, ranks)
        roll = Roll.of(ranks.min(axis=0).tolist(), told[..., 0].min(axis=0) > 0, policy)
        attackers = policy.attackers(roll.members)
        if np.ptp(told[..., 1]):  # A rank that did not use a parameter learns its gradient's form.
            is_included = [name not in policy.excluded for name in roll.names]
            everyones = replicas.gathered(np.array(forms))[:, is_included]
            forms = everyones.max(axis=(0, 1)).astype(int).tolist()

        for (path, parameter), gradient in zip(named.items(), gradients, strict=True):
            write_gradient(gradient, parameter, flat.views[path])
        outcome = self._robust_mean(flat, replicas, roll, attackers)
        if joining is not None:
            self._adjust_for_finished(flat, roll, attackers, joining)
        self._was_averaged = outcome.was_averaged
        self._conclude(outcome, replicas, roll)
        return [
            None if form < 0 else as_gradient(flat.views[path], parameter, form)
            for (path, parameter), form in zip(named.items(), forms, strict=True)
        ]

    def _robust_mean(self, flat: Flat, replicas: Replicas, roll: Roll, attackers: int) -> Outcome:
        if not len(roll.voters):  # Only excluded ranks still have data.
            flat.fill(0.0)
            return Outcome(Entry({}, [_NOBODY_LEFT]), self._memory)
        is_outnumbered = len(roll.voters) <= attackers
        if is_outnumbered:
            roll = roll._replace(policy=roll.policy.changed(byzantine=0))
        outcome = self._average(
            flat, replicas, roll, 0 if is_outnumbered else attackers, self._buffers
        )
        said = [_OUTNUMBERED] if is_outnumbered else outcome.entry.warnings
        if outcome.entry.byzantine is None:
            # A rank that has been outvoted so far must not spoil the model once others finish.
            is_tail = attackers > 0 and len(roll.voters) < roll.members
            said = [_NOBODY_LEFT if is_tail else _OVERFLOW]
            if not roll.policy.observe:
                flat.fill(0.0 if is_tail else math.nan)
        return outcome._replace(entry=outcome.entry._replace(warnings=said))

    def _adjust_for_finished(self, flat: Flat, roll: Roll, attackers: int, joining: str) -> None:
        """Limit a mean that no vote has checked, and divide as DDP was told to."""
        lengths = [torch.linalg.vector_norm(own, dtype=torch.float64) for own in flat.vectors]
        length = math.hypot(*torch.stack(lengths).tolist())
        present = len(roll.voters)
        factor = present / roll.members if joining == "initial" else 1.0
        if present > attackers and 0 < length < math.inf:
            # One rank's gradient is noisier than a mean of many, by at most this root.
            self._defended_length = length * math.sqrt(present)
        elif length > _MOST_GROWTH * self._defended_length and not self._policy.observe:
            factor *= _MOST_GROWTH * self._defended_length / length
        if factor != 1:
            for vector in flat.vectors:
                vector *= factor
