import json
import os
import pickle
import shutil
import tempfile
import zipfile
from collections import OrderedDict, namedtuple
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import fedrobust as fr
from fedrobust.distributed import RemoteAggregator
from fedrobust.rules import CenteredClipping, Clip, MoNNA, chain
from fedrobust.rules.registry import RULES

SAMPLE = Path(__file__).with_name("samples") / "checkpoint-1.zip"
Pair = namedtuple("Pair", "left right")


def update(client, round=0):
    values = np.sin(np.arange(8) * (client + 1.0) + round) + 40 * (client == 3)
    inner = {("a", 1): Pair(np.array(client), float(values[7])), 5: [], None: np.float32(values[6])}
    return OrderedDict(w=values[:6].reshape(2, 3).astype(np.float16), inner=inner)


def half_way(**options):
    aggregator = fr.Aggregator(update(0), **{"byzantine": 1, "buckets": 7, "seed": 0} | options)
    for round, clients in enumerate((20, 12)):
        if round:
            aggregator.close_round()
        for client in range(clients):
            aggregator.submit(client, update(client, round), count=client + 1)
    aggregator.submit("\udc80 é", None)
    return aggregator


def finish(aggregator):
    results = []
    for round, first in ((1, 10), (2, 0)):
        for client in range(first, 20):
            aggregator.submit(client, update(client, round))
        result = aggregator.close_round()
        results.append(
            (repr(result.value), result.weights.tolist(), result.clients, result.rejected)
        )
    return results


@pytest.mark.parametrize(
    "rule",
    [
        *sorted(set(RULES) - {"fltrust", "alignins"}),
        "arc+nnm+median",
        chain(Clip(2.0), CenteredClipping(0.5)),
        MoNNA(2),
    ],
    ids=str,
)
def test_a_restored_aggregator_equals_one_never_stopped(rule, tmp_path):
    buckets = "auto" if rule == "foolsgold" else 7  # It needs ids.
    aggregator = half_way(rule=rule, buckets=buckets, seed=None, population=np.int64(21))
    aggregator.save(tmp_path / "state")
    assert finish(fr.Aggregator.load(tmp_path / "state")) == finish(aggregator)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_the_stored_samples_still_open(version):
    aggregator = fr.Aggregator.load(SAMPLE.with_stem(f"checkpoint-{version}"))
    assert aggregator.submit(5, update(5, 1)).duplicate
    result = aggregator.close_round()
    assert (result.round, result.clients) == (1, [*range(12), "\udc80 é"])
    sent = np.array([update(client, 1)["w"] for client in range(12)], float)
    assert result.weights[3] < 0.01
    assert result.value["w"] == pytest.approx(np.tensordot(result.weights[:12], sent, 1), abs=1e-3)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_a_stored_sample_can_be_configured(version):
    aggregator = fr.Aggregator.load(SAMPLE.with_stem(f"checkpoint-{version}"))
    # Sample 2 has a fraction of an unknown crowd. A count gives it 2²² / d buckets, as ever.
    buckets = aggregator.buckets or 2**22 // 8
    aggregator.configure(byzantine=3)
    assert (aggregator.buckets, aggregator.close_round().byzantine) == (buckets, 3)


def test_version_5_goes_on_with_its_record_and_its_doubt():
    """In its 12 rounds, clients 0 to 2 pushed the first value, and the reference was far off."""
    stored = fr.Aggregator.load(SAMPLE.with_stem("checkpoint-5-reference"))
    updates = np.random.default_rng(1).normal(size=(12, 400))
    for client, row in enumerate(updates):
        stored.submit(client, row)
    result = stored.close_round(reference=updates.mean(axis=0))
    assert [warning.code for warning in result.warnings] == ["reference_doubted"]
    assert result.weights[:3].sum() < 0.6 * fr.aggregate(updates, byzantine=3).weights[:3].sum()


def test_an_older_folder_resumes_with_its_buckets_and_its_last_result(tmp_path, in_process_ray):
    folder = shutil.copytree(SAMPLE.with_name("remote-4"), tmp_path / "state")
    local = fr.Aggregator(np.zeros(3), byzantine=1, rule="clip+filter")
    result = RemoteAggregator(local, folder=folder).close_round(round=0)
    assert [warning.code for warning in result.warnings] == ["counts_capped"]
    assert [verdict.weight for verdict in result.verdicts.values()] == result.weights.tolist()


def test_a_users_rule_is_asked_for(tmp_path):
    aggregator = half_way(rule=lambda cloud, *_: cloud.prior)
    aggregator.save(tmp_path / "state")
    with pytest.raises(fr.CheckpointError, match="pass it as rule="):
        fr.Aggregator.load(tmp_path / "state")
    restored = fr.Aggregator.load(tmp_path / "state", rule=lambda cloud, *_: cloud.prior)
    assert finish(restored) == finish(aggregator)


