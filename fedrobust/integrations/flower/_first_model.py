"""A model to start from, where the legacy API would ask one random client for it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from inspect import signature

import numpy as np
from flwr.common import GetParametersIns, Parameters
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy

from fedrobust.integrations._defence import Defence, Reply
from fedrobust.integrations.flower._arrays import views
from fedrobust.integrations.flower._guard import warn
from fedrobust.rounds.shortage import is_overlong
from fedrobust.rules.round import ClientId

POLL_SECONDS = 600.0
_DAY = 86_400  # seconds, which is how long Flower's own manager waits


def wait_for(client_manager: ClientManager, clients: int) -> None:
    """Wait as long as the manager does by default. Flower's interface gives it no default."""
    wait: Callable[..., bool] = client_manager.wait_for
    timeout = signature(wait).parameters.get("timeout")
    if timeout and timeout.default is timeout.empty:
        wait(clients, timeout=_DAY)
    else:
        wait(clients)


def typical_offer(client_manager: ClientManager, defence: Defence) -> Parameters | None:
    """Ask 2f + 1 clients for a model, and choose among their offers."""
    try:
        clients = client_manager.sample(defence.policy.least_updates)
    except (AttributeError, TypeError):
        return None
    with ThreadPoolExecutor() as pool:
        offers = list(pool.map(_offer, clients))
    return chosen(offers, defence) if offers else None


def chosen(offers: list[Parameters], defence: Defence) -> Parameters:
    """Return what most clients offer, or else the offer of median length."""
    attackers = defence.attackers(len(offers))
    replies: dict[ClientId, Reply] = {
        place: Reply(1, views(offer.tensors)) for place, offer in enumerate(offers)
    }
    with suppress(ValueError):
        batch = defence.screen(replies, {}).finite(before_solving=False)
        if len(batch.accepted) > attackers:
            lengths = batch.points.distances_to(None)
            usable: list[Parameters] = [
                offers[index] for index in batch.accepted[lengths.argsort()]
            ]
            copies = [usable.count(offer) for offer in usable]
            is_shared = 2 * max(copies) > len(offers)
            # If honest clients have failed, the attackers' offers may reach down to the median.
            modest = np.count_nonzero(~is_overlong(lengths, attackers))
            middle = min(len(usable) // 2, int(modest) - 1)
            return usable[int(np.argmax(copies)) if is_shared else middle]
    warn(["The clients offer no common model to start from: pass initial_parameters."])
    return Parameters([], "numpy.ndarray")


def no_offer() -> Parameters:
    return Parameters([b""], "")


def _offer(client: ClientProxy) -> Parameters:
    try:
        answer = client.get_parameters(GetParametersIns({}), timeout=POLL_SECONDS, group_id=0)
    except Exception:  # A client's call may fail in any way.
        return no_offer()
    return answer.parameters
