"""What each constant of the default rule is for. Each test fails if its constant is taken out."""

import numpy as np
import pytest
from scipy.optimize import minimize
from truth import error_in_units, top_eigenvalue

import fedrobust as fr
from fedrobust.geometry import Points, StackedRows
from fedrobust.rules import Decision, DropNovel, LimitShift, Rule, Spectral, chain
from fedrobust.rules.novelty import novel_products
from fedrobust.solvers.prune import prune


class Fixed(Rule):
    def __init__(self, weights):
        self.weights = weights

    def combine(self, round, state):
        return Decision(self.weights[round.ids])


def limited(rows, weights):
    """Return the weights that are left, and the shift from the filter's mean in its unit."""
    anchor = fr.aggregate(rows, byzantine=4, rule=Spectral())
    result = fr.aggregate(rows, byzantine=4, rule=chain(LimitShift(), Fixed(weights)))
    unit = np.sqrt(top_eigenvalue(rows, anchor.weights) * 4 / (len(rows) - 4))
    return result.weights, np.linalg.norm(result.value - anchor.value) / unit


LINE = np.linspace(-1, 1, 20)[:, None]


def test_a_usual_shift_stands():
    weights = np.exp(0.7 * LINE[:, 0])
    found, shift = limited(LINE, weights)
    assert 0.5 < shift < 1.75
    np.testing.assert_allclose(found, weights / weights.sum())


def test_a_larger_shift_is_moved_back_and_lets_nobody_in():
    found, shift = limited(LINE, np.exp(2.5 * LINE[:, 0]) * (np.arange(20) >= 4))
    assert shift == pytest.approx(1.75)
    assert not found[:4].any()


def test_a_small_weight_stays_small_when_the_shift_is_moved_back():
    found, shift = limited(LINE, np.where(LINE[:, 0] > 0.55, 1, 1e-9))
    assert 1.8 < shift < 2.75
    assert found[LINE[:, 0] < 0.55].sum() < 1e-5


def test_a_shift_that_cannot_be_moved_back_gives_way_to_the_filter():
    assert limited(LINE, LINE[:, 0] > 0.8)[1] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("outliers", [1, 4, 9])
def test_pruning_starts_at_two_plus_twice_the_root_of_the_budget(outliers):
    limit = 2 + 2 * np.sqrt(outliers)
    core = np.vstack([np.zeros(40), np.eye(20, 40)])
    for factor in 0.99, 1.01:
        far = factor * limit * np.eye(outliers, 40, 20)
        kept = prune(Points(StackedRows(np.vstack([core, far]))), outliers)
        assert kept.tolist() == [True] * 21 + [factor < 1] * outliers


def test_a_novel_part_is_what_a_general_optimiser_leaves(rng):
    def residual(point, others):
        def cost(shares):
            return np.square(point - shares @ others).sum() + np.square(shares).sum() / 6

        unit_sum = {"type": "eq", "fun": lambda shares: shares.sum() - 1}
        return minimize(cost, np.ones(len(others)), constraints=unit_sum, tol=1e-12).fun

    near, far = rng.normal(size=(6, 9)), rng.normal(size=(2, 9))
    products, usual = novel_products(far, near)
    np.testing.assert_allclose(products.diagonal(), [residual(x, near) - 1 / 36 for x in far])
    left_out = [residual(near[index], np.delete(near, index, 0)) for index in range(6)]
    assert usual**2 == pytest.approx(max(left_out))


def dropped(far, noise=0.0):
    """Sixteen near clients lie on a circle of radius 1, and four others where `far` says."""
    angles = np.arange(16) * np.pi / 8
    near = np.c_[np.cos(angles), np.sin(angles), np.zeros((16, 4)), noise * np.eye(16)]
    far = np.c_[[1.3, -1.3, 0, 0], [0, 0, 1.3, -1.3], far, np.zeros((4, 16))]
    weights = np.r_[np.ones(16), np.full(4, 1e-6)]
    aggregator = fr.Aggregator(near[0], byzantine=4, rule=chain(DropNovel(), Fixed(weights)))
    aggregator.discard_round()
    for client, update in enumerate([*near, *far]):
        aggregator.submit(client, update)
    return [own.weight == 0 for own in aggregator.close_round().verdicts.values()][16:]


