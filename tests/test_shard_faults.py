"""The shards' protocol, with a fault at each of its calls. test_cluster.py causes real ones."""

import shutil
from collections import Counter
from itertools import count
from pathlib import Path

import in_process_ray as stand_in
import numpy as np
import pytest
from ray.exceptions import GetTimeoutError

import fedrobust as fr
from fedrobust.distributed import RemoteAggregator, ShardedAggregator
from fedrobust.streaming.spill import Spill

pytestmark = pytest.mark.usefixtures("in_process_ray")
ROUNDS = np.random.default_rng(0).normal(size=(3, 6, 9)) + np.arange(6)[:, None] / 3


def template(like=ROUNDS[0, 0], **options):
    return fr.Aggregator(like, **{"byzantine": 1, "seed": 0} | options)


def send(aggregator, updates, call=lambda work: work()):
    for client, update in enumerate(updates):
        receipt = call(lambda: aggregator.submit(client, update))  # noqa: B023
        assert receipt or receipt.duplicate, receipt.reason


def play(aggregator, rounds=ROUNDS, call=lambda work: work()):
    values = []
    for updates in rounds:
        send(aggregator, updates, call)
        values.append(call(aggregator.close_round).value)
    return np.array(values)


def at_call(monkeypatch, when, number, action):
    """Return a list that gets the name of that call, once it has come."""
    calls, hit = count(), []

    def hook(actor, name):
        if next(calls) == number:
            hit.append(name)
            action(actor)

    monkeypatch.setattr(stand_in, when, hook)
    return hit


@pytest.mark.parametrize("when", ["before_call", "after_call"])
@pytest.mark.parametrize("fault", [GetTimeoutError, MemoryError])
def test_a_call_that_times_out_or_fails_can_be_repeated(when, fault, monkeypatch):
    expected = play(template(buckets=4), ROUNDS[:2])
    monkeypatch.setattr("fedrobust.distributed.handle._PAUSE", 0)

    def fail(_):
        raise fault

    def insistently(work):
        try:
            return work()
        except (TimeoutError, MemoryError):
            return work()

    for number in count():
        sharded = ShardedAggregator(template(buckets=4), shards=2)
        hit = at_call(monkeypatch, when, number, fail)
        first = play(sharded, ROUNDS[:1], insistently)
        monkeypatch.setattr(stand_in, when, lambda *_: None)
        assert np.r_[first, play(sharded, ROUNDS[1:2])] == pytest.approx(expected), hit
        if not hit:
            break
    assert number > 40


@pytest.mark.parametrize("victims", ["coordinator", "shard", "both"])
def test_a_death_at_any_call_costs_the_open_round_at_most(victims, monkeypatch, tmp_path):
    """A death in the middle of a coordinator's call is left to the real cluster."""
    expected = play(template())
    assert not np.allclose(expected[2], play(template(), ROUNDS[2:]))  # History shows.
    for number in count():
        sharded = ShardedAggregator(template(), shards=2, folder=tmp_path / str(number))
        play(sharded, ROUNDS[:1])
        killed = {"coordinator": [sharded.actor], "shard": [sharded.shards[1]]}
        killed["both"] = killed["coordinator"] + killed["shard"]
        pending = []

        def kill(actor, name, number=number, calls=count(), own=killed[victims], todo=pending):  # noqa: B008
            if next(calls) == number:
                todo.extend([None, *own])
            is_from_outside = name == "stage" or actor is sharded.actor  # noqa: B023
            for victim in todo[1:]:
                if is_from_outside or victim is not sharded.actor:  # noqa: B023
                    victim.restart()
                    todo.remove(victim)

        monkeypatch.setattr(stand_in, "before_call", kill)
        try:
            send(sharded, ROUNDS[1])
            send(sharded, ROUNDS[1])
            result = sharded.close_round()
        except (RuntimeError, fr.QuorumError):
            monkeypatch.setattr(stand_in, "before_call", lambda *_: None)
            sharded.discard_round()
            send(sharded, ROUNDS[1])
            result = sharded.close_round()
        monkeypatch.setattr(stand_in, "before_call", lambda *_: None)
        if len(result.clients) == 6:
            assert np.r_[[result.value], play(sharded, ROUNDS[2:])] == pytest.approx(expected[1:])
        else:
            assert result.warnings[-1].code == "actor_restarted"
        if not pending:
            break
    assert number > 60


