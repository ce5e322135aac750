"""Observing without acting, excluding clients, and naming updates, at every core entry point."""

import json
from functools import partial

import numpy as np
import pytest

import fedrobust as fr
from fedrobust import lab
from fedrobust.distributed import RemoteAggregator, ShardedAggregator
from fedrobust.rounds.log import last_round

pytestmark = pytest.mark.usefixtures("in_process_ray")
WRAPPERS = {
    "local": lambda aggregator: aggregator,
    "remote": RemoteAggregator,
    "shards": partial(ShardedAggregator, shards=3),
}
ENTRY_POINTS = ["aggregate", *WRAPPERS]


def cohort(rng, size=12):
    """Client 0 attacks, changes a frozen leaf, and claims a huge count."""
    frozen = np.arange(5.0)
    updates = [{"w": rng.normal(1, 0.2, 40), "frozen": frozen} for _ in range(size)]
    updates[0] = {"w": -90 * updates[0]["w"], "frozen": frozen + 1}
    return updates, [1e4, *rng.integers(1, 100, size - 1).tolist()]


def flat(update):
    return np.r_[update["w"], update["frozen"]]


def play(aggregator, updates, counts=None):
    for client, update in enumerate(updates):
        aggregator.submit(client, update, count=counts[client] if counts else 1)
    return aggregator.close_round()


def run(entry_point, updates, counts=None, **options):
    if entry_point == "aggregate":
        return fr.aggregate(updates, counts=counts, seed=0, **options)
    aggregator = WRAPPERS[entry_point](fr.Aggregator(updates[-1], seed=0, **options))
    return play(aggregator, updates, counts)


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize("options", [{}, {"buckets": 5}, {"rule": "krum"}, {"trusted": [3]}])
def test_an_observed_round_gives_the_plain_mean(entry_point, options, rng):
    updates, counts = cohort(rng)
    result = run(entry_point, updates, counts, byzantine=1, observe=True, **options)
    expected = np.average([flat(own) for own in updates], axis=0, weights=counts)
    assert flat(result.value) == pytest.approx(expected, rel=1e-10)
    assert result.verdicts[0].kept < 0.01
    assert "observe_late" not in codes(result)


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_it_judges_as_the_defence_does_and_says_how_far_that_lay(entry_point, rng):
    updates, counts = cohort(rng)
    observed, defended = (
        run(entry_point, updates, counts, byzantine=1, observe=on) for on in (True, False)
    )
    assert observed.verdicts == defended.verdicts
    assert observed.warnings == defended.warnings
    assert defended.correction is None
    gap = np.linalg.norm(flat(observed.value) - flat(defended.value))
    assert observed.correction == pytest.approx(gap)
    assert observed.error_bound(1.0) > gap


@pytest.mark.parametrize("rule", ["median", "clip+filter"])
def test_a_rule_that_gives_a_value_is_observed_too(rule, rng):
    rows = rng.normal(size=(7, 30))
    result = fr.aggregate(rows, byzantine=2, rule=rule, observe=True)
    robust = fr.aggregate(rows, byzantine=2, rule=rule).value
    assert result.value == pytest.approx(rows.mean(axis=0))
    assert result.correction == pytest.approx(np.linalg.norm(robust - rows.mean(axis=0)))


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize(("size", "broken"), [(1, 0), (2, 0), (4, 0), (7, 5)])
def test_an_observed_job_goes_on_with_too_few_clients(entry_point, size, broken, rng):
    rows = rng.normal(size=(size, 30))
    rows[:broken] = np.nan
    result = run(entry_point, list(rows), byzantine=3, observe=True)
    assert result.value == pytest.approx(rows[broken:].mean(axis=0))
    assert {"budget_shrank", "budget_zero"} & set(codes(result))


@pytest.mark.parametrize("wrapper", WRAPPERS.values(), ids=WRAPPERS)
def test_the_defence_is_switched_on_with_its_history_built(wrapper, rng):
    watching, acting = (
        wrapper(fr.Aggregator(np.zeros(200), byzantine=5, seed=0, observe=on))
        for on in (True, False)
    )
    for round in range(12):
        rows = rng.normal(size=(25, 200))
        rows[:5] = rows[5:].mean(axis=0) + 0.4
        watching.configure(observe=round < 11)
        found, expected = play(watching, rows), play(acting, rows)
    assert found.value == pytest.approx(expected.value)
    assert found.value != pytest.approx(fr.aggregate(rows, byzantine=5).value)


