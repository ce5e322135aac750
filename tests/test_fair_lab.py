"""Attackers know what they could know, and a study gets its clock, its metric and its tables."""

import csv
import re
from itertools import islice
from typing import Annotated

import numpy as np
import pytest

from fedrobust import lab
from fedrobust.lab import Scene, attacks
from fedrobust.lab.attacks import Range
from fedrobust.lab.reporting import figures
from fedrobust.lab.reporting.standings import standings
from fedrobust.lab.scenario import plan
from fedrobust.lab.sweeps.audited_rule import tunable
from fedrobust.lab.sweeps.outcomes import Folder
from fedrobust.lab.sweeps.search import OwnAttack, Search
from fedrobust.lab.training.arrivals import arrivals
from fedrobust.lab.training.simulation import InProcess, simulate

SMALL = {"clients": 12, "byzantine": 2, "rounds": 4, "learning_rate": 1.0}


def run(**scenario):
    outcomes = list(simulate([(own.key, own) for own in plan(SMALL | scenario)], InProcess()))
    assert [outcome.failure for outcome in outcomes] == [None] * len(outcomes)
    return outcomes


def saved(path, outcomes):
    folder = Folder(path)
    with folder.locked():
        folder.begin({outcome.key: outcome.settings for outcome in outcomes}, [])
        for outcome in outcomes:
            folder.save(outcome)
    return path


def test_mimic_keeps_its_victim_wherever_its_row_is():
    honest = np.array([[0, 0], [1, 0.1], [-9, 0], [2, 0.0]])
    state = {}
    assert attacks.mimic(Scene(honest, 1, state=state, clients=[5, 6, 7, 8])).tolist() == [-9, 0]
    later = np.array([[0.5, 0], [40, 0], [-3, 1.0]])
    assert attacks.mimic(Scene(later, 1, state=state, clients=[7, 5, 6])).tolist() == [0.5, 0]
    assert attacks.mimic(Scene(later, 1, state=state, clients=[8, 5, 6])).tolist() == [-3, 1]
    assert attacks.mimic(Scene(later, 1), victim="farthest").tolist() == [40, 0]


def test_a_copy_of_the_chosen_update_is_not_detected():
    [outcome] = run(rule="krum", attack={"name": "ipm", "strength": -1})
    assert all(sum(weights[-2:]) == 1 for weights in outcome.weights)
    assert outcome.detection.recall == 0


@pytest.mark.parametrize(("buckets", "is_foreseen"), [("auto", True), (6, False)])
def test_a_probe_foresees_the_rule_and_not_its_secret_buckets(buckets, is_foreseen):
    matches = []

    def oracle(scene):
        if scene.aggregates:
            matches.append(np.array_equal(scene.state["probed"], scene.aggregates[-1]))
        rows = np.tile(-scene.mean, (scene.attackers, 1))
        scene.state["probed"] = scene.probe(rows)
        return rows

    run(rule="median", buckets=buckets, attack=oracle)
    assert matches == [is_foreseen] * 3


def test_a_discarded_training_changes_nothing():
    def flipped(batch):
        return batch._replace(labels=9 - batch.labels)

    def undecided(scene):
        scene.train(None)
        rows = scene.train(flipped)
        scene.train(None)
        return rows

    once, thrice = run(rule="mean", attack=["label_flip", undecided])
    assert once.records == thrice.records


def test_a_search_tunes_an_attack_over_the_ranges_that_it_declares(tmp_path):
    def push(
        scene,
        *,
        strength: Annotated[float, Range(1, 1000, log=True)] = 1.0,
        groups: Annotated[int, Range(1, 4)] = 1,
        fixed: Annotated[float, Range(0, 1)] = 0.0,
    ):
        return -strength * scene.mean

    own = OwnAttack(*tunable({"name": push, "fixed": 0.5}, tmp_path))
    search = Search(rounds=10, attackers=2, counts_vary=False, own=[own])
    for _ in range(90):
        attack = search.propose()
        plan(SMALL | {"attack": attack})  # Every proposal is valid.
        search.tell(attack, abs(np.log(attack["strength"] / 60)) if "strength" in attack else 9)
    [best] = search.worst(1)
    assert (best["name"], best["fixed"]) == (push, 0.5)
    assert best["strength"] == pytest.approx(60, rel=0.15)
    with pytest.raises(ValueError, match="above 0"):
        Range(0, 1, log=True)


def rolls(count, **scenario):
    [settings] = plan(SMALL | {"attack": "ipm"} | scenario)
    return list(islice(arrivals(settings), count))


def test_a_synchronous_round_waits_for_the_slowest_or_for_the_deadline():
    harmonic = sum(1 / n for n in range(1, 11))  # the mean of the greatest of 10 exponentials
    assert rolls(2000)[-1].time / 2000 == pytest.approx(harmonic, rel=0.05)
    hurried = rolls(2000, deadline=1.0, speeds=lambda clients, rng: np.full(clients, 2.0))
    assert np.diff([roll.time for roll in hurried]).max() <= 1 + 1e-9
    in_time = np.mean([len(roll.turns) for roll in hurried])
    assert in_time == pytest.approx(10 * (1 - np.exp(-2)), rel=0.02)


