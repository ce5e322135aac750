"""The version, and what a user reads about a release."""

import re

from examples import ROOT
from typer.testing import CliRunner

import fedrobust as fr
from fedrobust.cli import app


def test_the_changelog_and_the_command_give_the_packages_version():
    changelog = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert re.findall(r"^## (\d\S+)", changelog, re.M)[0] == fr.__version__
    assert CliRunner().invoke(app, ["--version"]).stdout.split()[:2] == [
        "fedrobust",
        fr.__version__,
    ]
