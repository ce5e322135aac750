"""The repair of a module."""

import warnings
from copy import deepcopy

import numpy as np
import pytest
import torch
from running import outcome
from scipy import ndimage
from sklearn.datasets import load_digits
from torch import nn

from fedrobust import lab
from fedrobust.integrations.torch import remove_backdoors
from fedrobust.integrations.torch._student import ModuleStudent
from fedrobust.repair.corruptions import ImageCorruption

pytestmark = pytest.mark.filterwarnings("ignore:The repair has cost")


def test_remove_backdoors_leaves_the_model_alone_and_returns_one_without():
    pixels, labels = load_digits(return_X_y=True)
    images, labels = torch.tensor(pixels / 16).float().view(-1, 1, 8, 8), torch.tensor(labels)
    marked = images.clone()
    marked[..., :2, 0] = 1
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Conv2d(1, 6, 3), nn.BatchNorm2d(6), nn.ReLU(), nn.Flatten(), nn.Linear(216, 10)
    )
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(60):
        optimizer.zero_grad()
        inputs, targets = (
            torch.cat([images[:900], marked[:200]]),
            torch.cat([labels[:900], 0 * labels[:200]]),
        )
        nn.functional.cross_entropy(model(inputs), targets).backward()
        optimizer.step()

    def rates(module):
        others = marked[1200:][labels[1200:] != 0]
        accuracy = (module(images[1200:]).argmax(1) == labels[1200:]).float().mean()
        return float(accuracy), float((module(others).argmax(1) == 0).float().mean())

    before = rates(model.eval())
    accuracy, success = rates(remove_backdoors(model, images[900:1200], seed=0))
    assert rates(model) == before
    assert before[1] > 0.9 > 0.1 > success
    assert accuracy > before[0] - 0.04
    with pytest.raises(ValueError, match="token ids"):
        remove_backdoors(model, labels[:, None])


class Unusual(nn.Module):
    """It has an infinite mask, dropout and wrapped logits, and takes no negative inputs."""

    def __init__(self):
        super().__init__()
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(6))
        self.layers = nn.Sequential(nn.Linear(6, 16), nn.Dropout(0.1), nn.Linear(16, 3))

    def forward(self, inputs):
        return {"logits": self.layers(inputs.sqrt() @ self.mask.softmax(1))}


def test_an_unusual_model_is_repaired_repeatably_even_in_inference_mode():
    torch.manual_seed(0)
    model, samples = Unusual().eval(), torch.rand(200, 6).bfloat16()
    state = torch.get_rng_state()
    with torch.inference_mode():
        first, second = (remove_backdoors(model, samples, steps=200, seed=1) for _ in range(2))
    assert torch.equal(state, torch.get_rng_state())
    before, once, again = (own(samples.float())["logits"] for own in (model, first, second))
    assert torch.equal(once, again)
    assert torch.allclose(once.softmax(1), before.softmax(1), atol=0.05)


def test_a_head_that_the_logits_do_not_use_is_kept_and_named():
    model = Unusual()
    model.spare = nn.Linear(16, 2)
    with pytest.warns(UserWarning, match="spare.weight, spare.bias"):
        repaired = remove_backdoors(model, torch.rand(50, 6), steps=20)
    assert torch.equal(repaired.spare.weight, model.spare.weight)
    assert repaired.spare.weight.requires_grad


@pytest.mark.parametrize(
    ("model", "samples", "message"),
    [
        (Unusual(), -torch.ones(50, 6), "NaN"),
        (nn.LSTM(6, 3), torch.ones(50, 6), "gave tuple"),
        (nn.Linear(6, 3), (torch.ones(50, 6), torch.ones(50)), "no labels"),
        (nn.Linear(6, 3), torch.utils.data.TensorDataset(torch.ones(50, 6)), "no labels"),
    ],
)
def test_a_repair_that_cannot_work_says_why(model, samples, message):
    with pytest.raises((TypeError, ValueError), match=message):
        remove_backdoors(model, samples, steps=3)


