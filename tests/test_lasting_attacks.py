"""Attacks with memory and their disguises, each against its definition."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import fedrobust as fr
from fedrobust.lab import Samples, Scene, attacks
from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.scenario import plan
from fedrobust.lab.sweeps.search import DIRECTIONS
from fedrobust.lab.training.simulation import InProcess, simulate


@pytest.fixture
def scene(rng):
    honest = rng.standard_exponential((12, 400)) + rng.standard_normal(400)
    model, start, last = rng.standard_normal((3, 400))
    own = rng.standard_normal((4, 400))
    known = {"model": model, "start": start, "aggregates": [last], "class_shares": np.eye(4)}
    return Scene(honest, 4, 0, rng, lambda _: own, **known)


def cosine(a, b):
    return a @ b / np.linalg.norm(a) / np.linalg.norm(b)


def test_the_scene_tells_the_run_as_it_was():
    def watching(scene):
        assert scene.state.setdefault("rounds", []) == list(range(scene.round))
        scene.state["rounds"].append(scene.round)
        assert scene.model == pytest.approx(scene.start - 0.1 * sum(scene.aggregates), abs=1e-6)
        assert scene.start.any()
        return scene.mean

    [settings] = plan({"attack": watching, "task": "mlp", "rounds": 5})
    assert next(simulate([("run", settings)], InProcess())).failure is None


def test_undo_leads_back_and_fixed_never_turns(scene):
    assert cosine(attacks.undo(scene) - scene.mean, scene.model - scene.start) == pytest.approx(1)
    first, later = (attacks.fixed(replace(scene, round=r)) - scene.mean for r in (0, 9))
    assert (cosine(first, later), np.linalg.norm(first)) == pytest.approx((1, 1.5 * scene.radius))


def test_isolate_pushes_away_from_the_outlier(scene):
    scene.honest[0, 0] += 500
    assert (attacks.isolate(scene) - scene.mean)[0] < -scene.radius


@pytest.mark.parametrize("name", DIRECTIONS)
@pytest.mark.parametrize("disguise", [{"spread": 2.0}, {"wear": 1.0}, {"turns": 3}])
def test_a_disguise_parts_the_copies_and_leaves_their_joint_push(name, disguise, scene):
    def forged(**options):
        fresh = replace(scene, state={}, rng=np.random.default_rng(0))
        return Adversary(attacks.ATTACKS[name], distance=1.5, **options).forge(fresh) - scene.mean

    plain, disguised = forged(), forged(**disguise)
    assert np.linalg.norm(plain, axis=1).mean() == pytest.approx(1.5 * scene.radius)
    assert pdist(disguised).max() > scene.radius
    if "turns" not in disguise or not np.ptp(plain, axis=0).any():
        assert disguised.sum(axis=0) == pytest.approx(plain.sum(axis=0), abs=1e-6)


def test_groups_take_turns(scene):
    adversary = Adversary(attacks.ipm, turns=2, shift=2)
    moved = [(adversary.forge(replace(scene, round=r)) != scene.mean).any(axis=1) for r in range(5)]
    assert [np.flatnonzero(m).tolist() for m in moved] == [[0, 2], [0, 2], [1, 3], [1, 3], [0, 2]]


def test_an_orthogonal_push_leaves_the_drift_alone(scene):
    [row, *_] = Adversary(attacks.ipm, orthogonal=True).forge(scene)
    assert cosine(row - scene.mean, scene.model - scene.start) == pytest.approx(0, abs=1e-9)


def test_huddling_joins_the_alike(scene):
    scene.honest[:4] += 30
    [row, *_] = Adversary(lambda scene: scene.mean, huddle=1.0).forge(scene)
    assert row == pytest.approx(scene.honest[4:].mean(axis=0))


def test_fresh_ids_and_claimed_counts_reach_the_aggregator(monkeypatch):
    sent, submit = [], fr.Aggregator.submit

    def spy(self, client, update, *, count, round):
        sent.append((client, count))
        return submit(self, client, update, count=count, round=round)

    monkeypatch.setattr(fr.Aggregator, "submit", spy)
    scenario = {"clients": 5, "byzantine": 1, "rounds": 3, "counts": "shards"}
    attack = {"name": "ipm", "fresh_ids": True, "count": "smallest"}
    [settings] = plan(scenario | {"attack": attack, "partition": "dirichlet"})
    found = next(simulate([("run", settings)], InProcess()))
    least = min(count for client, count in sent if client < 4)
    assert [count for _, count in sent[::5]] == [least] * 3
    assert len({client for client, _ in sent}) == 4 + 3
    assert None not in [row[4] for row in found.weights]


def test_poisoned_fl_keeps_its_signs_and_backs_off_when_the_model_does_not_follow(scene):
    [last] = scene.aggregates
    first, second, late = (attacks.poisoned_fl(replace(scene, round=r)) for r in (0, 1, 50))
    sizes = abs(last - first * np.linalg.norm(last) / np.linalg.norm(first))
    assert second == pytest.approx(
        8 * np.linalg.norm(last) * sizes / np.linalg.norm(sizes) * np.sign(first)
    )
    followed = attacks.poisoned_fl(replace(scene, round=100, model=scene.model - first))
    lengths = np.linalg.norm([late, followed], axis=1) / np.linalg.norm(last)
    assert lengths == pytest.approx([5.6, 5.6])


def test_strike_stays_just_within_the_skewed_clients(scene):
    along = scene.honest @ (np.median(scene.honest, axis=0) - scene.mean)
    skewed, forged = scene.honest[np.argsort(along)[4:]], attacks.strike(scene)
    center = skewed.mean(axis=0)
    assert cdist([forged], skewed).max() == pytest.approx(pdist(skewed).max())
    way = np.sign(center - scene.mean) * skewed.std(axis=0)
    assert cosine(forged - center, way) == pytest.approx(1)


def test_rop_moves_at_right_angles(scene):
    move = attacks.rop(scene, strength=2) - scene.aggregates[0]
    reference = 0.9 * scene.aggregates[0] + 0.1 * scene.mean
    assert (np.linalg.norm(move), move @ reference) == pytest.approx((2, 0), abs=1e-9)
    assert cosine(move, -np.ones(400)) > 0.9


def test_fang_on_trimming_draws_beyond_the_extremes(scene):
    for values, forged in zip(scene.honest.T, attacks.fang_trim(scene).T, strict=True):
        side = min if values.mean() > 0 else max
        low, high = sorted([side(values), side(2 * side(values), side(values) / 2)])
        assert low <= forged.min() <= forged.max() <= high


def test_fang_on_krum_is_the_longest_halving_that_krum_picks(rng):
    scene = Scene(rng.standard_normal((12, 400)) + 0.1, 4)

    def is_picked(row):
        updates = np.vstack([scene.honest, [row] * 4])
        return fr.aggregate(updates, byzantine=4, rule="krum").weights[12:].any()

    forged = attacks.fang_krum(scene)
    assert (is_picked(forged), is_picked(2 * forged)) == (True, False)
    assert cosine(forged, -np.sign(scene.mean)) == pytest.approx(1)


@pytest.mark.parametrize("name", attacks.ATTACKS)
def test_no_attack_fails_when_one_honest_client_has_diverged(name, scene):
    honest = scene.honest.astype(np.float32)
    honest[:3] *= 1e25
    with np.errstate(all="ignore"):
        forged = Adversary(attacks.ATTACKS[name]).forge(replace(scene, honest=honest))
    assert np.isfinite(forged).all()


def test_ascent_pushes_against_the_attackers_own_gradient(scene):
    push = attacks.ascent(scene, strength=2) - scene.mean
    assert cosine(push, scene.train(None).mean(axis=0)) == pytest.approx(-1)
    assert np.linalg.norm(push) == pytest.approx(2 * scene.radius)


def test_confuse_swaps_the_classes_that_no_client_holds_together(scene):
    shares = np.array([[1, 1, 1, 0], [0, 1, 1, 1], [1, 1, 0, 0]]) / [[3], [3], [2]]
    poisoned = []

    def train(poison):
        poisoned.append(poison(Samples(np.arange(8)[:, None], np.arange(8) % 4, 4)))
        return scene.honest[:4]

    attacks.confuse(replace(scene, class_shares=shares, train=train), pairs=1)
    assert (poisoned[0].features.ravel().tolist(), poisoned[0].labels.tolist()) == (
        [0, 3, 4, 7],
        [3, 0, 3, 0],
    )


def test_poisoned_fl_does_not_back_off_for_values_that_never_move(scene):
    first = attacks.poisoned_fl(scene)
    moved = scene.model - first * (np.arange(400) < 150)  # The others are dead units.
    later = attacks.poisoned_fl(replace(scene, round=50, model=moved))
    assert np.linalg.norm(later) == pytest.approx(np.linalg.norm(first))
