"""Finding the replicas that are behind, and handing them the others' state."""

import io
import json
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from fedrobust.checks import QuorumError
from fedrobust.geometry import Array
from fedrobust.integrations.torch._gradients import local, placed_like
from fedrobust.integrations.torch._replicas import Replicas, is_sharded
from fedrobust.integrations.torch._roll_call import Roll, checksum
from fedrobust.rules.round import ClientId

_MOST_NAME_BYTES = 200
_SUMS = 17  # a prime, so that no layer's shape lines up with it
_BLOCK_VALUES = _SUMS * 2**16
_LEAST_TOLERANCE = 1e-4  # of the length; float32's rounding adds up over a job's steps
_NOT_FINITE = 1e150


class Progress(NamedTuple):
    """Where a rank's shared model stands. After a roll call, each is by replica and then by rank.

    Attributes:
        weight: The one that its replica had in the last step.
        most_replicas: The size of the largest group that it has been in.
        settings: A checksum of the outer optimiser's present rates and the like.
        model, optimizer: A `summary` of the values of each.
    """

    steps: Any
    weight: Any
    most_replicas: Any
    settings: Any
    model: Any
    optimizer: Any

    def as_numbers(self) -> list[float]:
        return np.hstack(self).tolist()  # type: ignore[no-any-return]

    @classmethod
    def of_everyone(cls, told: Array) -> "Progress":
        steps, weight, most_replicas, settings = told.T[:4]
        model, optimizer = np.split(told.swapaxes(0, 1)[..., 4:], 2, axis=2)
        return cls(steps, weight, most_replicas, settings, model, optimizer)

    def agreeing_with(self, place: int) -> Array:
        """Return which replicas are in the same state as this one, to rounding."""
        agree = (self.steps == self.steps[place]) & (self.settings == self.settings[place])
        for summaries in self.model, self.optimizer:
            gaps = np.linalg.norm(summaries[..., 1:] - summaries[place, :, 1:], axis=2)
            agree &= gaps <= np.minimum(summaries[..., 0], summaries[place, :, 0])
        return np.asarray(agree.all(axis=1))


def summary(tensors: Iterable[Tensor], device: torch.device) -> Array:
    """Return how far rounding may move some sums of the values, and then those sums.

    A checksum would tell apart processors that merely round differently.
    """
    totals = torch.zeros(1 + _SUMS, dtype=torch.float64, device=device)
    for tensor in tensors:
        values = local(tensor).to_dense()
        values = torch.view_as_real(values) if values.is_complex() else values
        rounding = torch.finfo(values.dtype).eps if values.is_floating_point() else 0
        for block in values.reshape(-1).split(_BLOCK_VALUES):
            wide = torch.nn.functional.pad(
                block.to(device, torch.float64), (0, -len(block) % _SUMS)
            )
            totals[0] += max(rounding, _LEAST_TOLERANCE) ** 2 * wide.dot(wide)
            totals[1:] += wide.view(-1, _SUMS).sum(dim=0)
    totals[0].sqrt_()
    return np.asarray(totals.nan_to_num(_NOT_FINITE, _NOT_FINITE, _NOT_FINITE).numpy(force=True))


def checked_name(name: ClientId) -> ClientId:
    if len(_encoded(name)) > _MOST_NAME_BYTES:
        raise ValueError(f"name may take {_MOST_NAME_BYTES} bytes, got {str(name)[:50]!r}...")
    return name


def names_of(replicas: Replicas, ranks: Array, name: ClientId | None) -> list[ClientId]:
    """Return each replica's name, or else its lowest rank."""
    own = np.frombuffer(_encoded(name).ljust(_MOST_NAME_BYTES), np.uint8)
    everyones = replicas.gathered(own).astype(np.uint8)
    told = [json.loads(text.tobytes().decode(errors="surrogatepass")) for text in everyones[0]]
    lowest = ranks.min(axis=0).tolist()
    names = [rank if own is None else own for own, rank in zip(told, lowest, strict=True)]
    if (everyones != everyones[0]).any() or len(set(names)) < len(names):
        raise ValueError(f"each replica needs a name of its own, on all of its ranks; got {names}")
    return names


