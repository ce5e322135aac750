"""The outer step of DiLoCo and of local SGD, on the robust mean of the replicas' changes."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.nn import Module
from torch.optim import Optimizer

from fedrobust.checks import CodedWarning, QuorumError
from fedrobust.integrations._reporting import OnRound
from fedrobust.integrations.torch import _rejoining
from fedrobust.integrations.torch._gradients import Buffers, Flat, as_gradient, local, placed_like
from fedrobust.integrations.torch._reducer import Reducer, trainable
from fedrobust.integrations.torch._reduction import Reduction
from fedrobust.integrations.torch._rejoining import Progress
from fedrobust.integrations.torch._replicas import Replicas
from fedrobust.integrations.torch._roll_call import Roll, by_names, call_roll, options_checksum
from fedrobust.rounds import warnings
from fedrobust.rounds.budget import check_outnumbered
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.policy import Frozen, Policy, checked_id
from fedrobust.rules.round import ClientId
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver
from fedrobust.streaming.archive import CheckpointError
from fedrobust.updates.tree import Path

_SKIPPED = CodedWarning(
    "step_overflowed",
    "Too many replicas had NaN or infinity: the outer step was skipped, and all are back at the "
    "shared model. Reset the inner optimisers, whose state may hold NaN too.",
)
_SPOILT = CodedWarning(
    "step_overflowed",
    "A replica had NaN or infinity: with no budget, the shared model now has too.",
)
_MOMENTUM_LOST = CodedWarning(
    "momentum_lost",
    "The outer optimiser has lost its state: this step started it afresh. A distributed checkpoint "
    "loads none into a new optimiser, unless get_optimizer_state_dict has prepared that.",
)


class RobustOuterStep(Reducer):
    """Joins replicas that train on their own for a while, as in DiLoCo (Douillard et al., 2023).

    It keeps a copy of the *shared model*. Each `step` judges how far each replica has moved from
    that, hands the robust mean to the outer optimiser as a gradient, and leaves every replica at
    the new shared model. Make it on every rank, once all hold the same parameters.

    Args:
        model: The module, plain or sharded by FSDP2. Its buffers stay each replica's own.
        byzantine: The most faulty replicas: a count, or a fraction of the largest group so far.
        optimizer: The outer optimiser, over the same parameters. Without one, the shared model
            moves by the mean change, which is local SGD.
        name: This replica's id, the same on all of its ranks. The default is its lowest global
            rank. Give one if a restart may deal the ranks anew, so that history follows it.
        rule: Any rule that needs only distances.
        history: Whether to weigh replicas by their past steps too.
        group: As for `RobustAllReduce`. `step` can take another.
        trusted: The ids of replicas that are known to be sound.
        frozen: As for `RobustAllReduce`.
        log: A file to append each step to. The group's first rank writes.
        observe: Whether to judge, warn and log as usual, but use the plain mean.
        excluded: The ids of replicas whose changes do not count.
        on_round: A function that gets each step's `Reduction`, on each rank that passes one.

    Raises:
        ValueError: If the rule needs more than distances, or the optimiser lacks a parameter.

    Attributes:
        last: The latest step's `Reduction`, or None before the first.
    """

    def __init__(
        self,
        model: Module,
        *,
        byzantine: int | float,
        optimizer: Optimizer | None = None,
        name: ClientId | None = None,
        rule: str | Rule | Solver = "filter",
        history: bool = True,
        group: ProcessGroup | None = None,
        trusted: Iterable[ClientId] | None = None,
        frozen: Frozen = (),
        log: str | os.PathLike[str] | None = None,
        observe: bool = False,
        excluded: Iterable[ClientId] | None = None,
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
        super().__init__(policy, group, log, on_round)
        self._model = model
        self._named = trainable(model)
        Leaves.of_gradients(list(self._named), policy)  # It refuses an unknown name.
        _check_covers(optimizer, self._named)
        self._optimizer = optimizer
        self._outer_options = _describe(optimizer)
        self._name = None if name is None else _rejoining.checked_name(checked_id(name, "name"))
        self._shared = {path: local(own.detach()).clone() for path, own in self._named.items()}
        self._had_momentum = False
        self._most_replicas = 0
        self._last_weight = 0.0

    @property
    def steps(self) -> int:
        """How many outer steps the shared model has taken."""
        return self._steps

    @torch.no_grad()
    def step(self, *, group: ProcessGroup | None = None) -> Reduction:
        """Take the outer step. Call it on every rank of the group.

        A replica that has missed a step, restarted or drifted has no say in this one. It gets the
        shared model, the outer optimiser's state and the history from another.

        Args:
            group: The process group from now on, if replicas have left or joined.

        Returns:
            Each replica's verdict, and any warnings.

        Raises:
            QuorumError: If no more than `byzantine` replicas hold the latest shared model. Like
                any error here, it leaves this replica's parameters as they were.
            ValueError: If the ranks differ in their options or parameters.
        """
        chosen = self._group if group is None else group
        self._check_parameters()
        replicas = Replicas(chosen, self._named.values())
        flat = Flat(self._named, replicas, Buffers())
        options = options_checksum(self._policy, [self._policy.byzantine, self._outer_options])
        ranks, told = call_roll(replicas, flat, options, self._progress(replicas).as_numbers())
        progress = Progress.of_everyone(told)
        names = _rejoining.names_of(replicas, ranks, self._name)
        policy = by_names(self._policy, ranks, names)
        roll = Roll.of(names, np.ones(len(names), bool), policy)
        most_replicas = int(progress.most_replicas.max())
        attackers = _attackers(roll, most_replicas)
        doubted = 0 if policy.observe else attackers  # An observer must not stop the job.
        is_current, source = _rejoining.current_replicas(progress, roll, doubted)
        said = _about_strangers(roll)
        if not is_current.all():
            self._catch_up(replicas, source, is_behind=not is_current[replicas.place])
            said.append(_caught_up([names[place] for place in np.flatnonzero(~is_current)]))
        if self._had_momentum and not self._has_momentum:
            said.append(_MOMENTUM_LOST)
        roll = Roll.of(names, is_current, policy)

        for path, parameter in self._named.items():
            flat.views[path].copy_(self._shared[path]).sub_(local(parameter))
        voting = min(attackers, len(roll.voters) - 1)  # A trusted one may be the only one current.
        outcome = self._average(flat, replicas, roll, voting, Buffers())
        if outcome.entry.byzantine is not None or policy.observe:
            self._move(flat)
        elif attackers:
            said.append(_SKIPPED)
            self._return_to_shared()
        else:
            said.append(_SPOILT)
            flat.fill(np.nan)
            self._move(flat)
        self._group = None if chosen is dist.group.WORLD else chosen
        self._most_replicas = most_replicas
        self._had_momentum = self._has_momentum
        reduction = self._conclude(outcome, replicas, roll, said)
        self._last_weight = float(reduction.weights[replicas.place])
        return reduction

    def state_dict(self) -> dict[str, Any]:
        """Return the history and the shared model, sharded as the model is.

        Save the model and the optimisers beside it, and load all of them together.
        """
        shared = {
            str(path[0]): placed_like(parameter, self._shared[path])
            for path, parameter in self._named.items()
        }
        return super().state_dict() | {
            "shared": shared,
            "had_momentum": self._had_momentum,
            "most_replicas": self._most_replicas,
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Go on from what `state_dict` returned. The model's own parameters stay as they are.

        Raises:
            CheckpointError: If it is damaged, or is another model's. Nothing has changed.
        """
        try:
            had_momentum = bool(state_dict["had_momentum"])
            most_replicas = int(state_dict["most_replicas"])
            shared = {path: local(state_dict["shared"][path[0]]) for path in self._named}
            is_alike = all(shared[path].shape == own.shape for path, own in self._shared.items())
        except (AttributeError, KeyError, TypeError, ValueError):
            is_alike = False
        if not is_alike:
            raise CheckpointError("the state dict holds no shared model with this one's parameters")
        super().load_state_dict(state_dict)
        self._had_momentum = had_momentum
        self._most_replicas = most_replicas
        for path, own in self._shared.items():
            own.copy_(shared[path])

    @property
    def _has_momentum(self) -> bool:
        return bool(self._optimizer and any(self._optimizer.state.values()))

    def _progress(self, replicas: Replicas) -> Progress:
        groups = self._optimizer.param_groups if self._optimizer else []
        states = self._optimizer.state if self._optimizer else {}
        kept = (states.get(parameter, {}) for parameter in self._named.values())
        tensors = [own[key] for own in kept for key in sorted(own) if torch.is_tensor(own[key])]
        return Progress(
            steps=self._steps,
            weight=self._last_weight,
            most_replicas=max(self._most_replicas, replicas.size),
            settings=_rejoining.settings_checksum(groups),
            model=_rejoining.summary(self._shared.values(), replicas.device),
            optimizer=_rejoining.summary(tensors, replicas.device),
        )

    def _check_parameters(self) -> None:
        now = {path: id(parameter) for path, parameter in trainable(self._model).items()}
        if now != {path: id(parameter) for path, parameter in self._named.items()}:
            raise ValueError(
                "the model has been sharded, frozen or thawed since this outer step was made, and "
                "the replicas would drift apart; make a new one"
            )

    def _catch_up(self, replicas: Replicas, source: int, *, is_behind: bool) -> None:
        own = None
        if replicas.place == source:
            optimizer = _rejoining.optimizer_state(self._optimizer)
            own = super().state_dict() | {"optimizer": optimizer, "had": self._had_momentum}
        state = _rejoining.broadcast_state(replicas, source, own)
        shared = {
            path: _rejoining.broadcast_tensor(replicas, source, tensor, is_behind)
            for path, tensor in self._shared.items()
        }
        if is_behind:
            _rejoining.load_optimizer_state(self._optimizer, state["optimizer"])
            super().load_state_dict(state)
            self._had_momentum = state["had"]
            self._shared = shared
            self._return_to_shared()  # If the step fails, its old model must not count next time.
        # Whoever has just loaded a history is no less in step than the others.
        self._memory = self._memory._replace(loaded=frozenset())

    def _return_to_shared(self) -> None:
        for path, parameter in self._named.items():
            local(parameter).copy_(self._shared[path])

    def _move(self, change: Flat) -> None:
        """Move the shared model against the mean change, and this replica with it."""
        trained = {path: local(parameter).clone() for path, parameter in self._named.items()}
        try:
            self._return_to_shared()
            if self._optimizer is None:
                for path, parameter in self._named.items():
                    local(parameter).sub_(change.views[path])
            else:
                self._step_with(self._optimizer, change)
        except BaseException:
            for path, parameter in self._named.items():
                local(parameter).copy_(trained[path])
            raise
        for path, parameter in self._named.items():
            self._shared[path].copy_(local(parameter))

    def _step_with(self, optimizer: Optimizer, change: Flat) -> None:
        parameters = [own for group in optimizer.param_groups for own in group["params"]]
        inner_gradients = [parameter.grad for parameter in parameters]
        try:
            for parameter in parameters:
                parameter.grad = None  # A frozen one may still have an old gradient.
            for path, parameter in self._named.items():
                parameter.grad = as_gradient(change.views[path], parameter, 0)
            optimizer.step()
        finally:
            for parameter, gradient in zip(parameters, inner_gradients, strict=True):
                parameter.grad = gradient


