import re

import numpy as np
import pytest

import fedrobust as fr


def model(value=1.0, **changes):
    return {"w": np.full((2, 3), value, np.float32), "b": np.full(3, value, np.float32)} | changes


class Unreadable:
    def __array__(self, *_, **__):
        raise RuntimeError("no")


def endless():
    nested = []
    nested.append(nested)
    return nested


BAD_UPDATES = {
    "nan": (model(b=np.float32([0, np.nan, 0])), "NaN"),
    "infinity": (model(-np.inf), "infinity"),
    "too large for the dtype": (model(b=np.full(3, 1e300)), "outside the range of float32"),
    "broadcastable": (model(w=np.ones(3)), r"update\['w'\] has shape \(3,\), expected \(2, 3\)"),
    "transposed": (model(w=np.ones((3, 2))), "shape"),
    "scalar": (model(b=1.0), "shape"),
    "missing key": ({"w": np.ones((2, 3))}, r"missing key update\['b'\]"),
    "extra key": (model(c=np.ones(1)), r"extra key update\['c'\]"),
    "list for dict": (list(model().values()), "wrong structure"),
    "text": (model(b=np.array(["1", "2", "3"])), "not numeric"),
    "objects": (model(b=np.array([1, None, 3])), "not numeric"),
    "complex": (model(b=np.ones(3, complex)), "not numeric and real"),
    "masked": (model(b=np.ma.masked_equal([1, 2, 3], 2)), "masked"),
    "unprintable key": ({10**5000: 1}, "wrong structure"),
    "masked records": (np.ma.zeros(2, "f4,f4"), "not numeric"),
    "none": (None, "not numeric"),
    "bytes": (b"\x00", "not numeric"),
    "unreadable": (model(b=Unreadable()), "cannot be read"),
    "endless": (endless(), "nesting"),
}
BAD_COUNTS = [0, -1, float("nan"), float("inf"), "3", None, True, [1], -(10**400)]


@pytest.mark.parametrize(("bad", "reason"), BAD_UPDATES.values(), ids=BAD_UPDATES)
def test_a_bad_first_update_is_rejected_and_the_round_goes_on(bad, reason):
    updates = [bad, model(1), model(2), model(3)]
    aggregator = fr.Aggregator(model(), byzantine=1, rule="mean")
    receipts = [aggregator.submit(client, update) for client, update in enumerate(updates)]
    assert [receipt.accepted for receipt in receipts] == [False, True, True, True]
    for result in (aggregator.close_round(), fr.aggregate(updates, byzantine=1, rule="mean")):
        assert result.rejected == {0: receipts[0].reason}
        assert result.weights == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3])
        assert result.value["b"] == pytest.approx([2, 2, 2])
    assert re.search(reason, receipts[0].reason)


@pytest.mark.parametrize("count", BAD_COUNTS, ids=lambda count: repr(count)[:8])
def test_a_bad_count_is_rejected(count):
    result = fr.aggregate([[9.0], [1.0], [3.0]], byzantine=0, counts=[count, 1, 1])
    assert "count" in result.rejected[0]
    assert result.value == pytest.approx([2])
    assert "count" in fr.Aggregator(model(), byzantine=0).submit("a", model(), count=count).reason


def test_the_majority_decides_the_dtype():
    updates = [np.ones(3, np.float16), *np.full((4, 3), 1e6, np.float32)]
    assert fr.aggregate(updates, byzantine=1).value.dtype == np.float32


def test_like_decides_the_structure_against_a_majority():
    aggregator = fr.Aggregator(np.zeros(2), byzantine=0)
    for client, size in enumerate([3, 3, 2]):
        aggregator.submit(client, np.ones(size))
    assert list(aggregator.close_round().rejected) == [0, 1]


@pytest.mark.parametrize(
    ("updates", "options", "error", "message"),
    [
        (np.eye(4), {"byzantine": 2}, ValueError, "no honest majority.*lower it to 1"),
        (np.eye(4), {"byzantine": 0.5}, ValueError, "below 0.5"),
        (np.eye(4), {"byzantine": -1}, ValueError, "0 or more"),
        (np.eye(4), {"byzantine": "1"}, TypeError, "count .int. or a fraction"),
        (np.eye(9), {"byzantine": 2, "buckets": 4}, ValueError, "at least 5 buckets"),
        (np.eye(9), {"byzantine": 2, "buckets": 5.5}, TypeError, "whole number"),
        (np.eye(4), {"byzantine": 1, "rule": "fliter"}, ValueError, "Did you mean 'filter'"),
        (np.eye(4), {"byzantine": 1, "rule": 3}, TypeError, "rule must be a name"),
        (np.eye(4), {"byzantine": 1, "counts": [1]}, ValueError, "1 entries for 4 updates"),
        ([], {"byzantine": 0}, ValueError, "empty"),
        ([[np.nan]], {"byzantine": 0}, ValueError, "every update was rejected"),
        ([np.ones(2), np.ones(3)], {"byzantine": 0}, ValueError, "no majority"),
        (model(), {"byzantine": 0}, TypeError, "one update per client"),
        (np.empty((3, 0)), {"byzantine": 0}, ValueError, "holds no numbers"),
    ],
)
def test_the_callers_mistakes_say_what_to_change(updates, options, error, message):
    with pytest.raises(error, match=message):
        fr.aggregate(updates, **options)


@pytest.mark.parametrize("client", [None, 1.5, True, ("a",)])
def test_a_client_id_is_an_int_or_a_string(client):
    with pytest.raises(TypeError, match="int or a string"):
        fr.Aggregator(model(), byzantine=0).submit(client, model())
