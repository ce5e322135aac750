"""The report's figures."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fedrobust.lab.reporting.standings import (
    ALL_RUNS,
    SUCCESS,
    Metric,
    Standing,
    at_best_rates,
    grouped,
)
from fedrobust.lab.sweeps.outcomes import Outcome
from fedrobust.rounds.warnings import listed

MOST_PANELS = 12
STYLE: Any = {
    "text.parse_math": False,  # `$` is just text.
    "font.size": 9,
    "axes.titlesize": 9,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
}
_USUAL_RULES = [
    "filter",
    "mean",
    "median",
    "que",
    "trimmed_mean",
    "geometric_median",
    "krum",
    "caf",
]
_LINES = ["-", "--", ":", "-."]


def curves(standings: Sequence[Standing]) -> Figure:
    """One condition gets a panel for each attack. Several get one each, with the worst attack."""
    return _curves(standings, standings[0].metric, lambda standing: standing.worst_attack)


def time_curves(standings: Sequence[Standing]) -> Figure:
    """The same against simulated time. Each point is at its round's mean time over the seeds."""
    return _curves(standings, standings[0].metric, lambda own: own.worst_attack, by_time=True)


def backdoor_curves(standings: Sequence[Standing]) -> Figure:
    """The same for the backdoors' success rates."""
    backdoored = [replace(s, outcomes=s.backdoored) for s in standings if s.backdoored]
    return _curves(backdoored, SUCCESS, lambda standing: standing.strongest_backdoor or "")


