"""Running the benchmark on some rules, and reading its boards."""

import os
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from fedrobust.checks import unknown
from fedrobust.lab.benchmarking.board import Board, Placing, Result, placings
from fedrobust.lab.benchmarking.contestant import Choice, Contestant
from fedrobust.lab.benchmarking.protocol import SHIPPED, Effort, Protocol
from fedrobust.lab.scenario.source import ScenarioError, read
from fedrobust.lab.sweeps.audited_rule import side_by_side
from fedrobust.lab.sweeps.outcomes import Folder, versions_of
from fedrobust.lab.sweeps.sweep import Counter, Workers, sweep

_UNDEFENDED = {"rule": {"name": "mean", "label": "plain mean, no attack"}, "budget": 0}
_USUAL_RATES = 4  # that a rule tries, for the progress bar


class _Lineup(NamedTuple):
    """The contestants of one setting."""

    undefended: Contestant
    rules: list[Contestant]


def benchmark(
    rule: Any,
    *,
    out: str | os.PathLike[str],
    quick: bool = False,
    settings: Sequence[str] | None = None,
    data: str | os.PathLike[str] | None = None,
    address: str | None = None,
    cores: int | None = None,
    progress: Callable[[float, int], None] = lambda done, total: None,
) -> list[Placing]:
    """Run the standard benchmark on a rule, and place it among the results that ship.

    The same call resumes. `out` gets a sweep's folder for each setting, and `board.json`, which
    keeps the rules and settings of earlier calls too.

    Args:
        rule: A rule as a scenario takes it: a name, "file.py:Name", a dict with options, or an
            object. A list holds several.
        out: The folder for the results.
        quick: Whether to use the bundled digits, which have a board of their own.
        settings: The names of the settings to run. The default is all six.
        data: The folder of Fashion-MNIST's IDX files. The default is the one that the environment
            variable `FASHION_MNIST` names, or else Debian's.
        address: A Ray cluster to join.
        cores: The most runs to have at work at once. The default is every core.
        progress: Called with the runs done so far, and their total as far as it is known.

    Returns:
        Every rule's placing in each setting, overall first, and best first within each.

    Raises:
        ScenarioError: If a rule cannot be found, or cannot run in a setting. Nothing has run then.
        ValueError: If the data is missing, or a rule fails under an attack. Finished runs are kept.
    """
    protocol = Protocol.current(quick=quick).with_data(data)
    workers = Workers(address, cores=cores)
    out = Path(out)
    by_setting = _lineups(protocol, rule, settings)
    path = out / "board.json"
    if path.exists():
        Board.load(path)  # Never write over what is not ours.
    works = []
    for lineup in by_setting.values():
        works.append(lineup.undefended.unattacked())
        works += [contestant.searched() for contestant in lineup.rules]
    searched, replayed = _usual_runs(protocol.effort, by_setting)
    counter = Counter(searched + replayed, progress)
    searches = Folder(out / "search")

    with searches.locked(), workers.session():

        def advance(runs: float) -> None:
            counter(min(runs, searched - counter.done))

        choices = iter(side_by_side(works, searches, advance, workers))
        advance(searched)
        undefended = {}
        rules: dict[str, dict[str, Result]] = {}
        for name, lineup in by_setting.items():
            group = [lineup.undefended, *lineup.rules]
            chosen = list(islice(choices, len(group)))
            folder = Folder(out / name)
            undefended[name], *results = _replayed(group, chosen, folder, counter, workers)
            for contestant, result in zip(lineup.rules, results, strict=True):
                rules.setdefault(contestant.settings.rule.label, {})[name] = result
        versions = versions_of("numpy", "optuna")
        board = Board(protocol=protocol.name, versions=versions, undefended=undefended, rules=rules)
        _add(board, path)
    return leaderboard(out)


def leaderboard(
    folder: str | os.PathLike[str] | None = None, *, quick: bool = False
) -> list[Placing]:
    """Return the placings of the rules that ship, with those of a benchmark's folder among them.

    Args:
        folder: Where `benchmark` wrote its results. They are placed on the board that they ran for.
        quick: Without a folder, whether to give the board of the quick benchmark.

    Raises:
        ValueError: If the folder holds no benchmark.
    """
    own = None if folder is None else Board.load(Path(folder) / "board.json")
    name = own.protocol if own else Protocol.current(quick=quick).name
    if not (SHIPPED / f"{name}.json").is_file():
        raise ValueError(f"this release has no board for the protocol {name}; upgrade fedrobust")
    return placings(Board.load(SHIPPED / f"{name}.json"), own)


def _add(board: Board, path: Path) -> None:
    """Add it to the folder's board. One of another protocol is kept under another name."""
    earlier = Board.load(path) if path.exists() else None
    if earlier and earlier.protocol != board.protocol:
        earlier.save(path.with_name(f"board-{earlier.protocol}.json"))
    elif earlier:
        board = board.after(earlier)
    board.save(path)


def _lineups(protocol: Protocol, rule: Any, names: Sequence[str] | None) -> dict[str, _Lineup]:
    names = [names] if isinstance(names, str) else names or list(protocol.settings)
    for name in names:
        if name not in protocol.settings:
            raise ScenarioError(unknown("setting", name, protocol.settings))
    source = read(protocol.common | {"rule": rule})
    by_setting = {}
    refusals = {}
    for name in filter(names.__contains__, protocol.settings):
        scenario = source.content | protocol.settings[name] | {"attack": "sign_flip"}
        try:
            [plain] = source.expand(scenario | _UNDEFENDED)
            rules = [Contestant(own, protocol.effort) for own in source.expand(scenario)]
            by_setting[name] = _Lineup(Contestant(plain, protocol.effort), rules)
        except ScenarioError as error:
            refusals[name] = str(error).removeprefix("scenario: ")
    if refusals:
        name, cause = next(iter(refusals.items()))
        others = " ".join(f"--setting {other}" for other in by_setting)
        advice = f". That is in the setting {name}; to run the others, give {others}"
        raise ScenarioError(cause + advice if by_setting else cause)
    protocol.check_data(next(iter(by_setting.values())).undefended.settings.data.value)
    return by_setting


def _replayed(
    group: list[Contestant],
    choices: list[Choice],
    folder: Folder,
    counter: Counter,
    workers: Workers,
) -> list[Result]:
    plans = [one.replay(choice) for one, choice in zip(group, choices, strict=True)]
    with folder.locked():
        outcomes = iter(sweep([run for plan in plans for run in plan], folder, counter, workers))
    return [
        one.result(choice, list(islice(outcomes, len(plan))))
        for one, choice, plan in zip(group, choices, plans, strict=True)
    ]


def _usual_runs(effort: Effort, by_setting: dict[str, _Lineup]) -> tuple[int, int]:
    """Return about how many runs the searches take, and how many the replays."""
    rules = sum(len(lineup.rules) for lineup in by_setting.values())
    rates = (
        _USUAL_RATES
        * len(effort.rate_seeds)
        * (rules * effort.rate_attacks * effort.rate_choices + len(by_setting))
    )
    searches = rules * (effort.first_search + effort.later_search)
    replays = len(effort.fresh_seeds) * (rules * (1 + effort.replayed) + len(by_setting))
    return rates + searches, replays
