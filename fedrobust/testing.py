"""Checks to run on a rule or a solver of your own, in a test or by hand."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fedrobust.estimators.reweigh import reweigh
from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.geometry.shards import joined
from fedrobust.rounds.aggregate import aggregate
from fedrobust.rounds.policy import Policy
from fedrobust.rules.registry import find_rule, preset
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule, decide
from fedrobust.rules.spectral import find_solver
from fedrobust.solvers import Solver
from fedrobust.streaming.aggregator import Aggregator
from fedrobust.streaming.state import describe_state

__all__ = ["check_rule", "check_solver"]

_ATTACKERS = 2


def check_rule(rule: str | Rule | Solver | Callable[..., Any], *, robust: bool = True) -> None:
    """Raise `AssertionError`, with the promise that was broken, unless the rule keeps them all.

    A rule must cope with odd rounds, repeat itself under one seed, leave its state unchanged, and
    go on from a checkpoint as if it had never stopped. If it is `robust`, two attackers who send
    huge values must not carry the aggregate away.

    Examples:
        >>> check_rule("median")
        >>> check_rule("mean")
        Traceback (most recent call last):
        AssertionError: a robust rule must withstand 2 attackers at 1000: the aggregate moved by ...
    """
    chosen, rng = find_rule(rule), np.random.default_rng(0)
    size = max(chosen.least_updates(_ATTACKERS), 11)
    rounds = 1 + rng.standard_normal((4, size, 30)) / 10
    odd = {
        "an ordinary round": rounds[0],
        "updates of one value": rounds[0, :, :1],
        "identical updates": np.ones((size, 30)),
        "updates of zeros": np.zeros((size, 30)),
        "large float32 updates": rng.standard_normal((size, 20_000), np.float32),
        "a rejected update": np.vstack([np.full(30, np.nan), rounds[0]]),
    }

    def run(updates: Array, byzantine: int = _ATTACKERS) -> Any:
        own = _reference(chosen, updates)
        return aggregate(updates, byzantine=byzantine, rule=chosen, seed=0, reference=own).value

    for name, updates in odd.items():
        with _promise(f"a rule must cope with {name}"):
            run(updates)
    with _promise("a rule must cope with a budget of 0"):
        run(rounds[0, : chosen.least_updates(0)], byzantine=0)
    _check_state(chosen, rounds)
    if not chosen.needs_coordinates:
        with _promise("a rule that needs no coordinates must give the same weights on shards"):
            _check_shards(chosen, rounds[0])
    for distance in (1e3, -1e18, 1e300) if robust else ():
        with _promise(f"a robust rule must withstand {_ATTACKERS} attackers at {distance:g}"):
            updates = rounds[0].copy()
            updates[:_ATTACKERS] = distance
            moved = np.abs(run(updates) - updates[_ATTACKERS:].mean(axis=0)).max()
            _require(moved < 0.9, f"the aggregate moved by {moved:.3g}, from honest updates near 1")


def check_solver(solver: str | Solver) -> None:
    """As `check_rule`, and a solver must also find outliers that are too near to be pruned.

    Examples:
        >>> check_solver("que")
    """
    chosen, rng = find_solver(solver), np.random.default_rng(0)
    check_rule(preset(chosen))
    for size, dimension in (36, 80), (180, 8):
        honest, corrupt = rng.standard_normal((size, dimension)), size // 9
        mean = honest.mean(axis=0)
        deviation = np.linalg.norm(honest - mean, 2) / np.sqrt(size)
        for distance, bound in (3, None), (8, None), (15, None), (15, deviation**2):
            cluster = np.tile(mean + distance * deviation * np.eye(dimension)[0], (corrupt, 1))
            with _promise(f"a solver must reweigh a tenth of the points at {distance}σ"):
                points = np.vstack([honest, cluster])
                center = reweigh(points, eps=0.1, solver=chosen, bound=bound, seed=0).center
                error = np.linalg.norm(center - mean) / (deviation * np.sqrt(corrupt / size))
                _require(error < 2, f"the error is {error:.2f} σ √(f / (n - f)), and may be 2")


def _reference(rule: Rule, updates: Array) -> Array | None:
    policy = Policy(0, rule)
    return updates[-1] if rule.takes_reference and not policy.has_solver else None


@dataclass(frozen=True)
class _Watched(Rule):
    rule: Rule

    takes_reference = True

    def combine(self, round: Round, state: Any) -> Decision:
        before = deepcopy(state)
        decision = self.rule.combine(round, state)
        np.testing.assert_equal(describe_state(state), describe_state(before), "the state changed")
        return decision


def _check_state(rule: Rule, rounds: Array) -> None:
    def fresh(chosen: Rule) -> Aggregator:
        return Aggregator(rounds[0, 0], byzantine=_ATTACKERS, rule=chosen, seed=0)

    def play(aggregator: Aggregator, numbers: range) -> Array:
        for number in numbers:
            for client, update in enumerate(rounds[number]):
                aggregator.submit(client + client // 5 * number, update)  # Some come and go.
            value = aggregator.close_round(reference=_reference(rule, rounds[number])).value
        return np.asarray(value)

    with _promise("a rule must return a new state that can be saved, and leave the old as it is"):
        play(fresh(_Watched(rule)), range(4))
    with _promise("a rule must draw from round.rng alone, and keep all it remembers in its state"):
        expected = play(fresh(rule), range(4))
        _require(np.array_equal(play(fresh(rule), range(4)), expected), "two runs differ")
    with _promise("a rule must cope when more clients come"):
        play(grown := fresh(rule), range(1))
        for client, update in enumerate([*rounds[1], *rounds[2][:3]]):
            grown.submit(client, update)
        grown.close_round(reference=_reference(rule, rounds[1]))
    with _promise("a rule must go on from a checkpoint"), TemporaryDirectory() as folder:
        play(stopped := fresh(rule), range(2))
        stopped.save(path := Path(folder) / "checkpoint")
        resumed = play(Aggregator.load(path, rule=rule), range(2, 4))
        _require(np.array_equal(resumed, expected), "it differs from a run that never stopped")


def _check_shards(rule: Rule, updates: Array) -> None:
    size, keep = len(updates), len(updates) - _ATTACKERS
    points = joined([Points(StackedRows(part)).gram(keep) for part in np.hsplit(updates, 2)], keep)
    rows: dict[int | str, int | None] = {client: client for client in range(size)}
    round = Round(points, np.ones(size), _ATTACKERS, np.random.default_rng(0), rows.copy)
    decision = decide(rule, round, None)
    whole = aggregate(updates, byzantine=_ATTACKERS, rule=rule, seed=0)
    _require(np.allclose(decision.weights, whole.weights, atol=1e-6), "they differ")


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


@contextmanager
def _promise(promise: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # A user's rule may raise anything.
        raise AssertionError(f"{promise}: {error}") from error
