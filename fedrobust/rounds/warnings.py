"""What an operator should hear about a round, and what to do about it."""

import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from fedrobust.geometry import Array
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.rule import ClientId, Round
from fedrobust.updates import Batch

Streaks: TypeAlias = dict[ClientId, int]

NOT_FINITE_REFERENCE = (
    "The reference holds NaN or infinity: the round went on without it. Check the server's own "
    "training step."
)
DOUBTED_REFERENCE = (
    "The reference had no say: it lies about as far from the aggregate as the clients do, or "
    "farther. If their data differ, give it more samples, of every class, and the same model and "
    "steps as theirs. If their data are alike, leave it out."
)
_MOST_MOVED_WEIGHT = 0.2
_GROSS = 3.0  # times the radius of the tightest half
_SHUT_OUT, _LET_IN = 0.1, 1 / 3  # of the weight that its count would give a client
_SHUT_OUT_ROUNDS = 20
_MOST_WATCHED, _MOST_NAMED = 1024, 10


def subject(warning: str) -> str:
    """Return the words before the colon, which stay the same from round to round."""
    return warning.rpartition(": ")[0] if warning.startswith("Client") else warning.split(":")[0]


def about_budget(stated: int | float, attackers: int, budget: int, batch: Batch) -> Iterator[str]:
    if stated and not attackers:
        yield (
            f"The fraction came to 0 attackers: byzantine={stated:g} of {len(batch)} clients "
            f"leaves the plain mean, which one attacker can move anywhere. Wait for 3 clients or "
            f"more, or give byzantine as a count."
        )
    if budget < attackers:
        yield (
            f"The budget shrank: with {len(batch.rejected)} of {len(batch)} updates rejected, the "
            f"rest can withstand {budget} attackers, not {attackers}. Mend what the rejections "
            f"name, or collect more updates."
        )


def about_counts(batch: Batch, masses: Array) -> Iterator[str]:
    claimed, capped = batch.counts / batch.counts.sum(), masses / masses.sum()
    if (cuts := claimed - capped).clip(min=0).sum() > _MOST_MOVED_WEIGHT:
        most = cuts.argmax()
        yield (
            f"The cap on counts changed the weights a lot: client "
            f"{batch.clients[batch.accepted[most]]!r} claimed {claimed[most]:.0%} of the samples, "
            f"and counts for {capped[most]:.0%}. If you know that large clients are honest, name "
            f"them in trusted=."
        )


def about_outliers(round: Round, attackers: int, is_trusted: Array) -> Iterator[str]:
    """Count the points far from the tightest half, or from less where the budget is large."""
    size, points = round.size, round.points
    core = max(min(size - 2 * attackers, math.ceil(size / 2)), math.ceil(size / 3), 3)
    if not attackers or size - core <= attackers:
        return
    squares = points.distances_from_core(core, accurate_for=round.honest)
    # In few dimensions honest distances vary more, and a small core may be tight by chance.
    limit = _GROSS + (8 + 160 / (core - 1)) / points.rows.dimension
    far = np.count_nonzero((squares / limit**2 > kth_smallest(squares, core)) & ~is_trusted)
    if far > attackers:
        yield (
            f"More clients look hostile than the budget allows: {far} of {size} lie far from the "
            f"rest, and it covers {attackers}, so the aggregate may be theirs. Raise byzantine, or "
            f"find out why they differ."
        )


def shut_out(past: Streaks, batch: Batch, weights: Array, masses: Array) -> Streaks:
    """Return for how many of its rounds in a row each client has had next to no weight."""
    shares, clients = weights[batch.accepted] * masses.sum() / masses, batch.clients
    doubtful = zip(batch.accepted[shares < _LET_IN].tolist(), shares[shares < _LET_IN], strict=True)
    low = [clients[i] for i, share in doubtful if share < _SHUT_OUT or clients[i] in past]
    heard = {clients[index] for index in batch.accepted.tolist()} if past else ()
    streaks = {client: past.get(client, 0) + 1 for client in low}
    streaks |= {client: rounds for client, rounds in past.items() if client not in heard}
    return dict(sorted(streaks.items(), key=lambda entry: -entry[1])[:_MOST_WATCHED])


def about_streaks(streaks: Streaks, batch: Batch) -> Iterator[str]:
    long = [client for client, rounds in streaks.items() if rounds >= _SHUT_OUT_ROUNDS]
    present = set(batch.clients) if long else ()
    for client in [client for client in long if client in present][:_MOST_NAMED]:
        yield (
            f"Client {client!r} is shut out: it has had next to no weight for {streaks[client]} "
            f"rounds. It may be hostile, or hold data that no other has. If you know that it is "
            f"honest, name it in trusted=."
        )
