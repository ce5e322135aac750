from pathlib import Path

import numpy as np
import pytest
from truth import error_in_units, top_eigenvalue, with_cluster

import fedrobust as fr
from fedrobust.lab.scenario import plan
from fedrobust.lab.training.simulation import InProcess, simulate
from fedrobust.rules.history import MOST_CLIENTS, recorded, typical_offsets


def play(aggregator, updates, clients=None):
    for client, update in zip(
        range(len(updates)) if clients is None else clients, updates, strict=True
    ):
        aggregator.submit(client, update)
    return aggregator.close_round()


def steady_attack(rng, dimension=200, distance=1.2):
    """A cluster that hides under the honest variance in any one round."""
    return with_cluster(rng.standard_normal((20, dimension)), 5, distance, rng)


def remembered(rng, rounds=30, **options):
    aggregator = fr.Aggregator(np.zeros(200), byzantine=5, seed=0, **options)
    for _ in range(rounds):
        result = play(aggregator, steady_attack(rng))
    return aggregator, result


def test_a_record_catches_what_one_round_misses(rng):
    forgetful = remembered(rng, history=False)[1].weights[20:].sum()
    assert remembered(rng)[1].weights[20:].sum() < 0.75 * forgetful


def test_without_history_every_round_is_aggregate(rng):
    aggregator, _ = remembered(rng, rounds=3, history=False)
    updates = steady_attack(rng)
    assert play(aggregator, updates).value == pytest.approx(
        fr.aggregate(updates, byzantine=5).value
    )


def test_an_honest_client_with_rare_data_keeps_its_weight(rng):
    aggregators = [fr.Aggregator(np.zeros(200), byzantine=5, history=on) for on in (True, False)]
    for _ in range(20):
        honest = rng.standard_normal((20, 200))
        honest[0, 0] += 11  # Farther out in a direction of its own, it could carry a backdoor.
        updates = np.vstack([honest, np.tile(honest.mean(axis=0), (5, 1))])
        remembering, forgetful = (play(each, updates).weights[0] for each in aggregators)
    assert remembering > forgetful


@pytest.mark.parametrize("dimension", [3, 200])
@pytest.mark.parametrize("disguise", ["honest", "central", "one far out"])
def test_a_good_record_buys_no_large_error(dimension, disguise, solver, rng, tmp_path):
    aggregator = fr.Aggregator(np.zeros(dimension), byzantine=5, rule=solver)
    for _ in range(60):
        updates = rng.standard_normal((25, dimension))
        if disguise == "central":
            updates[20:] = updates[:20].mean(axis=0)
        if disguise == "one far out":  # It would raise the variance that the record allows.
            updates[20, 0] += 9 * np.sqrt(dimension)
        play(aggregator, updates)
    aggregator.save(tmp_path / "asleep")
    for distance in [*np.geomspace(1, 100, 25), 1e18, 1e300]:
        honest = rng.standard_normal((20, dimension))
        result = play(
            fr.Aggregator.load(tmp_path / "asleep"), with_cluster(honest, 5, distance, rng)
        )
        assert error_in_units(result.value, honest, 5) < 1.25
        error = np.linalg.norm(result.value - honest.mean(axis=0))
        assert error <= result.error_bound(top_eigenvalue(honest))


@pytest.mark.parametrize("huge", [slice(0, 1), slice(20, 25), slice(None)])
@pytest.mark.parametrize("scale", [1e18, 1e200])
def test_one_huge_round_erases_nothing(huge, scale, rng):
    aggregator, before = remembered(rng)
    updates = steady_attack(rng)
    updates[huge] *= scale
    play(aggregator, updates)
    after = play(aggregator, steady_attack(rng))
    assert after.weights[20:].sum() < 1.1 * before.weights[20:].sum()


