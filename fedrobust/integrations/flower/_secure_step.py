"""The strategy's own step, from the aggregate of the buckets."""

from dataclasses import replace
from typing import Any

import numpy as np
from flwr.common import Parameters, ndarrays_to_parameters
from flwr.server.strategy import FedAvgM, Strategy

from fedrobust.geometry import Array
from fedrobust.integrations._defence import Defence, Merged, Reply
from fedrobust.integrations._metrics import Claims, combined, credible
from fedrobust.integrations.flower._guard import warn
from fedrobust.integrations.flower._layers import answering
from fedrobust.integrations.flower._secure_means import Start
from fedrobust.integrations.flower._secure_sum import BucketSums


def stepped(
    round: int, strategy: Strategy, buckets: dict[str, BucketSums], merged: Merged, defence: Defence
) -> tuple[Parameters | None, dict[str, Any]]:
    """As under SecAgg+, each result holds the aggregate, with its own count and metrics."""
    # Flower's average would turn integers into 0.
    floats = [own.astype(float) if own.dtype.kind in "biu" else own for own in merged.model]
    whole = ndarrays_to_parameters(floats)
    kept = [buckets[str(name)] for name, own in merged.verdicts.items() if own.reason is None]
    answers = {proxy.cid: (proxy, own) for bucket in kept for proxy, own in bucket.results}
    attackers = defence.attackers(len(answers))
    claims: Claims = {node: Reply(a.num_examples, a.metrics) for node, (_, a) in answers.items()}
    claims = credible(claims, attackers)
    results = []
    for node, (count, _) in claims.items():
        proxy, own = answers[str(node)]
        copied = Parameters(list(whole.tensors), whole.tensor_type)
        results.append((proxy, replace(own, parameters=copied, num_examples=count)))
    failures = [failure for bucket in buckets.values() for failure in bucket.failures]
    if isinstance(strategy, FedAvgM) and strategy.momentum_vector is None:  # Round 1 was void.
        strategy.momentum_vector = [np.zeros_like(array) for array in merged.model]

    combine = getattr(strategy, "fit_metrics_aggregation_fn", None)
    metrics: dict[str, Any] = {}
    if combine:  # A node's odd metrics must not end the job.
        metrics, said = combined(
            claims, attackers, lambda some: combine([(n, dict(m)) for n, m in some.values()])
        )
        warn(defence.reporter.once(said))
    with answering(strategy, "fit_metrics_aggregation_fn", metrics):
        return strategy.aggregate_fit(round, results, failures)


def with_counters(model: Parameters, starts: list[Start], aggregate: list[Array]) -> Parameters:
    """The strategy's step has made floats of the counters, and NaN of any infinite mask."""
    tensors = list(model.tensors)
    if len(tensors) == len(starts) == len(aggregate):
        for place, start in enumerate(starts):
            if not start.is_weights:
                [tensors[place]] = ndarrays_to_parameters([aggregate[place]]).tensors
    return Parameters(tensors, model.tensor_type)
