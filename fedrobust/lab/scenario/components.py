"""Turning a name, a table of options, an import path or an object into the thing it stands for."""

import datetime
import hashlib
import importlib
import inspect
import json
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic_core import SchemaError
from ray import cloudpickle

from fedrobust.checks import unknown
from fedrobust.lab.scenario.plug_ins import described, run_plug_in

_STRICT = ConfigDict(strict=True, allow_inf_nan=False, arbitrary_types_allowed=True)


class SettingError(ValueError):
    """A mistake at `key`, which lies in the setting that is being read."""

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key


@dataclass(frozen=True)
class Component:
    """A thing that a scenario names. Its `fingerprint` changes with any code or data behind it."""

    name: str
    options: dict[str, Any]
    value: Any = field(repr=False)
    fingerprint: str = ""
    title: str | None = None  # the user's own label

    @property
    def described(self) -> dict[str, Any]:
        """Its name and options, as single JSON values."""
        described = {"name": self.name}
        for key, value in self.options.items():
            is_plain = value is None or isinstance(value, bool | int | float | str)
            described[key] = value if is_plain else json.dumps(value, default=_shown)
        return described

    @property
    def signature(self) -> str:
        """A short name that changes with its name, its options or its code."""
        return digest(json.dumps([self.described, self.fingerprint]).encode())[:12]

    @property
    def label(self) -> str:
        if self.title is not None:
            return self.title
        shown = (f"{key}={json.dumps(v, default=_shown)}" for key, v in self.options.items())
        return f"{self.name}({', '.join(shown)})" if self.options else self.name


def split(spec: Any) -> tuple[Any, dict[str, Any]]:
    """Return what a specification names, and its options."""
    if not isinstance(spec, Mapping):
        return spec, {}
    if "name" not in spec:
        raise SettingError('a table needs a name, as in { name = "ipm", strength = 2 }')
    return spec["name"], {key: value for key, value in spec.items() if key != "name"}


def name_of(thing: Any) -> str:
    return thing if isinstance(thing, str) else getattr(thing, "__name__", type(thing).__name__)


def _shown(thing: Any) -> str:
    """Two triggers of one kind must not share a label."""
    return repr(thing) if is_dataclass(thing) and not isinstance(thing, type) else name_of(thing)


def find(kind: str, name: Any, known: Mapping[str, Any], folder: Path) -> tuple[Any, str]:
    """Return a built-in, imported or given thing, and a fingerprint if it is a user's."""
    if not isinstance(name, str):
        if isinstance(name, int | float | datetime.date | datetime.time):
            raise SettingError(f"expected a name, got {name}")
        return name, _fingerprint(name)
    if name in known:
        return known[name], ""
    source, _, attribute = name.rpartition(":")
    if not source:
        raise SettingError(unknown(kind, name, known) + ', or your own as "module:name"')
    file = located(source if source.endswith(".py") else source.replace(".", "/") + ".py", folder)
    try:
        if source.endswith(".py") or file.is_file():
            names, sources = run_plug_in(file)
            return names[attribute], digest(sources)
        found = getattr(importlib.import_module(source), attribute)
    except KeyError as error:
        if error.args != (attribute,):
            raise SettingError(f"cannot import {name!r}: {described(error)}") from error
        raise SettingError(f"cannot import {name!r}: {source} has no {attribute!r}") from None
    except Exception as error:  # Importing runs the user's code, which may raise anything.
        raise SettingError(f"cannot import {name!r}: {described(error)}") from error
    return found, _fingerprint(found)


def located(written: str, folder: Path) -> Path:
    """Return a path that a scenario in `folder` gives, perhaps with Windows' backslashes."""
    path = folder / Path(written).expanduser()
    return path if path.exists() else folder / Path(written.replace("\\", "/")).expanduser()


def options_of(target: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The options are the parameters that have defaults or can only be passed by keyword."""
    try:
        parameters = inspect.signature(target, eval_str=True).parameters
    except (NameError, TypeError, ValueError):
        return {}
    return {
        name: parameter
        for name, parameter in parameters.items()
        if parameter.default is not parameter.empty or parameter.kind is parameter.KEYWORD_ONLY
    }


def check_options(options: dict[str, Any], *targets: Callable[..., Any]) -> None:
    allowed = {name: p for target in targets for name, p in options_of(target).items()}
    for key, value in options.items():
        if key not in allowed:
            raise SettingError(unknown("option", key, allowed), key)
        annotation = allowed[key].annotation
        if annotation is not inspect.Parameter.empty:
            try:
                TypeAdapter(tuple[annotation], config=_STRICT).validate_python((value,))  # type: ignore[valid-type]
            except ValidationError as error:
                raise SettingError(f"{error.errors()[0]['msg']}, got {value!r}", key) from None
            except SchemaError:  # No check can be made of that type, such as a Protocol.
                pass


def bound(target: Any, options: dict[str, Any]) -> Any:
    """Return an instance of a class, or a function with its options filled in."""
    check_options(options, target)
    if isinstance(target, type):
        return target(**options)
    return partial(target, **options) if options else target


def called(target: Any, options: dict[str, Any]) -> Any:
    """As `bound`, for a part that must then be callable."""
    made = bound(target, options)
    if not callable(made):
        raise SettingError(f"expected a function, got {made!r}")
    return made


def digest(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()


def _fingerprint(thing: Any) -> str:
    """Cover both its state and its module's source; a pickle names importable code only."""
    source = b""
    with suppress(AttributeError, KeyError, OSError, TypeError):
        source = Path(sys.modules[thing.__module__].__file__ or "").read_bytes()
    try:
        return digest(source + cloudpickle.dumps(thing))  # type: ignore[no-untyped-call]
    except Exception as error:
        raise SettingError(f"{name_of(thing)} cannot be sent to Ray's workers: {error}") from error
