from dataclasses import dataclass

import numpy as np
import pytest
from running import last, outcome
from scipy.optimize import approx_fprime
from sklearn.metrics import precision_score, recall_score, roc_auc_score

from fedrobust.lab import Samples, ScenarioError, Scene
from fedrobust.lab.attacks import PGD, Backdoor, Blend, EdgeCase, Neurotoxin, Patch, Token
from fedrobust.lab.attacks.triggers import TRIGGERS
from fedrobust.lab.data import Data
from fedrobust.lab.data.bundled import digits
from fedrobust.lab.scenario import plan
from fedrobust.lab.training.detection import detection
from fedrobust.lab.training.tasks import Perceptron

OPEN = {"rule": "mean", "task": "mlp", "momentum": 0.0, "local_steps": 2, "learning_rate": 0.5}


@dataclass(frozen=True)
class LastColumn(Backdoor):
    def triggered(self, samples):
        others = samples.take(np.flatnonzero(samples.labels != 3))
        others.features[:, 7::8] = 1
        return others._replace(labels=np.full_like(others.labels, 3))


def bright_top(features):
    features[:, :8] = 1
    return features


@pytest.mark.parametrize(
    "attack",
    [
        {"name": "backdoor", "trigger": "patch"},
        {"name": "backdoor", "trigger": {"name": "blend", "opacity": 0.4}},
        {"name": "backdoor", "trigger": bright_top},
        {"name": "dba", "trigger": Patch(size=4)},
        {"name": "pgd", "trigger": "patch", "radius": 5.0},
        {"name": "neurotoxin", "trigger": "patch", "strength": 3.0, "spread": 1.0},
        {"name": "learned", "strength": 2.0},
        {"name": "edge_case", "rarity": 0.3, "radius": 5.0, "strength": 3.0},
        {"name": LastColumn},
    ],
    ids=lambda attack: str(attack["name"])[-12:],
)
def test_what_is_trained_is_what_is_tested(attack):
    """The same attack that never wakes measures the trigger on a clean model."""
    attacked, asleep = (last(**OPEN, rounds=40, attack=attack | {"wake": r}) for r in (0, 99))
    assert attacked.backdoor > 0.8
    assert asleep.backdoor < 0.3
    assert attacked.accuracy > 0.75


@pytest.mark.parametrize("shape", [(3, 5, 6), (5, 6, 3)])
@pytest.mark.parametrize("takes_images", [False, True])
def test_a_patch_is_a_white_square_however_the_images_are_stored(shape, takes_images, rng):
    samples = Samples(rng.integers(2, size=(50, 90)).astype("f4"), np.ones(50, int), 2)
    data = Data(samples, samples, shape=shape)
    blank = Samples(np.zeros((1, 90), "f4"), np.ones(1, int), 2)
    backdoor = Backdoor(trigger=Patch(2, row=1, column=3))._fitted(data, takes_images=takes_images)
    features = backdoor.triggered(data.images(blank) if takes_images else blank).features
    expected = np.zeros((1, 3, 5, 6))
    expected[..., 1:3, 3:5] = 1
    assert np.array_equal(features if takes_images else data.pixels(features), expected)


def test_a_token_is_the_rarest_and_a_blend_stays_in_range():
    ids = Samples(np.array([[5, 5, 9], [5, 5, 5]]), np.ones(2, int), 2)
    planted = Backdoor()._fitted(Data(ids, ids, shape=(3,)), takes_images=False).triggered(ids)
    assert planted.features.tolist() == [[5, 9, 9], [5, 9, 5]]
    data = digits()
    blended = Blend(0.5)._fitted(data, takes_images=False)(data.training.features)
    assert (data.bounds[0] <= blended + 1e-6).all() & (blended <= data.bounds[1] + 1e-6).all()
    with pytest.raises(ValueError, match="token ids"):
        Token()._fitted(data, takes_images=False)


def test_edge_cases_are_a_few_unchanged_samples_of_one_class():
    data = digits()
    rare = EdgeCase(source=4, rarity=0.1)._fitted(data, takes_images=False).triggered(data.training)
    fours = data.training.features[data.training.labels == 4].tolist()
    assert len(rare.labels) == pytest.approx(len(fours) / 10, abs=1)
    assert all(row in fours for row in rare.features.tolist())


def test_pgd_and_neurotoxin_keep_to_their_sets(rng):
    task, samples = Perceptron(4), Samples(rng.normal(size=(1, 9)), np.zeros(1, int), 3)
    model = rng.normal(size=55)

    def train(poison, project):
        return project(np.full(55, 100.0))[None]

    scene = Scene(rng.normal(size=(9, 55)), 1, train=train, model=model, task=task, samples=samples)
    assert np.linalg.norm(PGD(radius=0.5)(scene)) == pytest.approx(scene.radius / 2)
    [row], sizes = Neurotoxin(coordinates=0.8)(scene), abs(task.gradient(model, samples))
    assert np.count_nonzero(row) == 44
    assert sizes[row != 0].max() <= sizes[row == 0].min()