def _attackers(roll: Roll, most_replicas: int) -> int:
    """The budget stays when replicas leave. With fewer than 2f + 1, the round warns."""
    policy = roll.policy
    if roll.members == 1 and policy.byzantine and not policy.observe:
        raise QuorumError("with one replica there is nobody to outvote")
    attackers = policy.among_usable(policy.stated_attackers(most_replicas), roll.members)
    check_outnumbered(roll.members, attackers)
    return attackers


def _check_covers(optimizer: Optimizer | None, named: dict[Path, Tensor]) -> None:
    if optimizer is None:
        return
    covered = {id(own) for group in optimizer.param_groups for own in group["params"]}
    missing = [str(path[0]) for path, parameter in named.items() if id(parameter) not in covered]
    if missing:
        raise ValueError(
            f"the outer optimizer lacks {warnings.listed(missing)}, which would never move; make "
            f"it over model.parameters(), after any sharding and before any forward pass"
        )


def _describe(optimizer: Optimizer | None) -> Any:
    """Its rates may follow a schedule, so only those that it began with must agree."""
    if optimizer is None:
        return None
    switches = (
        name for name in ("nesterov", "amsgrad", "maximize") if optimizer.defaults.get(name)
    )
    return type(optimizer).__name__, _rejoining.settings_checksum([optimizer.defaults]), *switches


def _about_strangers(roll: Roll) -> list[CodedWarning]:
    strangers = sorted(map(repr, roll.policy.excluded.difference(roll.names)))
    if not strangers:
        return []
    sentence = f"Nobody here goes by an id in excluded=: {warnings.listed(strangers)}."
    return [CodedWarning("excluded_absent", f"{sentence} The replicas are {roll.names}.")]


def _caught_up(names: list[ClientId]) -> CodedWarning:
    return CodedWarning(
        "replica_caught_up",
        f"Replicas held another shared model than the rest: {warnings.listed(names)}. They have "
        f"been given the current one, and their work since their last outer step is dropped.",
    )
