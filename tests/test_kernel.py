import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import ml_dtypes
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from truth import top_eigenvalue

import fedrobust as fr
from fedrobust.geometry import ListedRows, StackedRows, kernel
from fedrobust.geometry.cloud import DenseCloud
from fedrobust.geometry.gram import Gram
from fedrobust.solvers.filter import spectral_filter

FORMATS = [np.dtype(kind) for kind in (np.float32, ml_dtypes.bfloat16, np.float16)]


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


@given(st.integers(1, 30), st.integers(1, 4200), st.integers(1, 12), st.sampled_from(FORMATS))
def test_the_loops_equal_float64(size, width, fresh, dtype):
    rng, fresh = np.random.default_rng(width), min(fresh, size)
    space = np.full((size, width + 9), np.nan, dtype)  # A read past either end would show.
    space[:, 1 : width + 1] = rows = rng.normal(100, 1, (size, width)).astype(dtype)
    starts = space.ctypes.data + space.itemsize + space.strides[0] * np.arange(size)
    at, wide = kernel.Addresses(starts, kernel.format_of(dtype)), rows.astype(float)
    centred = wide[:-1] - wide[-1]
    found = np.triu(kernel.products([(at, slice(0, width))], size - 1, is_centred=True))
    np.testing.assert_allclose(found, np.triu(centred @ centred.T), atol=1e-5 * width)
    if dtype == np.float32:
        squares = np.square(wide[:, None] - wide[-fresh:]).sum(axis=2)
        found = kernel.distances([(at, slice(0, width))], size, fresh)
        np.testing.assert_allclose(found, squares, rtol=1e-5)
    weights, total = rng.random(size, "f4"), np.full(width + 1, -1, "f4")
    kernel.weighted_sum(at, weights, total[:-1])
    np.testing.assert_allclose(total, [*weights @ wide, -1], rtol=1e-5)
    rounded = np.full(width + 1, -1, dtype)
    kernel.weighted_sum(at, weights, rounded[:-1])
    assert np.array_equal(rounded, total.astype(dtype))


@pytest.mark.parametrize("dtype", FORMATS)
def test_a_mean_of_the_largest_values_stays_finite(dtype):
    largest = ml_dtypes.finfo(dtype).max
    updates = [{"w": np.full(50_000, largest, dtype)} for _ in range(7)]
    for place, update in enumerate(updates):
        update["w"][0] = place
    value = fr.aggregate(updates, byzantine=0).value["w"]
    assert value.dtype == dtype
    np.testing.assert_allclose(value.astype(float), [3, *[float(largest)] * 49_999], rtol=1e-6)


@given(st.integers(3, 60), st.integers(1, 60), st.sampled_from(["normal", "twins", "scales"]))
def test_the_compiled_filter_is_the_one_in_python(size, rank, kind):
    rng = np.random.default_rng([size, rank])
    points, prior = rng.standard_normal((size, rank)), rng.dirichlet(np.full(size, 9))
    if kind == "twins":
        points[: size // 3] = points[0] + 2
    if kind == "scales":
        points *= np.logspace(0, -12, rank)
    compiled = DenseCloud(points, prior)
    with patch.dict(os.environ, FEDROBUST_KERNEL="0"):
        plain = DenseCloud(points, prior)
    variance, offsets = compiled.top_axis(prior)
    assert variance == pytest.approx(top_eigenvalue(points, prior), rel=1e-9)
    assert abs(offsets) == pytest.approx(abs(plain.top_axis(prior).offsets), abs=1e-7)
    found, expected = (spectral_filter(cloud, 0.2, None, rng) for cloud in (compiled, plain))
    assert found / found.sum() == pytest.approx(expected / expected.sum(), abs=1e-6)


@pytest.mark.parametrize("points", [np.eye(9), np.ones((5, 3)), np.zeros((4, 1)), -np.eye(2)])
def test_tied_and_missing_eigenvalues(points):
    prior = np.full(len(points), 1 / len(points))
    variance, offsets = kernel.top_axis(points, prior)
    assert (variance, prior @ offsets**2) == pytest.approx([top_eigenvalue(points)] * 2, abs=1e-12)


def test_the_guards_hold_without_asserts():
    code = """
import numpy as np
from fedrobust.geometry import kernel
rows = kernel.Addresses(np.zeros(3, np.int64))
for call in (
    lambda: kernel.distances([(rows, slice(0, 8))], 3, 4),
    lambda: kernel.weighted_sum(rows, np.ones(2, "f4"), np.ones(8, "f4")),
    lambda: kernel.weighted_sum(rows, np.ones(3), np.ones(8, "f4")),
    lambda: kernel.top_axis(np.ones((4, 4))[:, ::2], np.ones(4)),
):
    try:
        call()
    except ValueError:
        print("refused")
"""
    assert subprocess.check_output([sys.executable, "-O", "-c", code]).split() == [b"refused"] * 4


def test_a_library_of_another_version_is_not_used(monkeypatch):
    monkeypatch.setattr(kernel, "VERSION", kernel.VERSION + 1)
    monkeypatch.setattr(kernel, "_loaded", kernel._loaded.__wrapped__)
    assert "another release" in fr.kernel_status()
    assert fr.aggregate([[1.0], [3.0], [900.0]], byzantine=1).value == pytest.approx([2])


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


@given(st.integers(1, 300), st.integers(0, 20), st.sampled_from(FORMATS), st.data())
def test_a_copy_is_exact_and_sees_any_value_that_is_not_finite(width, offset, dtype, data):
    row = np.random.default_rng(width).normal(size=width).astype(dtype)
    row[-1] = ml_dtypes.finfo(dtype).max
    space = np.full(offset + width + 1, -1, "f4")
    at = kernel.Addresses(np.array([row.ctypes.data]), kernel.format_of(dtype))
    assert kernel.copy_finite(at, space[offset:-1])
    assert space.tolist() == [-1] * offset + row.astype("f4").tolist() + [-1]
    row[data.draw(st.integers(0, width - 1))] = data.draw(st.sampled_from([np.nan, -np.inf]))
    assert not kernel.copy_finite(at, space[offset:-1])


def test_a_centre_that_is_not_finite_is_not_taken_for_finite(rng):
    rows = rng.standard_normal((3, 50_000), "f4")
    rows[1, 777] = np.nan
    products = StackedRows(rows).products([slice(0, 50_000)], origin=1)
    assert np.isnan(products.diagonal()).all()


@pytest.mark.parametrize("build", ["neon", "avx512", "16 lanes on any processor"])
def test_the_other_builds_equal_plain_loops(build, tmp_path):
    compiler, flags, emulator = "cc", ["-DLANES=16"], []
    if build == "neon":
        compiler, flags, emulator = "aarch64-linux-gnu-gcc", ["-static"], ["qemu-aarch64"]
    if build == "avx512":
        flags = ["-mavx2", "-mfma", "-mf16c", "-mavx512f", "-mavx512vl"]
    if not all(map(shutil.which, [compiler, *emulator])):
        pytest.skip("it needs Debian's gcc-aarch64-linux-gnu and qemu-user")
    geometry = Path(kernel.__file__).parent
    sources = [Path(__file__).with_name("kernel_check.c"), *geometry.glob("*.c")]
    program = tmp_path / "check"
    command = [compiler, "-O3", "-ffp-contract=fast", "-Wno-psabi", *flags, *sources, "-lm"]
    subprocess.run([*command, "-o", program], check=True)
    printed = subprocess.check_output([*emulator, program], text=True)
    if printed == "unsupported\n":
        pytest.skip("this processor lacks AVX-512")
    assert printed == "0 faults\n"