def test_without_a_folder_the_shards_keep_the_history_and_the_options():
    local = template()
    sharded = ShardedAggregator(template(), shards=3)
    for aggregator in local, sharded:
        play(aggregator, ROUNDS[:2])
        aggregator.configure(byzantine=2)
    sharded.actor.restart()
    assert (sharded.round, sharded.byzantine) == (2, 2)
    assert play(sharded, ROUNDS[2:]) == pytest.approx(play(local, ROUNDS[2:]))
    for actor in sharded.actor, *sharded.shards:
        actor.restart()
    with pytest.raises(RuntimeError, match="with a folder="):
        sharded.discard_round()


def test_a_shard_that_restarts_between_rounds_costs_nothing():
    sharded = ShardedAggregator(template(), shards=2)
    first = play(sharded, ROUNDS[:1])
    sharded.shards[0].restart()
    assert np.r_[first, play(sharded, ROUNDS[1:])] == pytest.approx(play(template()))


@pytest.mark.parametrize("shards", [2, 8])
def test_the_coordinator_gets_one_call_for_an_update_and_makes_none(shards, monkeypatch, rng):
    updates = rng.normal(size=(200, 9))
    sharded = ShardedAggregator(template(buckets=40), shards=shards)
    calls = Counter()
    monkeypatch.setattr(stand_in, "before_call", lambda _, name: calls.update([name]))
    send(sharded, updates)
    assert calls == {"submit": 200, "stage": 200 * shards, "follow": 20 * shards}
    assert max(len(shard._instance._staged) for shard in sharded.shards) == 0
    assert len(sharded.actor._instance._ledger.outstanding().entries) <= 20


def test_batches_that_their_senders_lose_are_made_up_for(monkeypatch, rng):
    updates = rng.normal(size=(1, 60, 9))

    def lose(_, name):
        if name == "follow" and rng.random() < 0.6:
            raise GetTimeoutError

    monkeypatch.setattr(stand_in, "before_call", lose)
    sharded = ShardedAggregator(template(buckets=8), shards=3)
    assert play(sharded, updates) == pytest.approx(play(template(buckets=8), updates))


def test_an_update_overtaken_by_the_close_is_late_and_one_after_it_is_not(monkeypatch):
    sharded = ShardedAggregator(template(), shards=2)
    send(sharded, ROUNDS[0])

    def overtake(_, name):
        if name == "submit":
            monkeypatch.setattr(stand_in, "before_call", keep_shards_behind)
            sharded.close_round()
            monkeypatch.setattr(stand_in, "before_call", lambda *_: None)

    def keep_shards_behind(_, name):
        if name == "open":
            raise GetTimeoutError

    monkeypatch.setattr(stand_in, "before_call", overtake)
    assert sharded.submit("slow", ROUNDS[0, 0]).reason.startswith("late")
    assert play(sharded, ROUNDS[1:2]) == pytest.approx(play(template(), ROUNDS[:2])[1:])


