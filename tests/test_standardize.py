import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fedrobust as fr
from simulations.benchmarks import tables


def mixed(rng, rows=400):
    """Two measures, a constant, a flag and an amount that is mostly 0. Ten heights are wrong."""
    is_event = np.arange(rows) % 20 == 19
    amounts = np.roll(is_event, -1) * rng.lognormal(5, 1, rows)
    table = np.c_[
        rng.normal([1.7, 900], [0.1, 100], (rows, 2)), np.full(rows, 3), is_event, amounts
    ]
    table[:10, 0] += 2
    return table


@pytest.mark.parametrize("estimator", [fr.robust_mean, fr.heavy_tailed_mean])
@given(st.integers(0, 99), st.sampled_from([12, 400]))
def test_the_answer_follows_any_change_of_units(estimator, seed, rows):
    rng = np.random.default_rng(seed)
    table, factors = mixed(rng, rows), 10 ** rng.uniform(-100, 100, 5) * rng.choice([-1, 1], 5)
    first, second = (
        estimator(own, eps=0.1, seed=0, standardize=True) for own in (table, (table + 7) * factors)
    )
    assert second.weights == pytest.approx(first.weights, abs=1e-6)
    assert second.value / factors - 7 == pytest.approx(first.value, rel=1e-5, abs=1e-6)


def test_outliers_go_and_rare_events_stay(rng, solver):
    table = mixed(rng)
    table[10, 4], table[11] = 1e9, np.nan
    result = fr.robust_mean(table, solver=solver, standardize=True)
    assert result.value == pytest.approx(table[12:].mean(axis=0), rel=0.01)
    assert not result.weights[:12].any()
    assert "for real events" in result.warnings[0]


def test_events_that_go_with_their_rows_get_a_note(rng):
    table = mixed(rng)
    table[:, 1] += 1e4 * table[:, 3]
    result = fr.robust_mean(table, standardize=True)
    assert result.value[3] == 0
    assert "column 3 (5.00% of the rows, 0.00% of the weight)" in " ".join(result.warnings)


@pytest.mark.parametrize("kind", tables.KINDS)
def test_it_finds_as_many_as_min_cov_det(kind):
    ours, theirs = (
        np.mean([tables.found(score, *tables.table(40, 6, kind, seed)) for seed in range(50)])
        for score in (tables.ours, tables.min_cov_det)
    )
    assert ours >= theirs


@pytest.mark.parametrize("shape", [(30, 5), (30, 60), (30_000, 3)])
def test_clean_rows_give_nearly_the_plain_mean(rng, shape):
    table = rng.standard_normal(shape)
    error = fr.robust_mean(table, standardize=True, seed=0).value - table.mean(axis=0)
    assert np.linalg.norm(error) < 0.5 * np.sqrt(shape[1] / shape[0])


def test_a_group_that_hides_in_the_spread_is_found_by_the_solver(rng):
    table = rng.standard_normal((5000, 50))
    table[:500] += 5 / np.sqrt(50)
    value = fr.robust_mean(table * np.logspace(0, 6, 50), standardize=True).value
    assert np.linalg.norm(value / np.logspace(0, 6, 50) - table[500:].mean(axis=0)) < 0.15


@pytest.mark.parametrize("estimator", [fr.robust_mean, fr.heavy_tailed_mean])
def test_frames_are_read_and_wide_scales_are_named(rng, estimator):
    frame = pandas.DataFrame(mixed(rng), columns=["m", "mm", "c", "flag", "amount"])
    frame = frame.astype({"flag": "boolean", "c": "Int64"})
    frame.loc[20, "c"] = pandas.NA
    with pytest.warns(UserWarning, match="column 'mm' varies .* column 'm'"):
        result = estimator(frame, seed=0)
    assert (list(result.rejected), len(result.warnings)) == ([20], 1)
    assert estimator(rng.standard_normal((50, 9))).warnings == []
    with pytest.raises(TypeError, match="column 'who'"):
        estimator(frame.assign(who="ann"))


@pytest.mark.parametrize("rows", [300, 21_000])
def test_the_spectral_norm_stays_in_the_columns_own_units(rows, rng):
    samples = (rng.normal(size=(rows, 4)) @ rng.normal(size=(4, 4)) + 1e4) * [1, 300, 1e-3, 200]
    samples[:10] *= 1e30
    result = fr.robust_mean(samples, standardize=True, seed=0)
    covariance = np.cov(samples[10:].T, aweights=result.weights[10:], ddof=0)
    assert result.spectral_norm == pytest.approx(np.linalg.eigvalsh(covariance)[-1])