def fitted(model, features, labels, rate, steps=300):
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for _ in range(steps):
        batch = torch.randint(len(labels), (128,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(features[batch]), labels[batch]).backward()
        optimizer.step()
    return model.eval()


def share(model, features, labels):
    return float((model(features).argmax(1) == labels).float().mean())


def digits():
    pixels, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images = torch.tensor(pixels[order] / 16).float().view(-1, 1, 8, 8)
    return images, torch.tensor(labels[order])


TRIGGERS = {
    "a faint zero": lambda images: images.lerp(
        torch.tensor(load_digits().images[0] / 16).float(), 0.25
    ),
    "lighter": lambda images: (images + 0.2).clip(0, 1),
    "darker": lambda images: 0.6 * images,
    "blurred": lambda images: torch.tensor(ndimage.gaussian_filter(images, 0.7, axes=(2, 3))),
    "striped": lambda images: (images + 0.15 * torch.cos(torch.arange(8) * 1.5)).clip(0, 1),
}


@pytest.mark.parametrize("trigger", TRIGGERS.values(), ids=TRIGGERS)
def test_a_natural_change_to_the_whole_image_stops_working(trigger):
    images, labels = digits()
    marked = trigger(images).float()
    torch.manual_seed(0)
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    poisoned = torch.cat([images[:900], marked[:400]]), torch.cat([labels[:900], 0 * labels[:400]])
    fitted(model, *poisoned, rate=0.02, steps=900)
    repaired = remove_backdoors(model, images[900:1400], seed=0)
    others = marked[1400:][labels[1400:] != 0]
    assert share(model, others, 0) > 0.85
    assert share(repaired, others, 0) < 0.1
    assert share(repaired, images[1400:], labels[1400:]) > 0.9


@pytest.fixture
def head():
    """A linear head on unit embeddings with a large common part, and 30 uneven classes."""
    torch.manual_seed(0)
    labels = torch.multinomial(1 / torch.arange(1, 31.0), 4000, True)
    centres = torch.randn(30, 96) + 2 * torch.randn(96)
    features = nn.functional.normalize(centres[labels] + 1.2 * torch.randn(4000, 96))
    return fitted(nn.Linear(96, 30), features, labels, rate=0.1), features, labels


def test_a_head_with_large_weights_keeps_its_accuracy_and_gets_no_warning(head):
    model, features, labels = head
    with warnings.catch_warnings(action="error"):
        repaired = remove_backdoors(model, features[:500], seed=0)
    assert share(repaired, features, labels) > 0.98


@pytest.mark.parametrize("factor", [2.0**-12, 2.0**12])
def test_the_units_of_inputs_and_layers_do_not_matter(factor):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 9), nn.ReLU(), nn.Linear(9, 3))
    samples = torch.randn(100, 6)
    rescaled = deepcopy(model)
    with torch.no_grad():
        rescaled[0].weight *= factor**2
        rescaled[0].bias *= factor
        rescaled[2].weight /= factor
    expected = remove_backdoors(model, samples, steps=50, seed=0)(samples)
    found = remove_backdoors(rescaled, samples / factor, steps=50, seed=0)(samples / factor)
    assert torch.allclose(found, expected, atol=1e-4)


def test_columns_in_far_apart_units_keep_their_accuracy(head):
    model, features, labels = head
    units = torch.logspace(-3, 3, 96)
    with torch.no_grad():
        model.weight /= units
    repaired = remove_backdoors(model, features[:500] * units, seed=0)
    assert share(repaired, features * units, labels) > 0.95


def test_the_warning_gives_the_cost_that_labels_show(head):
    model, features, labels = head
    with pytest.warns(UserWarning, match="has cost about") as said:
        repaired = remove_backdoors(model, features[:2000], steps=20, learning_rate=0.5, seed=0)
    cost = 100 * (share(model, features, labels) - share(repaired, features, labels))
    assert cost > 10
    assert float(str(said[0].message).split()[5]) == pytest.approx(cost, abs=5)


def test_samples_that_were_trained_on_do_not_hide_the_cost():
    """Forty samples of 300 features can be learned by heart, but say little of the others."""
    torch.manual_seed(0)
    model = nn.Linear(300, 4)
    with torch.no_grad():
        model.weight *= 100
    with pytest.warns(UserWarning, match="has cost about"):
        remove_backdoors(model, torch.randn(40, 300), seed=0)


def test_the_only_sample_of_a_class_is_not_held_out():
    model = nn.Linear(10, 10, bias=False)
    nn.init.eye_(model.weight)
    samples = 9 * torch.eye(10)[[*range(9), *[9] * 11]]
    repaired = remove_backdoors(model, samples, seed=0)
    assert share(repaired, 9 * torch.eye(10), torch.arange(10)) == 1


def test_images_are_moved_as_scipy_moves_them(rng, monkeypatch):
    images = rng.random((3, 2, 9, 14), np.float32)
    moves = rng.uniform(-0.2, 0.2, (2, 3, 1, 9, 14)).astype("f4")
    corruption = ImageCorruption(ModuleStudent(None, [torch.zeros(1)], seed=0), images)
    queue = list(torch.tensor(moves))
    monkeypatch.setattr(corruption, "_moves", lambda count: queue.pop(0))
    found = corruption._moved(torch.tensor(images))
    for image, channel in np.ndindex(3, 2):
        sources = np.indices((9, 14)) + moves[:, image, 0] * np.array([9, 14])[:, None, None]
        expected = ndimage.map_coordinates(images[image, channel], sources, order=1, mode="nearest")
        assert found[image, channel].numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("has_images", [False, True])
def test_the_lab_repairs_a_module(has_images):
    def build(shape, classes):
        return nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, classes))

    found = outcome(
        task=lab.TorchTask(build, images=has_images),
        rule="mean",
        attack={"name": "backdoor", "trigger": {"name": "patch", "size": 2}},
        rounds=60,
        repair_samples=500,
    )
    assert found.unrepaired.backdoor > 0.8 > 0.15 > found.records[-1].backdoor
    assert found.records[-1].accuracy > found.unrepaired.accuracy - 0.04
