"""What a user's rule is given, what it gets for nothing, and how its mistakes are reported."""

import sys
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ray import cloudpickle
from scipy.spatial.distance import cdist

import fedrobust as fr
from fedrobust.distributed import ShardedAggregator
from fedrobust.lab.scenario import plan
from fedrobust.lab.training.simulation import InProcess, simulate
from fedrobust.rules import Decision, Rule, chain, from_function
from fedrobust.rules.registry import RULES
from fedrobust.solvers import SOLVERS
from fedrobust.testing import check_rule, check_solver


@dataclass
class Calls(Rule):
    function: object

    def combine(self, round, state):
        return self.function(round, state)


class Nearest(Rule):
    needs_coordinates = False

    def combine(self, round, state):
        spans = np.sort(round.distances, axis=1)[:, round.honest - 1]
        return Decision(weights=round.distances[spans.argmin()] <= spans.min())


def median(rows, f):
    return np.median(rows, axis=0)


def play(aggregator, updates):
    for client, update in enumerate(updates):
        aggregator.submit(client, update)
    return aggregator.close_round()


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("dimension", [2, 40_000])
def test_a_round_shows_the_accepted_updates(streamed, dimension, rng):
    rows, seen = 5 + rng.standard_normal((20, dimension)), []
    rows[3, 1] = np.nan
    updates = [{"a": row[:1], "b": [row[1:]]} for row in rows]
    rule = Calls(lambda round, _: seen.append(round) or Decision(np.array(round.ids)))
    if streamed:
        result = play(fr.Aggregator(updates[0], byzantine=2, rule=rule), updates)
    else:
        result = fr.aggregate(updates, byzantine=2, rule=rule)
    [round], weights = seen, np.arange(20) * (np.arange(20) != 3) / 187
    shown = rows[round.ids]
    assert (sorted(round.ids), round.size, round.byzantine) == ([0, 1, 2, *range(4, 20)], 19, 2)
    assert np.array_equal(round.updates, shown)
    assert round.gram == pytest.approx(shown @ shown.T)
    assert round.distances == pytest.approx(cdist(shown, shown))
    assert round.cosines == pytest.approx(1 - cdist(shown, shown, "cosine"))
    assert round.lengths == pytest.approx(np.linalg.norm(shown, axis=1))
    assert result.weights == pytest.approx(weights)
    assert result.value["a"] == pytest.approx(weights @ rows[:, 0])


@pytest.mark.parametrize(
    "rule", [median, from_function(median), lambda rows, f, a=1, b=2: median(rows, f)]
)
def test_a_function_is_a_rule(rule, rng):
    rows = rng.standard_normal((9, 4), np.float32)
    result = fr.aggregate(np.vstack([rows, np.full(4, np.inf, "f4")]), byzantine=2, rule=rule)
    assert (result.value.dtype, [*result.rejected]) == (np.float32, [9])
    assert result.value == pytest.approx(np.median(rows, axis=0))
    mixed = [fr.aggregate(rows, byzantine=2, rule=chain("nnm", r)).value for r in (rule, "median")]
    assert mixed[0] == pytest.approx(mixed[1])


def test_a_solver_with_defaults_is_still_a_solver():
    def solver(cloud, eps, bound=None, rng=None):
        return cloud.prior

    assert fr.aggregate([1.0, 2, 3], byzantine=1, rule=solver).value == pytest.approx(2)


def test_a_function_may_overwrite_its_rows(rng):
    rows = rng.standard_normal((5, 3))
    before = rows.copy()
    fr.aggregate(rows, byzantine=1, rule=lambda rows, f: rows.sort(axis=0) or rows[2])
    assert np.array_equal(rows, before)


def test_a_scenario_takes_a_function_or_a_class_with_options(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import dataclasses, numpy as np, fedrobust as fr\n"
        "def quantile(rows, f, q=0.1): return np.quantile(rows, q, axis=0)\n"
        "class Quantile(fr.rules.Rule):\n"
        "    def __init__(self, q=0.1): self.q = q\n"
        "    def combine(self, round, state):\n"
        "        return fr.rules.Decision(value=quantile(round.updates, 0, self.q))\n"
    )
    rules = '["median", {name = ["mine.py:quantile", "mine.py:Quantile"], q = 0.5}]'
    (tmp_path / "s.toml").write_text(f"rounds = 3\nattack = 'ipm'\nrule = {rules}")
    runs = [(run.key, run) for run in plan(tmp_path / "s.toml")]
    known, *own = (found.records[-1].loss for found in simulate(runs, InProcess()))
    assert own == pytest.approx([known] * 2)


leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
leaves |= st.sampled_from([np.float32(1.5), np.eye(2, dtype="i1"), np.array(True), {1, 2}])
keys = st.integers() | st.sampled_from(["array", "kind", "parts", (1, "a"), None])
states = st.recursive(leaves, lambda s: st.lists(s) | st.tuples(s, s) | st.dictionaries(keys, s))


@given(state=states)
def test_a_checkpoint_gives_any_state_back_as_it_was(state, tmp_path_factory):
    seen, path = [], tmp_path_factory.getbasetemp() / "state"
    rule = Calls(lambda round, given: seen.append(given) or Decision(round.counts, state=state))
    play(aggregator := fr.Aggregator(0.0, byzantine=0, rule=chain("clip", rule)), [1.0])
    aggregator.save(path)
    play(fr.Aggregator.load(path, rule=rule), [1.0])
    assert repr(seen) == repr([None, state])


