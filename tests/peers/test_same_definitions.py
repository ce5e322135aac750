from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist

import fedrobust as fr
from fedrobust.rules import CenteredClipping, Clip, ClipNoise, MoNNA, MultiKrum, chain
from simulations.benchmarks.peers import byzfl, fedml_defence, flower_rules

peer, flower = byzfl("aggregators"), flower_rules()


def in_flower(function, *arguments, **options):
    return lambda x: function([([row], 1) for row in x], *arguments, **options)[0]


SAME = [
    ("mean", peer.Average()),
    ("median", peer.Median()),
    ("trimmed_mean", peer.TrMean(2)),
    ("mean_around_median", peer.Meamed(2)),
    ("geometric_median", peer.GeometricMedian(nu=1e-9, T=2000)),
    (MoNNA(trusted=3), peer.MoNNA(2, idx=3)),
    (CenteredClipping(radius=2.0, steps=4), lambda x: peer.CenteredClipping(L=4, tau=2.0)(x)),
    (chain(Clip(2.0), "median"), lambda x: peer.Median()(peer.Clipping(2.0)(x))),
    ("arc+nnm+trimmed_mean", lambda x: peer.TrMean(2)(peer.NNM(2)(peer.ARC(2)(x)))),
    ("mean", in_flower(flower.aggregate)),
    ("median", in_flower(flower.aggregate_median)),
    ("trimmed_mean", in_flower(flower.aggregate_trimmed_avg, 0.17)),
    ("krum", in_flower(flower.aggregate_krum, 2, 0)),
    (MultiKrum(keep=5), in_flower(flower.aggregate_krum, 2, 5)),
    ("bulyan", in_flower(flower.aggregate_bulyan, 2, flower.aggregate_krum, to_keep=0)),
]


@pytest.mark.parametrize(("ours", "theirs"), SAME, ids=lambda rule: str(rule)[:25])
def test_we_agree_where_the_definitions_do(ours, theirs, rng):
    for updates in rng.standard_t(2, (10, 12, 30)):
        value = fr.aggregate(updates, byzantine=2, rule=ours).value
        assert value == pytest.approx(theirs(updates.copy()), abs=1e-6)


def test_byzfls_krum_counts_one_neighbour_more(rng):
    for updates in rng.standard_t(2, (10, 12, 3)):
        ours = fr.aggregate(updates, byzantine=1, rule="krum").value
        assert ours == pytest.approx(peer.Krum(2)(updates))


def test_mda_agrees_when_one_subset_is_narrowest(rng):
    updates = rng.standard_normal((9, 5))
    updates[:2] *= 10
    result = fr.aggregate(updates, byzantine=2, rule="mda")
    assert pdist(updates[result.weights > 0]).max() == pdist(updates[2:]).max()
    assert result.value == pytest.approx(peer.MDA(2)(updates))


def test_smea_agrees_in_one_dimension_where_a_power_step_is_exact(rng):
    updates = rng.standard_t(2, (9, 1))
    assert fr.aggregate(updates, byzantine=2, rule="smea").value == pytest.approx(
        peer.SMEA(2)(updates)
    )


def test_foolsgold_is_fedmls(rng):
    rows = rng.standard_normal((12, 20)) + rng.standard_normal((4, 20))[rng.integers(4, size=12)]
    expected = fedml_defence("foolsgold").FoolsGoldDefense.fools_gold_score(rows)
    weights = fr.aggregate(rows, byzantine=2, rule="foolsgold").weights
    assert np.sum((expected > 0) & (expected < 1)) > 0
    assert weights == pytest.approx(expected / expected.sum())


def test_clipping_is_fedmls(rng):
    rows = rng.standard_normal((12, 20))
    defence = fedml_defence("norm_diff_clipping").NormDiffClippingDefense(
        SimpleNamespace(norm_bound=4.5)
    )
    sent = [(1, {"weight": torch.tensor(row)}) for row in rows]
    clipped = defence.defend_before_aggregation(sent, {"weight": torch.zeros(20)})
    expected = np.mean([update["weight"].numpy() for _, update in clipped], axis=0)
    assert fr.aggregate(rows, byzantine=2, rule=ClipNoise(4.5, 0)).value == pytest.approx(expected)
