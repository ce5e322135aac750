"""Running every combination in a scenario, spread over Ray, and resuming where it stopped."""

import os
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError

from fedrobust.checks import check_whole
from fedrobust.distributed.session import ray_session
from fedrobust.lab.data import Data
from fedrobust.lab.scenario.settings import Settings
from fedrobust.lab.scenario.source import Scenario, plan
from fedrobust.lab.sweeps.outcomes import Folder, Outcome
from fedrobust.lab.training.simulation import InProcess, OnActors, failed, gpu_share, simulate


def run(
    scenario: Scenario,
    *,
    out: str | os.PathLike[str],
    address: str | None = None,
    actors: int = 0,
    progress: Callable[[float, int], None] = lambda done, total: None,
    cores: int | None = None,
) -> list[Outcome]:
    """Run what `out` does not hold yet, write `results.csv` there, and return every outcome.

    Args:
        scenario: A TOML file's path, or a dict with the same keys. A dict may hold objects.
        out: The folder for the results.
        address: A Ray cluster to join.
        actors: How many actors to spread each run's clients over. With 0, each run is one Ray task
            instead, which suits many small runs. The results are the same.
        progress: Called with the runs done so far, and their total.
        cores: The most runs, or actors, to have at work at once. The default is every core.

    Returns:
        An outcome for each run. One that failed says why, and stops no other.

    Raises:
        ScenarioError: If the scenario has a mistake. Nothing has run then.
        ValueError: If `out` is in use, or holds something else.
    """
    planned = plan(scenario)
    workers = Workers(address, actors, cores)
    folder = Folder(Path(out))
    with folder.locked():
        return sweep(planned, folder, Counter(len(planned), progress), workers)


@dataclass(frozen=True)
class Workers:
    """Where runs take place. `run` explains each."""

    address: str | None = None
    actors: int = 0
    cores: int | None = None

    def __post_init__(self) -> None:
        check_whole("actors", self.actors, least=0)
        if self.cores is not None:
            check_whole("cores", self.cores, least=max(self.actors, 1))

    def session(self) -> AbstractContextManager[None]:
        return ray_session(address=self.address, cpus=self.cores)


@dataclass
class Counter:
    total: int
    show: Callable[[float, int], None]
    done: float = 0.0

    def __call__(self, runs: float) -> None:
        self.done += runs
        self.show(self.done, self.total)


def sweep(
    planned: list[Settings], folder: Folder, advance: Callable[[float], None], workers: Workers
) -> list[Outcome]:
    """Complete the runs, and make them the folder's sweep."""
    notes = {note: None for settings in planned for note in settings.notes}
    folder.begin({settings.key: settings.resolved for settings in planned}, list(notes))
    with ExitStack() as stack:
        backdoored = [run for run in planned if run.has_backdoor and not _kept(run, folder, True)]
        if backdoored:
            stack.enter_context(workers.session())  # One start serves both kinds of run.
            complete([run.control for run in backdoored], folder, lambda _: None, workers)
        for run in backdoored:
            run._unattacked_model = folder.model(run.control.key)
        outcomes = complete(planned, folder, advance, workers)
    folder.write_results(outcomes)
    return outcomes


def complete(
    planned: list[Settings], folder: Folder, advance: Callable[[float], None], workers: Workers
) -> list[Outcome]:
    """Return each run's outcome, from the folder or else by running it and saving it there."""
    runs = {settings.key: settings for settings in planned}
    outcomes = {}
    for key, settings in runs.items():
        kept = _kept(settings, folder, settings._unattacked_model is not None)
        if kept:
            outcomes[key] = kept
    missing = [(key, settings) for key, settings in runs.items() if key not in outcomes]
    advance(len(planned) - len(missing))
    if missing:
        with workers.session():
            if workers.actors:
                fresh = _on_actors(missing, workers.actors, advance)
            else:
                fresh = _as_tasks(missing, workers.cores, advance)
            with closing(fresh):
                for outcome in fresh:
                    folder.save(outcome)
                    outcomes[outcome.key] = outcome
    return [outcomes[settings.key] for settings in planned]


def _kept(settings: Settings, folder: Folder, needs_control: bool) -> Outcome | None:
    """Return the run's outcome, if the folder has all that is wanted of it."""
    outcome = folder.load(settings.key)
    if outcome is None or outcome.failure or (needs_control and outcome.unattacked is None):
        return None
    return None if settings.save_model and folder.model(settings.key) is None else outcome


def _on_actors(
    runs: list[tuple[str, Settings]], actors: int, advance: Callable[[float], None]
) -> Generator[Outcome]:
    wants_gpu = any(settings.wants_gpu for _, settings in runs)
    with closing(OnActors(actors, wants_gpu=wants_gpu)) as parties:
        yield from simulate(runs, parties, advance)


def _as_tasks(
    runs: list[tuple[str, Settings]], cores: int | None, advance: Callable[[float], None]
) -> Generator[Outcome]:
    task: Any = ray.remote(num_cpus=1, max_retries=1)(_one_run)
    distinct = {settings.data.fingerprint: settings.data.value for _, settings in runs}
    stored = {fingerprint: ray.put(data) for fingerprint, data in distinct.items()}
    resources: Any = ray.cluster_resources
    share = gpu_share(cores or max(int(resources().get("CPU", 1)), 1))
    waiting = iter(runs)
    running: dict[Any, tuple[str, Settings]] = {}
    try:
        while True:
            room = (cores or 2 * int(resources().get("CPU", 1))) - len(running)
            for key, settings in islice(waiting, max(room, 0)):
                data = stored[settings.data.fingerprint]
                own = task.options(num_gpus=share) if settings.wants_gpu else task
                running[own.remote(key, settings.with_data(None), data)] = key, settings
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
