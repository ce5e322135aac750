from statistics import mode

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import last
from scipy.special import softmax

import fedrobust as fr
from fedrobust.lab import ScenarioError
from fedrobust.lab.data import Data, Samples
from fedrobust.lab.data.label_noise import mislabelled
from fedrobust.lab.scenario import plan
from fedrobust.lab.training.client import Client
from fedrobust.lab.training.tasks import MeanEstimation, Perceptron

SKEWED = {"partition": {"name": "dirichlet", "alpha": 0.1}, "rounds": 60, "learning_rate": 2.0}


@given(st.lists(st.integers(0, 9), min_size=1, max_size=400))
def test_with_sure_labels_every_class_that_a_client_has_is_drawn_alike(labels):
    own = fr.align_labels(labels, classes=10, noise=0)
    drawn = np.bincount(labels, own.sample_weights, minlength=10)
    assert drawn[drawn > 0] == pytest.approx(1 / len(set(labels)))
    assert np.exp(own.logit_offsets) == pytest.approx(drawn + 0.02, rel=1e-5)


def test_one_row_of_a_class_cannot_take_over_a_large_client():
    weights = fr.align_labels([0] * 99_999 + [1], classes=10, noise=0).sample_weights
    assert 100 * weights[0] < weights[-1] < 0.01


@pytest.mark.parametrize("classes", [10, 1000])
def test_the_model_that_is_best_for_all_is_nearly_so_for_a_client_with_few_classes(classes, rng):
    """Where the features tell nothing, the best logits are even."""
    labels = rng.choice([0, 1, 2], 600, p=[0.8, 0.15, 0.05])
    own, targets = fr.align_labels(labels, classes=classes, noise=0), np.eye(classes)[labels]
    plain = np.linalg.norm(1 / classes - targets.mean(axis=0))
    aligned = np.linalg.norm(softmax(own.logit_offsets) - own.sample_weights @ targets)
    assert aligned < plain / 5


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (["b", "b", "c"], ["a", "b", "c"]),
        (pd.Series(["b", "b", "c"], dtype="category"), np.array(["a", "b", "c"])),
        (pd.Series([1, 1, 2], dtype=object), 3),
        (np.array([[1.0], [1.0], [2.0]]), np.int64(3)),
        ([20, 20, 30], range(10, 40, 10)),
    ],
)
def test_labels_of_any_kind_give_the_same(labels, classes):
    own, expected = fr.align_labels(labels, classes=classes), fr.align_labels([1, 1, 2], classes=3)
    assert own.logit_offsets.tolist() == expected.logit_offsets.tolist()
    assert own.sample_weights.tolist() == [0.25, 0.25, 0.5]


