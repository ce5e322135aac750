"""A whole node of a real cluster dies, with the coordinator and a shard on it."""

import os
import signal

import numpy as np
import pytest
import ray

import fedrobust as fr
from fedrobust.distributed import ShardedAggregator, ray_session
from fedrobust.distributed.nodes import nodes_in_turn, on_node
from fedrobust.distributed.session import loopback_cluster

pytestmark = pytest.mark.ray
ROUNDS = np.random.default_rng(0).normal(size=(3, 6, 9)) + np.arange(6)[:, None] / 3


def play(aggregator, updates):
    assert all(aggregator.submit(*sent) for sent in enumerate(updates))
    return aggregator.close_round()


def whereabouts(actor):
    def look(_):
        return ray.get_runtime_context().get_node_id(), os.getppid(), os.getpid()

    return ray.get(actor.__ray_call__.remote(look))


def test_it_costs_the_open_round_and_not_the_history(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_health_check_period_ms", "500")  # so that Ray soon notices
    local = fr.Aggregator(ROUNDS[0, 0], byzantine=1)
    with loopback_cluster(nodes=2) as address, ray_session(address=address):
        [doomed] = (
            n["NodeID"] for n in ray.nodes() if "node:__internal_head__" not in n["Resources"]
        )
        remote = ray.remote  # The coordinator goes there. Each shard has a place of its own.
        monkeypatch.setattr(ray, "remote", lambda **options: remote(**on_node(doomed) | options))
        with ShardedAggregator(local, shards=2, folder=tmp_path) as sharded:
            play(local, ROUNDS[0])
            first = play(sharded, ROUNDS[0])
            sharded.submit(0, ROUNDS[2, 0])
            places = [whereabouts(actor) for actor in (sharded.actor, *sharded.shards)]
            victims = [place for place in places if place[0] == doomed]
            assert len(victims) == 2
            for process in {process for _, *processes in victims for process in processes}:
                os.kill(process, signal.SIGKILL)  # the node's raylet, and those two actors

            assert np.array_equal(sharded.close_round(round=0).value, first.value)
            second = play(sharded, ROUNDS[1])
            assert second.value == pytest.approx(play(local, ROUNDS[1]).value)
            assert second.warnings[-1].code == "actor_restarted"
        assert doomed not in nodes_in_turn(2)
