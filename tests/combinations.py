"""What each pair of features does at each entry point: it works, raises or warns.

`problems` runs them all against the tables below, and docs/choosing.md shows `tables`.
"""

from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

import fedrobust as fr
from fedrobust.distributed import RemoteAggregator, ShardedAggregator

CLIENTS = 11
ATTACKER = 10

# What each feature adds to the options. Rules and steps are joined into one `rule`.
FEATURES = {
    "history": {"history": True},
    "buckets": {"buckets": 7},
    "sketch": {"sketch": True},
    "trusted": {"trusted": [0]},
    "reference": {"reference": True},
    "frozen": {"frozen": ["head"]},
    "low_rank": {"low_rank": True},
    "memory_limit": {"memory_limit": 1e9},
    "clip": {"steps": ["clip"]},
    "nnm": {"steps": ["nnm"]},
    "Krum": {"rule": "multi_krum"},
    "median": {"rule": "median"},
}
WORKS, REFUSED, WARNS, ABSENT, IDLE = "yes", "refused", "warns", "no option", "no effect"
SITS_OUT = {"history_skipped": "history", "sketch_skipped": "sketch"}


def _each(outcome, *features):
    return dict.fromkeys(features, outcome)


_ON_SHARDS = _each(REFUSED, "low_rank", "clip", "median")
_STREAMING = "memory_limit", "history"
# A feature that does not simply work at an entry point.
ENTRY_POINTS = {
    "aggregate": _each(ABSENT, *_STREAMING),
    "Aggregator": {},
    "buffered": {},
    "remote": {},
    "shards": _ON_SHARDS | {"sketch": WARNS},
    "SlidingMean": _each(ABSENT, *_STREAMING, "sketch", "trusted", "reference", "low_rank"),
    "Flower": {"memory_limit": ABSENT},
    "Flower legacy": {"memory_limit": ABSENT, "low_rank": REFUSED},
    "NVFlare": _each(ABSENT, "memory_limit", "reference"),
    "PyTorch": _ON_SHARDS | _each(ABSENT, "buckets", "sketch", "reference", "memory_limit"),
}
ENTRY_POINTS["PyTorch"]["low_rank"] = ABSENT
# A pair that does not simply work wherever each of the two does.
PAIRS = {
    ("history", "buckets"): WARNS,
    ("history", "Krum"): IDLE,
    ("history", "median"): IDLE,
    ("sketch", "low_rank"): WARNS,
    ("reference", "Krum"): REFUSED,
    ("reference", "median"): REFUSED,
    ("reference", "low_rank"): REFUSED,
    ("buckets", "low_rank"): REFUSED,
    ("low_rank", "memory_limit"): REFUSED,
    ("low_rank", "clip"): REFUSED,
    ("low_rank", "median"): REFUSED,
}
ALL_PAIRS = [pair for pair in combinations(FEATURES, 2) if pair != ("Krum", "median")]


class Seen(NamedTuple):
    """What a user can see of the last round."""

    value: dict[str, Any]
    codes: list[str]
    is_sketched: bool


@cache
def rounds():
    """Skewed clients, of whom three train the head, and an attacker behind a wide leaf."""
    rng = np.random.default_rng(0)
    places = rng.standard_normal((CLIENTS, 2)) @ rng.standard_normal((2, 25_000))
    a, b = rng.standard_normal((2, 6)), rng.standard_normal((5, 2))
    made = []
    for _ in range(2):
        bodies = places + rng.standard_normal(places.shape)
        bodies[ATTACKER] += 1000
        bodies[0] *= 3  # It loses weight unless it is trusted.
        made.append(
            [
                {
                    "body": body,
                    "wide": 1e7 * rng.standard_normal(40) * (2 if client == 0 else 1),
                    "head": np.full(3, float(client in (1, 2, 3))),
                    "q.lora_A": a + rng.normal(0, 0.1, a.shape),
                    "q.lora_B": b + rng.normal(0, 0.1, b.shape),
                }
                for client, body in enumerate(bodies)
            ]
        )
    return made


def reference_for(updates):
    honest = updates[:ATTACKER]
    return {key: np.mean([update[key] for update in honest], axis=0) for key in updates[0]}


