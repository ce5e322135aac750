"""Finding the replicas that are behind, and handing them the others' state."""

import io
import json
import zlib
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from fedrobust.checks import QuorumError
from fedrobust.geometry import Array
from fedrobust.integrations.torch._gradients import local, placed_like
from fedrobust.integrations.torch._replicas import Replicas, is_sharded
from fedrobust.integrations.torch._roll_call import Roll
from fedrobust.rules.round import ClientId

_MOST_NAME_BYTES = 200


class Standing(NamedTuple):
    """Where a rank's shared model stands. After a roll call, each is by replica and then by rank.

    Attributes:
        lineage: A checksum of the first model, and of who took part in each step since. That of
            the values would tell apart processors that merely round differently.
        weight: The one that its replica had in the last step.
    """

    steps: Any
    lineage: Any
    weight: Any


def fingerprint(tensors: Iterable[Any]) -> int:
    found = 0
    for tensor in tensors:
        values = tensor.to_dense().cpu().contiguous().view(-1).view(torch.uint8)
        found = zlib.crc32(values.numpy(), found)
    return found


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


def current_replicas(standing: Standing, roll: Roll, attackers: int) -> tuple[Array, int]:
    """Return which replicas hold the shared model, and the one for the others to copy it from.

    That is the latest model which more hold than can be faulty. The newcomers may be a majority.
    """
    versions = [tuple(own) for own in np.hstack([standing.steps, standing.lineage]).tolist()]
    holders = defaultdict(list)
    for place in roll.voters.tolist():
        holders[versions[place]].append(place)
    vouched = [places for places in holders.values() if len(places) > attackers]
    if not vouched:
        steps = dict(zip(roll.names, standing.steps.min(axis=1).astype(int).tolist(), strict=True))
        raise QuorumError(
            f"it takes {attackers + 1} replicas with one shared model to withstand {attackers} "
            f"faulty ones, and these have fewer; their steps are {steps}. Start all from the same "
            f"parameters or checkpoint, or wait for more"
        )
    chosen = max(vouched, key=lambda places: (standing.steps[places].min(), len(places)))
    trusted = roll.policy.trusted
    source = max(chosen, key=lambda own: (roll.names[own] in trusted, standing.weight[own, 0]))
    return np.array([version == versions[source] for version in versions]), source


def broadcast_tensor(replicas: Replicas, source: int, own: Any, is_wanted: bool) -> Any:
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
    size = broadcast_tensor(replicas, source, torch.tensor([len(own)]), is_wanted=True).item()
    space = own if replicas.place == source else torch.empty(size, dtype=torch.uint8)
    received = broadcast_tensor(replicas, source, space, is_wanted=True)
    return torch.load(io.BytesIO(received.numpy()), map_location="cpu", weights_only=True)


def optimizer_state(optimizer: Any) -> Any:
    """Return its state dict, with this rank's values of each DTensor in its place."""
    if optimizer is None:
        return None
    state = optimizer.state_dict()
    entries = state["state"].items()
    sharded = [(n, key) for n, own in entries for key, value in own.items() if is_sharded(value)]
    values = {n: {key: local(value) for key, value in own.items()} for n, own in entries}
    return {"state": values, "param_groups": state["param_groups"], "sharded": sharded}


def load_optimizer_state(optimizer: Any, state: Any) -> None:
    if optimizer is None:
        return
    parameters = [own for group in optimizer.param_groups for own in group["params"]]
    for number, key in state.pop("sharded"):
        own = state["state"][number]
        own[key] = placed_like(parameters[number], own[key])
    optimizer.load_state_dict(state)


def _encoded(name: ClientId | None) -> bytes:
    return json.dumps(name, ensure_ascii=False).encode(errors="surrogatepass")
