"""Draws the chart of benchmarks.md from that page's own table."""

from pathlib import Path

from matplotlib.figure import Figure

SETTINGS = 3  # the table's first ones, which have classical rules beside ours


def _rows_by_setting(page: Path) -> dict[str, list[list[str]]]:
    table = page.read_text(encoding="utf-8").split("| setting | rule and clients")[1]
    settings: dict[str, list[list[str]]] = {}
    rows: list[list[str]] = []
    for line in table.split("\n\n")[0].splitlines()[2:]:
        setting, *cells = (cell.strip() for cell in line.split("|")[1:-1])
        if setting:
            rows = settings[setting] = []
        rows.append(cells)
    return settings


def draw(folder: Path) -> None:
    settings = list(_rows_by_setting(folder / "benchmarks.md").items())[:SETTINGS]
    figure = Figure(figsize=(8, 5), layout="constrained")
    heights = [len(rows) - 1 for _, rows in settings]
    panels = figure.subplots(SETTINGS, sharex=True, height_ratios=heights)
    for axes, (setting, (control, *rows)) in zip(panels, settings, strict=True):
        names = [row[0] for row in rows]
        worst, deviations = zip(*(map(float, row[3].split("±")) for row in rows), strict=True)
        colours = ["C0" if name.startswith("ours") else "C7" for name in names]
        axes.barh(names, worst, xerr=deviations, color=colours)
        axes.plot([float(row[2]) for row in rows], names, "ko", fillstyle="none", label="no attack")
        axes.axvline(float(control[2]), color="C2", label="plain mean, no attack")
        for name, accuracy in zip(names, worst, strict=True):
            axes.text(1, name, f"{accuracy:.1f}", color="white", va="center")
        axes.set_title(setting, loc="left", fontsize="medium")
        axes.invert_yaxis()
    panels[-1].set_xlabel("accuracy (%) under the worst attack found; Fashion-MNIST, Dirichlet 0.1")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    figure.savefig(folder / "accuracy.png", dpi=110)
