"""A scenario file or dict, checked and expanded into runs before anything starts."""

import math
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fedrobust.checks import unknown
from fedrobust.files.text import Text
from fedrobust.lab.scenario.catalogue import BUILDERS
from fedrobust.lab.scenario.components import Component, located
from fedrobust.lab.scenario.settings import DEFAULT_COMPONENTS, Settings

FORMAT = 1
MOST_RUNS = 10_000
MOST_BYTES = 1_000_000
_LONG_KEY = re.compile(r"(?:\.[^.,=\n]*+){16}")
_QUOTED = re.compile(  # strings and comments
    r'"""(?:\\.|[^"\\]|"(?!""))*+"{0,5}|"(?:\\.|[^"\\\n])*+"?|#[^\n]*'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?",
    re.S,
)

Scenario = Mapping[str, Any] | str | os.PathLike[str]


class ScenarioError(ValueError):
    """A scenario cannot run. The message gives the place and the cause."""


def plan(scenario: Scenario) -> list[Settings]:
    """Return the settings of each distinct run."""
    source = read(scenario)
    return source.expand(source.content)


def read(scenario: Scenario) -> "Source":
    if isinstance(scenario, Mapping):
        return Source(dict(scenario), "scenario", "", Path.cwd())
    path = Path(scenario)
    try:
        if not path.is_file() or path.stat().st_size > MOST_BYTES:
            raise ValueError(f"expected a TOML file of at most {MOST_BYTES:,} bytes")
        text = Text.of(path.read_bytes()).lines().read()
        if _LONG_KEY.search(_QUOTED.sub("", text)):  # tomllib takes memory as their square.
            raise ValueError("a key has more than 16 dotted parts")
        content = tomllib.loads(text)
        if not content:
            raise ValueError("the file holds no settings")
        count(content)  # It raises if they are nested too deeply.
    except (OSError, ValueError, RecursionError) as error:
        is_escape = re.search("Unescaped|hex value", str(error))
        hint = "; put a path with backslashes in 'single quotes'" if is_escape else ""
        raise ScenarioError(f"{path}: {error}{hint}") from None
    return Source(content, str(path), text, path.absolute().parent)


def count(value: Any) -> int:
    if isinstance(value, list | range):
        return len(value) if isinstance(value, range) else sum(map(count, value))
    return math.prod(map(count, value.values())) if isinstance(value, Mapping) else 1


def choices(value: Any) -> list[Any]:
    """Return every value that a setting sweeps over. Lists count at any depth."""
    if isinstance(value, list | range):
        return [choice for item in value for choice in choices(item)]
    if isinstance(value, Mapping):
        return [dict(zip(value, c, strict=True)) for c in product(*map(choices, value.values()))]
    return [value]


class Source:
    """A scenario's settings as they were written, and the folder that their paths start from."""

    def __init__(self, content: dict[str, Any], name: str, text: str, folder: Path) -> None:
        self._name, self._text = name, text
        self._data: dict[str, Any] = {}
        written = content.pop("format", FORMAT)
        if written != FORMAT:
            raise self._error(["format"], f"this release reads {FORMAT}, not {written!r}; upgrade")
        base = content.pop("folder", ".")
        if not isinstance(base, str):
            raise self._error(["folder"], f"expected a path, got {base!r}")
        self.content, self.folder = content, located(base, folder)
        for key, value in content.items():
            if key not in Settings.model_fields:
                raise self._error([key], unknown("key", key, Settings.model_fields))
            if not count(value):
                raise self._error([key], "an empty list leaves nothing to run")
        runs = count(content)
        if runs > MOST_RUNS:
            sizes = " × ".join(f"{count(v):,} {k}" for k, v in content.items() if count(v) > 1)
            raise self._error([], f"{runs:,} runs ({sizes}) exceed the limit of {MOST_RUNS:,}")

    def expand(self, content: dict[str, Any]) -> list[Settings]:
        """Return each distinct run of `content`, which is this scenario's or a variant of it."""
        content = content | {k: name for k, name in DEFAULT_COMPONENTS.items() if k not in content}
        built = {key: [self._build(key, c) for c in choices(v)] for key, v in content.items()}
        built["rule"] = self._told_apart(built["rule"])
        planned = map(self._settings, choices(built))
        return list({settings.key: settings for settings in planned}.values())

    def _told_apart(self, rules: list[Component]) -> list[Component]:
        """Number different objects of one name. Reports would merge their results."""
        signatures: dict[str, list[str]] = {}  # by label
        labelled = []
        for rule in rules:
            namesakes = signatures.setdefault(rule.label, [])
            if rule.signature not in namesakes:
                namesakes.append(rule.signature)
            number = namesakes.index(rule.signature) + 1
            if number > 1 and rule.title is not None:
                raise self._error(["rule", "label"], f"different rules share {rule.label!r}")
            labelled.append(replace(rule, title=f"{rule.label} {number}") if number > 1 else rule)
        return labelled

    def _build(self, key: str, choice: Any) -> Any:
        try:
            if key != "data":
                return BUILDERS[key](choice, self.folder) if key in BUILDERS else choice
            if repr(choice) not in self._data:  # Reading is slow, and an audit expands often.
                self._data[repr(choice)] = BUILDERS[key](choice, self.folder)
            return self._data[repr(choice)]
        except (TypeError, ValueError) as error:
            option = getattr(error, "key", None)
            raise self._error([key, option] if option else [key], str(error)) from error

    def _settings(self, chosen: dict[str, Any]) -> Settings:
        try:
            return Settings(**chosen)
        except ValidationError as error:
            first = error.errors()[0]
            alike = [found for found in error.errors() if found["loc"][:1] == first["loc"][:1]]
            cause = " or ".join(found["msg"].removeprefix("Value error, ") for found in alike)
            if first["loc"]:
                raise self._error(
                    [str(first["loc"][0])], f"{cause}, got {first['input']!r}"
                ) from None
            # The library's own messages begin with the setting that they are about.
            named = re.match(r"\w+(?==)", cause)
            raise self._error([named[0]] if named else [], cause) from None

    def _error(self, keys: list[str], cause: str) -> ScenarioError:
        place, start = self._name, 0
        for key in keys:
            pattern = re.compile(
                rf"""^[^#\n]*?(?<![\w-])["']?{re.escape(key)}["']?\s*[=\].]""", re.M
            )
            found = pattern.search(self._text, start)
            if found:
                start = found.start()
                line = self._text.count("\n", 0, start) + 1
                place = f"{self._name}, line {line}"
        return ScenarioError(": ".join(filter(None, [place, ".".join(keys), cause])))