def current_replicas(progress: Progress, roll: Roll, attackers: int) -> tuple[Array, int]:
    """Return which replicas hold the shared model, and the one for the others to copy it from.

    That is the latest model which more hold than can be faulty. The newcomers may be a majority.
    """
    steps = progress.steps.min(axis=1)
    voters = roll.voters.tolist()
    agreeing = {place: progress.agreeing_with(place) for place in voters}
    support = {place: int(agreeing[place][voters].sum()) for place in voters}
    is_trusted = [name in roll.policy.trusted for name in roll.names]
    vouched = [place for place in voters if support[place] > attackers or is_trusted[place]]
    source = max(
        vouched,
        key=lambda own: (steps[own], is_trusted[own], support[own], progress.weight[own, 0]),
        default=None,
    )
    by_name = dict(zip(roll.names, steps.astype(int).tolist(), strict=True))
    if source is None:
        raise QuorumError(
            f"it takes {attackers + 1} replicas with one shared model to withstand {attackers} "
            f"faulty ones, and these have fewer; their steps are {by_name}. Start all from the "
            f"same parameters or checkpoint, or wait for more"
        )
    # A step that broke off may have been finished by a few. Any more is training to be kept.
    if steps[voters].max() > steps[source] + 1:
        raise QuorumError(
            f"too few replicas hold the latest shared model to vouch for it; their steps are "
            f"{by_name}. Restart the others from its checkpoint, or put it in trusted= or excluded="
        )
    return agreeing[source], source


def broadcast_tensor(replicas: Replicas, source: int, own: Tensor, is_wanted: bool) -> Tensor:
    """Return the source's tensor if it is wanted, and otherwise our own."""
    if replicas.place == source:
        sent = own.to(replicas.device).contiguous()
    else:
        sent = torch.empty(own.shape, dtype=own.dtype, device=replicas.device)
    if sent.numel():
        replicas.broadcast(sent, source).wait()
    return sent.to(own.device) if is_wanted else own


def broadcast_state(replicas: Replicas, source: int, state: Any) -> Any:
    """Return the source's tensors and plain values. No code can travel with them."""
    written = io.BytesIO()
    torch.save(state, written)
    own = torch.frombuffer(written.getbuffer(), dtype=torch.uint8)
    size = int(broadcast_tensor(replicas, source, torch.tensor([len(own)]), is_wanted=True))
    space = own if replicas.place == source else torch.empty(size, dtype=torch.uint8)
    received = broadcast_tensor(replicas, source, space, is_wanted=True)
    return torch.load(io.BytesIO(received.numpy().data), map_location="cpu", weights_only=True)


def settings_of(value: Any) -> Any:
    """Return an optimiser's settings as Python's own values. A schedule may leave NumPy's there."""
    if isinstance(value, dict):
        return {key: settings_of(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(settings_of, value))
    return value.item() if isinstance(value, np.generic) else value


def settings_checksum(groups: Iterable[dict[str, Any]]) -> int:
    """Cover the numbers among an optimiser's settings, as far as any processor agrees on them."""
    numbers = []
    for group in groups:
        for key, value in sorted(group.items()):
            parts = () if key == "params" else value if isinstance(value, tuple | list) else [value]
            numbers += [f"{float(own):.9g}" for own in parts if _is_rate(own)]
    return checksum(numbers)


def _is_rate(value: object) -> bool:
    return not isinstance(value, bool) and (isinstance(value, Real) or torch.is_tensor(value))


def optimizer_state(optimizer: Optimizer | None) -> Any:
    """Return its state dict, with this rank's values of each DTensor in its place."""
    if optimizer is None:
        return None
    state = optimizer.state_dict()
    entries = state["state"].items()
    sharded = [(n, key) for n, own in entries for key, value in own.items() if is_sharded(value)]
    values = {n: {key: local(value) for key, value in own.items()} for n, own in entries}
    return {"state": values, "param_groups": settings_of(state["param_groups"]), "sharded": sharded}


def load_optimizer_state(optimizer: Optimizer | None, state: Any) -> None:
    if optimizer is None:
        return
    parameters = [own for group in optimizer.param_groups for own in group["params"]]
    for number, key in state.pop("sharded"):
        own = state["state"][number]
        own[key] = placed_like(parameters[number], own[key])
    optimizer.load_state_dict(state)


def _encoded(name: ClientId | None) -> bytes:
    return json.dumps(name, ensure_ascii=False).encode(errors="surrogatepass")
