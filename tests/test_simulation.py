import os
import time

import numpy as np
import pytest
import ray
from fedrobust.lab.task import Samples, gradient
from scipy.optimize import approx_fprime
from scipy.special import log_softmax

from fedrobust.distributed.session import ray_session
from fedrobust.lab.attacks import ATTACKS
from fedrobust.lab.scenario import demo_settings, sweep
from fedrobust.lab.simulation import simulate


def test_one_actor_or_two_give_the_same_records(cluster):
    scenarios = sweep(demo_settings() | {"rounds": 3, "seed": [0, 1], "rule": "que"})
    records = sorted(simulate(scenarios, actors=1))
    assert records == sorted(simulate(scenarios, actors=2))
    assert len({record.error for record in records if record.attack == "alie"}) == 6
    assert {record.rejected for record in records if record.attack == "nan"} == {6}


def test_a_running_ray_is_left_running_and_its_workers_have_the_real_home(cluster):
    with ray_session():
        pass
    assert ray.is_initialized()
    assert ray.get(ray.remote(lambda: os.environ["HOME"]).remote()) == os.path.expanduser("~")  # noqa: PTH111


def test_the_gradient_matches_finite_differences(rng):
    batch = Samples(rng.standard_normal((7, 4)), rng.integers(0, 3, 7))

    def loss(model):
        return -log_softmax(batch.features @ model.reshape(4, 3), axis=1)[
            range(7), batch.labels
        ].mean()

    model = rng.standard_normal(12)
    assert gradient(model, batch) == pytest.approx(approx_fprime(model, loss), abs=1e-6)


@pytest.mark.parametrize(
    ("attack", "sent"), [("sign_flip", [-2, -4]), ("ipm", [-40, -80]), ("alie", [3.5, 4])]
)
def test_attacks_follow_their_formulas(attack, sent):
    assert ATTACKS[attack](np.array([[1.0, 4.0], [3.0, 4.0]]), 2).tolist() == [sent, sent]


def test_a_thousand_clients_five_times_leave_no_actor(cluster):
    settings = {"clients": 1000, "byzantine": 10, "rounds": 1, "rule": "filter", "attack": "ipm"}
    for _ in range(5):
        [record] = simulate(sweep(demo_settings() | settings), actors=2)
        assert 0 < record.attacker_weight < 10 / 1000
    for _ in range(100):
        states = {actor["State"] for actor in ray._private.state.actors().values()}
        time.sleep(0.1 * (states != {"DEAD"}))
    assert states == {"DEAD"}
