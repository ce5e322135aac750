from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist, pdist
from scipy.stats import trim_mean
from truth import covariance, top_eigenvalue, with_cluster

import fedrobust as fr
from fedrobust.geometry.gram import Gram
from fedrobust.rules import CenteredClipping, Clip, ClipNoise, Flame, MoNNA, MultiKrum, chain
from fedrobust.rules.registry import RULES

# These are open to huge values by definition, and two others add noise unless told not to.
OPEN, NOISY = {"mean", "dnc", "foolsgold", "rlr", "multi_metrics"}, {"clip_noise", "flame"}
ROBUST = [
    *sorted(set(RULES) - OPEN - NOISY - {"fltrust", "alignins"}),
    ClipNoise(noise=0),
    Flame(noise=0),
    "nnm+median",
    "arc+nnm+geometric_median",
    "clip+mean",
]


def by_krum_score(x, f):
    scores = [sum(sorted(row)[1 : max(len(x) - f - 1, 2)]) for row in cdist(x, x, "sqeuclidean")]
    return np.argsort(scores, kind="stable")


def around_median(x, keep):
    return [np.mean(sorted(c, key=lambda v: abs(v - np.median(c)))[:keep]) for c in x.T]


def bulyan(x, f):
    rest, chosen = list(x), []
    while len(rest) > 2 * f:
        chosen.append(rest.pop(by_krum_score(rest, f)[0]))
    return around_median(np.array(chosen), len(x) - 4 * f)


def caf(x, f):
    weights, path = np.ones(len(x)), []
    while weights.sum() > len(x) - 2 * f:
        mean = np.average(x, axis=0, weights=weights)
        values, vectors = np.linalg.eigh(covariance(x, weights))
        path.append((values[-1], mean))
        scores = ((x - mean) @ vectors[:, -1]) ** 2
        weights = weights * (1 - scores / scores[weights > 0].max())
    return min(path, key=lambda step: step[0])[1]


def clipped(x, radius):
    return np.array([row * min(1, radius / np.linalg.norm(row)) for row in x])


def centered_clipping(x, center, radius, steps):
    for _ in range(steps):
        center = center + clipped(x - center, radius).mean(axis=0)
    return center


def arc(x, f):
    return clipped(x, sorted(np.linalg.norm(x, axis=1))[::-1][int(2 * f / len(x) * (len(x) - f))])


def nnm(x, f):
    return np.array([x[np.argsort(row)[: len(x) - f]].mean(axis=0) for row in cdist(x, x)])


def subsets(x, f):
    return (x[list(kept)] for kept in combinations(range(len(x)), len(x) - f))


LITERAL = {
    "median": lambda x, f: np.median(x, axis=0),
    "trimmed_mean": lambda x, f: trim_mean(x, (f + 0.5) / len(x)),
    "mean_around_median": lambda x, f: around_median(x, len(x) - f),
    "geometric_median": lambda x, f: minimize(lambda z: cdist(x, [z]).sum(), x.mean(0), tol=1e-9).x,
    "krum": lambda x, f: x[by_krum_score(x, f)[0]],
    "multi_krum": lambda x, f: x[by_krum_score(x, f)[: len(x) - f]].mean(axis=0),
    MultiKrum(keep=3): lambda x, f: x[by_krum_score(x, f)[:3]].mean(axis=0),
    "bulyan": bulyan,
    "caf": caf,
    "smea": lambda x, f: min(subsets(x, f), key=top_eigenvalue).mean(axis=0),
    MoNNA(trusted=4): lambda x, f: nnm(x, f)[4],
    CenteredClipping(radius=1.5, steps=2): lambda x, f: centered_clipping(x, 0, 1.5, 2),
    chain(Clip(2.0), "mean"): lambda x, f: clipped(x, 2).mean(axis=0),
    "arc+mean": lambda x, f: arc(x, f).mean(axis=0),
    "nnm+multi_krum": lambda x, f: LITERAL["multi_krum"](nnm(x, f), f),
    "arc+nnm+trimmed_mean": lambda x, f: LITERAL["trimmed_mean"](nnm(arc(x, f), f), f),
}


@pytest.mark.parametrize("rule", LITERAL, ids=str)
@pytest.mark.parametrize("shape", [(11, 3), (12, 20)])
def test_rules_match_their_definitions(rule, shape, rng):
    for _ in range(4):
        updates = rng.standard_t(2, shape) + 1
        value = fr.aggregate(updates, byzantine=2, rule=rule).value
        assert value == pytest.approx(LITERAL[rule](updates, 2), abs=2e-5)


def test_mda_finds_the_least_diameter(rng):
    for _ in range(20):
        updates = rng.standard_normal((9, 3))
        kept = fr.aggregate(updates, byzantine=3, rule="mda").weights > 0
        assert kept.sum() == 6
        assert pdist(updates[kept]).max() == min(pdist(s).max() for s in subsets(updates, 3))


def test_krum_counts_n_minus_f_minus_two_neighbours():
    assert fr.aggregate([0.0, 1.0, 3.0, 7.0, 8.0], byzantine=1, rule="krum").value == 1


