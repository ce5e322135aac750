"""The plot of `fedrobust estimate`."""

from pathlib import Path

import numpy as np

from fedrobust.files.table import Floats, Integers

_KINDS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_FARTHEST = 1e100


def check_plot(path: Path, source: Path) -> None:
    if path.suffix.lower() not in _KINDS:
        raise ValueError(f"--plot must end in one of {', '.join(_KINDS)}, got {path.name!r}")
    if not path.parent.is_dir() or path.resolve() == source.resolve():
        raise ValueError(f"--plot must be a new file in a folder that exists, got {str(path)!r}")


def draw_rows(
    path: Path, lines: Integers, distances: Floats, weights: Floats, *, unit: str, is_scaled: bool
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    relative, distances = weights * len(weights), distances.clip(max=_FARTHEST)
    is_low, size = relative < 0.5, 4 if len(lines) < 2000 else 1
    for chosen, colour, label in (~is_low, "C0", "kept"), (is_low, "C3", "under half weight"):
        style = {"color": colour, "ms": size, "rasterized": len(lines) > 2000}
        upper.plot(
            lines[chosen], distances[chosen], "o", label=f"{label}: {chosen.sum():,}", **style
        )
        lower.plot(lines[chosen], relative[chosen], "o", **style)
    if distances.max() > 20 * (usual := float(np.median(distances))) > 0:
        upper.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
    upper.set(ylabel="distance" + "\n(standard deviations)" * is_scaled, ylim=(0, None))
    lower.set(
        xlabel=unit, ylabel="weight\n(an average row has 1)", ylim=(-0.05, 1.1 * relative.max())
    )
    figure.legend(loc="outside upper center", ncols=2, frameon=False, markerscale=4 / size)
    figure.savefig(path, dpi=110)
