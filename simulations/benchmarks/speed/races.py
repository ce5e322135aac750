"""What is timed at each shape."""

from dataclasses import dataclass
from functools import partial

import numpy as np

import fedrobust as fr
from simulations.benchmarks.speed import contenders
from simulations.benchmarks.speed.inputs import Round, Shape
from simulations.benchmarks.speed.workers import Timing, Worker, release_memory, take_turns

SOLVERS = ("filter", "que")
FLOWER, FLOWER_KEPT, CAF = "Flower, fresh memory", "Flower, reused memory", "ByzFL's CAF"
PLAIN, BARE, SKETCHED = "speed-up", "by `as_function`", "with `sketch=True`"

_PAIRWISE = ("nnm", "geometric_median", "krum", "multi_krum", "bulyan", "caf", "mda", "smea")
_MATRIX_SIDE = 2048
_MOST_SECONDS, _LEAST_SECONDS = 60.0, 6.0
_CLEAR_WIN, _CLEAR_LOSS = 8, 1.5


@dataclass
class Race:
    """One classical rule: ours in each way to call it, and the peers."""

    ours: dict[str, Timing]
    peers: dict[str, Timing]

    @property
    def best(self) -> str:
        """The fastest peer; if none finished, one that had only run out of time."""

        def rank(name: str) -> tuple[bool, float]:
            timing = self.peers[name]
            return bool(timing.failure), timing.seconds if timing.samples else np.inf

        return min(self.peers, key=rank)


@dataclass
class Measured:
    shape: Shape
    floor: Timing
    solvers: dict[str, Timing]
    races: dict[str, Race]


def measure(shape: Shape, outclassed: set[tuple[str, str]]) -> Measured:
    """Time everything at one shape, except for the `outclassed` pairs of a rule and a peer."""
    release_memory()
    round = Round(shape)
    contests = contenders.classical(round)
    floor, solvers = _solvers(round, contests["caf"].peers["ByzFL, torch"])
    races = {}
    for rule, contest in contests.items():
        peers = {
            name: call for name, call in contest.peers.items() if (rule, name) not in outclassed
        }
        updates = round.dicts if round.dicts and shape.is_huge else round.array
        races[rule] = _race(
            round, contest._replace(peers=peers), updates, compares_pairs=rule.startswith(_PAIRWISE)
        )
    return Measured(shape, floor, solvers, races)


def clear_losers(measured: Measured) -> set[tuple[str, str]]:
    return {
        (rule, name)
        for rule, race in measured.races.items()
        for name, timing in race.peers.items()
        if timing.failure and name != race.best
    }


def _solvers(round: Round, caf: contenders.Call) -> tuple[Timing, dict[str, Timing]]:
    """Return the floor, and the solvers' timings beside their yardsticks'."""
    ours, (size, dimension) = partial(contenders.ours, attackers=round.attackers), round.array.shape
    calls = {rule: ours(round.array, rule=rule) for rule in SOLVERS}
    if round.dicts:
        calls |= {f"{rule}, state dicts": ours(round.dicts, rule=rule) for rule in SOLVERS}
    if size >= 100:
        calls[f"filter, sketch={size == 100}"] = ours(
            round.array, rule="filter", sketch=size == 100
        )
    average = contenders.flower_average(round)
    calls[FLOWER] = contenders.with_memory_returned(average)
    calls[FLOWER_KEPT] = contenders.with_memory_kept(average)
    entries = ({CAF: caf} | calls).items()  # CAF needs the most memory, so it goes first.
    workers = {name: Worker(call, round.error, _MOST_SECONDS) for name, call in entries}
    square = np.ones((_MATRIX_SIDE, _MATRIX_SIDE), np.float32)
    multiply = Worker(partial(np.matmul, square, square.copy(), square.copy()), None, _MOST_SECONDS)
    flat = round.array.reshape(size * 2, -1)
    read = Worker(partial(np.matmul, flat, flat[0].copy()), None, _MOST_SECONDS)
    take_turns([*workers.values(), multiply, read], turns=15, seconds_each=12)
    products = size**2 * dimension / (2 * _MATRIX_SIDE**3)
    pairs = zip(multiply.timing.samples, read.timing.samples, strict=False)
    floor = Timing([products * multiplying + reading for multiplying, reading in pairs])
    return floor, {name: workers[name].timing for name in [*calls, CAF]}


def _race(
    round: Round, contest: contenders.Contest, updates: object, *, compares_pairs: bool
) -> Race:
    full = partial(contenders.ours, updates, round.attackers, contest.ours)
    bare = fr.as_function(contest.ours, byzantine=round.attackers)
    calls: dict[str, contenders.Call] = {PLAIN: full()}
    if not compares_pairs:
        calls[BARE] = partial(bare, updates)
    elif len(round.array) >= 100:
        calls[SKETCHED] = full(sketch=True)
    ours = {name: Worker(call, round.error, 10 * _MOST_SECONDS) for name, call in calls.items()}
    limit = min(max(_CLEAR_WIN * ours[PLAIN].timing.seconds, _LEAST_SECONDS), _MOST_SECONDS)
    peers = {}
    for name, call in contest.peers.items():
        peers[name] = worker = Worker(call, round.error, limit)
        if not worker.timing.failure:
            limit = min(limit, max(_CLEAR_LOSS * worker.timing.seconds, 1))
    take_turns([*ours.values(), *peers.values()], turns=7, seconds_each=2)
    return Race(*({name: w.timing for name, w in side.items()} for side in (ours, peers)))