def test_damage_anywhere_is_an_error_or_harmless(tmp_path, rng):
    whole, path = SAMPLE.read_bytes(), tmp_path / "state"
    expected = fr.Aggregator.load(SAMPLE).close_round().weights.tolist()
    for place in rng.integers(0, len(whole), 300):
        path.write_bytes(whole[:place])
        with pytest.raises(fr.CheckpointError, match="truncated"):
            fr.Aggregator.load(path)
        assert path.read_bytes() == whole[:place]
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            loaded = fr.Aggregator.load(path)
        except fr.CheckpointError:
            continue
        assert loaded.close_round().weights.tolist() == expected


def test_a_newer_file_says_to_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "state", "w") as archive:
        archive.writestr(
            "manifest.json", json.dumps({"format": "fedrobust checkpoint", "version": 99})
        )
    with pytest.raises(fr.CheckpointError, match=r"version 99.*upgrade"):
        fr.Aggregator.load(tmp_path / "state")


def test_a_pickle_is_never_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "state").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(fr.CheckpointError):
        fr.Aggregator.load(tmp_path / "state")
    assert not (tmp_path / "ran").exists()


def test_a_failing_write_keeps_the_old_file_and_the_round(tmp_path):
    resource = pytest.importorskip("resource")
    path, aggregator = tmp_path / "state", half_way()
    path.write_bytes(b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            aggregator.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, b"old")]
    assert finish(aggregator) == finish(half_way())


class AgainstAList(RuleBasedStateMachine):
    """With no budget the aggregate is the weighted mean, which a list can keep track of."""

    @initialize(buckets=st.integers(1, 5), size=st.sampled_from([None, 4]))
    def start(self, buckets, size):
        self.size, self.limit = size, 2 if size else 0
        mode = fr.Buffered(size, staleness_limit=2) if size else fr.Synchronous()
        self.aggregator = fr.Aggregator(0.0, byzantine=0, buckets=buckets, mode=mode)
        self.round, self.open, self.counted, self.saved = 0, {}, {}, None
        self.folder = tempfile.TemporaryDirectory()

    @rule(
        client=st.sampled_from([0, 1, 2, 3, "0", "b"]),
        value=st.floats(-9, 9) | st.just(np.nan),
        count=st.integers(0, 3),
        age=st.sampled_from([0, 0, 0, 1, 2, 3, -1]),
    )
    def submit(self, client, value, count, age):
        round = self.round - age
        receipt = self.aggregator.submit(client, value, count=count, round=round)
        is_new = client not in self.open and round > self.counted.get(client, -1)
        assert receipt.accepted == (
            is_new and 0 <= age <= self.limit and count > 0 and value == value
        )
        if receipt:
            self.open[client], self.counted[client] = (value, count / (1 + age) ** 0.5), round
        assert (receipt.result is not None) == (len(self.open) == self.size)
        if receipt.result:
            self.check(receipt.result)

    @rule()
    def close(self):
        if self.open:
            self.check(self.aggregator.close_round())
        else:
            with pytest.raises(ValueError, match=r"empty|quorum"):
                self.aggregator.close_round()

    @rule()
    def save(self):
        self.aggregator.save(Path(self.folder.name) / "state")
        self.saved = (self.round, dict(self.open), dict(self.counted))

    @rule()
    def load(self):
        if self.saved:
            self.aggregator = fr.Aggregator.load(Path(self.folder.name) / "state")
            self.round, self.open, self.counted = self.saved[0], *map(dict, self.saved[1:])

    @invariant()
    def rounds_agree(self):
        assert self.aggregator.round == self.round

    def check(self, result):
        values, masses = zip(*self.open.values(), strict=True)
        assert result.value == pytest.approx(np.average(values, weights=masses), abs=1e-9)
        assert {c for c, w in zip(result.clients, result.weights, strict=True) if w} == {*self.open}
        self.round, self.open = self.round + 1, {}

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()


TestAgainstAList = AgainstAList.TestCase
TestAgainstAList.settings = settings(stateful_step_count=40)


def test_an_older_checkpoint_keeps_centered_clippings_centre():
    """The sample has seen five such rounds, each of which moves the centre by its radius, 1."""
    aggregator = fr.Aggregator.load(SAMPLE.with_stem("checkpoint-2-clipping"))
    for client in range(3):
        aggregator.submit(client, 100.0)
    assert aggregator.close_round().value == pytest.approx(6)