def test_a_full_disk_on_a_shard_refuses_updates_and_keeps_the_round(monkeypatch, rng, tmp_path):
    updates = rng.standard_normal((40, 400_000), "f4")
    options = {"byzantine": 0, "buckets": 25, "history": False}
    sharded = ShardedAggregator(template(updates[0], memory_limit=90e6, **options), shards=2)
    send(sharded, updates[:34])  # The last few still wait for their batch.

    def refuse(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(Spill, "store", refuse)
        with pytest.raises(OSError, match="The round is as it was"):
            sharded.submit(34, updates[34])
        value = sharded.close_round().value
    np.testing.assert_allclose(value, updates[:34].mean(axis=0), atol=1e-6)


def test_a_close_that_fails_does_not_keep_its_reference():
    sharded = ShardedAggregator(template(), shards=2)
    with pytest.raises(fr.QuorumError):
        sharded.close_round(reference=ROUNDS[0, 0])
    assert play(sharded) == pytest.approx(play(template()))


def test_a_folder_moves_between_shards_and_one_actor(tmp_path):
    values = []
    for updates, host in zip(ROUNDS, [2, None, 3], strict=True):
        options = {"shards": host} if host else {}
        kind = ShardedAggregator if host else RemoteAggregator
        aggregator = kind(template(), folder=tmp_path, **options)
        values.extend(play(aggregator, [updates]))
        aggregator.actor.restart()
    assert np.array(values) == pytest.approx(play(template()))
    remote = RemoteAggregator(template(), folder=tmp_path)
    remote.submit(0, ROUNDS[0, 0])
    remote.checkpoint()
    remote.actor.restart()
    with pytest.raises(fr.CheckpointError, match="updates of an open round"):
        ShardedAggregator(template(), shards=2, folder=tmp_path)


def test_a_stored_folder_of_shards_resumes(tmp_path):
    """It has seen the first two rounds."""
    folder = shutil.copytree(Path(__file__).with_name("samples") / "shards-6", tmp_path / "folder")
    sharded = ShardedAggregator(template(), shards=2, folder=folder)
    last = sharded.close_round(round=1).value
    assert np.r_[[last], play(sharded, ROUNDS[2:])] == pytest.approx(play(template())[1:])
    assert len(list((folder / "result").iterdir())) == 2


@pytest.mark.parametrize("when", ["before_call", "after_call"])
@pytest.mark.parametrize("call", ["discard", "close", "configure"])
def test_a_change_that_was_confirmed_outlives_the_coordinator(call, when, monkeypatch):
    """There is no folder, and one of the calls on the way has timed out."""
    change = {
        "discard": lambda own: own.discard_round(),
        "close": lambda own: own.close_round(),
        "configure": lambda own: own.configure(byzantine=2),
    }[call]
    monkeypatch.setattr("fedrobust.distributed.handle._PAUSE", 0)

    def time_out(_):
        raise GetTimeoutError

    for number, restarts in ((number, restarts) for number in count() for restarts in (0, 1)):
        local, sharded = template(), ShardedAggregator(template(), shards=2)
        for aggregator in local, sharded:
            send(aggregator, ROUNDS[0])
        change(local)
        hit = at_call(monkeypatch, when, number, time_out)
        try:
            change(sharded)
        except TimeoutError:
            change(sharded)
        monkeypatch.setattr(stand_in, when, lambda *_: None)
        if restarts:
            sharded.actor.restart()
        assert play(sharded, ROUNDS[:1]) == pytest.approx(play(local, ROUNDS[:1])), hit
        if not hit:
            break
    assert number > 3


def test_a_repeated_close_gives_its_round_though_the_next_has_begun(monkeypatch):
    sharded = ShardedAggregator(template(), shards=2)
    send(sharded, ROUNDS[0])

    def interrupt(_, name):
        if name == "close":
            raise KeyboardInterrupt

    monkeypatch.setattr(stand_in, "after_call", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sharded.close_round()
    monkeypatch.setattr(stand_in, "after_call", lambda *_: None)
    send(sharded, ROUNDS[1])
    assert [sharded.close_round().round for _ in range(2)] == [0, 1]


def test_calls_that_fail_leave_nothing_on_the_shards(tmp_path, monkeypatch):
    sharded = ShardedAggregator(
        template(mode=fr.Buffered(4)), shards=2, folder=tmp_path, timeout=0.03
    )
    send(sharded, ROUNDS[0, :4])

    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(sharded.actor._instance._store, "save", refuse)
    for _ in range(3):
        sharded.set_reference(ROUNDS[0, 0])
        with pytest.raises(TimeoutError):
            sharded.submit("one too many", ROUNDS[0, 0])
        with pytest.raises(OSError, match="No space"):
            sharded.close_round()
    assert [len(shard._instance._staged) for shard in sharded.shards] == [1, 1]
    assert len(list((tmp_path / "result").iterdir())) == 2
