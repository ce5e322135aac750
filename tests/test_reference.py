import numpy as np
import pytest
from scipy.optimize import minimize

import fedrobust as fr
from fedrobust import lab
from fedrobust.distributed import RemoteAggregator
from fedrobust.rules.closest import closest_mean


def skewed_round(rng, places):
    """Twenty honest clients, each with a place of its own, and five who push within the spread."""
    honest = places + 0.3 * rng.standard_normal(places.shape)
    mean = honest.mean(axis=0)
    return np.vstack([honest, np.tile(mean - 0.6 * places[0], (5, 1))]), mean


def lasting_error(reference_of, aggregator=None, rounds=25):
    rng = np.random.default_rng(1)
    places, drift = rng.standard_normal((20, 100)), 0
    aggregator = aggregator or fr.Aggregator(np.zeros(100), byzantine=5, seed=0)
    for _ in range(rounds):
        rows, mean = skewed_round(rng, places)
        for client, row in enumerate(rows):
            aggregator.submit(client, row)
        result = aggregator.close_round(reference=reference_of(mean + 0.3 * rng.normal(size=100)))
        drift += result.value - mean
    return np.linalg.norm(drift) / rounds, result


def test_the_closest_mean_is_what_a_general_optimiser_finds(rng):
    points, prior = rng.normal(0.5, 1, (8, 3)), rng.dirichlet(np.full(8, 5))

    def cost(w):
        return np.square(w @ points).sum() + 0.1 * ((w - prior) ** 2 / prior).sum()

    unit_sum = {"type": "eq", "fun": lambda w: w.sum() - 1}
    best = minimize(cost, prior, bounds=[(0, 1)] * 8, constraints=unit_sum, tol=1e-13)
    weights, found = closest_mean(points @ points.T, prior, 0.1)
    assert weights == pytest.approx(best.x, abs=1e-5)
    assert found == pytest.approx(best.fun)


def test_a_good_reference_lessens_a_lasting_push():
    assert lasting_error(lambda own: own)[0] < 0.75 * lasting_error(lambda _: None)[0]


@pytest.mark.parametrize("fault", [np.nan, np.inf, 3.0, 1e30, 1e300])
def test_a_bad_reference_changes_nothing_and_is_reported(fault):
    error, result = lasting_error(lambda own: own + fault, rounds=4)
    assert error == pytest.approx(lasting_error(lambda _: None, rounds=4)[0])
    assert [warning[:13] for warning in result.warnings] == ["The reference"]


def test_the_reference_only_chooses_among_clients_that_the_solver_kept(rng):
    rows = rng.standard_normal((12, 50))
    rows[:2] = [[1e30], [-40]]
    result = fr.aggregate(rows, byzantine=2, reference=rows[2:].mean(axis=0) - 0.2)
    assert result.weights[:2].sum() < 1e-6
    assert result.value == pytest.approx(result.weights @ rows)


def test_a_reference_moves_the_aggregate_no_further_than_its_reach(rng):
    shifts = []
    for budget in (1, 2, 3, 4) * 5:
        rows = rng.standard_normal((20, 3))
        alone = fr.aggregate(rows, byzantine=budget, seed=0).value
        radius = np.sqrt(np.median(np.square(rows - alone).sum(axis=1)))
        own = alone + 0.45 * radius * np.eye(3)[0]
        shift = fr.aggregate(rows, byzantine=budget, seed=0, reference=own).value - alone
        shifts.append(np.linalg.norm(shift) / (radius * budget / 20))
    assert shifts == pytest.approx([0.5] * 20, abs=1e-4)


