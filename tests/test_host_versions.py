"""What a user is told when a host is missing, broken, or of a version that we do not support."""

import sys
import tomllib
from importlib import invalidate_caches, metadata
from types import SimpleNamespace

import pytest
from examples import ROOT

from fedrobust.hosts import HOSTS, RAY, Framework, UnsupportedVersionError
from fedrobust.integrations import _needs


def test_the_supported_versions_are_those_that_pip_installs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"].values()
    requirements = {*project["dependencies"], *(one for extra in extras for one in extra)}
    for host in HOSTS.values():
        assert f"{host.package}>={host.oldest}" in requirements


def test_the_error_names_what_is_missing_what_is_installed_and_what_is_supported():
    RAY.require("ray.exceptions", "RayError.from_bytes")
    RAY.require_on(SimpleNamespace(_here=None), "_here")
    checks = {
        "ray.gone": lambda: RAY.require("ray.gone"),
        "ray.exceptions.RayError._gone": lambda: RAY.require("ray.exceptions", "RayError._gone"),
        "int.real._gone": lambda: RAY.require_on(1, "imag", "real._gone"),
    }
    for name, check in checks.items():
        with pytest.raises(UnsupportedVersionError) as caught:
            check()
        for part in name, f"ray {metadata.version('ray')}", "ray>=2.55":
            assert part in str(caught.value)


@pytest.fixture
def mock_host(tmp_path, monkeypatch):
    """Install version 9.1 of a library, with one module that lacks a dependency."""
    files = {
        "mock_host/__init__.py": "class Kind: ...",
        "mock_host/needy.py": "import mock_dependency.inner",
        "mock_host/outdated.py": "from json import gone",
        "mock_host-9.1.dist-info/METADATA": "Name: mock_host\nVersion: 9.1",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    invalidate_caches()
    monkeypatch.setitem(HOSTS, "mock_host", Framework("mock_host", "1.2", "3.4"))
    yield
    sys.modules.pop("mock_host", None)


def failure(statement, library="mock_host"):
    with pytest.raises((AttributeError, ImportError)) as caught, _needs(library, "extra"):
        exec(statement, {})
    return caught.value


@pytest.mark.usefixtures("mock_host")
@pytest.mark.parametrize(
    "statement",
    [
        "import mock_host.gone",
        "from mock_host import gone",
        "import mock_host; mock_host.gone",
        "import mock_host; mock_host.Kind.gone",
    ],
)
def test_a_moved_name_is_not_taken_for_a_missing_library(statement):
    error = failure(statement)
    assert isinstance(error, UnsupportedVersionError)
    for part in "gone", "mock_host 9.1", "mock_host>=1.2", "3.4":
        assert part in str(error)
    assert "pip install" not in str(error)


@pytest.mark.usefixtures("mock_host")
def test_other_faults_are_named_for_what_they_are():
    assert "pip install mock_absent" in str(failure("import mock_absent.inner", "mock_absent"))
    assert "its dependency mock_dependency is not" in str(failure("import mock_host.needy"))
    assert str(failure("import mock_host.outdated")).startswith("cannot import name 'gone' from")
    assert type(failure("import json; json.gone")) is AttributeError
