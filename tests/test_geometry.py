import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_info, threadpool_limits
from truth import covariance, top_eigenvalue, with_cluster

import fedrobust as fr
from fedrobust.geometry import ListedRows, Points, StackedRows
from fedrobust.geometry.frame import Frame
from fedrobust.geometry.matrix_free import MatrixFreeCloud
from fedrobust.geometry.threads import ordered_map


@pytest.mark.parametrize("listed", [False, True])
def test_distances_and_mean_over_many_blocks(listed, rng):
    matrix = rng.standard_normal((23, 290_001), dtype=np.float32) + 100
    pieces = [np.split(row, [7, 7, 70_000]) for row in matrix]
    points = Points(ListedRows(pieces, np.float32) if listed else StackedRows(matrix))
    weights = rng.dirichlet(np.ones(23))
    exact = cdist(matrix, matrix, "sqeuclidean")
    assert points.gram(23).squared_distances == pytest.approx(exact, rel=1e-5)
    np.testing.assert_allclose(points.mean(weights), weights @ matrix, rtol=1e-6)


@pytest.mark.parametrize("shape", [(12, 40), (40, 6)])
def test_cloud_answers_as_the_full_covariance_does(shape, rng):
    matrix = rng.standard_normal(shape) * 7 + 3
    history = list(rng.uniform(0.1, 1, (3, shape[0])))
    cloud, unit = Points(StackedRows(matrix)).cloud(np.ones(shape[0]) / shape[0], rng)
    centred = matrix - np.average(matrix, axis=0, weights=history[-1])
    values, vectors = np.linalg.eigh(covariance(matrix, history[-1]))
    density = expm(0.01 * sum(covariance(matrix, weights) for weights in history))

    axis = cloud.top_axis(history[-1])
    assert axis.variance * unit**2 == pytest.approx(values[-1])
    assert abs(axis.offsets) * unit == pytest.approx(abs(centred @ vectors[:, -1]))
    assert cloud.squared_distances(history[-1]) * unit**2 == pytest.approx((centred**2).sum(axis=1))
    assert cloud.entropy_scores(history, 0.01 * unit**2) * unit**2 == pytest.approx(
        np.diag(centred @ density @ centred.T) / (np.trace(density) - (shape[1] - cloud.rank))
    )


def test_matrix_free_cloud_agrees_with_the_exact_one(rng):
    matrix = with_cluster(rng.standard_normal((900, 200)), 100, 4, rng)
    weights = rng.uniform(0.5, 1, 1000)
    exact, unit = Points(StackedRows(matrix)).cloud(weights, rng)
    cloud = MatrixFreeCloud(StackedRows(matrix), Frame(matrix[0], unit), weights, rng)
    rate = 10 / exact.spectral_norm(weights)
    assert cloud.spectral_norm(weights) == pytest.approx(exact.spectral_norm(weights), rel=1e-5)
    assert cloud.squared_distances(weights) == pytest.approx(exact.squared_distances(weights))
    assert cloud.entropy_scores([weights], rate)[900:] == pytest.approx(
        exact.entropy_scores([weights], rate)[900:], rel=0.15
    )


def test_points_that_are_large_both_ways(solver, rng):
    matrix = with_cluster(rng.standard_normal((3600, 320), dtype=np.float32), 400, 6, rng)
    result = fr.reweigh(matrix, eps=0.1, solver=solver, seed=0)
    assert result.weights[3600:].sum() < 0.02
    assert result.spectral_norm == pytest.approx(top_eigenvalue(matrix, result.weights), rel=1e-3)


def test_the_thread_count_changes_no_bit(solver, rng):
    updates = rng.standard_normal((30, 200_000), dtype=np.float32)
    with threadpool_limits(1):
        alone = fr.aggregate(updates, byzantine=5, rule=solver)
    with threadpool_limits(4):
        together = fr.aggregate(updates, byzantine=5, rule=solver)
    assert np.array_equal(alone.value, together.value)


def test_concurrent_callers_agree_and_leave_blas_as_found(rng):
    updates = rng.standard_normal((20, 100_000), dtype=np.float32)
    values = []
    threads = [
        threading.Thread(target=lambda: values.append(fr.aggregate(updates, byzantine=3).value))
        for _ in range(4)
    ]
    with threadpool_limits(3):
        before = threadpool_info()
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert threadpool_info() == before
    assert [np.array_equal(value, values[0]) for value in values] == [True] * 4


def test_ordered_map_keeps_order_and_passes_errors_on():
    with threadpool_limits(3):
        assert list(ordered_map(lambda x: x * x, range(500), 3)) == [x * x for x in range(500)]
        with pytest.raises(ZeroDivisionError):
            list(ordered_map(lambda x: 1 // (x - 77), range(500), 3))


def threads_used():
    def pause(_):
        time.sleep(0.002)
        return threading.get_ident()

    return len(set(ordered_map(pause, range(40), 8)))


def test_limits_on_threads_are_respected(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.delitem(sys.modules, "torch", raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threadpool_limits(1):
        assert threads_used() == 1
    with threadpool_limits(3):
        assert threads_used() == 3
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
        assert threads_used() == 2


def test_a_thread_that_lives_on_leaves_the_limits_to_the_caller(rng):
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def spy(cloud, *_):
        seen.append(limits())
        return cloud.prior

    seen, updates = [], rng.standard_normal((9, 20))
    with threadpool_limits(3), ThreadPoolExecutor(1) as pool:
        pool.submit(fr.aggregate, updates, byzantine=1, rule=spy).result()
        assert (seen, limits()) == ([{1}], {3})
        with threadpool_limits(2):
            assert limits() == {2}
