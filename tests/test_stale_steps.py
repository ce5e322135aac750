import itertools

import numpy as np
import pytest

import fedrobust as fr
from fedrobust.distributed import ShardedAggregator


def closed(ages, updates, *, like=None, byzantine=0, shorten_stale=True, **options):
    mode = fr.Buffered(len(ages), shorten_stale=shorten_stale)
    like = updates[0] if like is None else like
    aggregator = fr.Aggregator(like, byzantine=byzantine, mode=mode, seed=0, **options)
    for _ in range(max(ages)):
        aggregator.discard_round()
    for client, (age, update) in enumerate(zip(ages, updates, strict=True)):
        receipt = aggregator.submit(client, update, round=aggregator.round - age)
    return receipt.result


@pytest.mark.parametrize("options", [{}, {"byzantine": 2, "observe": True}, {"buckets": 2}])
def test_undefended_it_is_fedbuff(options):
    ages = np.array([0, 3, 8, 1, 1, 5])
    updates = np.random.default_rng(0).normal(size=(6, 4))
    fedbuff = np.mean(updates / np.sqrt(1 + ages)[:, None], axis=0)
    np.testing.assert_allclose(closed(ages.tolist(), updates, **options).value, fedbuff)


def test_no_claim_lengthens_the_step_and_none_shortens_it_past_the_stated_limit():
    honest = [3, 8, 0, 5, 3]
    alone = np.mean((1.0 + np.array(honest)) ** -0.5)
    steps = [
        closed([*honest, *claims], [1.0] * 7, byzantine=2).value
        for claims in itertools.product([0, 2, 10], repeat=2)
    ]
    assert max(steps) == pytest.approx(alone)
    assert min(steps) >= alone - 2 / 5


def test_a_model_keeps_its_types_and_its_counter_and_the_bound_holds():
    update = {"w": np.full(3, 8, np.float16), "steps": np.array(7)}
    result = closed([3] * 5, [update] * 5, byzantine=1)
    assert (result.value["w"].dtype, result.value["steps"]) == (np.float16, 7)
    assert result.value["w"].tolist() == [4, 4, 4]
    assert result.error_bound(0) >= np.linalg.norm([4, 4, 4]) - 1e-9


def test_a_checkpoint_keeps_it(tmp_path):
    aggregator = fr.Aggregator(0.0, byzantine=0, mode=fr.Buffered(1, shorten_stale=True))
    for _ in range(3):
        aggregator.discard_round()
    aggregator.save(tmp_path / "saved.zip")
    assert fr.Aggregator.load(tmp_path / "saved.zip").submit("a", 1.0, round=0).result.value == 0.5


def test_it_is_refused_where_it_cannot_work():
    like = {"q.lora_A.weight": np.ones((2, 4)), "q.lora_B.weight": np.ones((4, 2))}
    mode = fr.Buffered(3, shorten_stale=True)
    with pytest.raises(ValueError, match="shorten_stale"):
        fr.Aggregator(like, byzantine=1, mode=mode, low_rank=True)


def test_shards_refuse_it(cluster):
    mode = fr.Buffered(3, shorten_stale=True)
    with pytest.raises(ValueError, match="shorten_stale"):
        ShardedAggregator(fr.Aggregator(np.zeros(4), byzantine=1, mode=mode), shards=2)
