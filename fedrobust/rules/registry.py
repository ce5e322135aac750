"""Rules, steps and solvers by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from fedrobust.checks import unknown
from fedrobust.rules.baselines.alignins import AlignIns
from fedrobust.rules.baselines.clip_noise import ClipNoise
from fedrobust.rules.baselines.dnc import DnC
from fedrobust.rules.baselines.flame import Flame
from fedrobust.rules.baselines.fltrust import FLTrust
from fedrobust.rules.baselines.foolsgold import FoolsGold
from fedrobust.rules.baselines.multi_metrics import MultiMetrics
from fedrobust.rules.baselines.rlr import RLR
from fedrobust.rules.baselines.signguard import SignGuard
from fedrobust.rules.classical.coordinate import MeanAroundMedian, Median, TrimmedMean
from fedrobust.rules.classical.iterative import (
    CenteredClipping,
    CovarianceAgnosticFilter,
    GeometricMedian,
)
from fedrobust.rules.classical.neighbours import Bulyan, MoNNA, MultiKrum
from fedrobust.rules.classical.subsets import MinimumDiameter, SmallestEigenvalue
from fedrobust.rules.function import from_function, takes_rows
from fedrobust.rules.rule import Rule
from fedrobust.rules.spectral import Mean, Spectral
from fedrobust.rules.steps import AdaptiveClip, Chain, Clip, NeighbourMixing, Step
from fedrobust.solvers import SOLVERS, Solver

Entry = TypeVar("Entry")

RULES: dict[str, Rule] = {
    **{name: Spectral(solver) for name, solver in SOLVERS.items()},
    "mean": Mean(),
    "median": Median(),
    "trimmed_mean": TrimmedMean(),
    "mean_around_median": MeanAroundMedian(),
    "geometric_median": GeometricMedian(),
    "krum": MultiKrum(keep=1),
    "multi_krum": MultiKrum(),
    "bulyan": Bulyan(),
    "centered_clipping": CenteredClipping(),
    "caf": CovarianceAgnosticFilter(),
    "monna": MoNNA(),
    "mda": MinimumDiameter(),
    "smea": SmallestEigenvalue(),
    "dnc": DnC(),
    "signguard": SignGuard(),
    "foolsgold": FoolsGold(),
    "flame": Flame(),
    "fltrust": FLTrust(),
    "clip_noise": ClipNoise(),
    "rlr": RLR(),
    "alignins": AlignIns(),
    "multi_metrics": MultiMetrics(),
}
STEPS: dict[str, Step] = {"clip": Clip(), "arc": AdaptiveClip(), "nnm": NeighbourMixing()}
_NAMED: dict[str, Any] = {**RULES, **STEPS}


def chain(*parts: str | Step | Rule | Solver) -> Rule:
    """Return a rule that runs the steps in order, and then the last part, which is a rule.

    With names alone, `"arc+nnm+median"` says the same. A solver keeps its history, its reference
    and the balancing of leaves behind any steps.

    Args:
        *parts: Steps, as `"clip"`, `"arc"`, `"nnm"` or a `Clip`, and then a rule or its name.

    Returns:
        A rule, to pass as `rule=`.

    Raises:
        TypeError: If there is no rule, or one stands where a step must.
        ValueError: If a name is unknown.

    Examples:
        >>> import fedrobust as fr
        >>> rule = chain(Clip(radius=2.0), "mean")
        >>> fr.aggregate([[1.0], [3.0], [-90.0], [5.0]], byzantine=1, rule=rule).value
        array([0.75])
    """
    if not parts:
        raise TypeError("chain needs at least a rule")
    *steps, last = parts
    rule = find_rule(last)
    for step in reversed(steps):
        if not isinstance(step, str | Step):
            raise TypeError(f"only steps come before the rule ({', '.join(STEPS)}), got {step!r}")
        if isinstance(step, str):
            step = look_up("step", step, STEPS)
        rule = Chain(step, rule)
    return rule


def find_rule(rule: Any) -> Rule:
    if isinstance(rule, Step) or (isinstance(rule, str) and rule in STEPS):
        raise ValueError(f'{rule!r} is a step, so a rule must follow it, as in "nnm+median"')
    if isinstance(rule, str) and "+" in rule:
        return chain(*(name.strip() for name in rule.split("+")))
    if isinstance(rule, str):
        return look_up("rule", rule, RULES)
    if isinstance(rule, Rule):
        return rule
    if isinstance(rule, type) or not callable(rule):
        raise TypeError(
            f"rule must be a name, an instance of a Rule, a function(rows, f), or a "
            f"solver(cloud, eps, bound, rng); got {rule!r}"
        )
    return from_function(rule) if takes_rows(rule) else Spectral(rule)


def find_solver(solver: Any) -> Solver:
    if isinstance(solver, str):
        return look_up("solver", solver, SOLVERS)
    if isinstance(solver, type) or not callable(solver):
        raise TypeError(
            f"solver must be a name, or a function or instance that is called as "
            f"solver(cloud, eps, bound, rng); got {solver!r}"
        )
    found: Solver = solver
    return found


def describe_rule(rule: Rule | Step) -> list[Any] | None:
    """Return a [name, settings] pair for each step and the rule, or None if one is a user's own."""
    if isinstance(rule, Chain):
        step = describe_rule(rule.step)
        rest = describe_rule(rule.rule)
        return None if step is None or rest is None else step + rest
    for name, known in _NAMED.items():
        if known == rule:
            return [[name, {}]]
    for name, known in _NAMED.items():
        if type(known) is type(rule) and not isinstance(rule, Spectral):
            return [[name, vars(rule)]]
    return None


def described_rule(description: list[Any]) -> Rule:
    parts = [replace(look_up("rule", name, _NAMED), **settings) for name, settings in description]
    return chain(*parts)


def look_up(kind: str, name: str, entries: Mapping[str, Entry]) -> Entry:
    if name not in entries:
        raise ValueError(unknown(kind, name, entries))
    return entries[name]