def test_the_record_follows_ids_as_clients_come_and_go(rng):
    aggregator, before = remembered(rng)
    play(aggregator, rng.standard_normal((15, 200)), range(100, 115))
    order = rng.permutation(25)
    clients = [f"new {client}" if client < 5 else int(client) for client in order]
    weights = np.empty(25)
    weights[order] = play(aggregator, steady_attack(rng)[order], clients).weights
    assert weights[20:].sum() < 1.2 * before.weights[20:].sum()
    assert weights[:5].mean() > 0.7 * weights[5:20].mean()


@pytest.mark.parametrize("distance", [3, 10, 30, 1e6])
def test_attackers_who_change_their_ids_stay_harmless(distance, rng):
    remembering, forgetful = (
        fr.Aggregator(np.zeros(50), byzantine=4, seed=0, history=on) for on in (True, False)
    )
    places, has_counted = rng.standard_normal((56, 50)), []
    for round in range(15):
        honest = places + 0.3 * rng.standard_normal((56, 50))
        updates = with_cluster(honest, 4, distance, rng)
        clients = [*range(56), *(f"{round // 5}/{attacker}" for attacker in range(4))]
        result = play(remembering, updates, clients)
        assert error_in_units(result.value, honest, 4) < 3
        alone = play(forgetful, updates, clients)
        has_counted.append(not np.allclose(result.weights, alone.weights))
    assert any(has_counted)


@pytest.mark.parametrize("distance", [3, 10, 30, 1e6])
def test_in_shared_buckets_history_sits_out_says_so_and_keeps_its_record(distance, rng):
    aggregator, before = remembered(rng, buckets=25)
    honest = rng.standard_normal((55, 200))
    result = play(aggregator, with_cluster(honest, 5, distance, rng))
    alerts = ["gross_fault"] * result._needed * (distance == 1e6)
    assert [warning.code for warning in result.warnings] == ["history_skipped", *alerts]
    assert error_in_units(result.value, honest, 5) < 3
    after = play(aggregator, steady_attack(rng))
    assert after.weights[20:].sum() < 1.2 * before.weights[20:].sum()


@pytest.mark.parametrize("steps", ["clip", "arc"])
def test_history_goes_on_behind_a_step(steps, rng):
    forgetful = remembered(rng, rule=f"{steps}+filter", history=False)[1].weights[20:].sum()
    assert remembered(rng, rule=f"{steps}+filter")[1].weights[20:].sum() < 0.75 * forgetful


def test_history_is_a_decaying_sum_and_stays_bounded():
    history = recorded(None, ["a", "b"], np.array([[1.0, 2], [2, 5]]), 0.97)
    history = recorded(history, ["c", "b"], np.array([[7.0, 3], [3, 4]]), 0.97)
    assert history["clients"] == ["c", "b", "a"]
    assert history["products"] == pytest.approx(
        np.array([[7, 3, 0], [3, 8.85, 1.94], [0, 1.94, 0.97]])
    )
    typical = typical_offsets(history, 2)
    assert typical @ typical.T == pytest.approx(np.array([[7, 3], [3, 8.85 / 1.97]]))
    history = recorded(history, range(MOST_CLIENTS - 1), np.eye(MOST_CLIENTS - 1), 0.97)
    assert history["clients"][MOST_CLIENTS - 1 :] == ["b"]


SKEWED = {
    "clients": 30,
    "byzantine": 10,
    "rounds": 60,
    "learning_rate": 1.0,
    "task": {"name": "mlp", "hidden": 16},
    "partition": {"name": "dirichlet", "alpha": 0.3},
}
SAMPLED = {
    "clients": 125,
    "byzantine": 25,
    "clients_per_round": 20,
    "sampling": "stratified",
    "counts": "shards",
    "local_steps": 2,
    "momentum": 0,
    "learning_rate": 0.5,
    "rounds": 50,
    "batch_size": 10,
    "partition": {"name": "dirichlet", "alpha": 0.1},
}


