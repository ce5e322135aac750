"""Writes the leaderboard's tables and draws its chart, from the boards that ship."""

from pathlib import Path

from matplotlib.figure import Figure

from fedrobust import lab
from fedrobust.lab.reporting.standings import grouped

MARKER = "<!-- `make figures` writes this table. -->"
DEFAULT = "filter"
PRESETS = (DEFAULT, "que")


def _by_setting() -> dict[str, list[lab.Placing]]:
    return grouped(lab.leaderboard(), lambda placing: placing.setting)


def _table(rows: list[list[str]]) -> str:
    head, *body = rows
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *body])


def _with_spread(placing: lab.Placing) -> str:
    return f"{100 * placing.accuracy:.1f} ± {100 * placing.spread:.1f}"


def tables() -> list[str]:
    """Return every rule's figures, and then the default's beside its controls."""
    settings = _by_setting()
    board = [["rule", *settings]]
    for rule in (placing.rule for placing in settings["overall"]):
        own = [next(p for p in group if p.rule == rule) for group in settings.values()]
        figures = [f"{100 * placing.accuracy:.1f}" for placing in own]
        marked = (f"**{f}**" if p.place == 1 else f for f, p in zip(figures, own, strict=True))
        board.append([rule, *marked])

    default = [
        ["setting", "worst attack", "best of the other ten", "no attack", "plain mean, no attack"]
    ]
    for setting, group in settings.items():
        ours = next(placing for placing in group if placing.rule == DEFAULT)
        rival = next(placing for placing in group if placing.rule not in PRESETS)
        beside = f"{_with_spread(rival)}, {rival.rule}"
        calm = (f"{100 * figure:.1f}" for figure in (ours.unattacked, ours.undefended))
        default.append([setting, _with_spread(ours), beside, *calm])
    return [_table(board), _table(default)]


def write(folder: Path) -> None:
    page = folder / "leaderboard.md"
    parts = page.read_text(encoding="utf-8").split(MARKER)
    parts[1::2] = [f"\n\n{table}\n\n" for table in tables()]
    page.write_text(MARKER.join(parts), encoding="utf-8")
    _chart().savefig(folder / "leaderboard.png", dpi=110)


def _chart() -> Figure:
    settings = _by_setting()
    rules = [placing.rule for placing in settings.pop("overall")]
    figure = Figure(figsize=(9.5, 6.4), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, (setting, group) in zip(panels.flat, settings.items(), strict=True):
        ranked = sorted(group, key=lambda placing: rules.index(placing.rule))
        worst = [100 * placing.accuracy for placing in ranked]
        spreads = [100 * placing.spread for placing in ranked]
        colours = ["C0" if rule in PRESETS else "C7" for rule in rules]
        axes.barh(rules, worst, xerr=spreads, color=colours, error_kw={"linewidth": 1})
        axes.axvline(100 * group[0].undefended, color="C2", label="plain mean, no attack")
        for rule, accuracy in zip(rules, worst, strict=True):
            axes.text(1, rule, f"{accuracy:.1f}", color="white", va="center", fontsize="small")
        axes.set_title(setting, loc="left", fontsize="medium")
    panels[0, 0].set(xlim=(0, 90), ylim=(len(rules) - 0.4, -0.6))
    figure.supxlabel(
        "Fashion-MNIST accuracy (%) under the worst attack found; mean and deviation of five seeds",
        fontsize="medium",
    )
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper right")
    return figure
