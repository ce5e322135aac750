import copy
import os
import pickle
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import fedrobust as fr
from fedrobust.streaming import sizing

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="reads /proc")
DIMENSION = 400_000
LIKE = np.zeros(DIMENSION, np.float32)
LIMIT = 90e6  # Less than 60 updates take.


def update(client):
    return np.random.default_rng(client).random(DIMENSION, np.float32) + 3 * (client < 5)


def made(folder, **options):
    settings = {"byzantine": 12, "seed": 0, "history": False, "buckets": 25} | options
    return fr.Aggregator(LIKE, **{"memory_limit": LIMIT, "spill": folder} | settings)


def fill(aggregator, clients):
    for client in clients:
        assert aggregator.submit(client, update(client), count=1 + client % 7)
    return aggregator


def spilled_bytes(folder):
    """The file has no name, so look among those that this process has open."""
    links = [link for link in Path("/proc/self/fd").iterdir() if link.exists()]
    return sum(link.stat().st_size for link in links if str(folder) in str(link.readlink()))


def in_memory(clients, **options):
    return fill(made(False, memory_limit=None, **options), clients).close_round()


def assert_same(result, expected):
    assert np.array_equal(result.value, expected.value)
    assert np.array_equal(result.weights, expected.weights)


@contextmanager
def files_at_most(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    ("clients", "options"), [(25, {}), (90, {}), (25, {"rule": "median"}), (40, {"sketch": True})]
)
def test_spilling_changes_no_bit_and_leaves_nothing(clients, options, tmp_path):
    aggregator = fill(made(tmp_path, **options), range(clients))
    assert 25 * LIKE.nbytes <= spilled_bytes(tmp_path) <= 52 * LIKE.nbytes
    assert_same(aggregator.close_round(), in_memory(range(clients), **options))
    assert (spilled_bytes(tmp_path), list(tmp_path.iterdir())) == (0, [])


def test_a_large_budget_stays_within_the_limit_through_a_checkpoint(tmp_path):
    limit, clients = 150e6, 270
    tracemalloc.start()
    try:
        aggregator = made(
            tmp_path, byzantine=0.2, population=clients, buckets="auto", memory_limit=limit
        )
        fill(aggregator, range(clients)).save(tmp_path / "state")
        result = fr.Aggregator.load(tmp_path / "state", spill=tmp_path).close_round()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        (tmp_path / "state").unlink(missing_ok=True)
    assert peak < limit < clients * LIKE.nbytes / 2
    assert (result.sketched, result.buckets) == (True, clients)
    assert result.weights[:5].sum() < 1e-3


def test_an_error_keeps_the_round_until_it_is_given_up(tmp_path):
    def failing(*_):
        raise ZeroDivisionError

    aggregator = fill(made(tmp_path, rule=failing), range(5, 30))
    with pytest.raises(ZeroDivisionError):
        aggregator.close_round()
    assert aggregator.submit(5, update(5)).duplicate
    aggregator.discard_round()
    assert spilled_bytes(tmp_path) == 0
    fill(aggregator, range(3))
    del aggregator
    assert (spilled_bytes(tmp_path), list(tmp_path.iterdir())) == (0, [])


@pytest.mark.parametrize("arrived", [0, 10, 25, 28])
def test_a_full_disk_loses_nothing(arrived, tmp_path):
    aggregator = fill(made(tmp_path), range(arrived))
    with files_at_most(1000), pytest.raises(OSError, match=r"cannot spill .* submit again"):
        aggregator.submit(arrived, update(arrived))
    assert_same(fill(aggregator, range(arrived, 32)).close_round(), in_memory(range(32)))


@pytest.mark.parametrize("room", [1000, 10**9])
def test_without_a_limit_a_large_round_spills_if_it_can(room, tmp_path, monkeypatch):
    monkeypatch.setattr(sizing, "_RESIDENT_ROWS", 10)
    monkeypatch.setattr(sizing, "_RESIDENT_BYTES", 0)
    options = {"byzantine": 0.2, "buckets": "auto"}
    aggregator = fill(made(tmp_path, memory_limit=None, **options), range(10))
    assert spilled_bytes(tmp_path) == 0
    with files_at_most(room):
        fill(aggregator, range(10, 15))
    assert spilled_bytes(tmp_path) == min(room, 15 * LIKE.nbytes)
    assert_same(aggregator.close_round(), in_memory(range(15), **options))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_go_their_own_way(clone, tmp_path):
    original = fill(made(tmp_path), range(30))
    other = fill(clone(original), range(40, 50))
    assert_same(fill(original, range(30, 40)).close_round(), in_memory(range(40)))
    assert_same(other.close_round(), in_memory([*range(30), *range(40, 50)]))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_process_does_not_write_over_the_round(tmp_path):
    aggregator, (waiting, go) = fill(made(tmp_path), range(30)), os.pipe()
    if not (child := os.fork()):
        try:
            os.read(waiting, 1)
            fill(aggregator, range(50, 60))
        finally:
            os._exit(0)
    fill(aggregator, range(30, 40))
    os.write(go, b"!")
    os.waitpid(child, 0)
    assert_same(aggregator.close_round(), in_memory(range(40)))


def test_more_memory_never_leaves_a_large_budget_short_of_buckets():
    like = np.broadcast_to(np.float32(0), 10**6)
    limits = np.geomspace(1e9, 3e10, 30)
    assert min(fr.Aggregator(like, byzantine=200, memory_limit=x).buckets for x in limits) >= 1000


def test_the_spill_can_be_forbidden_and_its_folder_is_checked(tmp_path):
    with pytest.raises(ValueError, match="but memory_limit is"):
        made(False)
    with pytest.raises(ValueError, match="spill must be a folder that exists"):
        made(tmp_path / "missing")
    with pytest.raises(TypeError, match="spill must be True, False or a folder"):
        made(3)


@pytest.mark.parametrize("seed", range(4))
def test_a_retry_after_a_full_disk_counts_once_in_a_pickled_aggregator(seed, tmp_path):
    options = {"byzantine": 12, "seed": seed}
    aggregator = fill(made(tmp_path, **options), range(70))
    for client in range(70, 76):
        aggregator = pickle.loads(pickle.dumps(aggregator))  # Its rows are in memory again.
        with files_at_most(0), pytest.raises(OSError, match="The round is as it was"):
            fill(aggregator, [client])
        fill(aggregator, [client])
    assert_same(aggregator.close_round(), in_memory(range(76), **options))
