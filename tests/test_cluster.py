"""The Ray aggregators on a real cluster of two nodes, with faults that are really caused."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
import ray
from ray.util.placement_group import placement_group, remove_placement_group
from ray.util.scheduling_strategies import (
    NodeAffinitySchedulingStrategy,
    PlacementGroupSchedulingStrategy,
)
from truth import with_cluster

import fedrobust as fr
from fedrobust.distributed import RemoteAggregator, ShardedAggregator, ray_session
from fedrobust.distributed.session import loopback_cluster

pytestmark = pytest.mark.ray
UPDATES = with_cluster(
    np.random.default_rng(0).normal(size=(18, 40)), 2, 6, np.random.default_rng(1)
)


@pytest.fixture(scope="module", autouse=True)
def address():
    with loopback_cluster(nodes=2) as address, ray_session(address=address):
        yield address


def template(like=UPDATES[0], **options):
    return fr.Aggregator(like, **{"byzantine": 2, "buckets": 7, "seed": 0} | options)


def send(aggregator, clients, updates=UPDATES):
    return [bool(aggregator.submit(client, updates[client])) for client in clients]


def expected(clients, updates=UPDATES, **options):
    local = template(updates[0], **options)
    send(local, clients, updates)
    return local.close_round()


def inside(actor, action):
    return ray.get(actor.__ray_call__.remote(action))


def kill(actor):
    process = psutil.Process(inside(actor, lambda _: os.getpid()))
    process.kill()
    while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.01)


def client_actor(**options):
    class Client:
        def run(self, remote, updates, then=lambda: None):
            receipts = [bool(remote.submit(client, update)) for client, update in updates.items()]
            then()
            return receipts

    return ray.remote(num_cpus=0, **options)(Client).remote()


def test_killed_hung_and_late_clients():
    mode = fr.Synchronous(quorum=12, deadline=0.2)
    killed, hung = client_actor(), client_actor()
    with RemoteAggregator(template(mode=mode, population=20)) as remote:
        hung.run.remote(remote, dict(enumerate(UPDATES[:3])), lambda: time.sleep(600))
        dying = killed.run.remote(
            remote, dict(enumerate(UPDATES[3:8], 3)), lambda: os.kill(os.getpid(), signal.SIGKILL)
        )
        with pytest.raises(ray.exceptions.RayActorError):
            ray.get(dying)
        with pytest.raises(fr.QuorumError, match="quorum of 12"):
            remote.close_round()
        while inside(remote.actor, lambda actor: len(actor._current.reasons)) < 8:
            time.sleep(0.05)
        assert send(remote, range(13, 5, -1)) == [True] * 6 + [False] * 2
        assert remote.close_round().value == pytest.approx(expected(range(14)).value)
        assert "late" in remote.submit(19, UPDATES[19], round=0).reason
    ray.kill(hung)


def test_a_crash_loses_only_what_came_after_the_checkpoint(tmp_path):
    with RemoteAggregator(template(), folder=tmp_path) as remote:
        send(remote, range(10))
        remote.checkpoint()
        send(remote, range(10, 15))
        kill(remote.actor)
        assert send(remote, range(20)) == [False] * 10 + [True] * 10
        result = remote.close_round()
        assert np.array_equal(result.value, expected(range(20)).value)
        assert result.value.flags.writeable
    with RemoteAggregator(template(), folder=tmp_path) as resumed:
        assert resumed.round == 1
        again = resumed.close_round(round=0)
        assert np.array_equal(again.value, result.value)
        assert again.error_bound(1) == result.error_bound(1)
    with pytest.raises(fr.CheckpointError, match="another byzantine"):
        RemoteAggregator(template(byzantine=3), folder=tmp_path)


def die_at_sync(number):
    """Arm the actor to be killed at its n-th sync: 1 is before a file is renamed, 2 just after."""

    def arm(_):
        syncs, sync = iter(range(number - 1)), os.fsync

        def deadly(file):
            if next(syncs, None) is None:
                os.kill(os.getpid(), signal.SIGKILL)
            sync(file)

        os.fsync = deadly

    return arm


@pytest.mark.parametrize("sync", [1, 2])
def test_durable_mode_survives_deaths_mid_write_and_mid_checkpoint(sync, tmp_path):
    updates = np.tile(UPDATES, (4, 1)) + np.arange(80)[:, None] / 100
    with RemoteAggregator(template(), folder=tmp_path, durable=True) as remote:
        assert all(send(remote, range(70), updates))
        inside(remote.actor, die_at_sync(sync))
        assert all(send(remote, range(70, 80), updates))
        inside(remote.actor, die_at_sync(sync))
        result = remote.close_round()
        assert np.array_equal(result.value, expected(range(80), updates).value)
        assert (result.clients, remote.round) == (list(range(80)), 1)


def test_a_full_disk_is_an_error_and_loses_nothing(tmp_path):
    def limit(size):
        import resource

        return lambda _: resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with RemoteAggregator(template(), folder=tmp_path, durable=True) as remote:
        send(remote, range(10))
        inside(remote.actor, limit(100))
        with pytest.raises(OSError, match="too large"):
            send(remote, [10])
        with pytest.raises(OSError, match="too large"):
            remote.close_round()
        inside(remote.actor, limit(-1))
        assert all(send(remote, range(10, 20)))
        assert np.array_equal(remote.close_round().value, expected(range(20)).value)


def test_a_full_buffer_holds_clients_back():
    with (
        RemoteAggregator(template(mode=fr.Buffered(size=5))) as remote,
        ThreadPoolExecutor() as pool,
    ):
        send(remote, range(5))
        waiting = pool.submit(send, remote, range(5, 10))
        time.sleep(0.3)
        assert not waiting.done()
        assert remote.close_round().clients == [0, 1, 2, 3, 4]
        assert remote.close_round().clients == [5, 6, 7, 8, 9]
        kill(remote.actor)
        with pytest.raises(RuntimeError, match="no folder to restart from"):
            remote.close_round()


def test_shards_on_two_nodes_equal_one_process(rng):
    rows = with_cluster(rng.standard_normal((26, 30_000), dtype=np.float32), 2, 6, rng) + 1e3
    rows[:, 20_000:] = 1  # A frozen layer fills the last shard.
    rows[0, -1] = 3e38
    updates = [{"w": row.reshape(100, -1), "n": np.array(i)} for i, row in enumerate(rows)]
    options = {"byzantine": 3, "buckets": 12, "rule": "que"}
    local = template(updates[0], **options)
    with ShardedAggregator(template(updates[0], **options), shards=3) as sharded:
        nodes = {
            inside(s, lambda _: ray.get_runtime_context().get_node_id()) for s in sharded.shards
        }
        assert len(nodes) == 2
        for clients in (range(28), range(1, 10)):
            assert send(sharded, clients, updates) == send(local, clients, updates)
            ours, theirs = sharded.close_round(), local.close_round()
            assert ours.weights == pytest.approx(theirs.weights, abs=1e-4)
            assert ours.spectral_norm == pytest.approx(theirs.spectral_norm, rel=1e-3)
            np.testing.assert_allclose(ours.value["w"], theirs.value["w"], rtol=1e-6)
            assert ours.value["n"] == theirs.value["n"]


def test_shards_take_turns_on_the_nodes_whatever_else_is_reserved():
    nodes = {node["NodeID"]: node["Resources"]["memory"] for node in ray.nodes()}
    group = placement_group([{"memory": max(nodes.values())}])
    capturing = PlacementGroupSchedulingStrategy(group, placement_group_capture_child_tasks=True)

    def places(aggregator):  # It runs in a placement group, as the code of a Ray Train job does.
        with ShardedAggregator(aggregator, shards=4, timeout=30) as sharded:
            return [ray.get(shard.report.remote()).node for shard in sharded.shards]

    try:
        task = ray.remote(num_cpus=0, scheduling_strategy=capturing)(places)
        assert Counter(ray.get(task.remote(template()))) == dict.fromkeys(nodes, 2)
    finally:
        remove_placement_group(group)


def test_what_one_shard_rejects_or_misses_counts_in_none():
    with ShardedAggregator(template(), shards=2) as sharded:
        left, right = (UPDATES[19][columns] for columns in sharded.columns)
        owner = client_actor()
        # It dies before its piece exists. One that exists would outlive it for a moment.
        [lost] = inside(owner, lambda _: [ray.remote(num_cpus=0)(lambda: time.sleep(600)).remote()])
        kill(owner)
        reasons = [
            sharded.submit_pieces(19, pieces).reason
            for pieces in ([left, right * np.nan], [left[1:], right], [left, lost], [left])
        ]
        assert [reason[:8] for reason in reasons] == [
            "shard 1:",
            "shard 0:",
            "shard 1:",
            "expected",
        ]
        send(sharded, range(19))
        pieces = ray.get(sharded.close_round(gather=False).value)
        assert np.concatenate(pieces) == pytest.approx(expected(range(19)).value)


def test_a_killed_shard_is_a_clear_error_and_the_next_round_works():
    with ShardedAggregator(template(), shards=2) as sharded:
        send(sharded, range(10))
        kill(sharded.shards[1])
        for action in (lambda: send(sharded, [10]), sharded.close_round):
            with pytest.raises(RuntimeError, match=r"lost its columns of round 0.*discard_round"):
                action()
        sharded.discard_round()
        local = template()
        local.discard_round()
        assert send(sharded, range(20)) == send(local, range(20))
        assert sharded.close_round().value == pytest.approx(local.close_round().value)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ShardedAggregator(template(rule="median"), shards=2), "only distances"),
        (lambda: ShardedAggregator(template(), shards=41), "exceeds"),
        (lambda: RemoteAggregator(template(), durable=True), "needs a folder"),
    ],
)
def test_what_cannot_work_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_demo_joins_a_cluster_and_leaves_it_running(address, tmp_path):
    command = [Path(sys.executable).with_name("fedrobust"), "demo", "--address", address]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=240)
    assert (tmp_path / "fedrobust-demo" / "results.csv").exists()
    assert len(ray._private.state.jobs()) == 2
    assert [node["Alive"] for node in ray.nodes()] == [True, True]


def test_actors_spill_and_restart_from_their_folder(tmp_path, rng):
    updates = rng.standard_normal((30, 400_000), dtype=np.float32)
    options = {"buckets": 25, "history": False}
    settings = template(updates[0], memory_limit=90e6, spill=tmp_path, **options)
    whole = expected(range(30), updates, **options)
    with RemoteAggregator(settings, folder=tmp_path / "state") as remote:
        send(remote, range(30), updates)
        remote.checkpoint()
    with RemoteAggregator(settings, folder=tmp_path / "state") as resumed:
        assert np.array_equal(resumed.close_round().value, whole.value)
    with ShardedAggregator(settings, shards=2) as sharded:
        send(sharded, range(30), updates)
        np.testing.assert_allclose(sharded.close_round().value, whole.value, atol=1e-4)


def test_a_folder_of_an_older_release_resumes(tmp_path):
    """It holds one closed round, and a journal of two updates that are 1 and 3 throughout."""
    folder = shutil.copytree(Path(__file__).with_name("samples") / "remote-2", tmp_path / "folder")
    like = {"w": np.zeros(2), "q": np.zeros(2, "i1"), "least": np.inf}
    with RemoteAggregator(fr.Aggregator(like, byzantine=0), folder=folder, durable=True) as remote:
        assert remote.submit(2, {"w": np.full(2, 8.0), "q": np.full(2, 8, "i1"), "least": 8.0})
        result = remote.close_round()
    assert (result.round, result.value["q"].tolist()) == (1, [3, 3])
    assert result.value["w"] == pytest.approx([4, 4])


def test_what_was_configured_survives_a_crash(tmp_path):
    with RemoteAggregator(template(buckets="auto"), folder=tmp_path, durable=True) as remote:
        send(remote, range(10))
        remote.configure(byzantine=4, trusted=[0])
        remote.set_reference(UPDATES[:18].mean(axis=0))
        kill(remote.actor)
        send(remote, range(10, 20))
        local = template(buckets="auto", byzantine=4, trusted=[0])
        send(local, range(20))
        wanted = local.close_round(reference=UPDATES[:18].mean(axis=0))
        assert np.array_equal(remote.close_round().value, wanted.value)


def test_shards_take_a_reference_and_new_options():
    own, local = UPDATES[:18].mean(axis=0), template(buckets="auto", byzantine=4)
    with ShardedAggregator(template(buckets="auto"), shards=2) as sharded:
        send(sharded, range(10))
        sharded.configure(byzantine=4)
        send(sharded, range(10, 20))
        send(local, range(20))
        value = sharded.close_round(reference=own).value
    assert value == pytest.approx(local.close_round(reference=own).value)
    assert value != pytest.approx(expected(range(20), buckets="auto", byzantine=4).value)


def test_a_model_of_many_leaves_restarts(tmp_path):
    model = {f"model.layers.{n}.self_attn.q_proj.lora_A.weight": np.zeros(4) for n in range(1500)}
    with RemoteAggregator(fr.Aggregator(model, byzantine=0), folder=tmp_path) as remote:
        kill(remote.actor)
        assert remote.submit("a", model)
        assert [warning.code for warning in remote.close_round().warnings] == ["actor_restarted"]


@contextmanager
def frozen(process):
    os.kill(process, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(process, signal.SIGCONT)


def node_of(actor):
    return inside(actor, lambda _: ray.get_runtime_context().get_node_id())


@pytest.mark.parametrize("host", [RemoteAggregator, partial(ShardedAggregator, shards=1)])
def test_a_frozen_sender_costs_only_its_own_update(host):
    updates = np.ones((6, 50_000))
    with host(template(updates[0]), timeout=20) as aggregator:
        receiver = getattr(aggregator, "shards", [aggregator.actor])[0]
        [other] = {node["NodeID"] for node in ray.nodes()} - {node_of(receiver)}
        sender = client_actor(scheduling_strategy=NodeAffinitySchedulingStrategy(other, soft=False))
        assert ray.get(sender.run.remote(aggregator, {0: updates[0]})) == [True]
        process = inside(sender, lambda _: os.getpid())
        with frozen(inside(receiver, lambda _: os.getpid())):
            sender.__ray_call__.remote(lambda _: aggregator.submit(9, updates[0], round=0))
            time.sleep(1)  # Its call is under way.
            os.kill(process, signal.SIGSTOP)
        with frozen(process):
            assert all(send(aggregator, range(1, 6), updates))
            assert set(aggregator.close_round().clients) >= set(range(6))
        ray.kill(sender)


def test_a_paused_shard_costs_time_and_nothing_else():
    with ShardedAggregator(template(), shards=2, timeout=2) as sharded:
        send(sharded, range(10))
        with frozen(inside(sharded.shards[1], lambda _: os.getpid())):
            with pytest.raises(TimeoutError):
                send(sharded, [10])
            with pytest.raises(TimeoutError):
                sharded.close_round()
            time.sleep(0.5)  # The coordinator gives up too.
        sharded._timeout = 60
        assert all(send(sharded, range(10, 20)))
        assert sharded.close_round().value == pytest.approx(expected(range(20)).value)


def test_a_short_pause_is_not_blamed_on_a_piece():
    with (
        ShardedAggregator(template(), shards=2, timeout=4) as sharded,
        ThreadPoolExecutor() as pool,
    ):
        pieces = [ray.put(UPDATES[0][columns]) for columns in sharded.columns]
        with frozen(inside(sharded.shards[1], lambda _: os.getpid())):
            receipt = pool.submit(sharded.submit_pieces, 0, pieces)
            time.sleep(1.5)
        assert receipt.result()


def test_a_close_that_timed_out_gives_its_result_when_repeated():
    def slow(cloud, *_):
        time.sleep(3)
        return cloud.prior

    options = {"rule": fr.rules.Spectral(slow), "buckets": "auto"}
    with ShardedAggregator(template(**options), shards=1, timeout=2) as sharded:
        send(sharded, range(18))
        with pytest.raises(TimeoutError):
            sharded.close_round()
        sharded._timeout = 60
        references = sharded.close_round(gather=False).value
        assert sharded.round == 1
    assert np.concatenate(ray.get(references)) == pytest.approx(UPDATES[:18].mean(axis=0))


def test_many_senders_at_once_and_a_full_buffer(rng):
    updates = rng.normal(size=(60, 40))
    senders = [client_actor() for _ in range(3)]
    settings = template(byzantine=0, buckets=4, mode=fr.Buffered(size=20, staleness_decay=0))
    with ShardedAggregator(settings, shards=3) as sharded:
        shares = ({n: updates[n] for n in range(first, 60, 3)} for first in range(3))
        receipts = [own.run.remote(sharded, s) for own, s in zip(senders, shares, strict=True)]
        results = [sharded.close_round() for _ in range(3)]
        assert np.all(ray.get(receipts))
    assert sorted(client for result in results for client in result.clients) == list(range(60))
    for result in results:
        assert result.value == pytest.approx(updates[result.clients].mean(axis=0))
