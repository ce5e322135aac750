"""The two rules that weigh clients by their counts."""

from dataclasses import dataclass
from typing import Any

from fedrobust.checks import check_real, unknown
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule
from fedrobust.solvers import SOLVERS, Solver, solve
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
    """The paper's rule with nothing added: the mean under the weights that a solver finds.

    See Hopkins, Li and Zhang, "Robust and Heavy-Tailed Mean Estimation Made Simple, via Regret
    Minimization".

    Args:
        solver: A solver, or its name, such as "filter" or "que".
        bound: The honest updates' greatest variance in any direction, if it is known.

    Raises:
        ValueError: If the name is unknown, or the bound is negative.
        TypeError: If the solver cannot be called.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [{"w": 1.0}, {"w": 3.0}, {"w": 900.0}]
        >>> fr.aggregate(updates, byzantine=1, rule=Spectral("que")).value
        {'w': 2.0}
    """

    solver: str | Solver = "filter"
    bound: float | None = None

    needs_coordinates = False
    _needs_exact_distances = False
    _allows_auto_buckets = True

    def __post_init__(self) -> None:
        found = find_solver(self.solver)
        name = next((name for name, known in SOLVERS.items() if known == found), found)
        object.__setattr__(self, "solver", name)
        if self.bound is not None:
            check_real("bound", self.bound, least=0)

    def combine(self, round: Round, state: Any) -> Decision:
        key = self.solver if isinstance(self.solver, str) else id(self.solver), self.bound
        if key not in round._solved:
            # Buckets differ in size, and the attackers may have spoilt the largest.
            masses = cap_sizes(round.counts, round.byzantine)
            solver = find_solver(self.solver)
            points = round.points
            weights, variance = solve(
                points, masses, round.byzantine, solver, self.bound, round.rng
            )
            points.note_variance(weights, variance)
            round._solved[key] = weights
        return Decision(round._solved[key].copy())


def find_solver(solver: Any) -> Solver:
    if isinstance(solver, str):
        if solver not in SOLVERS:
            raise ValueError(unknown("solver", solver, SOLVERS))
        return SOLVERS[solver]
    if isinstance(solver, type) or not callable(solver):
        raise TypeError(
            f"solver must be a name, or a function or instance that is called as "
            f"solver(cloud, eps, bound, rng); got {solver!r}"
        )
    found: Solver = solver
    return found