@pytest.mark.parametrize(
    ("far", "expected"),
    [
        (np.diag([2.2, 1.8, 0, 0]), [True, False, False, False]),
        (np.outer([1.4, 1.4, 0, 0], [1, 0, 0, 0]), [True, True, False, False]),
        (np.outer([1.1, 1.1, 0, 0], [1, 0, 0, 0]), [False] * 4),
        (np.outer([0.6] * 4, [1, 0, 0, 0]), [True] * 4),
        (np.outer([0.4] * 4, [1, 0, 0, 0]), [False] * 4),
        ([[1.5, 0, 0, 0], [0.75, 1.3, 0, 0], [0] * 4, [0] * 4], [False] * 4),
        (np.diag([1.2, 1.2, 1.2, 0]), [True, True, True, False]),
        (np.diag([0.8] * 4), [False] * 4),
    ],
    ids=[
        "alone",
        "a pair",
        "a pair with rare classes",
        "a group",
        "a mild group",
        "two unlike",
        "spread",
        "mildly spread",
    ],
)
def test_which_novel_parts_go(far, expected):
    assert dropped(np.array(far)) == expected


@pytest.mark.parametrize(("length", "go"), [(11, False), (14, True)])
def test_where_every_client_has_a_direction_of_its_own_the_farthest_must_stand_out(length, go):
    assert dropped(length * np.eye(4), noise=10) == [go] * 4


def play(aggregator, updates, **options):
    for client, update in enumerate(updates):
        aggregator.submit(client, update)
    return aggregator.close_round(**options)


def test_a_client_that_has_mended_its_ways_regains_its_weight(rng):
    aggregator = fr.Aggregator(np.zeros(200), byzantine=2)
    kept = []
    for round in range(130):
        updates = rng.normal(size=(10, 200))
        updates[0, 0] += 60 * (round < 30)
        kept.append(play(aggregator, updates).verdicts[0].kept)
    assert np.mean(kept[-20:]) > 0.7


def test_attackers_who_take_turns_are_remembered_in_between(rng):
    aggregator = fr.Aggregator(np.zeros(200), byzantine=5)
    for round in range(40):
        updates = rng.normal(size=(25, 200))
        updates[round % 5, 0] += 40
        result = play(aggregator, updates)
    assert result.weights[:5].sum() < 0.13


def test_a_long_record_does_not_cover_a_client_that_turns(rng):
    aggregator = fr.Aggregator(np.zeros(200), byzantine=5)
    for round in range(41):
        updates = rng.normal(size=(25, 200))
        updates[20:] = updates[:20].mean(axis=0) + 12 * np.eye(200)[0] * (round == 40)
        result = play(aggregator, updates)
    assert error_in_units(result.value, updates[:20], 5) < 0.8


def errors_along_the_top_axis(honest, distances):
    """Half as many attackers as there are honest clients sit that many deviations out."""
    attackers = len(honest) // 2
    mean = honest.mean(axis=0)
    way = np.linalg.svd(honest - mean)[2][0] * np.sqrt(top_eigenvalue(honest))
    errors = []
    for distance in [*distances, *-np.array(distances)]:
        rows = np.vstack([honest, np.tile(mean + distance * way, (attackers, 1))])
        errors.append(
            error_in_units(fr.aggregate(rows, byzantine=attackers).value, honest, attackers)
        )
    return max(errors)


def test_the_filters_short_strides_stop_it_before_it_trims_the_honest(rng):
    assert errors_along_the_top_axis(rng.exponential(size=(20, 50)), [6]) < 0.5


def test_the_filter_hedges_between_its_iterates(rng):
    assert errors_along_the_top_axis(rng.exponential(size=(20, 50)), np.arange(25) / 4) < 1.35


def test_the_filter_charges_an_iterate_for_the_weight_that_it_gave_up(rng):
    assert errors_along_the_top_axis(rng.normal(size=(20, 1)), np.arange(25) / 4) < 1.25


def test_false_counts_buy_two_points_of_the_weight():
    counts = [10**9] * 4 + [*range(10, 170, 10)]
    result = fr.aggregate(np.zeros((20, 1)), byzantine=4, counts=counts)
    assert result.weights[:4].sum() == pytest.approx(4 / 20 + 0.02)


def test_attackers_who_copy_the_reference_do_not_take_the_weight(rng):
    rows = rng.normal(size=(20, 50))
    rows[:2] = rows[2:].mean(axis=0) + 0.3 * rng.normal(size=50)
    assert fr.aggregate(rows, byzantine=5, reference=rows[0]).weights[:2].sum() < 0.3


def test_one_absurd_reference_does_not_cost_the_next_its_say(rng):
    rows = rng.normal(size=(20, 50))
    aggregator = fr.Aggregator(rows[0], byzantine=5)
    results = [play(aggregator, rows, reference=rows.mean(axis=0) + fault) for fault in (1e3, 0.1)]
    assert [[own.code for own in result.warnings] for result in results] == [
        ["reference_doubted"],
        [],
    ]
