"""Each baseline against a slow, literal reading of its definition."""

import ast
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import norm
from sklearn.cluster import HDBSCAN, KMeans

import fedrobust as fr
from fedrobust.lab import Samples, Scene, attacks
from fedrobust.rules import ClipNoise, DnC, Flame, FoolsGold, SignGuard

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture(params=range(6))
def rows(request):
    rng = np.random.default_rng(request.param)
    rows = rng.standard_normal((12 + request.param, 50)) + 0.5
    rows[:3] = rng.standard_normal(50) - 1 + rows[:3] / 3
    return rows * rng.lognormal(size=(len(rows), 1))


def value(rows, rule):
    return fr.aggregate(rows, byzantine=3, rule=rule, seed=0).value


def cosine(a, b):
    return a @ b / norm(a) / norm(b)


def clipped_mean(rows, radius):
    return np.mean([row * min(1, radius / norm(row)) for row in rows], axis=0)


@pytest.mark.parametrize("coordinates", [5, 30, 10_000])
def test_dnc(coordinates, rows):
    rng, kept = np.random.default_rng(0), set(range(len(rows)))
    for _ in range(2):
        sample = rows[:, rng.choice(50, min(coordinates, 50), replace=False)]
        sample = sample - sample.mean(axis=0)
        kept &= set(np.argsort((sample @ np.linalg.svd(sample)[2][0]) ** 2)[:-3])
    assert value(rows, DnC(coordinates, draws=2)) == pytest.approx(rows[list(kept)].mean(axis=0))


def test_signguard(rows):
    median = np.median(norm(rows, axis=1))
    shares = [[np.mean(row > 0), np.mean(row == 0), np.mean(row < 0)] for row in rows]
    labels = KMeans(2, n_init=10, random_state=0).fit_predict(shares)
    usual = rows[labels == np.bincount(labels).argmax()]
    kept = [row for row in usual if 0.1 * median <= norm(row) <= 3 * median]
    assert value(rows, SignGuard(share=1)) == pytest.approx(clipped_mean(kept, median))


def test_flame(rows):
    distances = np.array([[max(1 - cosine(a, b), 0) for a in rows] for b in rows])
    labels = HDBSCAN(
        len(rows) // 2 + 1, min_samples=1, metric="precomputed", allow_single_cluster=True
    ).fit_predict((distances + distances.T) / 2)
    expected = clipped_mean(rows[labels == 0], np.median(norm(rows, axis=1)))
    assert value(rows, Flame(noise=0)) == pytest.approx(expected)


def test_foolsgold(rows):
    size, aggregator = len(rows), fr.Aggregator(rows[0], byzantine=3, rule=FoolsGold())
    rounds = [rows, np.roll(rows, 1, axis=1), rows * np.arange(50) / 25]
    for updates in rounds:
        for client, update in enumerate(updates):
            aggregator.submit(f"c{client}", update)
        result = aggregator.close_round()
    sums, everyone = sum(rounds), range(size)
    c = [[cosine(sums[i], sums[j]) * (i != j) for j in everyone] for i in everyone]
    v = [max(row) for row in c]
    a = [1 - max(c[i][j] * (v[i] / v[j] if v[i] < v[j] else 1) for j in everyone) for i in everyone]
    a = [min(each / max(a), 0.99) for each in a]
    weights = np.array([min(max(math.log(each / (1 - each)) + 0.5, 0), 1) for each in a])
    assert result.weights == pytest.approx(weights / weights.sum())
    assert not result.weights[:3].any()


def test_clipping(rows):
    assert value(rows, ClipNoise(4.0, noise=0)) == pytest.approx(clipped_mean(rows, 4))


@pytest.mark.parametrize("rule", [ClipNoise, Flame])
def test_the_noise_follows_the_median_length(rule, rng):
    rows = rng.standard_normal((9, 10_000))
    noise = value(rows, rule()) - value(rows, rule(noise=0))
    assert noise.std() == pytest.approx(0.001 * np.median(norm(rows, axis=1)), rel=0.03)


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (DnC, {"draws": 0}),
        (Flame, {"noise": -1}),
        (ClipNoise, {"radius": 0}),
        (SignGuard, {"share": 2}),
    ],
)
def test_a_wrong_setting_is_named(rule, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rule(**options)


def test_they_read_only_what_the_manual_offers():
    offered = (Path(__file__).parents[1] / "docs" / "own-rule.md").read_text(encoding="utf-8")
    read = {
        node.attr
        for path in Path(fr.rules.baselines.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "round"
    }
    assert "updates" in read
    assert [name for name in read if f"`round.{name}" not in offered] == []


def test_dba_shares_out_the_trigger_that_the_test_uses_whole():
    blank = Samples(np.zeros((2, 192), "f4"), np.ones(2, int), 3)
    scene = Scene(
        blank.features,
        5,
        train=lambda poisons, penalty: np.array([p(blank).features[0] for p in poisons]),
    )
    parts, whole = attacks.DBA(strength=1)(scene), attacks.DBA().triggered(blank).features[0]
    assert np.count_nonzero(parts, axis=1).tolist() == [2] * 5
    assert (parts[:4].sum(axis=0).tolist(), parts[4].tolist()) == (
        whole.tolist(),
        parts[0].tolist(),
    )
    alone = [attacks.DBA(strength=1)(replace(scene, attackers=1, round=r))[0] for r in range(4)]
    assert sum(alone).tolist() == whole.tolist()


def test_rlr(rows):
    expected = [
        column.mean() * (1 if abs(np.sign(column).sum()) >= 0.4 * len(rows) - 1e-9 else -1)
        for column in rows.T
    ]
    assert value(rows, "rlr") == pytest.approx(expected)


def test_alignins(rows):
    model, majority = np.arange(50.0) - 9, np.sign(np.sign(rows).sum(axis=0))
    largest = [sorted(range(50), key=lambda j, row=row: -abs(row[j]))[:15] for row in rows]
    scores = [
        [cosine(row, model) for row in rows],
        [
            np.mean(np.sign(row[top]) == majority[top])
            for row, top in zip(rows, largest, strict=True)
        ],
    ]
    kept = rows[np.all([abs(s - np.median(s)) <= np.std(s) for s in np.array(scores)], axis=0)]
    found = fr.aggregate(rows, byzantine=3, rule="alignins", reference=model).value
    assert found == pytest.approx(clipped_mean(kept, np.median(norm(kept, axis=1))))
    with pytest.raises(ValueError, match="global weights"):
        value(rows, "alignins")


def test_multi_metrics(rows):
    sums = np.array(
        [
            np.sum([[1 - cosine(a, b), norm(a - b, 1), norm(a - b)] for b in rows], axis=0)
            for a in rows
        ]
    )
    scores = [own @ np.linalg.inv(np.cov(sums.T)) @ own for own in sums]
    kept = rows[np.argsort(scores)[: int(0.3 * len(rows))]]
    assert value(rows, "multi_metrics") == pytest.approx(kept.mean(axis=0))
