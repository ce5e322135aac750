"""The claims of Hopkins, Li and Zhang, measured. Writes docs/paper-claims.png."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fedrobust as fr
from simulations.benchmarks.cohorts import Array
from simulations.benchmarks.measure import median_seconds, peak_bytes

PLOT = Path(__file__).parents[2] / "docs" / "paper-claims.png"


def corrupted(clean: Array, eps: float, distance: float) -> Array:
    """Add a cluster along the diagonal, which is the coordinate-wise median's worst direction."""
    spot = clean.mean(axis=0) + distance / clean.shape[1] ** 0.5
    return np.vstack([clean, np.tile(spot, (round(len(clean) * eps / (1 - eps)), 1))])


def worst_error(clean: Array, eps: float, rule: str, distances: Iterable[float]) -> float:
    def error(distance: float) -> float:
        samples = corrupted(clean, eps, distance)
        if rule in ("median", "mean"):
            value = getattr(np, rule)(samples, axis=0)
        else:
            value = fr.robust_mean(samples, eps=eps, solver=rule, seed=0).value
        return float(np.linalg.norm(value - clean.mean(axis=0)))

    return max(map(error, distances))


def dimension_free(axes: Axes, rng: np.random.Generator) -> None:
    dimensions = [20, 60, 200, 1000]
    cleans = [rng.standard_normal((54 * d, d), dtype=np.float32) for d in dimensions]
    for rule in ("filter", "que", "median"):
        distances = [1000] if rule == "median" else [2, 2.5, 3, 3.5, 4, 8]
        errors = [worst_error(clean, 0.1, rule, distances) for clean in cleans]
        axes.loglog(dimensions, errors, "o-", label=rule)
        print(f"{rule} at d = {dimensions}: {np.round(errors, 3)}")
    axes.set(title="10% corrupt, n = 60d", xlabel="dimension d", ylabel="worst error / σ")


def rates(axes: Axes, rng: np.random.Generator) -> None:
    fractions = np.array([0.005, 0.01, 0.02, 0.05, 0.1])
    gaussian = rng.standard_normal((20_000, 4))
    for rule, tails in [
        ("filter", True),
        ("mw", True),
        ("mw_subgaussian", False),
        ("gd_subgaussian", False),
    ]:
        errors = []
        for eps in fractions:
            clean, distances = gaussian.copy(), np.array([1.5, 2, 2.5, 3, 4, 6])
            if tails:
                # The hardest bounded covariance: an eps share of honest points lies 1/√eps out.
                clean[: round(eps * len(clean))] = -0.5 / np.sqrt(eps)
                distances = distances / 3 / np.sqrt(eps)
            errors.append(worst_error(clean, eps, rule, distances))
        slope = np.polyfit(np.log(fractions), np.log(errors), 1)[0]
        label = f"{rule}, {'bounded covariance' if tails else 'Gaussian'}: slope {slope:.2f}"
        axes.loglog(fractions, errors, "o-" if tails else "s--", label=label)
        print(label)
    axes.set(title="Growth with ε", xlabel="corrupt fraction ε", ylabel="worst error")


def heavy_tails(axes: Axes, rng: np.random.Generator) -> None:
    index, trials = 2.1, 5000
    errors = np.empty((2, trials))
    for trial in range(trials):
        samples = rng.pareto(index, (1000, 10)) - 1 / (index - 1)
        values = [samples.mean(axis=0), fr.heavy_tailed_mean(samples, seed=trial).value]
        errors[:, trial] = np.linalg.norm(values, axis=1)
    for name, row in zip(("sample mean", "heavy_tailed_mean"), errors, strict=True):
        axes.loglog(np.sort(row), np.arange(trials, 0, -1) / trials, label=name)
    plain, ours = np.percentile(errors, 99.8, axis=1)
    print(
        f"99.8th percentile of the error: {ours:.3f} against {plain:.3f}, ratio {ours / plain:.2f}"
    )
    axes.set(title="Pareto tails, index 2.1", xlabel="error", ylabel="share of trials above it")


def breakdown(axes: Axes, rng: np.random.Generator) -> None:
    clean, distances = rng.standard_normal((1100, 20)), np.geomspace(1, 1e4, 41)
    for rule in ("median_filter", "filter", "que", "mean"):
        errors = [worst_error(clean, 0.45, rule, [distance]) for distance in distances]
        axes.plot(distances, errors, "--" if rule == "que" else "-", label=rule)
        print(f"{rule} at eps = 0.45: worst error {max(errors):.2f}")
    axes.set(title="45% corrupt", xlabel="cluster distance / σ", ylabel="error / σ")
    axes.set(xscale="log", ylim=(0, 6))


def near_linear(axes: Axes, rng: np.random.Generator) -> None:
    shapes = [(5_000, 2_000), (50_000, 200), (50_000, 2_000)]
    calls = {}
    for rows, columns in shapes:
        points = corrupted(rng.standard_normal((rows * 9 // 10, columns), dtype=np.float32), 0.1, 6)
        calls[f"{rows:,} × {columns:,}"] = partial(fr.reweigh, points, solver="que", seed=0)
    seconds = median_seconds(calls, repeats=3)
    fewer_rows, fewer_columns, full = seconds.values()
    extra = peak_bytes(list(calls.values())[-1]) / points.nbytes
    print(f"10x the rows: {full / fewer_rows:.1f}x; 10x the columns: {full / fewer_columns:.1f}x")
    print(f"largest: {full:.1f} s, with {1 + extra:.2f}x the input's memory")
    axes.bar(list(seconds), list(seconds.values()), label="que")
    axes.set(title="Running time", xlabel="n × d", ylabel="seconds")


def main() -> None:
    figure = Figure(figsize=(14, 8), layout="constrained")
    for place, claim in enumerate((dimension_free, rates, heavy_tails, breakdown, near_linear), 1):
        axes = figure.add_subplot(2, 3, place)
        claim(axes, np.random.default_rng(0))
        axes.legend(fontsize="small", loc="lower right" if claim is rates else "best")
        axes.grid(alpha=0.3)
    figure.savefig(PLOT, dpi=80)


if __name__ == "__main__":
    main()
