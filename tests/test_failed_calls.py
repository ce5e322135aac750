"""A call that fails changes nothing, wherever it fails. Calling it again is one success."""

import os
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from copy import deepcopy
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import fedrobust as fr
from fedrobust.streaming.pool import RowPool

PACKAGE = str(Path(fr.__file__).parent)
STREAMING = str(Path(PACKAGE, "streaming"))
UPDATES = np.random.default_rng(0).normal(size=(14, 6))
WIDE = np.random.default_rng(0).standard_normal((13, 140_000), "f4")


def fails_at(step, call, fault):
    """Raise at that line of the call, if it has so many. Outside streaming/, few lines count."""
    steps = count()
    others = count()

    def trace(frame, event, _):
        file = frame.f_code.co_filename
        if not file.startswith(PACKAGE) or frame.f_code.co_name == "__del__":
            return None
        is_step = event == "line" and (file.startswith(STREAMING) or next(others) % 97 == 0)
        if is_step and next(steps) == step:
            raise fault
        return trace

    sys.settrace(trace)
    try:
        call()
    except fault:
        return True
    finally:
        sys.settrace(None)
    return False


def summary(outcome):
    if isinstance(outcome, fr.Receipt):
        return outcome.accepted, outcome.reason, summary(outcome.result)
    if isinstance(outcome, fr.EdgeReport):
        return outcome.round, np.array(outcome.means).tobytes(), outcome.counts, outcome.clients
    if isinstance(outcome, fr.Result):
        return outcome.value.tobytes(), outcome.verdicts, getattr(outcome, "refused", None)
    return outcome


def check_every_step(*arguments, **options):
    """A fault on the last line of a handler leaves traces in its thread, so it gets its own."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(_check_every_step, *arguments, **options).result()


def _check_every_step(make, call, finish, fault, stride=1):
    untouched = make()
    without = summary(finish(untouched))
    once = make()
    expected = summary(call(once)), summary(finish(once))
    for step in count(0, stride):
        target = make()
        if not fails_at(step, lambda: call(target), fault):  # noqa: B023
            break
        if step % 2:
            assert summary(finish(target)) == without, step
        else:
            assert (summary(call(target)), summary(finish(target))) == expected, step
    assert step > 5


def filled(clients=9, updates=UPDATES, **options):
    def make():
        aggregator = fr.Aggregator(updates[0], **{"byzantine": 1, "seed": 0} | options)
        for client in range(clients):
            aggregator.submit(client, updates[client], count=1 + client % 4)
        return aggregator

    return make


def finish(aggregator, updates=UPDATES):
    for client in range(4):
        aggregator.submit(f"later {client}", updates[client] + 1, count=2 + client)
    return aggregator.close_round()


CALLS = {
    "held": (filled(), lambda own: own.submit(9, UPDATES[9], count=7)),
    "trusted": (filled(buckets=3, trusted=[9]), lambda own: own.submit(9, UPDATES[9], count=7)),
    "rejected": (filled(), lambda own: own.submit(9, UPDATES[9] * np.nan)),
    "duplicate": (filled(), lambda own: own.submit(0, UPDATES[9])),
    "fills a buffer": (filled(4, mode=fr.Buffered(5)), lambda own: own.submit(9, UPDATES[9])),
    "close": (filled(4, buckets=3), lambda own: own.close_round()),
    "discard": (filled(), lambda own: own.discard_round()),
    "configure": (filled(4), lambda own: own.configure(byzantine=2, excluded=[1])),
    "reference": (filled(), lambda own: own.set_reference(UPDATES[:9].mean(axis=0))),
}


@pytest.mark.parametrize("name", CALLS)
def test_an_aggregator(name):
    def later(aggregator):
        if name == "fills a buffer":
            receipts = [aggregator.submit(f"later {n}", UPDATES[n]) for n in range(5)]
            return next(receipt for receipt in receipts if receipt.result)
        return finish(aggregator)

    is_long = name in ("close", "fills a buffer")
    check_every_step(*CALLS[name], later, KeyboardInterrupt, stride=3 if is_long else 1)


@pytest.mark.parametrize("fault", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("client", [9, 10, 11])
def test_folding_an_update_or_ousting_a_held_one(client, fault):
    def submit(aggregator):
        return aggregator.submit(client, UPDATES[client], count=7)

    check_every_step(filled(buckets=3), submit, finish, fault)


def test_measuring_distances_on_arrival():
    def submit(aggregator):
        return aggregator.submit(11, WIDE[11])

    def close(aggregator):
        aggregator.submit(12, WIDE[12])
        return aggregator.close_round()

    check_every_step(filled(11, WIDE), submit, close, MemoryError, stride=5)


@pytest.mark.parametrize(
    "call", [lambda own: own.submit(9, UPDATES[9]), lambda own: own.close_round()]
)
def test_an_edge(call):
    def make():
        edge = fr.Tiers(byzantine=1, edge_buckets=2).edge(UPDATES[0], seed=0)
        for client in range(6):
            edge.submit(client, UPDATES[client])
        return edge

    check_every_step(make, call, finish, KeyboardInterrupt)


@pytest.mark.parametrize("call", [lambda own: own.add(UPDATES[9]), lambda own: own.estimate()])
def test_a_sliding_mean(call):
    def make():
        stream = fr.SlidingMean(UPDATES[0], window=20, byzantine=1, buckets=4, seed=0)
        for sample in UPDATES[:9]:
            stream.add(sample)
        return stream

    check_every_step(make, call, lambda own: own.estimate(), KeyboardInterrupt)


def exit_status_of_child(work):
    if not (child := os.fork()):
        with suppress(BaseException):
            os._exit(0 if work() else 1)
        os._exit(2)
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        ended, status = os.waitpid(child, os.WNOHANG)
        if ended:
            return status
        time.sleep(0.01)
    os.kill(child, 9)
    os.waitpid(child, 0)
    return "hung"


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("inside", ["running_rule", "squared_distances", "_set_threads", "_close"])
def test_a_process_forked_while_another_thread_fills_a_buffer(inside):
    """The child's copy has never got that update, and none of its locks is held."""
    make = filled(4, mode=fr.Buffered(5))
    expected = summary(make().submit(9, UPDATES[9]))
    aggregator = make()
    is_there, may_go_on = threading.Event(), threading.Event()

    def pause(frame, *_):
        if frame.f_code.co_name == inside and not is_there.is_set():
            is_there.set()
            may_go_on.wait(0.3 if inside == "_set_threads" else 60)  # A fork waits for that one.

    def submit():
        sys.settrace(pause)
        aggregator.submit(9, UPDATES[9])

    thread = threading.Thread(target=submit)
    with threadpool_limits(2):
        thread.start()
        assert is_there.wait(30)
        status = exit_status_of_child(lambda: summary(aggregator.submit(9, UPDATES[9])) == expected)
        may_go_on.set()
        thread.join()
    assert (status, aggregator.round) == (0, 1)


