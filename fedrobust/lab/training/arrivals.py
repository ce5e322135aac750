"""Whose updates reach each round, and from how old a model."""

import heapq
import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from fedrobust.geometry import Array
from fedrobust.lab.scenario.settings import Settings


class Turn(NamedTuple):
    client: int
    round: int  # whose model it starts from


class Roll(NamedTuple):
    turns: list[Turn]
    attackers: list[int]
    awaited: set[int]  # rounds whose models some client is still working from
    time: float  # at which the round ends


def arrivals(settings: Settings) -> Iterator[Roll]:
    """The time that a client takes for an update is exponential, with its speed as the rate."""
    rng = np.random.default_rng([settings.seed, 1])
    is_slow = rng.permutation(settings.honest) < round(settings.stragglers * settings.honest)
    delays = np.where(is_slow, settings.slowdown, 1).tolist() + [1] * settings.attackers
    speeds = settings.client_speeds()
    if settings.mode.value:
        return _buffered(settings, (delays / speeds).tolist(), rng)
    return _synchronous(settings, delays, speeds, rng)


def _synchronous(
    settings: Settings, delays: list[int], speeds: Array, rng: np.random.Generator
) -> Iterator[Roll]:
    """A round waits for its slowest client, or until the deadline.

    Nobody waits for a straggler, which takes up to `slowdown` rounds, and so is mostly too late.
    """
    timing = np.random.default_rng([settings.seed, 8])
    deadline = settings.deadline or math.inf
    working: dict[int, tuple[int, int]] = {}
    clock = 0.0
    for now in count():
        honest, attackers = _invited(settings, rng)
        for client in honest:
            if client not in working and rng.random() >= settings.dropouts:
                working[client] = now + int(rng.integers(delays[client])), now
        done = sorted(client for client, (due, _) in working.items() if due == now)
        turns = [Turn(client, working.pop(client)[1]) for client in done]
        durations = timing.exponential(1 / speeds)
        awaited = [durations[client] for client, started in turns if started == now]
        clock += float(min(max(awaited, default=0), deadline))
        turns = [turn for turn in turns if durations[turn.client] <= deadline]
        yield Roll(turns, attackers, {started for _, started in working.values()}, clock)


def _invited(settings: Settings, rng: np.random.Generator) -> tuple[list[int], list[int]]:
    honest, attackers = rng.permutation(settings.honest).tolist(), _every_attacker(settings)
    sample = settings.sample
    if not sample:
        return honest[: max(1, round(settings.participation * settings.honest))], attackers
    drawn = sample.draw_attackers(rng)
    chosen = np.sort(rng.permutation(settings.attackers)[:drawn]) + settings.honest
    if not attackers:
        return honest[: settings.most_in_a_round], []
    return honest[: sample.size - drawn], chosen.tolist()


def _every_attacker(settings: Settings) -> list[int]:
    return list(range(settings.honest, settings.honest + settings.present_attackers))


def _buffered(settings: Settings, means: list[float], rng: np.random.Generator) -> Iterator[Roll]:
    """Clients race for the places in a buffer. Attackers take theirs first, unless they race too.

    Args:
        means: The time that each client takes on average.
    """
    mode = settings.mode.value
    first = [] if settings.has_random_arrivals else _every_attacker(settings)
    racing = settings.honest + settings.present_attackers - len(first)
    places = mode.size - len(first)
    busy = max(places, round(settings.participation * racing))
    working: list[tuple[float, Turn]] = []
    idle = list(range(racing))
    clock = 0.0
    for now in count():
        turns: list[Turn] = []
        end = clock + (settings.deadline or math.inf)
        while len(turns) < places:
            while idle and len(working) + len(turns) < busy:
                client = idle.pop(rng.integers(len(idle)))
                heapq.heappush(working, (clock + rng.exponential(means[client]), Turn(client, now)))
            if working[0][0] > end:
                clock = end
                break
            clock, turn = heapq.heappop(working)
            if rng.random() < settings.dropouts or now - turn.round > mode.staleness_limit:
                idle.append(turn.client)
            else:
                turns.append(turn)
        idle += [turn.client for turn in turns]
        honest = sorted(turn for turn in turns if turn.client < settings.honest)
        attackers = first + sorted(client for client, _ in turns if client >= settings.honest)
        yield Roll(honest, attackers, {turn.round for _, turn in working}, clock)