def test_attackers_can_arrive_like_anyone_else():
    crowd = {"clients": 500, "byzantine": 25}
    buffer = {"name": "buffered", "size": 10, "staleness_limit": 1000}
    with pytest.raises(lab.ScenarioError, match=r'size=10 .* arrivals = "random"'):
        plan(crowd | {"attack": "ipm", "budget": 2, "mode": buffer})
    crowd["mode"] = buffer | {"arrivals": "random"}
    found = rolls(2000, **crowd)
    assert {len(roll.turns) + len(roll.attackers) for roll in found} == {10}
    assert np.mean([len(roll.attackers) for roll in found]) == pytest.approx(0.5, abs=0.05)
    assert found[-1].time == pytest.approx(2000 * 10 / 495, rel=0.03)
    [outcome] = run(**crowd, attack="ipm", rounds=12)
    assert outcome.skipped == 0
    assert outcome.staleness[0] == 0 < 5 < outcome.staleness[-1]


def test_a_deadline_flushes_a_buffer():
    found = rolls(300, mode={"name": "buffered", "size": 12}, deadline=0.5, speeds="lognormal")
    assert np.diff([roll.time for roll in found]).max() == pytest.approx(0.5)
    assert np.mean([len(roll.turns) for roll in found]) < 7


def test_weight_decay_has_its_closed_form():
    """For a mean, the fixed point is the data's mean over 1 + decay."""
    scenario = {"task": "mean", "rule": "mean", "rounds": 60, "learning_rate": 0.2, "momentum": 0}
    plain, decayed = run(**scenario, weight_decay=[0, 1.0], batch_size=2000, save_model=True)
    assert decayed._model["model"] == pytest.approx(plain._model["model"] / 2, abs=0.01)


def test_attackers_may_be_a_majority_if_the_budget_is_given():
    with pytest.raises(lab.ScenarioError, match="set a budget"):
        plan(SMALL | {"byzantine": 7})
    for outcome in run(byzantine=[7, 0.55], budget=2, attack="ipm"):
        assert outcome.attackers == 7
        assert sum(outcome.weights[-1][5:]) > 0.5


def recall_of_zeros(outputs, labels):
    return np.mean(outputs[labels == 0].argmax(axis=1) == 0)


def test_a_study_is_ranked_by_its_own_metric_and_reported_against_time(tmp_path):
    rules = [{"name": "filter", "label": "ours"}, "mean"]
    attack = {"name": "ipm", "strength": [1, 30]}
    outcomes = run(rule=rules, attack=attack, metric=recall_of_zeros, speeds="pareto", rounds=10)
    lab.report(saved(tmp_path, outcomes))
    frame = lab.results(tmp_path)
    assert (
        frame[["rule", "rule.name", "attack.strength"]]
        .to_numpy()
        .tolist()
        .count(["ours", "filter", 30])
        == 1
    )
    assert frame["time"].min() > 10
    worst = frame.groupby("rule")["metric_value"].min()
    board = list(csv.DictReader((tmp_path / "leaderboard.csv").open()))
    assert {row["rule"]: float(row["worst_case"]) for row in board} == worst.to_dict()
    assert worst["ours"] > 0.8 > worst["mean"]
    assert "simulated time" in (tmp_path / "time-curves.svg").read_text()
    with pytest.raises(lab.ScenarioError, match="share 'ours'"):
        plan({"rule": {"name": ["filter", "que"], "label": "ours"}})


def test_tables_and_heat_maps_show_each_rules_best_rate(tmp_path):
    swept = {"learning_rate": [1e-4, 2.0], "byzantine": [1, 2], "attack": ["ipm", "alie"]}
    outcomes = run(**swept, rule=["filter", "mean"], task="mlp", rounds=10)
    lab.report(saved(tmp_path, outcomes))
    frame = lab.results(tmp_path)
    worst = frame.groupby(["byzantine", "rule", "learning_rate"])["accuracy"].min()
    best = 100 * worst.groupby(["byzantine", "rule"]).max()
    drawn = (tmp_path / "heat-maps.svg").read_text()
    assert sorted(re.findall(r"<!-- (\d+\.\d)% -->", drawn)) == sorted(f"{own:.1f}" for own in best)
    assert "best" in drawn
    latex = (tmp_path / "tables.tex").read_text()
    assert "best learning rate: " in latex
    assert re.findall(r"textbf\{([\d.]+)\}", latex) == [f"{best[n].max():.1f}" for n in (1, 2)]
    assert "alie" in (tmp_path / "curves.svg").read_text()


def test_a_rule_keeps_its_colour_beside_other_rules():
    def colours(rules):
        outcomes = run(rule=rules, rounds=1)
        figure = figures.curves(standings(outcomes, [own.settings for own in outcomes]))
        [legend] = figure.legends
        pairs = zip(legend.get_texts(), legend.get_lines(), strict=True)
        return {text.get_text(): line.get_color() for text, line in pairs}

    few, many = colours(["median", "nnm+median"]), colours(["caf", "mean", "median", "nnm+median"])
    assert few.items() <= many.items()
    assert len(set(many.values())) == 4
