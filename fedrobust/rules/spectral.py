"""The two rules that weigh clients by their counts."""

from dataclasses import dataclass
from typing import Any

from fedrobust.rules.rule import Decision, Round, Rule
from fedrobust.solvers import Solver, solve
from fedrobust.solvers.caps import cap_sizes


@dataclass(frozen=True)
class Mean(Rule):
    """The plain average, weighted by capped counts. One finite update can move it anywhere."""

    needs_coordinates = False
    _needs_exact_distances = False
    _allows_auto_buckets = True

    def combine(self, round: Round, state: Any) -> Decision:
        return Decision(round.counts / round.counts.sum())


@dataclass(frozen=True)
class Spectral(Rule):
    """The mean under the weights that a reweighing solver finds."""

    solver: Solver
    bound: float | None = None

    needs_coordinates = False
    _needs_exact_distances = False
    _allows_auto_buckets = True

    def combine(self, round: Round, state: Any) -> Decision:
        # Buckets differ in size, and the attackers may have spoilt the largest.
        masses = cap_sizes(round.counts, round.byzantine)
        weights, norm = solve(
            round.points, masses, round.byzantine, self.solver, self.bound, round.rng
        )
        return Decision(weights, _spectral_norm=norm)