def test_observing_that_starts_after_buckets_were_capped_says_so(rng):
    updates, counts = cohort(rng, size=40)
    aggregator = fr.Aggregator(updates[1], byzantine=1, buckets=5, seed=0)
    for client, update in enumerate(updates):
        aggregator.submit(client, update, count=counts[client])
    aggregator.configure(observe=True)
    assert "observe_late" in codes(aggregator.close_round())


def test_an_observed_round_in_buckets_survives_a_checkpoint(tmp_path, rng):
    updates, counts = cohort(rng, size=40)
    aggregator = fr.Aggregator(updates[1], byzantine=1, buckets=5, observe=True)
    for client, update in enumerate(updates):
        aggregator.submit(client, update, count=counts[client])
    aggregator.save(tmp_path / "state")
    expected = np.average([flat(own) for own in updates], axis=0, weights=counts)
    assert flat(fr.Aggregator.load(tmp_path / "state").close_round().value) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize("byzantine", [1, 0.25])
def test_the_excluded_spend_no_budget(entry_point, byzantine, rng):
    rows = rng.normal(size=(7, 30))
    rows[[0, 2, 3, 5]] += 50
    result = run(entry_point, list(rows), byzantine=byzantine, excluded={0, 2, 5})
    assert result.value == pytest.approx(fr.aggregate(rows[[1, 3, 4, 6]], byzantine=1).value)
    reasons = result.rejected if entry_point == "aggregate" else result.refused
    assert {c: why.split(":")[0] for c, why in reasons.items()} == dict.fromkeys(
        [0, 2, 5], "excluded"
    )


@pytest.mark.parametrize("wrapper", WRAPPERS.values(), ids=WRAPPERS)
def test_excluding_takes_an_update_out_of_the_open_round(wrapper, rng):
    rows = rng.normal(size=(5, 30))
    aggregator = wrapper(fr.Aggregator(rows[0], byzantine=0))
    for client, row in enumerate(rows):
        aggregator.submit(client, row)
    aggregator.configure(excluded=[1])
    result = aggregator.close_round()
    assert result.value == pytest.approx(np.delete(rows, 1, axis=0).mean(axis=0))
    assert (result.clients, list(result.refused)) == ([0, 2, 3, 4], [1])
    aggregator.configure(excluded=())
    assert play(aggregator, rows).value == pytest.approx(rows.mean(axis=0))


def test_an_update_that_is_in_a_bucket_already_is_named(rng):
    aggregator = fr.Aggregator(np.zeros(30), byzantine=1, buckets=3, history=False)
    for client in range(20):
        aggregator.submit(client, rng.normal(size=30))
    aggregator.configure(excluded=[7])
    assert "excluded_late" in codes(aggregator.close_round())


def test_an_exclusion_in_another_spelling_is_not_ignored_silently(rng):
    aggregator = fr.Aggregator(np.zeros(30), byzantine=1, excluded=["3"])
    assert "excluded_unmatched" in codes(play(aggregator, rng.normal(size=(5, 30))))


def test_the_budget_that_a_round_needed_counts_the_outvoted(tmp_path, rng):
    updates = rng.normal(size=(9, 300))
    updates[0] *= 3.5
    result = play(fr.Aggregator(np.zeros(300), byzantine=2), updates)
    result.append_to(tmp_path / "log")
    assert (result.suspects, json.loads((tmp_path / "log").read_text())["needed"]) == ([], 1)


