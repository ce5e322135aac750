"""Running every combination in a scenario, spread over Ray, and resuming where it stopped."""

import os
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError

from fedrobust.checks import check_whole
from fedrobust.distributed.session import ray_session
from fedrobust.lab.data import Data
from fedrobust.lab.outcomes import Folder, Outcome
from fedrobust.lab.scenario import Scenario, plan
from fedrobust.lab.settings import Settings
from fedrobust.lab.simulation import InProcess, OnActors, failed, simulate


def run(
    scenario: Scenario,
    *,
    out: str | os.PathLike[str],
    address: str | None = None,
    actors: int = 0,
    progress: Callable[[float, int], None] = lambda done, total: None,
) -> list[Outcome]:
    """Run what `out` does not hold yet, write `results.csv` there, and return every outcome.

    Args:
        scenario: A TOML file's path, or a dict with the same keys. A dict may hold objects.
        out: The folder for the results.
        address: A Ray cluster to join.
        actors: How many actors to spread each run's clients over. With 0, each run is one Ray task
            instead, which suits many small runs. The results are the same.
        progress: Called with the runs done so far, and their total.
    """
    planned = plan(scenario)
    check_whole("actors", actors, least=0)
    folder = Folder(Path(out))
    with folder.locked():
        return sweep(planned, folder, Counter(len(planned), progress), address, actors)


@dataclass
class Counter:
    total: int
    show: Callable[[float, int], None]
    done: float = 0.0

    def __call__(self, runs: float) -> None:
        self.done += runs
        self.show(self.done, self.total)


def sweep(
    planned: list[Settings],
    folder: Folder,
    advance: Callable[[float], None],
    address: str | None = None,
    actors: int = 0,
) -> list[Outcome]:
    """Complete the runs, and make them the folder's sweep."""
    notes = {note: None for settings in planned for note in settings.notes}
    folder.begin({settings.key: settings.resolved for settings in planned}, list(notes))
    outcomes = complete(planned, folder, advance, address, actors)
    folder.write_results(outcomes)
    return outcomes


def complete(
    planned: list[Settings],
    folder: Folder,
    advance: Callable[[float], None],
    address: str | None = None,
    actors: int = 0,
) -> list[Outcome]:
    """Return each run's outcome, from the folder or else by running it and saving it there."""
    runs = {settings.key: settings for settings in planned}
    outcomes = {key: kept for key in runs if (kept := folder.load(key)) and not kept.failure}
    missing = [(key, settings) for key, settings in runs.items() if key not in outcomes]
    advance(len(planned) - len(missing))
    if missing:
        with ray_session(address=address):
            fresh = _on_actors(missing, actors, advance) if actors else _as_tasks(missing, advance)
            with closing(fresh):
                for outcome in fresh:
                    folder.save(outcome)
                    outcomes[outcome.key] = outcome
    return [outcomes[settings.key] for settings in planned]


def _on_actors(
    runs: list[tuple[str, Settings]], actors: int, advance: Callable[[float], None]
) -> Generator[Outcome]:
    with closing(OnActors(actors)) as parties:
        yield from simulate(runs, parties, advance)


def _as_tasks(
    runs: list[tuple[str, Settings]], advance: Callable[[float], None]
) -> Generator[Outcome]:
    task: Any = ray.remote(num_cpus=1, max_retries=1)(_one_run)
    stored = {settings.data.fingerprint: settings.data.value for _, settings in runs}
    stored = {fingerprint: ray.put(data) for fingerprint, data in stored.items()}
    resources: Any = ray.cluster_resources
    waiting = iter(runs)
    running: dict[Any, tuple[str, Settings]] = {}
    try:
        while True:
            room = 2 * int(resources().get("CPU", 1)) - len(running)
            for key, settings in islice(waiting, max(room, 0)):
                data = stored[settings.data.fingerprint]
                running[task.remote(key, settings.with_data(None), data)] = key, settings
            if not running:
                return
            [finished], _ = ray.wait(list(running))
            key, settings = running.pop(finished)
            try:
                yield ray.get(finished)
            except RayError as error:
                yield failed(key, settings, error)
            advance(1)
    finally:
        for unfinished in running:
            ray.cancel(unfinished, force=True)


def _one_run(key: str, settings: Settings, data: Data) -> Outcome:
    return next(simulate([(key, settings.with_data(data))], InProcess()))
