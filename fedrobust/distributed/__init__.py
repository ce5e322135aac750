"""Aggregation on Ray."""

from fedrobust.distributed.remote import RemoteAggregator
from fedrobust.distributed.session import ray_session
from fedrobust.distributed.sharded import ShardedAggregator

__all__ = ["RemoteAggregator", "ShardedAggregator", "ray_session"]
