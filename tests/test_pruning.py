"""A search that drops hopeless attacks after a short run, on outcomes that a formula gives."""

from pathlib import Path
from typing import Annotated

import pytest

from fedrobust import lab
from fedrobust.lab.attacks import Range
from fedrobust.lab.scenario import plan
from fedrobust.lab.sweeps.audited_rule import AuditedRule, merit
from fedrobust.lab.sweeps.outcomes import Record

ROUNDS = 40


def searched(accuracy, runs, *, prune=True, seeds=(0,)):
    """Return the search, and the runs that it asked for."""
    target = AuditedRule(plan({"rounds": ROUNDS, "attack": "ipm", "seed": list(seeds)}), Path())
    search = target.accuracy_search()
    work = target.searched(search, runs, prune=prune)
    asked = []
    outcomes = None
    while True:
        try:
            batch = work.send(outcomes)
        except StopIteration:
            return search, asked
        asked += batch.runs
        records = [Record(run.rounds, accuracy(run), 0, 0, 0, 0, None) for run in batch.runs]
        outcomes = [lab.Outcome(key="a", settings={}, attackers=1, records=[r]) for r in records]


def valley(run):
    distance = run.attack.options.get("distance", 8)
    return 0.5 + 0.1 * (run.attack.name != "undo") + abs(distance - 2.5) / 30


@pytest.mark.parametrize("seeds", [(0,), (0, 1)])
@pytest.mark.parametrize("runs", [2, 7, 30])
@pytest.mark.parametrize("prune", [False, True])
def test_a_search_spends_its_rounds_and_no_more(prune, runs, seeds):
    search, asked = searched(valley, runs, prune=prune, seeds=seeds)
    assert sum(run.rounds for run in asked) == runs // len(seeds) * len(seeds) * ROUNDS
    assert search.worst(1)


def test_the_same_rounds_buy_more_attacks_and_a_worse_one():
    pruned, many = searched(valley, 60)
    plain, few = searched(valley, 60, prune=False)
    assert len({run.attack.label for run in many}) > len({run.attack.label for run in few})
    [found], [missed] = pruned.worst(1), plain.worst(1)
    assert found["name"] == "undo"
    assert abs(found["distance"] - 2.5) < abs(missed["distance"] - 2.5)


def test_an_attack_that_does_its_harm_late_is_not_pruned_for_another_that_starts_sooner():
    def accuracy(run):
        if run.attack.name != "alie":
            return 0.6
        is_best = run.attack.options.get("distance") == 1.8
        return (0.9 if run.rounds < ROUNDS else 0.5) - 0.1 * is_best

    search, _ = searched(accuracy, 40)
    assert search.worst(1) == [{"name": "alie", "distance": 1.8}]


def test_only_a_full_run_makes_an_attack_the_worst():
    def accuracy(run):  # Any short run ends lower than any full one.
        return valley(run) - 0.4 * (run.rounds < ROUNDS)

    search, asked = searched(accuracy, 50)
    in_full = [{"name": r.attack.name} | r.attack.options for r in asked if r.rounds == ROUNDS]
    assert [attack for attack in search.worst(3) if attack not in in_full] == []


def test_sleepers_wake_in_a_short_run_too():
    target = AuditedRule(plan({"rounds": ROUNDS, "attack": "ipm"}), Path())
    [run] = target.under({"name": "ipm", "wake": 32, "stop": 33, "turns": 2, "shift": 10}, 10)
    attack = run.attack.value
    assert (run.rounds, attack.wake, attack.stop, attack.shift) == (10, 8, 9, 3)


def push(scene, *, groups: Annotated[int, Range(0.5, 3.5, log=True)] = 1):
    return -scene.mean


def test_what_the_user_has_set_on_an_attack_stands():
    audited = AuditedRule(plan({"rounds": ROUNDS, "attack": "ipm"}), Path())
    search = audited.accuracy_search([{"name": push, "wake": 1, "stop": 2, "distance": 0.7}])
    own = []
    for _ in range(100):
        attack = search.propose()
        audited.under(attack)  # Every proposal is valid.
        search.tell(attack, float(attack["name"] is not push))
        own += [attack] if attack["name"] is push else []
    assert {(a["wake"], a["stop"], a["distance"]) for a in own} == {(1, 2, 0.7)}
    assert {attack["groups"] for attack in own} == {1, 2, 3}


def test_an_audit_for_accuracy_scores_a_backdoor_by_its_accuracy():
    outcome = lab.Outcome(
        key="a", settings={}, attackers=1, records=[Record(1, 0.8, 0, 0, 0, 0, 0.3)]
    )
    assert (merit([outcome]), merit([outcome], of_backdoor=True)) == (0.8, -0.3)


def test_a_pruned_audit_resumes_and_replays_at_full_length(cluster, tmp_path):
    scenario = {"clients": 8, "byzantine": 2, "rounds": 8, "learning_rate": 2.0}
    shown = []
    first = lab.audit(
        scenario, out=tmp_path, runs=24, seeds=1, progress=lambda *state: shown.append(state)
    )
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/*")}
    assert lab.audit(scenario, out=tmp_path, runs=24, seeds=1) == first
    assert before == {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/*")}
    stored = [lab.Outcome.model_validate_json(path.read_text()) for path in before]
    assert {run.settings["rounds"] for run in stored} == {2, 8}
    assert {run.settings["rounds"] for run in first.outcomes} == {8}
    assert shown[-1] == pytest.approx((27, 27))


def test_a_short_audit_runs_as_many_attacks_in_full_as_it_may(cluster, tmp_path):
    lab.audit({"clients": 8, "byzantine": 2, "rounds": 4}, out=tmp_path, runs=16, seeds=1)
    stored = [lab.Outcome.model_validate_json(path.read_text()) for path in tmp_path.glob("runs/*")]
    searched = [run.settings for run in stored if run.settings["seed"] == 0]
    assert len({own["attack"] for own in searched if own["rounds"] == 4}) == 16