def test_a_state_that_cannot_be_saved_is_named_and_the_last_checkpoint_stays(tmp_path):
    rule = Calls(lambda round, _: Decision(round.counts, state={"a": [range(3)]}))
    aggregator = fr.Aggregator(0.0, byzantine=0, rule=rule)
    aggregator.save(tmp_path / "state")
    play(aggregator, [1.0])
    with pytest.raises(TypeError, match="holds a range"):
        aggregator.save(tmp_path / "state")
    assert fr.Aggregator.load(tmp_path / "state", rule=rule).round == 0


@pytest.mark.parametrize("rule", ["centered_clipping", "foolsgold"])
def test_another_rule_does_not_inherit_the_state(rule, tmp_path, rng):
    updates = rng.standard_normal((7, 3))
    play(aggregator := fr.Aggregator(updates[0], byzantine=1), updates)
    aggregator.save(tmp_path / "state")
    value = play(fr.Aggregator.load(tmp_path / "state", rule=rule), updates).value
    assert value == pytest.approx(fr.aggregate(updates, byzantine=1, rule=rule).value)


def test_a_rule_of_distances_runs_on_shards_and_no_other_is_misled(in_process_ray, rng):
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # Ray's workers cannot import it.
    updates = rng.standard_normal((7, 6))
    with ShardedAggregator(fr.Aggregator(updates[0], byzantine=2, rule=Nearest()), shards=2) as on:
        expected = fr.aggregate(updates, byzantine=2, rule=Nearest()).value
        assert play(on, updates).value == pytest.approx(expected)
    with pytest.raises(ValueError, match="shards share only distances"):
        ShardedAggregator(fr.Aggregator(updates[0], byzantine=2, rule=median), shards=2)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (np.ones(5), "must return a Decision"),
        (Decision(), "weights or a value"),
        (Decision(np.ones(3)), "5 weights"),
        (Decision([1, 1, 1, 1, -1]), "non-negative"),
        (Decision(np.zeros(5)), "not all 0"),
        (Decision(value=np.ones(5)), "3 numbers"),
        (Decision(value=[0, np.nan, 0]), "NaN"),
    ],
)
def test_a_wrong_answer_is_named_and_the_round_stays_open(answer, message):
    aggregator = fr.Aggregator(np.zeros(3), byzantine=1, rule=Calls(lambda *_: answer))
    with pytest.raises((TypeError, ValueError), match=f"Calls.*{message}"):
        play(aggregator, np.ones((5, 3)))
    assert (aggregator.round, aggregator.can_close) == (0, True)


def test_buckets_have_no_ids():
    with pytest.raises(ValueError, match="buckets mix"):
        fr.aggregate(np.eye(9), byzantine=1, rule="foolsgold", buckets=3)


@pytest.mark.parametrize("rule", [*RULES, "arc+nnm+centered_clipping", median, Nearest()])
def test_the_contract_is_kept(rule):
    if isinstance(rule, str) and rule in SOLVERS:
        check_solver(rule)
    else:
        check_rule(rule, robust=rule not in ("mean", "foolsgold", "rlr"))


def appending(round, state):
    (state := [] if state is None else state).append(1)
    return Decision(round.counts, state=state)


class Peeking(Nearest):
    def combine(self, round, state):
        return Decision(round.lengths + 1)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda rows, f: rows.mean(axis=0), "withstand 2 attackers"),
        (lambda rows, f: np.sort(rows, axis=0)[f:-f].sum(axis=0) / np.ptp(rows), "identical"),
        (lambda rows, f: np.sort(rows, axis=0)[f:-f][0], "budget of 0"),
        (lambda rows, f: rows[0] * np.random.default_rng().random(), "round.rng"),
        (Calls(appending), "leave the old as it is"),
        (Calls(lambda round, _: Decision(round.counts, state=object())), "can be saved"),
        (Peeking(), "on shards"),
    ],
)
def test_a_broken_promise_is_named(rule, message):
    with pytest.raises(AssertionError, match=message):
        check_rule(rule)


def test_a_solver_that_does_nothing_fails():
    with pytest.raises(AssertionError, match="must reweigh"):
        check_solver(lambda cloud, eps, bound, rng: cloud.prior)


def test_the_state_of_a_users_rule_goes_to_no_other(tmp_path):
    play(aggregator := fr.Aggregator(0.0, byzantine=0, rule=Calls(appending)), [1.0])
    aggregator.save(tmp_path / "state")
    with pytest.raises(fr.CheckpointError, match="your rule Calls"):
        fr.Aggregator.load(tmp_path / "state", rule=Nearest())


def test_an_edit_that_the_weights_would_ignore_is_an_error():
    rule = Calls(lambda round, _: Decision(round.updates.clip(0, 1, out=round.updates)[:, 0]))
    with pytest.raises(ValueError, match="read-only"):
        fr.aggregate([1.0, 2.0, 3.0], byzantine=1, rule=rule)


def test_no_weights_are_made_up_for_a_rule_that_gives_none():
    [settings] = plan({"rule": median, "attack": "ipm", "rounds": 1})
    assert next(simulate([("run", settings)], InProcess())).records[0].attacker_weight is None


def test_a_function_of_neither_kind_is_refused_at_once():
    with pytest.raises(TypeError, match="give other parameters defaults"):
        fr.Aggregator(0.0, byzantine=0, rule=lambda rows, f, beta: rows[0])


def test_a_function_may_leave_the_budget_out():
    result = fr.aggregate([[1.0], [2.0], [90.0]], byzantine=1, rule=lambda rows: rows.min(axis=0))
    assert result.value.tolist() == [1.0]
