"""Steps, and the rule that runs some of them around another."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from fedrobust.geometry import Array
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule, checked, decide
from fedrobust.rules.spectral import Mean, Spectral

_STEP_STATES = "states of the steps"


class Step(ABC):
    """A link in a `chain`. It may change the round, what the rest of the chain decides, or both.

    To replace the updates and no more, subclass `Mixing` or `Transform`.

    Attributes:
        needs_coordinates: As for a `Rule`.
        takes_reference: As for a `Rule`.

    Examples:
        >>> import fedrobust as fr
        >>> class Fresh(Step):
        ...     needs_coordinates = False
        ...     def combine(self, round, rest, state):
        ...         return Decision(rest(round).weights / (1 + round.staleness))
        >>> rule = fr.rules.chain(Fresh(), "filter")
        >>> fr.aggregate([[1.0], [3.0], [900.0]], byzantine=1, rule=rule).value
        array([2.])
    """

    needs_coordinates: ClassVar[bool] = True
    takes_reference: ClassVar[bool] = False
    _only_weighs: ClassVar[bool] = False  # whether it is known to leave the updates as they are
    _hides_coordinates: ClassVar[bool] = False
    _needs_history: ClassVar[bool] = False
    _needs_exact_distances: ClassVar[bool] = True

    @abstractmethod
    def combine(self, round: Round, rest: "Rest", state: Any) -> Decision:
        """Decide one round.

        Args:
            round: The round, as the steps before have left it.
            rest: Call it with a round to get the `Decision` of the rest of the chain, whose
                weights sum to 1. The chain keeps their state from the first call.
            state: What this step's last `Decision` held, or None.

        Returns:
            The weights or the aggregate, and this step's next state.
        """

    def least_updates(self, needed: int) -> int:
        """Say how large a round must be. Override it if the step hands on fewer updates.

        Args:
            needed: How many the rest of the chain needs.

        Returns:
            The fewest updates that it takes.
        """
        return needed


class Reweighing(Step):
    """A built-in step that moves weight between the clients, and reads only distances."""

    needs_coordinates = False
    _only_weighs = True
    _needs_exact_distances = False

    def _weights_of(self, decision: Decision) -> Array:
        if decision.value is not None:
            raise ValueError(
                f"{type(self).__name__} changes weights, but the rest of its chain gave a value; "
                f"put steps that clip or transform before it, and end in a rule that gives weights"
            )
        weights: Array = decision.weights
        return weights


@dataclass(frozen=True, repr=False)
class Chain(Rule):
    """What `chain` returns.

    Attributes:
        steps: The steps, in order.
        rule: The rule that follows them.
    """

    steps: tuple[Step, ...]
    rule: Rule

    def __post_init__(self) -> None:
        for place, step in enumerate(self.steps):
            readers = [part for part in self._parts[place + 1 :] if part.needs_coordinates]
            if step._hides_coordinates and readers:
                raise ValueError(
                    f"{type(step).__name__} hands on only distances, and {readers[0]!r} needs "
                    f"more; if that is a step, put it first"
                )

    def combine(self, round: Round, state: Any = None) -> Decision:
        run = _Run(self, *split_state(state))
        decision = Rest(run, 0)(round)
        if decision.value is None and not only_weighs(self) and round.points.has_coordinates:
            decision = replace(decision, value=round.points.mean(decision.weights))
        return replace(decision, state=run.state())

    def least_updates(self, byzantine: int) -> int:
        least = self.rule.least_updates(byzantine)
        for step in reversed(self.steps):
            least = step.least_updates(least)
        return least

    def __repr__(self) -> str:
        return "chain(\n" + "".join(f"    {part!r},\n" for part in (*self.steps, self.rule)) + ")"

    @property
    def needs_coordinates(self) -> bool:  # type: ignore[override]
        return any(part.needs_coordinates for part in self._parts)

    @property
    def takes_reference(self) -> bool:  # type: ignore[override]
        return any(part.takes_reference for part in self._parts)

    @property
    def solver(self) -> Any:
        """That of its rule, if that is `Spectral`."""
        return self.rule.solver  # type: ignore[attr-defined]

    @property
    def bound(self) -> Any:
        """That of its rule, if that is `Spectral`."""
        return self.rule.bound  # type: ignore[attr-defined]

    @property
    def _parts(self) -> tuple[Step | Rule, ...]:
        return *self.steps, self.rule

    @property
    def _allows_auto_buckets(self) -> bool:  # type: ignore[override]
        # Before the mean, a step is the whole defence, so it must see every client.
        is_defended_after = isinstance(self.rule, Spectral) or only_weighs(self)
        return is_defended_after and self.rule._allows_auto_buckets

    @property
    def _needs_exact_distances(self) -> bool:
        return any(part._needs_exact_distances for part in self._parts)

    @property
    def _needs_reference(self) -> bool:  # type: ignore[override]
        return self.rule._needs_reference

    @property
    def _reads_previous(self) -> bool:  # type: ignore[override]
        return self.rule._reads_previous


class _Run:
    """One round of a chain, and the states that its parts hand on."""

    def __init__(self, chain: Chain, step_states: dict[str, Any], rule_state: Any) -> None:
        self.chain = chain
        # By name, so that a step finds its state after others were added or left out.
        names = [type(step).__name__ for step in chain.steps]
        self._keys = [name + "'" * names[:place].count(name) for place, name in enumerate(names)]
        self._keys.append("")
        self._past = step_states | {"": rule_state}
        self._next: dict[str, Any] = {}
        self._gave_values: set[int] = set()

    def decide(self, place: int, round: Round) -> Decision:
        key = self._keys[place]
        if place == len(self.chain.steps):
            decision = decide(self.chain.rule, round, self._past[key])
        else:
            step = self.chain.steps[place]
            answer = step.combine(round, Rest(self, place + 1), self._past.get(key))
            decision = checked(answer, round, type(step).__name__)
            is_dropped = decision.value is None and place + 1 in self._gave_values
            if is_dropped and not step._only_weighs:  # Those check for themselves.
                raise ValueError(
                    f"{type(step).__name__} gave only weights, but the rest of its chain gave a "
                    f"value, which would be lost; hand it on in Decision(value=...), or end in a "
                    f"rule that gives weights"
                )
        if decision.value is not None:
            self._gave_values.add(place)
        self._next.setdefault(key, decision.state)
        return replace(decision, state=None)

    def state(self) -> Any:
        states = self._past | self._next
        rule_state = states.pop("")
        return joined_state(states, rule_state)


@dataclass(frozen=True)
class Rest:
    """The part of a chain that follows a step."""

    _run: _Run
    _place: int

    def __call__(self, round: Round) -> Decision:
        return self._run.decide(self._place, round)

    def least_updates(self, byzantine: int) -> int:
        return self._rule.least_updates(byzantine)

    @property
    def _rule(self) -> Rule:
        chain = self._run.chain
        return chained(chain.steps[self._place :], chain.rule)


def joined_state(step_states: dict[str, Any], rule_state: Any) -> Any:
    """Unless a step has a state, that of the chain is its rule's."""
    present = {name: state for name, state in step_states.items() if state is not None}
    if present or _is_joined(rule_state):  # A user's rule may hold a chain of its own.
        return {_STEP_STATES: present, "rule": rule_state}
    return rule_state


def split_state(state: Any) -> tuple[dict[str, Any], Any]:
    return (state[_STEP_STATES], state["rule"]) if _is_joined(state) else ({}, state)


def _is_joined(state: Any) -> bool:
    return isinstance(state, dict) and _STEP_STATES in state


def chained(steps: tuple[Step, ...], rule: Rule) -> Rule:
    """Put the steps before a rule, which may be a chain itself."""
    return Chain(steps + steps_of(rule), last_of(rule)) if steps else rule


def steps_of(rule: Rule) -> tuple[Step, ...]:
    return rule.steps if isinstance(rule, Chain) else ()


def last_of(rule: Rule) -> Rule:
    return rule.rule if isinstance(rule, Chain) else rule


def only_weighs(rule: Rule) -> bool:
    """Whether its last rule sees the updates as they are."""
    return all(step._only_weighs for step in steps_of(rule))


def weighs_by_counts(rule: Any) -> bool:
    """The classical rules ignore counts by definition, and so must a step before one."""
    while isinstance(getattr(rule, "rule", None), Rule):
        rule = rule.rule
    return isinstance(rule, Mean | Spectral)