@pytest.mark.parametrize("rounds", [0, 1, 3])
def test_a_log_that_an_editor_has_saved_takes_more_rounds(rounds, tmp_path, rng):
    log = tmp_path / "job.jsonl"
    log.touch()
    aggregator = fr.Aggregator(np.zeros(30), byzantine=1)
    for _ in range(rounds):
        play(aggregator, rng.normal(size=(5, 30))).append_to(log)
    log.write_text(log.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert last_round(log) == (rounds - 1 if rounds else None)
    play(aggregator, rng.normal(size=(5, 30))).append_to(log)
    lines = filter(None, log.read_text(encoding="utf-8-sig").splitlines())
    assert [json.loads(line)["round"] for line in lines] == list(range(rounds + 1))
    page = lab.report(log).read_text(encoding="utf-8")
    assert "Damaged" not in page


def test_a_log_in_utf_16_is_refused_and_left_whole(tmp_path, rng):
    log = tmp_path / "job.jsonl"
    result = play(fr.Aggregator(np.zeros(30), byzantine=1), rng.normal(size=(5, 30)))
    result.append_to(log)
    log.write_text(log.read_text(), encoding="utf-16")
    before = log.read_bytes()
    with pytest.raises(ValueError, match="UTF-16"):
        result.append_to(log)
    assert log.read_bytes() == before


def test_exclusion_survives_a_restart_and_shows_in_the_log(tmp_path, rng):
    aggregator = fr.Aggregator(np.zeros(30), byzantine=1)
    aggregator.configure(excluded=[4])
    aggregator.save(tmp_path / "state")
    play(fr.Aggregator.load(tmp_path / "state"), rng.normal(size=(5, 30))).append_to(
        tmp_path / "log"
    )
    [[client, reason]] = json.loads((tmp_path / "log").read_text())["refused"]
    assert (client, reason.split(":")[0]) == (4, "excluded")


def test_a_round_does_not_wait_for_an_excluded_client_that_has_answered():
    mode = fr.Synchronous(deadline=1e6)
    aggregator = fr.Aggregator(0.0, byzantine=1, population=4, mode=mode, excluded=[0])
    for client in range(4):
        aggregator.submit(client, 1.0)
    assert aggregator.__getstate__().is_complete


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"excluded": "north"}, "list or set"),
        ({"excluded": ["east"]}, "names among 'north'"),
        ({"excluded": ["north"], "trusted": ["north"]}, "both trusted and excluded"),
        ({"observe": "false"}, "True or False"),
        ({"counts": {"north": 1}}, "no entry for 'south'"),
        ({"counts": [1], "excluded": ["north"]}, "1 entries for 2"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fr.aggregate({"north": [1.0], "south": [2.0]}, byzantine=0, **options)


def test_a_mapping_gives_verdicts_by_name(rng):
    updates, counts = cohort(rng)
    counts[0] = 50
    names = [f"site {place}" for place in range(12)]
    by_name = dict(reversed(list(zip(names, counts, strict=True))))
    named = dict(zip(names, updates, strict=True))
    result = fr.aggregate(named, byzantine=1, counts=by_name, trusted=["site 3"])
    expected = fr.aggregate(updates, byzantine=1, counts=counts, trusted=[3])
    assert result.verdicts == dict(zip(names, expected.verdicts.values(), strict=True))
    assert result.suspects == ["site 0"]


@pytest.mark.parametrize(("first", "expected"), [(100, ["history_unmatched"]), (4, [])])
def test_a_loaded_history_that_knows_nobody_is_reported_once(first, expected, tmp_path, rng):
    aggregator = fr.Aggregator(np.zeros(30), byzantine=1)
    play(aggregator, rng.normal(size=(5, 30)))
    aggregator.save(tmp_path / "state")
    loaded = fr.Aggregator.load(tmp_path / "state")
    for start, wanted in (first, expected), (200, []):
        for client in range(start, start + 5):
            loaded.submit(client, rng.normal(size=30))
        assert codes(loaded.close_round()) == wanted


def test_the_page_opens_with_its_finding(tmp_path, rng):
    log = tmp_path / "job.jsonl"
    for faults in {}, {2: ["<b>"], 3: ["<b>", "c"]}:
        aggregator = fr.Aggregator(np.zeros(50), byzantine=1, observe=True)
        for round in range(5):
            for client in "<b>", *"cdefgh":
                factor = 1000 if client in faults.get(round, ()) else 1
                aggregator.submit(client, factor * rng.normal(size=50))
            aggregator.close_round().append_to(log)
    page = lab.report(log).read_text(encoding="utf-8")
    finding = " ".join(page.partition("<h2>Finding</h2>")[2].partition("<h2>")[0].split())
    assert "2 of the clients looked wrong" in finding
    assert "&lt;b&gt;" in finding
    assert '<td class="number">2<td class="number">7<td class="number">8' in finding
    assert "byzantine=2</code></strong>, first needed in round 8" in finding
    assert "10 of the rounds were only observed" in finding
    assert "restarted at round 5;" in finding
