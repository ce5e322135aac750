"""How each kind of component in a scenario is built."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fedrobust.checks import unknown
from fedrobust.lab.attacks import ATTACKS, Backdoor
from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.attacks.triggers import TRIGGERS, Trigger
from fedrobust.lab.data import Data
from fedrobust.lab.data.bundled import DATA
from fedrobust.lab.data.loading import from_function, from_path
from fedrobust.lab.data.partitions import PARTITIONS
from fedrobust.lab.scenario.components import (
    Component,
    SettingError,
    bound,
    called,
    check_options,
    digest,
    find,
    located,
    name_of,
    options_of,
    split,
)
from fedrobust.lab.scenario.plug_ins import described
from fedrobust.lab.training.optimizers import OPTIMIZERS, SCHEDULES
from fedrobust.lab.training.speeds import SPEEDS
from fedrobust.lab.training.tasks import TASKS
from fedrobust.lab.training.torch_task import TorchTask
from fedrobust.rules.registry import RULES, STEPS, chain
from fedrobust.rules.steps import Chain
from fedrobust.solvers import SOLVERS
from fedrobust.streaming.modes import Buffered


def rule(spec: Any, folder: Path) -> Component:
    """A rule, a solver or a chain. Options go to the first part that has them."""
    name, options = split(spec)
    label = options.pop("label", None)
    if not (label is None or (isinstance(label, str) and label.strip())):
        raise SettingError(f"expected a text, got {label!r}", "label")
    names = _chained(name) if isinstance(name, str) else [name]
    parts, prints = zip(*(find("rule", part, RULES | STEPS, folder) for part in names), strict=True)
    makers = [_remaker(part) for part in parts]
    check_options(options, _aggregator_options, *makers)
    left, built = dict(options), []
    switches = {name: left.pop(name, True) for name in options_of(_aggregator_options)}
    for part, maker in zip(parts, makers, strict=True):
        own = {key: left.pop(key) for key in options_of(maker) if key in left}
        built.append(replace(part, **own) if maker is not part else bound(part, own))
    settings = {"rule": chain(*built), **switches}
    return Component(name_of(name), options, settings, "".join(prints), label)


def _chained(name: str) -> list[str]:
    """Split the steps off the front. A plus sign in what follows may be part of a path."""
    *steps, last = name.split("+")
    names = []
    while steps and (steps[0].strip() in STEPS or ":" not in last):
        names.append(steps.pop(0).strip())
    return [*names, "+".join([*steps, last]).strip()]


def _aggregator_options(
    *, history: bool = True, counts: bool = True, reference: bool = True
) -> None:
    """Stands for the options that go to the aggregator, not to the rule."""


def _remaker(part: Any) -> Any:
    """Return the class of a built-in part, whose fields are its options."""
    if not any(part is known for known in (RULES | STEPS).values()):
        return part
    return (lambda: None) if isinstance(part, Chain) else type(part)


def attack(spec: Any, folder: Path) -> Component:
    name, options = split(spec)
    target, fingerprint = find("attack", name, ATTACKS, folder)
    check_options(options, target, Adversary)
    general = {key: value for key, value in options.items() if key not in options_of(target)}
    own = {key: value for key, value in options.items() if key not in general}
    if "trigger" in own and isinstance(target, type) and issubclass(target, Backdoor):
        trigger_name, trigger_options = split(own["trigger"])
        trigger, trigger_print = find("trigger", trigger_name, TRIGGERS, folder)
        own["trigger"] = bound(trigger, trigger_options)
        if not (isinstance(own["trigger"], Trigger) or callable(own["trigger"])):
            raise SettingError(f"expected a trigger or a function, got {trigger!r}", "trigger")
        fingerprint += trigger_print
    return Component(name_of(name), options, Adversary(called(target, own), **general), fingerprint)


def task(spec: Any, folder: Path) -> Component:
    name, options = split(spec)
    if name == "torch":
        if "module" not in options:
            raise SettingError('the task torch needs module = "file.py:function"')
        return _torch_task(options, folder)
    target, fingerprint = find("task", name, TASKS | {"torch": TorchTask}, folder)
    made = bound(target, options)
    made = made if hasattr(made, "gradient") or not callable(made) else made()
    if not all(hasattr(made, method) for method in ("initial", "gradient", "score")):
        raise SettingError("a task needs the methods initial, gradient and score")
    return Component(name_of(name), options, made, fingerprint)


def _torch_task(options: dict[str, Any], folder: Path) -> Component:
    own = dict(options)
    fingerprint = ""
    for key in ("module", "loss", "optimizer", "augment", "train"):
        is_built_in = key == "optimizer" and isinstance(own.get(key), str) and ":" not in own[key]
        if key in own and not is_built_in:
            own[key], own_print = find(key, own[key], {}, folder)
            fingerprint += own_print
    build = own.pop("module")
    check_options(own, TorchTask)
    return Component("torch", options, TorchTask(build, **own), fingerprint)


def data(spec: Any, folder: Path) -> Component:
    name, options = split(spec)
    loaded: Data = _loader(name, options, folder)()
    arrays = [*loaded.training[:2], *loaded.held_out[:2], np.array(loaded.shape)]
    if loaded.users is not None:
        arrays.append(loaded.users)
    fingerprint = "".join(digest(np.ascontiguousarray(array).data) for array in arrays)
    return Component(
        str(name) if isinstance(name, Path) else name_of(name), options, loaded, fingerprint
    )


def _loader(name: Any, options: dict[str, Any], folder: Path) -> Any:
    if isinstance(name, str | Path):
        if str(name) in DATA:
            return bound(DATA[str(name)], options)
        if located(str(name), folder).exists():
            return bound(partial(from_path, located(str(name), folder)), options)
        if not str(name).rpartition(":")[2].isidentifier() or ":" not in str(name):
            raise SettingError(unknown("data", name, DATA) + f", or a path from {folder}")
    load, _ = find("data", name, {}, folder)
    if not callable(load):
        raise SettingError(f"expected the name of a data set, a path or a function, got {load!r}")
    check_options(options, from_function, load)
    own = {key: value for key, value in options.items() if key in options_of(load)}
    general = {key: value for key, value in options.items() if key not in own}

    def loaded() -> Any:
        try:
            return load(**own)
        except Exception as error:  # The user's code may raise anything.
            raise SettingError(f"{name_of(name)} raised {described(error)}") from error

    return partial(from_function, loaded, **general)


def function(kind: str, known: Mapping[str, Any], spec: Any, folder: Path) -> Component:
    name, options = split(spec)
    target, fingerprint = find(kind, name, known, folder)
    return Component(name_of(name), options, called(target, options), fingerprint)


def metric(spec: Any, folder: Path) -> Component:
    return Component("none", {}, None) if spec == "none" else function("metric", {}, spec, folder)


def mode(spec: Any, _folder: Path) -> Component:
    name, options = split(spec)
    modes: dict[str, Any] = {"synchronous": _synchronous, "buffered": _buffered}
    if name not in modes:
        raise SettingError(unknown("mode", name, modes))
    return Component(name, options, bound(modes[name], options)())


def _synchronous() -> None:
    """Every round hears from whoever is on time."""


def _buffered(
    *,
    size: int = 10,
    staleness_limit: int = 10,
    staleness_decay: float = 0.5,
    shorten_stale: bool = False,
    arrivals: Literal["attackers_first", "random"] = "attackers_first",
) -> Buffered:
    return Buffered(size, staleness_limit, staleness_decay, shorten_stale=shorten_stale)


BUILDERS: dict[str, Callable[[Any, Path], Component]] = {
    **{builder.__name__: builder for builder in (rule, attack, task, data, mode, metric)},
    "partition": partial(function, "partition", PARTITIONS),
    "server_optimizer": partial(function, "optimizer", OPTIMIZERS),
    "schedule": partial(function, "schedule", SCHEDULES),
    "server_schedule": partial(function, "schedule", SCHEDULES),
    "speeds": partial(function, "speeds", SPEEDS),
}


def offered() -> dict[str, dict[str, tuple[Any, list[str]]]]:
    """Return, by kind and name, each built-in and its options."""
    solvers = {name: (solver, ["history=True"]) for name, solver in SOLVERS.items()}
    rules = {name: part for name, part in RULES.items() if name not in SOLVERS}
    kinds: dict[str, Mapping[str, Any]] = {
        "other rule": rules,
        "step, as in nnm+median": STEPS,
        "attack": ATTACKS,
        "trigger": TRIGGERS,
        "task": TASKS,
        "data": DATA,
        "partition": PARTITIONS,
        "server_optimizer": OPTIMIZERS,
        "schedule": SCHEDULES,
        "speeds": SPEEDS,
    }
    listed = {
        kind: {name: (part, _defaults(part)) for name, part in parts.items()}
        for kind, parts in kinds.items()
    }
    listed["task"]["torch"] = TorchTask, ["module", *_defaults(TorchTask)]
    return {"solver, also a rule": solvers, **listed}


def _defaults(part: Any) -> list[str]:
    options = options_of(_remaker(part)).items()
    return [f"{name}={getattr(part, name, option.default)!r}" for name, option in options]