def test_the_pool_gives_a_row_out_again_only_once_no_view_of_it_is_left():
    pool = RowPool(10**5, np.dtype("f4"))
    row = pool.take()
    address = row.ctypes.data
    view = row[5:].reshape(-1, 5).T
    del row
    other = pool.take()
    assert not np.shares_memory(other, view)
    del view
    assert pool.take().ctypes.data == address


def test_a_round_reuses_the_memory_of_the_last_and_spoils_nothing_that_is_kept():
    kept = []

    def keeping(rows, _):
        kept.append((rows, deepcopy(rows)))
        return rows[0]

    for rule in "filter", keeping:
        aggregator = fr.Aggregator(WIDE[0], byzantine=1, rule=rule)
        for round in range(3):
            updates = WIDE + round
            tracemalloc.start()
            for client, update in enumerate(updates):
                aggregator.submit(client, update)
            fresh = tracemalloc.get_traced_memory()[0]
            tracemalloc.stop()
            value = aggregator.close_round().value
            kept.append((value, value.copy()))
            assert (fresh < WIDE[0].nbytes) == (round > 0)
    assert all(np.array_equal(*pair) for pair in kept)


def test_a_process_ends_although_an_interrupt_has_left_its_threads_waiting():
    code = """
from threadpoolctl import threadpool_limits
from fedrobust.geometry.threads import ordered_map
threadpool_limits(2)
unfinished = ordered_map(abs, range(100), 2)
next(unfinished)
raise SystemExit(7)
"""
    environment = {key: value for key, value in os.environ.items() if "THREADS" not in key}
    assert subprocess.run([sys.executable, "-c", code], env=environment, timeout=60).returncode == 7