@pytest.mark.parametrize(
    ("setting", "attack"),
    [
        (SKEWED, {"name": "undo", "distance": 1.5, "spread": 3.1}),
        (SKEWED, {"name": "ipm", "distance": 1.5, "spread": 3.1, "fresh_ids": True}),
        (SKEWED, {"name": "fang_krum", "wear": 0.7, "spread": 1.32}),
        (SAMPLED, {"name": "undo", "distance": 1.4, "count": "largest"}),
        (SAMPLED, {"name": "label_flip", "search": True, "count": "largest"}),
    ],
)
def test_attacks_that_audits_found_do_no_more_harm_than_without_history_and_counts(setting, attack):
    rules = ["filter", {"name": "filter", "history": False, "counts": False}]
    runs = [(run.key, run) for run in plan(setting | {"attack": attack, "rule": rules})]
    default, simpler = (found.records[-1].accuracy for found in simulate(runs, InProcess()))
    assert default > max(simpler - 0.02, 0.7)


def test_a_checkpoint_with_an_older_record_goes_on_with_it():
    """The sample has seen the same 30 rounds as `remembered` plays."""
    stored = fr.Aggregator.load(Path(__file__).with_name("samples") / "checkpoint-2-history.zip")
    played, blank = (
        remembered(np.random.default_rng(0))[0],
        fr.Aggregator(np.zeros(200), byzantine=5),
    )
    updates = np.random.default_rng(1).standard_normal((25, 200))
    old, new, none = (play(each, updates).weights[20:].sum() for each in (stored, played, blank))
    assert abs(old - new) < 0.25 * abs(none - new)


BACKDOORED = {
    "partition": {"name": "dirichlet", "alpha": 0.3},
    "task": "mlp",
    "rounds": 40,
    "evaluate_every": 40,
    "momentum": 0,
    "local_steps": 3,
    "rule": ["filter", {"name": "filter", "history": False}, "multi_krum"],
}


@pytest.mark.parametrize(
    "attack",
    [
        {"strength": 1.5},
        {"strength": 3},
        {"strength": 8},
        {"strength": 2, "spread": 3},
        {"strength": 1.5, "wear": 1},
        {"strength": 1.5, "turns": 2},
    ],
    ids=str,
)
def test_history_lets_in_no_backdoor_that_other_rules_keep_out(attack):
    runs = [(run.key, run) for run in plan(BACKDOORED | {"attack": {"name": "backdoor"} | attack})]
    default, *others = (found.records[-1].backdoor for found in simulate(runs, InProcess()))
    assert default < min(others) + 0.1


@pytest.mark.parametrize("attackers", [1, 4])
@pytest.mark.parametrize("is_shared", [False, True])
def test_far_out_clients_keep_a_say_only_along_directions_that_others_share(
    attackers, is_shared, rng
):
    classes = rng.standard_normal((5, 300))
    places = rng.standard_normal((20, 5)) @ classes
    way = classes[0] if is_shared else rng.standard_normal(300)
    radius = np.median(np.linalg.norm(places, axis=1))
    places[:attackers] = 3 * radius * way / np.linalg.norm(way)
    aggregator = fr.Aggregator(np.zeros(300), byzantine=4)
    for _ in range(5):
        result = play(aggregator, places + 0.3 * rng.standard_normal(places.shape))
    assert result.weights[:attackers].any() == is_shared


@pytest.mark.parametrize(("strangers", "keep_a_say"), [(2, True), (4, False)])
def test_a_few_clients_with_data_of_their_own_are_usual_but_a_whole_budget_is_not(
    strangers, keep_a_say, rng
):
    places = rng.standard_normal((20, 5)) @ rng.standard_normal((5, 300))
    ways = rng.standard_normal((strangers, 300)) / np.sqrt(300)
    places[:strangers] = 2.2 * np.median(np.linalg.norm(places, axis=1)) * ways
    aggregator = fr.Aggregator(np.zeros(300), byzantine=4)
    for _ in range(5):
        result = play(aggregator, places + 0.3 * rng.standard_normal(places.shape))
    assert (result.weights[:strangers] > 0).tolist() == [keep_a_say] * strangers
