"""Each rule as we and the peers offer it, on the form of input that suits each of them."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

import fedrobust as fr
from simulations.benchmarks.peers import byzfl, byzpy, flower_rules
from simulations.benchmarks.speed.inputs import Round
from simulations.benchmarks.speed.workers import release_memory

Call = Callable[[], object]

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


class Contest(NamedTuple):
    ours: Any
    peers: dict[str, Call]


def ours(updates: Any, attackers: int, rule: Any, **options: Any) -> Call:
    return lambda: fr.aggregate(updates, byzantine=attackers, rule=rule, **options).value


def flower_average(round: Round) -> Call:
    return partial(flower_rules().aggregate, _replies(round))


def with_memory_returned(call: Call) -> Call:
    """Have glibc give freed memory back to the system, as it does in a new process."""

    def returned() -> object:
        value = call()
        release_memory()
        return value

    return returned


def with_memory_kept(call: Call) -> Call:
    """Stop glibc from giving freed memory back, as happens by chance in a long-lived process."""

    def kept() -> object:
        for option, value in ((_M_TRIM_THRESHOLD, -1), (_M_MMAP_MAX, 0)):
            ctypes.CDLL(None).mallopt(option, value)
        return call()

    return kept


def classical(round: Round) -> dict[str, Contest]:
    """Return the contests, each with the peer that is usually fastest first."""
    size, f = len(round.array), round.attackers
    tensor, replies = torch.from_numpy(round.array), _replies(round)
    rules, steps, flower = byzfl("aggregators"), byzfl("aggregators.preaggregators"), flower_rules()

    def in_byzfl(make: Callable[[], Any], step: Any = lambda x: x) -> dict[str, Call]:
        return {
            "ByzFL, torch": lambda: make()(step(tensor)),
            "ByzFL, NumPy": lambda: make()(step(round.array)),
        }

    def in_byzpy(name: str, *arguments: Any, step: str = "", **options: Any) -> dict[str, Call]:
        rule = byzpy(name)(*arguments, **options)
        prepare = byzpy(step)(f).pre_aggregate if step else list
        return {"ByzPy": lambda: rule.aggregate(prepare(list(tensor)))}

    def in_flower(name: str, *arguments: Any, **options: Any) -> dict[str, Call]:
        function = getattr(flower, name)
        return {"Flower": lambda: function(list(replies), *arguments, **options)}

    trimming = partial(rules.TrMean, f)
    peers = {
        "mean": in_byzfl(rules.Average) | in_flower("aggregate"),
        "median": in_byzpy("CoordinateWiseMedian")
        | in_byzfl(rules.Median)
        | in_flower("aggregate_median"),
        "trimmed_mean": dict(reversed(in_byzfl(trimming).items()))
        | in_flower("aggregate_trimmed_avg", f / size)
        | in_byzpy("CoordinateWiseTrimmedMean", f),
        "mean_around_median": in_byzfl(partial(rules.Meamed, f)) | in_byzpy("MeanOfMedians", f),
        "centered_clipping": in_byzfl(rules.CenteredClipping)
        | in_byzpy("CenteredClipping", c_tau=100.0, M=1, init="zero"),
        "arc+trimmed_mean": dict(reversed(in_byzfl(trimming, steps.ARC(f)).items()))
        | in_byzpy("CoordinateWiseTrimmedMean", f, step="ARC"),
        "nnm+trimmed_mean": in_byzpy("CoordinateWiseTrimmedMean", f, step="NearestNeighborMixing")
        | in_byzfl(trimming, steps.NNM(f)),
        "geometric_median": in_byzfl(rules.GeometricMedian) | in_byzpy("GeometricMedian"),
        "krum": in_byzpy("Krum", f)
        | in_byzfl(partial(rules.Krum, f))
        | in_flower("aggregate_krum", f, 0),
        "multi_krum": in_byzpy("MultiKrum", f, size - f)
        | in_byzfl(partial(rules.MultiKrum, f))
        | in_flower("aggregate_krum", f, size - f),
        "bulyan": in_flower("aggregate_bulyan", f, flower.aggregate_krum, to_keep=0),
        "monna": in_byzfl(partial(rules.MoNNA, f, size - 1))
        | in_byzpy("MoNNA", f, reference_index=size - 1),
        "caf": in_byzpy("CAF", f) | in_byzfl(partial(rules.CAF, f)),
    }
    if size <= 25:  # They search all subsets.
        peers["mda"] = in_byzpy("MinimumDiameterAveraging", f) | in_byzfl(partial(rules.MDA, f))
        peers["smea"] = in_byzpy("SMEA", f) | in_byzfl(partial(rules.SMEA, f))
    # These two get the settings under which they compute what the peers do.
    matched = {
        "centered_clipping": fr.rules.CenteredClipping(radius=100.0, steps=1),
        "monna": fr.rules.MoNNA(trusted=size - 1),
    }
    return {name: Contest(matched.get(name, name), calls) for name, calls in peers.items()}


def _replies(round: Round) -> list[tuple[list[Any], int]]:
    models = [list(own.values()) for own in round.dicts] or [[row] for row in round.array]
    return [([layer for layer in model if layer.ndim], 10) for model in models]
