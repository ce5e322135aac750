import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fedrobust as fr
from fedrobust.geometry import ListedRows, StackedRows, kernel
from fedrobust.geometry.gram import Gram


def can_have_the_kernel():
    """Judge by the machine, and not by the build, so that a build that failed shows."""
    cpu = Path("/proc/cpuinfo")
    flags = set(cpu.read_text().split()) if cpu.exists() else set()
    has_compiler = shutil.which(os.environ.get("CC", "cc").split()[0]) is not None
    return kernel.is_available() or (has_compiler and {"avx2", "fma"} <= flags)


pytestmark = pytest.mark.skipif(not can_have_the_kernel(), reason="it needs AVX2 and a compiler")


@pytest.fixture(autouse=True, scope="module")
def _is_built():
    assert kernel.is_available(), "this machine can build the kernel, but it does not load"


@given(st.integers(1, 30), st.integers(1, 1100), st.integers(1, 12))
def test_the_loops_equal_float64(size, width, fresh):
    rng, fresh = np.random.default_rng(width), min(fresh, size)
    space = np.full((size, width + 9), np.nan, "f4")  # A read past either end would show.
    space[:, 1 : width + 1] = rows = rng.normal(100, 1, (size, width)).astype("f4")
    at, wide = space.ctypes.data + 4 + space.strides[0] * np.arange(size), rows.astype(float)
    centred = wide - wide[-1]
    found = np.triu(kernel.products(at, width, size - 1))
    assert found == pytest.approx(np.triu(centred @ centred.T), abs=1e-5 * width)
    squares = np.square(wide[:, None] - wide[-fresh:]).sum(axis=2)
    assert kernel.distances(at, width, fresh) == pytest.approx(squares, rel=1e-5)
    weights, total = rng.random(size, "f4"), np.zeros(width, "f4")
    kernel.add_weighted(at, weights, total)
    assert total == pytest.approx(weights @ wide, rel=1e-5)


@pytest.mark.parametrize(
    "form", [np.asarray, np.asfortranarray, np.float16, lambda x: x[::-1, ::-1]]
)
def test_any_layout_gives_what_numpy_alone_does(form, rng, monkeypatch):
    matrix = form(rng.standard_normal((7, 40_001), "f4"))
    both = [StackedRows(matrix), ListedRows([[r[:5], r[5:]] for r in matrix], "f4")]
    found = [(Gram.quick(rows).squared_distances, rows.mean(np.arange(7) / 21)) for rows in both]
    monkeypatch.setenv("FEDROBUST_KERNEL", "0")
    for (squares, mean), rows in zip(found, both, strict=True):
        np.testing.assert_allclose(squares, Gram.quick(rows).squared_distances, rtol=1e-5)
        np.testing.assert_allclose(mean, rows.mean(np.arange(7) / 21), atol=1e-6)


@pytest.mark.parametrize("attack", [0.02, 30, 1e3, 1e6, 3e38])
def test_distances_on_arrival_give_one_answer_in_any_order_or_place(attack, rng, tmp_path):
    rows = rng.standard_normal((27, 140_003), "f4") + 1000
    rows[:, :11] *= 50
    rows[:4, 11:] = rows[4:, 11:].mean(axis=0) + np.float32(attack)
    updates = [{"wide": row[:11], "narrow": row[11:]} for row in rows]

    def closed(order, saved_after=None):
        aggregator = fr.Aggregator(updates[0], byzantine=4, seed=0)
        for place, client in enumerate(order):
            aggregator.submit(int(client), updates[client])
            if place == saved_after:
                aggregator.save(tmp_path / "state")
                aggregator = fr.Aggregator.load(tmp_path / "state")
        return aggregator.close_round()

    first, exact = (
        closed(range(27)),
        fr.aggregate(
            [{key: leaf.astype(float) for key, leaf in update.items()} for update in updates],
            byzantine=4,
        ),
    )
    assert first.weights == pytest.approx(exact.weights, abs=1e-4)
    other = closed(rng.permutation(27), saved_after=15)
    assert np.array_equal(first.value["narrow"], other.value["narrow"])
