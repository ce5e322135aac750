"""The rule that runs is the rule that a user can print, wrap, take apart and add to."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from truth import with_cluster

import fedrobust as fr
from fedrobust.distributed import RemoteAggregator, ShardedAggregator
from fedrobust.lab.scenario import plan
from fedrobust.lab.training.simulation import InProcess, simulate
from fedrobust.rules import (
    Balance,
    Bucketing,
    Decision,
    FollowReference,
    History,
    LimitShift,
    Mixing,
    Rule,
    Spectral,
    Step,
    Transform,
    chain,
)
from fedrobust.solvers import SOLVERS, solve
from fedrobust.testing import check_rule


@dataclass
class Wrapped(Rule):
    inner: Rule

    takes_reference = True

    def combine(self, round, state):
        return self.inner.combine(round, state)


@dataclass
class Watching(Rule):
    seen: list

    def combine(self, round, state):
        self.seen.append(round)
        return Decision(round.counts)


def models(rng):
    """Skewed clients with a wide leaf and a frozen one. Clients 0 and 1 push the weights."""
    places = np.random.default_rng(1).normal(size=(13, 2)) @ np.eye(2, 60) * 3
    updates = [
        {"w": place + rng.normal(size=60), "var": rng.normal(0, 1e5, 4), "frozen": np.ones(3)}
        for place in places
    ]
    for update in updates[:2]:
        update["w"] += 1.2
        update["frozen"] = np.full(3, 1.1)
    return updates


def play(aggregator, updates, **options):
    for client, update in enumerate(updates):
        aggregator.submit(client, update, count=10 + client)
    return aggregator.close_round(**options)


def results(rule, *, has_reference=False, host=lambda local: local, **options):
    rng = np.random.default_rng(0)
    like = models(rng)[-1]
    aggregator = host(fr.Aggregator(like, byzantine=2, rule=rule, seed=0, **options))
    for _ in range(4):
        updates = models(rng)
        mean = fr.aggregate(updates[2:], byzantine=0).value
        result = play(aggregator, updates, reference=mean if has_reference else None)
    return aggregator, result


def assert_same(found, expected):
    np.testing.assert_allclose(found.weights, expected.weights, atol=1e-9)
    for key, value in expected.value.items():
        np.testing.assert_allclose(found.value[key], value, rtol=1e-7, atol=1e-9)
    assert found.warnings == expected.warnings


OPTIONS = [{}, {"history": False}, {"trusted": [5]}, {"buckets": 7}, {"has_reference": True}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("name", ["filter", "que", "clip+filter", "nnm+filter", "arc+nnm+que"])
def test_the_running_rule_gives_the_same_result_passed_printed_or_wrapped(name, options):
    aggregator, expected = results(name, **options)
    running = aggregator.rule
    for rule in (
        running,
        eval(repr(running), vars(fr.rules)),
        Wrapped(running),
        Wrapped(chain(name)),
    ):
        assert_same(results(rule, **options)[1], expected)
    assert_same(results(running, **options | {"history": True})[1], expected)


def test_the_default_prints_whole():
    assert str(fr.Aggregator(0.0, byzantine=1).rule).splitlines() == [
        "chain(",
        "    LimitShift(anchor=Spectral(solver='filter', bound=None), usual=1.75, most=2.75, "
        "ridge=0.01),",
        "    FollowReference(ridge=0.08, reach=0.5, doubts=(0.5, 0.8), decay=0.999, "
        "farthest=10.0),",
        "    EvenLengths(reach=2.0),",
        "    Balance(boost=3.0, excess=1.5),",
        "    DropNovel(push=2.0, alike=0.7, unusual=1.25),",
        "    History(decay=0.97, slack=1.6),",
        "    Spectral(solver='filter', bound=None),",
        ")",
    ]


@pytest.mark.parametrize("host", [RemoteAggregator, lambda a: ShardedAggregator(a, shards=2)])
def test_a_chain_of_ones_own_runs_on_ray_and_shows_there(host, in_process_ray):
    rule = chain(FollowReference(reach=0.3), Balance(boost=2), Bucketing(2), Spectral("que"))
    aggregator, found = results(rule, host=host, has_reference=True)
    assert aggregator.rule == rule
    assert found.weights[:2].sum() < 2 / 13


def test_a_subclass_may_have_a_rule_of_its_own():
    mine = type("Mine", (fr.Aggregator,), {})(0.0, byzantine=1)
    mine.rule = "mine"
    assert mine.rule == "mine"


@pytest.mark.parametrize("solver", ["filter", "que"])
def test_the_bare_solver_sees_a_state_dict_as_one_flat_row(solver, rng):
    updates = models(rng)
    rows = np.array([np.concatenate(list(update.values())) for update in updates])
    points = fr.geometry.Points(fr.geometry.StackedRows(rows))
    expected, _ = solve(points, np.ones(13), 2, SOLVERS[solver], None, rng)
    found = fr.aggregate(updates, byzantine=2, rule=Spectral(solver))
    np.testing.assert_allclose(found.weights, expected, atol=1e-6)
    with pytest.raises(ValueError, match="ignore reference"):
        fr.aggregate(updates, byzantine=2, rule=Spectral(solver), reference=updates[0])


@pytest.mark.parametrize(
    "rule", ["filter", chain(History(), Spectral()), Wrapped(chain("filter"))], ids=list("abc")
)
def test_a_pause_keeps_the_record(rule, tmp_path):
    def last_weights(pauses):
        rng = np.random.default_rng(0)
        aggregator = fr.Aggregator(np.zeros(50), byzantine=3, rule=rule)
        for round in range(7):
            updates = with_cluster(rng.normal(size=(12, 50)), 3, 1.2, np.random.default_rng(1))
            if round == 5 and pauses:
                aggregator.configure(history=False)
                play(aggregator, updates)
                aggregator.save(tmp_path / "paused")
                aggregator = fr.Aggregator.load(tmp_path / "paused", rule=rule)
                aggregator.configure(history=True)
            elif round != 5:
                result = play(aggregator, updates)
        return result.weights

    np.testing.assert_array_equal(last_weights(pauses=True), last_weights(pauses=False))


@pytest.mark.parametrize(
    "rule",
    [
        Spectral("que", bound=2.0),
        chain(Bucketing(3), "trimmed_mean"),
        chain(History(decay=0.5), Spectral("que")),
        chain(LimitShift(chain("krum"), usual=1), FollowReference(doubts=(0.1, 2)), "mean"),
        chain("clip", "nnm", "que"),
    ],
    ids=list("abcde"),
)
def test_a_checkpoint_holds_any_chain_of_built_in_parts(rule, tmp_path):
    fr.Aggregator(0.0, byzantine=1, rule=rule).save(tmp_path / "state")
    assert fr.Aggregator.load(tmp_path / "state").rule == rule


class Halve(Mixing):
    def matrix(self, round):
        return np.eye(round.size) / 2


class Pairs(Mixing):
    needs_coordinates = False

    def matrix(self, round):
        return np.kron(np.eye(round.size // 2), [0.5, 0.5])


class Tanh(Transform):
    def updates(self, round):
        return np.tanh(round.updates)


class Same(Transform):
    def updates(self, round):
        return round.updates


class Counting(Step):
    """It hands on neither the state of the rest, nor its decision."""

    needs_coordinates = False

    def combine(self, round, rest, state):
        round.warn(f"Rounds so far: {state or 0}.")
        return Decision(rest(round).weights, state=(state or 0) + 1)


@pytest.mark.parametrize("rule", ["median", "mean", "filter"])
@pytest.mark.parametrize(
    ("step", "literally"),
    [
        (Halve(), lambda rows: rows / 2),
        (Pairs(), lambda rows: (rows[::2] + rows[1::2]) / 2),
        (Tanh(), np.tanh),
    ],
)
def test_a_users_step_does_what_it_says(step, literally, rule, rng):
    rows = rng.normal(size=(14, 30))
    expected = fr.aggregate(literally(rows), byzantine=2, rule=rule).value
    found = fr.aggregate(rows, byzantine=2, rule=chain(step, rule))
    np.testing.assert_allclose(found.value, expected, atol=1e-9)
    assert found.weights.shape == (14,)


@pytest.mark.parametrize("step", [Halve(), Same()])
def test_leaves_are_balanced_behind_a_users_step(step, rng):
    updates = models(rng)
    expected = fr.aggregate(updates, byzantine=2).weights
    found = fr.aggregate(updates, byzantine=2, rule=chain(step, "filter")).weights
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_each_step_keeps_its_own_state():
    rule = chain(Counting(), Counting(), "filter")
    _, found = results(rule)
    np.testing.assert_allclose(found.weights, results("filter")[1].weights)
    assert (found.warnings[0].code, found.warnings[0]) == ("rule", "Rounds so far: 3.")
    check_rule(rule)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (type("Wide", (Mixing,), {"matrix": lambda *_: np.eye(3)})(), "Wide.matrix .* 6 columns"),
        (type("Odd", (Transform,), {"updates": lambda _, r: r.updates * np.nan})(), "Odd.updates"),
        (type("Mute", (Step,), {"combine": lambda *_: None})(), "Mute.combine must return"),
        (Pairs(), "Pairs left 3 updates, but the rule needs 5"),
    ],
)
def test_a_steps_mistake_is_named(step, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fr.aggregate(np.eye(6), byzantine=2, rule=chain(step, "median"))


def test_a_chain_that_cannot_work_is_refused():
    for parts in (History(), "median"), (Balance(), "clip", Spectral()):
        with pytest.raises(ValueError, match="hands on only distances"):
            chain(*parts)
    with pytest.raises(ValueError, match="LimitShift changes weights"):
        fr.aggregate(np.eye(5), byzantine=1, rule=chain(LimitShift(), "median"))
    with pytest.raises(ValueError, match="at least 9 updates"):
        fr.aggregate(np.eye(8), byzantine=2, rule="bucketing+median")
    with pytest.raises(ValueError, match="decay"):
        History(decay=2)


@pytest.mark.parametrize(("clients", "size"), [(12, 3), (13, 3), (7, 1), (9, 2)])
def test_bucketing_averages_random_groups_of_the_given_size(clients, size):
    deals = set()
    for seed in range(3):
        seen = []
        rule = chain(Bucketing(size), Watching(seen))
        fr.aggregate(np.eye(clients), byzantine=1, rule=rule, seed=seed)
        members = seen[0].updates > 0
        assert members.shape == (-(-clients // size), clients)
        assert (members.sum(axis=0) == 1).all()
        assert members.sum(axis=1).max() == size
        np.testing.assert_allclose(seen[0].updates, members / members.sum(axis=1)[:, None])
        deals.add(members.tobytes())
    assert len(deals) == (3 if size > 1 else 1)


def test_history_says_that_it_cannot_follow_clients_through_bucketing():
    _, result = results("bucketing+filter")
    assert "history_skipped" in [warning.code for warning in result.warnings]


def test_a_rule_is_told_the_rounds_number_and_each_updates_age():
    seen = []
    aggregator = fr.Aggregator(0.0, byzantine=0, rule=Watching(seen), mode=fr.Buffered(2))
    for client, round in [("a", 0), ("b", 0), ("c", 0), ("a", 1), ("d", 0), ("b", 2)]:
        aggregator.submit(client, 1.0, round=round)
    assert [round.number for round in seen] == [0, 1, 2]
    ages = [dict(zip(round.ids, round.staleness, strict=True)) for round in seen]
    assert ages == [{"a": 0, "b": 0}, {"c": 1, "a": 0}, {"d": 2, "b": 0}]


def test_a_rule_is_told_where_the_leaves_lie_and_who_is_trusted(rng):
    seen = []
    fr.aggregate(models(rng), byzantine=0, rule=Watching(seen), trusted=[3])
    assert (list(seen[0].edges), np.flatnonzero(seen[0].trusted)) == ([0, 60, 64, 67], [3])


@pytest.mark.parametrize("options", [{}, {"mode": {"name": "buffered", "size": 25}}])
def test_in_a_scenario_a_rule_gets_the_model_and_the_loss(options):
    seen = []
    scenario = {"rounds": 3, "learning_rate": 0.5, "reference_samples": 50, "byzantine": 0}
    [settings] = plan(scenario | options | {"rule": "mean"})
    watching = replace(settings.rule, value=settings.rule.value | {"rule": Watching(seen)})
    settings = settings.model_copy(update={"rule": watching})
    assert next(simulate([("run", settings)], InProcess())).failure is None
    first, second, _ = seen
    step = first.updates.mean(axis=0)
    np.testing.assert_allclose(second.model, first.model - 0.5 * step, atol=1e-6)
    assert first.loss_after(0) == pytest.approx(np.log(10), 1e-3)  # Ten classes, and weights of 0.
    assert first.loss_after(step) == pytest.approx(second.loss_after(0))
    assert first.loss_after(step) < first.loss_after(0)


@pytest.mark.parametrize("last", ["median", "centered_clipping"])
def test_a_step_cannot_turn_a_rule_into_the_mean_by_dropping_its_value(last):
    class Weights(fr.rules.Step):
        def combine(self, round, rest, state):
            return fr.rules.Decision(rest(round).weights)

    with pytest.raises(ValueError, match="Weights gave only weights"):
        fr.aggregate(np.eye(5), byzantine=1, rule=chain(Weights(), last))


def test_a_solvers_name_still_gives_a_rule_with_that_solver():
    assert (chain("que").solver, chain("que").bound) == ("que", None)
