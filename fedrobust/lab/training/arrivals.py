"""Whose updates reach each round, and from how old a model."""

import heapq
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from fedrobust.lab.scenario.settings import Settings


class Turn(NamedTuple):
    client: int
    round: int  # whose model it starts from


class Roll(NamedTuple):
    turns: list[Turn]
    attackers: list[int]
    awaited: set[int]  # rounds whose models some client is still working from


def arrivals(settings: Settings) -> Iterator[Roll]:
    rng = np.random.default_rng([settings.seed, 1])
    is_slow = rng.permutation(settings.honest) < round(settings.stragglers * settings.honest)
    delays = np.where(is_slow, settings.slowdown, 1).tolist()
    return (_buffered if settings.mode.value else _synchronous)(settings, delays, rng)


def _synchronous(settings: Settings, delays: list[int], rng: np.random.Generator) -> Iterator[Roll]:
    """A straggler takes up to `slowdown` rounds, and so is mostly too late."""
    working: dict[int, tuple[int, int]] = {}
    for now in count():
        honest, attackers = _invited(settings, rng)
        for client in honest:
            if client not in working and rng.random() >= settings.dropouts:
                working[client] = now + int(rng.integers(delays[client])), now
        done = sorted(client for client, (due, _) in working.items() if due == now)
        turns = [Turn(client, working.pop(client)[1]) for client in done]
        yield Roll(turns, attackers, {started for _, started in working.values()})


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


def _buffered(settings: Settings, delays: list[int], rng: np.random.Generator) -> Iterator[Roll]:
    """Attackers take their places in every buffer first. Honest clients race for the rest."""
    mode = settings.mode.value
    places = mode.size - settings.present_attackers
    busy = max(places, round(settings.participation * settings.honest))
    working: list[tuple[float, Turn]] = []
    idle, clock = list(range(settings.honest)), 0.0
    for now in count():
        turns: list[Turn] = []
        while len(turns) < places:
            while idle and len(working) + len(turns) < busy:
                client = idle.pop(rng.integers(len(idle)))
                heapq.heappush(
                    working, (clock + rng.exponential(delays[client]), Turn(client, now))
                )
            clock, turn = heapq.heappop(working)
            if rng.random() < settings.dropouts or now - turn.round > mode.staleness_limit:
                idle.append(turn.client)
            else:
                turns.append(turn)
        idle += [turn.client for turn in turns]
        yield Roll(sorted(turns), _every_attacker(settings), {turn.round for _, turn in working})