def options_of(entry_point, features):
    options = {"byzantine": 2}
    if ENTRY_POINTS[entry_point].get("history") != ABSENT:
        options["history"] = False
    steps = []
    for feature in features:
        steps += FEATURES[feature].get("steps", [])
        options |= FEATURES[feature]
    options.pop("steps", None)
    return options | {"rule": "+".join([*steps, options.get("rule", "filter")])}


def _seen(result):
    return Seen(result.value, [warning.code for warning in result.warnings], result.sketched)


def by_aggregate(reference=False, **options):
    updates = rounds()[-1]
    own = reference_for(updates) if reference else None
    return _seen(fr.aggregate(updates, seed=0, reference=own, **options))


def _streamed(host, reference=False, **options):
    aggregator = host(fr.Aggregator(rounds()[0][0], seed=0, **options))
    for updates in rounds():
        own = reference_for(updates) if reference else None
        if "mode" in options and reference:
            aggregator.set_reference(own)
        receipts = [aggregator.submit(client, update) for client, update in enumerate(updates)]
        result = receipts[-1].result or aggregator.close_round(reference=own)
    return _seen(result)


def by_sliding_mean(**options):
    stream = fr.SlidingMean(rounds()[0][0], window=CLIENTS, seed=0, **options)
    for update in rounds()[-1]:
        stream.add(update)
    return _seen(stream.estimate())


DRIVERS = {
    "aggregate": by_aggregate,
    "Aggregator": lambda **options: _streamed(lambda local: local, **options),
    "buffered": lambda **o: _streamed(lambda local: local, mode=fr.Buffered(CLIENTS), **o),
    "remote": lambda **options: _streamed(RemoteAggregator, **options),
    "shards": lambda **o: _streamed(lambda local: ShardedAggregator(local, shards=3), **o),
    "SlidingMean": by_sliding_mean,
}


def expected(entry_point, features):
    outcomes = {ENTRY_POINTS[entry_point].get(feature) for feature in features}
    outcomes.add(PAIRS.get(features))
    return next((o for o in (ABSENT, REFUSED, IDLE, WARNS) if o in outcomes), WORKS)


def problems(entry_point, drive):
    """Return each feature or pair that does something else than the tables say."""

    @cache
    def run(features):
        return drive(**options_of(entry_point, features))

    def has_effect(feature, features):
        seen = run(features)
        if feature == "sketch":
            return seen.is_sketched
        if feature == "frozen":
            return not np.any(seen.value["head"])
        if feature == "memory_limit":
            try:
                drive(**options_of(entry_point, features) | {"memory_limit": 1000})
            except ValueError:
                return True
            return False
        without = run(tuple(other for other in features if other != feature))
        return any(not np.allclose(seen.value[key], without.value[key]) for key in seen.value)

    def outcome(features):
        try:
            seen = run(features)
        except TypeError as error:
            return ABSENT if "unexpected keyword" in str(error) else repr(error)
        except ValueError:
            return REFUSED
        is_balanced = not {"Krum", "median"} & set(features)
        if is_balanced and abs(np.mean(seen.value["body"])) > 1:
            return "the attacker got in"
        idle = {feature for feature in features if not has_effect(feature, features)}
        told = {SITS_OUT[code] for code in seen.codes if code in SITS_OUT}
        if told - idle:
            return "it warned of a feature that ran"
        if idle - told:
            return IDLE
        return WARNS if told else WORKS

    assert np.any(run(()).value["head"]), "without frozen=, the head must train"
    cases = [(feature,) for feature in FEATURES] + ALL_PAIRS
    found = {features: outcome(features) for features in cases}
    return {case: own for case, own in found.items() if own != expected(entry_point, case)}


def tables():
    """Return the manual's two tables."""

    def row(cells):
        return "| " + " | ".join(cells) + " |\n"

    def named(feature):
        return feature if feature == "Krum" else f"`{feature}`"

    by_entry = row(["", *ENTRY_POINTS]) + row(["---"] * (len(ENTRY_POINTS) + 1))
    for feature in FEATURES:
        cells = [expected(entry_point, (feature,)) for entry_point in ENTRY_POINTS]
        by_entry += row([named(feature), *("" if c == ABSENT else c for c in cells)])
    by_pair = row(["this", "with", "outcome"]) + row(["---"] * 3)
    for (first, second), outcome in PAIRS.items():
        by_pair += row([named(first), named(second), outcome])
    return by_entry, by_pair


if __name__ == "__main__":
    print(*tables(), sep="\n")