def test_what_a_reference_has_shown_survives_a_checkpoint(tmp_path):
    """A biased reference has cost itself part of its say, and nothing else is remembered."""

    def fresh():
        return fr.Aggregator(np.zeros(100), byzantine=5, seed=0, history=False)

    aggregator = fresh()
    lasting_error(lambda own: own + 0.72, aggregator, rounds=1)
    aggregator.save(tmp_path / "state")
    forgetful = fresh()
    forgetful.discard_round()
    kept, restored, erased = (
        lasting_error(lambda own: own, each, rounds=2)[0]
        for each in (aggregator, fr.Aggregator.load(tmp_path / "state"), forgetful)
    )
    assert restored == kept
    assert kept > 1.01 * erased


def test_doubt_about_a_reference_survives_a_checkpoint(tmp_path):
    aggregator = fr.Aggregator(np.zeros(100), byzantine=5, seed=0)
    lasting_error(lambda own: own + 2, aggregator, rounds=3)
    aggregator.save(tmp_path / "state")
    restored = fr.Aggregator.load(tmp_path / "state")
    for each in (aggregator, restored, None):
        result = lasting_error(lambda own: own, each, rounds=2)[1]
        assert any("The reference" in said for said in result.warnings) == (each is not None)


def test_the_remote_aggregator_takes_a_reference_and_trusted_clients(in_process_ray):
    options = {"byzantine": 5, "seed": 0, "trusted": [3]}
    with RemoteAggregator(fr.Aggregator(np.zeros(100), **options)) as remote:
        error = lasting_error(lambda own: own, remote, rounds=2)[0]
    local = fr.Aggregator(np.zeros(100), **options)
    assert error == lasting_error(lambda own: own, local, rounds=2)[0]


def test_fltrust_follows_its_definition(rng):
    rows, own = rng.standard_normal((9, 6)), rng.standard_normal(6)
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    trust = np.maximum(units @ own, 0)
    expected = np.linalg.norm(own) * trust @ units / trust.sum()
    result = fr.aggregate(rows, byzantine=2, rule="fltrust", reference=own)
    assert result.value == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [{"reference": np.ones(3)}, {"reference": np.ones(5), "rule": "median"}, {"rule": "fltrust"}],
)
def test_a_reference_that_cannot_be_used_is_an_error(options):
    with pytest.raises(ValueError, match="reference"):
        fr.aggregate(np.eye(5), byzantine=1, **options)


def test_the_lab_gives_a_reference_to_the_rules_that_take_one(cluster, tmp_path):
    scenario = {
        "rule": ["filter", {"name": "filter", "reference": False}, "median"],
        "attack": {"name": "ipm", "distance": 1.0, "lean": 1.0},
        "partition": {"name": "dirichlet", "alpha": 0.1},
        "reference_samples": [0, 200],
        "rounds": 10,
    }
    losses = {}
    for outcome in lab.run(scenario, out=tmp_path):
        losses.setdefault(outcome.settings["rule"], set()).add(outcome.records[-1].loss)
    assert [len(found) for found in losses.values()] == [2, 1, 1]


def test_a_buffer_uses_the_reference_that_it_was_given_for_that_round_alone(rng, tmp_path):
    rows, mean = skewed_round(rng, rng.standard_normal((20, 100)))
    aggregator = fr.Aggregator(rows[0], byzantine=5, history=False, mode=fr.Buffered(25))
    aggregator.set_reference(mean)
    aggregator.save(tmp_path / "state")
    aggregator = fr.Aggregator.load(tmp_path / "state")
    expected = [fr.aggregate(rows, byzantine=5, reference=own).value for own in (mean, None)]
    assert expected[0] != pytest.approx(expected[1])
    for value in expected:
        *_, last = [aggregator.submit(client, row) for client, row in enumerate(rows)]
        assert last.result.value == pytest.approx(value)


def test_the_lab_gives_a_buffer_its_reference(cluster, tmp_path):
    scenario = {
        "mode": {"name": "buffered", "size": 15},
        "partition": {"name": "dirichlet", "alpha": 0.1},
        "reference_samples": [0, 200],
        "rounds": 10,
    }
    without, guided = (outcome.records[-1].loss for outcome in lab.run(scenario, out=tmp_path))
    assert without != guided