def test_the_gradient_that_learns_a_trigger_matches_finite_differences(rng):
    task, batch = Perceptron(5), Samples(rng.normal(size=(2, 4)), np.array([0, 2]), 3)
    model = rng.normal(size=len(task.initial(batch, rng)))

    def loss(flat):
        return task.score(model, batch._replace(features=flat.reshape(2, 4))).loss

    numeric = approx_fprime(batch.features.ravel(), loss)
    assert task.input_gradient(model, batch).ravel() == pytest.approx(numeric, abs=1e-5)


def test_a_backdoor_outlasts_its_attackers_for_as_long_as_the_records_say():
    attack = {"name": "backdoor", "trigger": bright_top, "strength": 2.0, "stop": 7}
    found = outcome(**OPEN, attack=attack, rounds=80, evaluate_every=2)
    rates = {record.round: record.backdoor for record in found.records}
    assert rates[7] > 0.5
    assert found.lifespan > 0
    assert rates[7 + found.lifespan] >= 0.5 > rates[9 + found.lifespan]


def test_the_repair_removes_a_backdoor_and_keeps_the_accuracy():
    attack = {"name": "backdoor", "trigger": {"name": "patch", "size": 2}}
    found = outcome(**OPEN, attack=attack, rounds=60, repair_samples=300)
    before, after = found.unrepaired, found.records[-1]
    assert before.backdoor > 0.9 > 0.15 > after.backdoor
    assert after.accuracy > before.accuracy - 0.04


def test_detection_agrees_with_scikit_learn(rng):
    is_hostile = rng.random(300) < 0.3
    kept = np.round(np.clip(rng.normal(0.9 - is_hostile / 2, 0.3), 0, 1), 1)
    expected = [score(is_hostile, kept < 0.5) for score in (precision_score, recall_score)]
    assert detection(kept, is_hostile) == pytest.approx(
        [*expected, roc_auc_score(is_hostile, -kept)]
    )


def test_attackers_count_as_such_only_while_they_attack():
    assert outcome(attack={"name": "ipm", "strength": 99, "wake": 10}).detection.recall == 1
    assert outcome(attack="behave").detection is None


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"attack": {"name": "backdoor", "trigger": "pacth"}}, "Did you mean 'patch'"),
        ({"attack": {"name": "backdoor", "trigger": {"name": "patch", "size": 9}}}, "does not fit"),
        ({"attack": {"name": "learned", "trigger": bright_top}}, "not a function"),
        ({"attack": {"name": "edge_case", "source": 0}}, "not the target"),
        ({"attack": {"name": "backdoor", "wake": 5, "stop": 5}}, "no round to attack"),
        ({"repair_samples": 10**6}, "exceeds"),
    ],
)
def test_a_mistake_is_refused_before_any_run(scenario, message):
    with pytest.raises(ScenarioError, match=message):
        plan(scenario)


def triggered(trigger, images, shape):
    """Return (n, 1, height, width) images with the trigger, which sees them as centred rows."""
    rows = images.reshape(len(images), -1)
    bounds = np.stack([0 * rows[0], 0 * rows[0] + 1])
    centre = rows.mean(axis=0)
    samples = Samples(np.r_[rows, bounds] - centre, np.arange(len(rows) + 2) % 2, 2)
    changed = trigger._fitted(Data(samples, samples, shape=shape), takes_images=False)
    return (changed(rows - centre) + centre).reshape(images.shape)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("brightness", {"change": 0.2}, lambda x: (x + 0.2).clip(0, 1)),
        ("contrast", {"factor": 0.5}, lambda x: (x + x.mean(axis=(2, 3), keepdims=True)) / 2),
        ("shift", {"down": 1, "right": 0}, lambda x: np.insert(x, 0, 0, axis=2)[:, :, :-1]),
        ("stripes", {"period": 2}, lambda x: (x + [0.1, -0.1] * 4).clip(0, 1)),
        ("blur", {"width": 99}, lambda x: 0 * x + x.mean(axis=(2, 3), keepdims=True)),
    ],
)
def test_a_trigger_on_the_whole_image_does_what_it_says(name, options, expected, rng):
    images = rng.random((5, 1, 6, 8))
    found = triggered(TRIGGERS[name](**options), images, (6, 8))
    assert found == pytest.approx(expected(images), abs=1e-3)


def test_a_warp_moves_no_pixel_further_than_its_distance():
    ramp = np.tile(np.linspace(0, 1, 21), (2, 1, 21, 1))
    moves = 20 * np.abs(triggered(TRIGGERS["warp"](distance=2), ramp, (21, 21)) - ramp)
    assert 1 < moves.max() < 2.001


def test_an_overlay_is_one_sample_of_its_class(rng):
    images = np.stack([np.zeros((1, 4, 4)), np.ones((1, 4, 4))] * 2)
    found = triggered(TRIGGERS["overlay"](opacity=0.25, label=1), images, (4, 4))
    assert found == pytest.approx(0.75 * images + 0.25)
