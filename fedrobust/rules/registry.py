"""Rules, steps and solvers by name."""

from collections.abc import Mapping
from typing import Any, TypeVar

from fedrobust.checks import unknown
from fedrobust.rules.balance import Balance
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
from fedrobust.rules.classical.steps import AdaptiveClip, Bucketing, Clip, NeighbourMixing
from fedrobust.rules.classical.subsets import MinimumDiameter, SmallestEigenvalue
from fedrobust.rules.function import from_function, takes_rows
from fedrobust.rules.history import History
from fedrobust.rules.lengths import EvenLengths
from fedrobust.rules.novelty import DropNovel
from fedrobust.rules.reference import FollowReference
from fedrobust.rules.rule import Rule
from fedrobust.rules.shift import LimitShift
from fedrobust.rules.spectral import Mean, Spectral
from fedrobust.rules.steps import Step, chained, last_of, steps_of
from fedrobust.rules.trust import Trust
from fedrobust.solvers import SOLVERS, Solver

Entry = TypeVar("Entry")


def preset(solver: str | Solver, *mixing: Step) -> Rule:
    """Return what a solver's name stands for. Any `mixing` works on the balanced distances."""
    rule = Spectral(solver)
    distances = EvenLengths(), Balance(), *mixing
    return chained((LimitShift(rule), FollowReference(), *distances, DropNovel(), History()), rule)


RULES: dict[str, Rule] = {
    **{name: preset(name) for name in SOLVERS},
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
STEPS: dict[str, Step] = {
    "clip": Clip(),
    "arc": AdaptiveClip(),
    "nnm": NeighbourMixing(),
    "bucketing": Bucketing(),
}
_PARTS = (
    Trust(),
    LimitShift(),
    FollowReference(),
    EvenLengths(),
    Balance(),
    DropNovel(),
    History(),
    Spectral(),
)
PARTS = {type(part).__name__: part for part in _PARTS}


def chain(*parts: str | Step | Rule | Solver) -> Rule:
    """Return a rule that runs the steps in order, and then the last part, which is a rule.

    With names alone, `"arc+nnm+median"` says the same. A solver or its name stands for a whole
    chain, the default one; print the result to see it. For the solver alone, use `Spectral`.

    Args:
        *parts: Steps, or the names `"clip"`, `"arc"`, `"nnm"` and `"bucketing"`, and then a rule
            or its name.

    Returns:
        A rule, to pass as `rule=`. If it has steps, its attributes are `steps` and `rule`.

    Raises:
        TypeError: If there is no rule, or one stands where a step must.
        ValueError: If a name is unknown, or a step cannot stand where it does.

    Examples:
        >>> import fedrobust as fr
        >>> rule = chain(Clip(radius=2.0), "mean")
        >>> fr.aggregate([[1.0], [3.0], [-90.0], [5.0]], byzantine=1, rule=rule).value
        array([0.75])
    """
    if not parts:
        raise TypeError("chain needs at least a rule")
    steps = [_find_step(step) for step in parts[:-1]]
    rule = find_rule(parts[-1])
    last = last_of(rule)
    if not isinstance(last, Spectral):
        return chained(tuple(steps), rule)
    mixing: list[Step] = [step for step in steps_of(rule) if isinstance(step, NeighbourMixing)]
    if rule == preset(last.solver, *mixing):
        # Neighbours by plain distances would let a wide leaf hide an attack.
        while steps and isinstance(steps[-1], NeighbourMixing):
            mixing.insert(0, steps.pop())
        rule = preset(last.solver, *mixing)
    return chained(tuple(steps), rule)


def _find_step(step: Any) -> Step:
    if isinstance(step, str):
        return look_up("step", step, STEPS)
    if not isinstance(step, Step):
        raise TypeError(
            f"only steps come before the rule ({', '.join(STEPS)}, or an instance of a Step), got "
            f"{step!r}"
        )
    return step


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
    return from_function(rule) if takes_rows(rule) else preset(rule)


def look_up(kind: str, name: str, entries: Mapping[str, Entry]) -> Entry:
    if name not in entries:
        raise ValueError(unknown(kind, name, entries))
    return entries[name]