@pytest.mark.parametrize("points", [[0.0, 1.0, 2.0, 50.0, 60.0], [2.0, 2.0, 2.0, 7.0, -90.0]])
def test_the_geometric_median_may_be_one_of_the_points(points):
    assert fr.aggregate(points, byzantine=2, rule="geometric_median").value == pytest.approx(2)


def test_centered_clipping_starts_from_the_last_round(rng):
    aggregator = fr.Aggregator(np.zeros(3), byzantine=1, rule=CenteredClipping(radius=1.0))
    center = np.zeros(3)
    for updates in rng.standard_normal((3, 5, 3)) + 9:
        for client, update in enumerate(updates):
            aggregator.submit(client, update)
        center = centered_clipping(updates, center, 1, 3)
        assert aggregator.close_round().value == pytest.approx(center)


@pytest.mark.parametrize("rule", ROBUST)
@pytest.mark.parametrize(
    ("shape", "dtype"), [((12, 4), np.float64), ((12, 30), np.float64), ((12, 12_000), np.float32)]
)
def test_every_rule_screens_and_survives_extremes(rule, shape, dtype, rng):
    honest = rng.standard_normal(shape).astype(dtype)
    largest = np.finfo(dtype).max
    for forged in ([np.nan, largest, -largest], [1e18, 1e18, 1e18], [np.inf, 1e6, largest**0.5]):
        updates = np.vstack([np.outer(forged, np.ones(shape[1])).astype(dtype), honest])
        result = fr.aggregate([{"w": row} for row in updates], byzantine=3, rule=rule)
        assert list(result.rejected) == np.flatnonzero(~np.isfinite(forged)).tolist()
        assert result.value["w"].dtype == dtype
        assert result.weights.sum() == pytest.approx(1)
        assert np.linalg.norm(result.value["w"]) < 1.5 * np.linalg.norm(honest, axis=1).max()


@pytest.mark.parametrize("rule", [*ROBUST, *sorted(OPEN)])
@pytest.mark.parametrize(("size", "byzantine"), [(1, 0), (2, 0), (7, 1)])
@pytest.mark.parametrize("value", [0.0, 0.3])
def test_every_rule_returns_identical_updates(rule, size, byzantine, value):
    result = fr.aggregate(np.full((size, 4), value), byzantine=byzantine, rule=rule)
    assert result.value == pytest.approx([value] * 4)


@pytest.mark.parametrize("rule", [*ROBUST, *sorted(OPEN | NOISY)])
def test_every_rules_error_bound_holds(rule, rng):
    for distance in (1, 3, 10):
        honest = rng.standard_normal((9, 6)) + 3
        updates = with_cluster(honest, 2, distance, rng)
        result = fr.aggregate(updates, byzantine=2, rule=rule)
        assert result.spectral_norm == pytest.approx(top_eigenvalue(updates, result.weights))
        error = np.linalg.norm(result.value - honest.mean(axis=0))
        assert error <= result.error_bound(top_eigenvalue(honest))


def test_distance_rules_and_their_steps_share_one_gram_matrix(monkeypatch, rng):
    passes = []
    for name in "quick", "careful":
        own = getattr(Gram, name)
        monkeypatch.setattr(Gram, name, lambda *args, own=own: passes.append(1) or own(*args))
    for rule in ("multi_krum", "geometric_median", "caf", "mda", "smea", "monna", "nnm+multi_krum"):
        passes.clear()
        fr.aggregate(rng.standard_normal((11, 50)), byzantine=2, rule=rule)
        assert len(passes) == 1, rule


def test_rejections_lower_a_budget_that_the_rule_cannot_bear(rng):
    updates = rng.standard_normal((11, 3))
    updates[0] = np.nan
    assert fr.aggregate(updates, byzantine=2, rule="bulyan").byzantine == 1


def test_a_rejected_trusted_client_gives_way_to_the_most_central():
    updates = [np.nan, 1.0, 2.0, 3.0, 50.0]
    assert fr.aggregate(updates, byzantine=1, rule=MoNNA(trusted=0)).value == pytest.approx(2)


@pytest.mark.parametrize(
    ("size", "byzantine", "rule", "message"),
    [
        (10, 2, "bulyan", "at least 11 updates"),
        (6, 2, "nnm+krum", "at least 7 updates"),
        (100, 30, "mda", "too many subsets"),
        (40, 10, "smea", "too many subsets"),
        (10_001, 1, "krum", "at most 10,000"),
        (5, 1, "nnm", "a rule must follow"),
        (5, 1, "median+mean", "unknown step 'median'"),
        (5, 1, MoNNA(trusted=5), "client 5"),
    ],
)
def test_what_a_rule_cannot_do_is_refused(size, byzantine, rule, message):
    with pytest.raises(ValueError, match=message):
        fr.aggregate(np.ones((size, 2)), byzantine=byzantine, rule=rule)


@pytest.mark.parametrize(
    "build", [lambda: Clip(0), lambda: CenteredClipping(steps=0), lambda: MultiKrum(keep=1.5)]
)
def test_bad_settings_are_refused(build):
    with pytest.raises(ValueError, match="must be"):
        build()