@pytest.mark.parametrize(
    ("labels", "classes", "message"),
    [
        ([], 3, "one class for each row"),
        (np.eye(3), 3, "argmax"),
        ([0, 3], 3, "from 0 to 2, but one is 3"),
        ([0.5], 3, "whole numbers"),
        ([np.nan], 3, "whole numbers"),
        (["cat"], 3, "list every class"),
        (["cat"], ["dog"], "'cat' is not among"),
        (["cat"], ["cat", "cat"], "twice"),
        (["cat"], {"cat", "dog"}, "list of them all"),
    ],
)
def test_a_mistake_is_named(labels, classes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fr.align_labels(labels, classes=classes)


def test_prior_offsets_follow_bayes_rule():
    even = np.array([0.5, 0.3, 0.2])
    posterior = even * [1, 3, 0] / (even @ [1, 3, 0])
    assert softmax(np.log(even) + fr.prior_offsets([10, 30, 0])) == pytest.approx(posterior)
    with pytest.raises(ValueError, match="0 or more"):
        fr.prior_offsets([1, -1])


def test_aligned_clients_leave_an_attacker_less_room():
    scenario = SKEWED | {"byzantine": 3, "attack": {"name": "ascent", "distance": 0.8}}
    plain, aligned = (last(**scenario, align_labels=on).accuracy for on in (False, True))
    assert aligned > plain + 0.03


@pytest.mark.parametrize("training", [{"local_steps": 30}, {"local_epochs": 10}])
def test_a_client_trains_on_even_batches_with_its_offsets(training):
    seen = []

    class Watching(Perceptron):
        def gradient(self, model, batch, logit_offsets=None):
            seen.extend(batch.labels)
            assert logit_offsets.argmin() > 1
            return 0 * model

    [settings] = plan({"task": Watching(), "align_labels": True, "align_noise": 0} | training)
    labels = settings.data.value.training.labels
    shard = np.r_[np.flatnonzero(labels == 0)[:95], np.flatnonzero(labels == 1)[:5]]
    Client(settings, shard, 0).update(np.zeros(1), 0)
    assert np.mean(seen) == pytest.approx(0.5, abs=0.06)


def test_a_share_of_the_clients_aligns_and_no_attacker_does():
    [settings] = plan({"clients": 25, "byzantine": 5, "align_labels": 0.5})
    assert [client for client in range(25) if settings.aligns(client)] == list(range(1, 20, 2))


def test_uneven_classes_get_their_prior_back(rng):
    def load():
        labels = (rng.random(4000) < 0.1).astype(int)
        return rng.normal(labels[:, None] / 2, 1, (4000, 2)), labels

    assert last(data=load, align_labels=True, rounds=60).accuracy > 0.85


def test_a_task_that_cannot_align_is_refused():
    class Own(MeanEstimation):
        pass

    with pytest.raises(ScenarioError, match="logit_offsets"):
        plan({"task": Own(), "align_labels": True})
    with pytest.raises(ScenarioError, match="with classes"):
        plan({"task": "mean", "align_labels": True})
    assert plan({"task": Perceptron(4), "align_labels": True})


def test_keyed_classes_and_counts_go_by_their_numbers_not_by_their_order():
    listed = fr.align_labels(["b"], classes=["b", "a"]).logit_offsets
    assert fr.align_labels(["b"], classes={"a": 1, "b": 0}).logit_offsets == pytest.approx(listed)
    assert fr.align_labels([0], classes=np.array(2)).logit_offsets == pytest.approx(listed)
    for counts in pd.Series([0, 1, 1, 1]).value_counts(), {1: 3, 0: 1}, {0: 1, 1: 3}.values():
        assert fr.prior_offsets(counts) == pytest.approx(np.log([0.5, 1.5]))
    with pytest.raises(ValueError, match="its own number"):
        fr.align_labels(["b"], classes={0: "a", 1: "b"})
    with pytest.raises(ValueError, match="every class's number"):
        fr.prior_offsets({0: 5, 2: 1})
    with pytest.raises(TypeError, match="generator"):
        fr.align_labels((label for label in [0, 1]), classes=2)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=400))
def test_no_row_is_drawn_over_ten_times_as_often_as_another(labels):
    own = fr.align_labels(labels, classes=10)
    assert own.sample_weights.max() <= 10.0001 * own.sample_weights.min()
    assert own.sample_weights.min() == own.sample_weights[labels.index(mode(labels))]
    drawn = np.bincount(labels, own.sample_weights)
    counts = np.bincount(labels)
    assert drawn[counts > 0.3 * counts.max()] == pytest.approx(drawn.max())


def test_a_class_that_may_be_all_wrong_labels_is_not_taught_as_equally_likely():
    """The logits at which the client's loss is least, if both classes have the same features."""
    labels = np.repeat([0, 1], [9000, 1000])
    own = fr.align_labels(labels, classes=10)
    logits = np.log(np.bincount(labels, own.sample_weights)) - own.logit_offsets[:2]
    assert softmax(logits)[0] > 0.7


@pytest.mark.parametrize("kind", ["random", "similar", "next"])
def test_wrong_labels_cost_aligned_clients_little(kind):
    def accuracy(**own):
        noisy = SKEWED | {"label_noise": 0.1, "label_noise_kind": kind, "byzantine": 0}
        return np.mean([last(**noisy, **own, seed=seed).accuracy for seed in range(3)])

    aligned = accuracy(align_labels=True)
    assert aligned > accuracy() - 0.035
    assert aligned > accuracy(align_labels=True, align_noise=0) + 0.03


@pytest.mark.parametrize("kind", ["random", "similar", "next"])
def test_label_noise_changes_that_share_of_the_training_labels(kind, rng):
    labels = np.arange(9000) % 3
    samples = Samples(np.array([[0.0], [9.0], [10.0]])[labels], labels, 3)
    noisy = mislabelled(Data(samples, samples), 0.2, kind, rng)
    is_wrong = noisy.training.labels != labels
    assert is_wrong.mean() == pytest.approx(0.2, abs=0.015)
    assert noisy.held_out.labels.tolist() == (np.arange(9000) % 3).tolist()
    swaps = {f"{old}{new}" for old, new in np.c_[labels, noisy.training.labels][is_wrong]}
    expected = {"random": "01 02 10 12 20 21", "similar": "01 12 21", "next": "01 12 20"}
    assert swaps == set(expected[kind].split())


@pytest.mark.parametrize("noise", [-0.1, 0.5, np.nan, "low"])
def test_an_impossible_share_of_wrong_labels_is_refused(noise):
    with pytest.raises((TypeError, ValueError), match="noise"):
        fr.align_labels([0, 1], classes=2, noise=noise)