def _curves(
    standings: Sequence[Standing],
    metric: Metric,
    worst: Callable[[Standing], str],
    *,
    by_time: bool = False,
) -> Figure:
    conditions = grouped(standings, lambda standing: standing.condition)
    if len(conditions) > 1:
        panels = {
            f"{c}\neach rule's worst attack": [(s, worst(s)) for s in group]
            for c, group in conditions.items()
        }
    else:
        attacks = dict.fromkeys(attack for s in standings for attack in s.by_attack)
        panels = {f"attack: {a}": [(s, a) for s in standings if a in s.by_attack] for a in attacks}
    titles = [
        f"{title}\n{_seeds([run for s, attack in shown for run in s.by_attack[attack]])}"
        for title, shown in panels.items()
    ]
    figure, grid = _panels(titles, sharey=True)
    styles = _styles({standing.rule for standing in standings})
    lines = {}
    for axes, shown in zip(grid, panels.values(), strict=False):
        for standing, attack in shown:
            runs = standing.by_attack[attack]
            style = styles[standing.rule]
            rounds = [record.round for record in runs[0].records]
            places = _times(runs, rounds) if by_time else rounds
            values = np.array([metric.series(run) for run in runs])
            [line] = axes.plot(places, values.mean(axis=0), _LINES[style % 4], color=f"C{style}")
            line.set_label(fill(attack, 44))
            line.set_marker("o" if len(rounds) < 3 else "")
            axes.fill_between(
                places, values.min(0), values.max(0), color=f"C{style}", alpha=0.15, lw=0
            )
            lines[standing.rule] = line
        if len(conditions) > 1:
            axes.legend(fontsize=6, loc="best", framealpha=0.6)
        stop = runs[0].stop
        if stop is not None:
            [stop] = _times(runs, [stop]) if by_time else [stop]
            axes.axvline(stop, color="0.4", lw=1)
            axes.annotate(" attackers stop", (stop, 0.5), xycoords=("data", "axes fraction"))
        label = "backdoor success rate" if metric == SUCCESS else f"held-out {metric.name}"
        axes.set(xlabel="simulated time" if by_time else "round", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.grid(alpha=0.3)
        if metric.is_share:
            axes.set(ylim=(-0.02, 1.02))
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        elif not metric.is_own:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
    columns = 4 if max(map(len, lines)) < 12 else 3
    figure.legend(list(lines.values()), list(lines), loc="outside lower center", ncols=columns)
    return figure


def heat_maps(standings: Sequence[Standing]) -> Figure:
    """Each cell is the worst case over the attacks, and over any other setting that varies."""
    standings = at_best_rates(standings)
    metric = standings[0].metric
    places = [_share_and_skew(standing) for standing in standings]
    shares, skews = sorted({p[0] for p in places}), list(dict.fromkeys(p[1] for p in places))
    finite = [standing.worst for standing in standings if np.isfinite(standing.worst)] or [0]
    by_rule = grouped(standings, lambda standing: standing.rule)
    runs = {rule: [run for s in group for run in s.outcomes] for rule, group in by_rule.items()}
    figure, grid = _panels([f"{rule}\n{_seeds(own)}" for rule, own in runs.items()])
    attacks = list(dict.fromkeys(attack for standing in standings for attack in standing.by_attack))
    under = f"under {attacks[0]}" if len(attacks) == 1 else f"under the worst of {listed(attacks)}"
    tuning = ", at each cell's best learning rate" if standings[0].best_rate else ""
    figure.suptitle(
        fill(f"Final {metric.name} {under}{tuning}", 12 * int(figure.get_figwidth())), fontsize=9
    )
    for axes, group in zip(grid, by_rule.values(), strict=False):
        cells = np.full((len(shares), len(skews)), np.nan)
        for (share, skew), members in grouped(group, _share_and_skew).items():
            row, column = shares.index(share), skews.index(skew)
            cells[row, column] = worst = min((s.worst for s in members), key=metric.merit)
            box = {"facecolor": "white", "alpha": 0.85, "lw": 0, "pad": 2}
            axes.text(column, row, metric.show(worst), ha="center", va="center", bbox=box)
        axes.imshow(cells, _colours(metric), vmin=min(finite), vmax=max(finite), aspect="auto")
        axes.set_xticks(range(len(skews)), [fill(skew.replace("(", " ("), 12) for skew in skews])
        axes.set_yticks(range(len(shares)), [f"{share:.0%}" for share in shares])
        axes.set(ylabel="Byzantine share")
    return figure


def weight_maps(standings: Sequence[Standing]) -> Figure:
    """Each rule's hardest condition and attack, at the first seed. Runs with attackers go first."""
    hardest = [
        min(((s, attack) for s in group for attack in s.by_attack), key=_ease)
        for group in grouped(standings, lambda standing: standing.rule).values()
    ]
    titles = []
    for standing, attack in hardest:
        condition = "" if standing.condition == ALL_RUNS else f"{standing.condition}, "
        seed = _seeds(standing.by_attack[attack][:1])
        titles.append(f"{standing.rule}\nunder {attack}\n{condition}{seed}")
    figure, grid = _panels(titles)
    colours = colormaps["Blues"].with_extremes(bad="0.75")
    scale = Normalize(0, 2)
    for axes, (standing, attack) in zip(grid, hardest, strict=False):
        run = standing.by_attack[attack][0]
        if not _has_weights(run):
            axes.text(0.5, 0.5, "This rule gives no weights.", ha="center", va="center")
            axes.set_axis_off()
            continue
        weights = np.array(run.weights, float).T
        relative = weights * np.isfinite(weights).sum(axis=0)
        clients, rounds = weights.shape
        extent = (0.5, rounds + 0.5, clients - 0.5, -0.5)
        image = axes.imshow(relative, colours, scale, aspect="auto", extent=extent)
        image.set_interpolation("nearest")
        if run.attackers:
            edge = clients - run.attackers - 0.5
            axes.axhspan(edge, clients - 0.5, fill=False, color="crimson", lw=2, clip_on=False)
            side = axes.secondary_yaxis("right")
            side.set_ticks([edge + run.attackers / 2], ["attackers"], color="crimson")
        axes.set(xlabel="round", ylabel="client")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    label = "weight, where 1 is an equal share; grey is absent"
    key = ScalarMappable(scale, colours)
    figure.colorbar(key, ax=grid, location="bottom", shrink=0.5, aspect=40, label=label)
    return figure


def has_cells(standings: Sequence[Standing]) -> bool:
    """Whether a heat map would have more than one cell."""
    return len(set(map(_share_and_skew, standings))) > 1


def has_clock(standings: Sequence[Standing]) -> bool:
    """Whether time says more than the rounds do."""
    runs = [run for standing in standings for run in standing.outcomes]
    plain = {"mode": "synchronous", "speeds": "equal", "deadline": None}
    is_timed = any(run.settings.get(name) != usual for run in runs for name, usual in plain.items())
    return is_timed and all(run.times for run in runs)


def _times(runs: Sequence[Outcome], rounds: list[int]) -> list[Any]:
    return [np.mean([run.times[round - 1] for run in runs]) for round in rounds]


def _styles(rules: set[str]) -> dict[str, int]:
    """Number the rules by their labels alone, as far as that leaves each its own colour."""
    styles: dict[str, int] = {}
    usual = [rule for rule in _USUAL_RULES if rule in rules]
    for rule in usual + sorted(rules.difference(usual)):
        style = _USUAL_RULES.index(rule) if rule in usual else zlib.crc32(ascii(rule).encode()) % 10
        while style in styles.values():
            style = (style + 1) % max(len(rules), 10)
        styles[rule] = style
    return styles


def _seeds(runs: Sequence[Outcome]) -> str:
    seeds = sorted({run.settings["seed"] for run in runs})
    if len(seeds) == 1:
        return f"seed {seeds[0]}"
    if len(seeds) > 3 and seeds[-1] - seeds[0] == len(seeds) - 1:
        return f"mean of seeds {seeds[0]} to {seeds[-1]}"
    return f"mean of seeds {', '.join(map(str, seeds))}"


def _has_weights(run: Outcome) -> bool:
    """False if the rule gave only values. The stored weights are then merely equal."""
    for record in run.records:
        has_closed = any(weight is not None for weight in run.weights[record.round - 1])
        if has_closed and record.attacker_weight is None:
            return False
    return True


def _ease(choice: tuple[Standing, str]) -> tuple[bool, float]:
    standing, attack = choice
    runs = standing.by_attack[attack]
    metric = standing.metric
    is_calm = attack == "none" or not runs[0].attackers
    return is_calm, metric.merit(float(np.mean([metric.final(run) for run in runs])))


def _panels(titles: list[str], *, sharey: bool = False) -> tuple[Figure, list[Any]]:
    titles = titles[:MOST_PANELS]
    columns = 2 if len(titles) == 4 else min(3, len(titles))
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(max(6, 4 * columns), 0.7 + 3 * rows), layout="constrained")
    grid = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).flat)
    for axes, title in zip(grid, titles, strict=False):
        axes.set_title("\n".join(fill(line, 48) for line in title.splitlines()))
    for unused in grid[len(titles) :]:
        unused.remove()
    return figure, grid[: len(titles)]


def _share_and_skew(standing: Standing) -> tuple[float, str]:
    run = standing.outcomes[0]
    return run.attackers / run.settings["clients"], run.settings["partition"]


def _colours(metric: Metric) -> str:
    return "viridis" if metric.merit(1) > 0 else "viridis_r"
