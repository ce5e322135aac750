"""A program written against a released commit keeps working."""

import subprocess
import tarfile
from io import BytesIO

import griffe
import numpy as np
import pytest
from examples import ROOT

import fedrobust as fr
from fedrobust.rules import CenteredClipping, MoNNA, MultiKrum, chain

RELEASES = ["baee4be", "d7c0477", "9ba1697"]


def loaded(folder):
    loader = griffe.GriffeLoader(search_paths=[folder])
    package = loader.load("fedrobust")
    loader.resolve_aliases()
    return package


def exported(module):
    """Yield the names in each `__all__`, which is all that is public."""
    for name in module.exports or ():
        yield module.path.partition(".")[2], str(name)
    for inner in module.modules.values():
        if not inner.is_alias and not inner.name.startswith("_"):
            yield from exported(inner)


def breakages(old, new):
    found = []
    for module, name in exported(old):
        path = f"{module}.{name}".lstrip(".")
        if old[path].is_module:
            continue
        # griffe compares modules, so each name gets one of its own.
        sides = [griffe.Module("public") for _ in range(2)]
        for side, package in zip(sides, (old, new), strict=True):
            home = package[module] if module else package
            if name in home.members:
                side.members[name] = griffe.Alias(name, _target(home[name]), parent=side)
            side.exports = [name]
        for breakage in griffe.find_breaking_changes(*sides):
            # What an attribute is computed from is no part of the interface.
            if breakage.kind is not griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE:
                found.append(f"{path}: {breakage.obj.path}: {breakage.kind.value}")
    return found


def _target(member):
    return member.final_target if member.is_alias else member


@pytest.mark.parametrize("commit", RELEASES)
def test_the_public_names_of_each_release_are_kept(commit, tmp_path):
    archive = subprocess.run(
        ["git", "archive", commit, "fedrobust"], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        pytest.skip("this copy lacks the project's history; use a full clone")
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path, filter="data")
    old = loaded(tmp_path)
    assert len(list(exported(old))) > 30
    assert breakages(old, loaded(ROOT)) == []


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (MultiKrum(), (7, False, True, False)),
        (MoNNA(0), (5, False, False, False)),
        (CenteredClipping(), (5, False, False, True)),
        (chain("nnm", CenteredClipping()), (5, False, True, True)),
        (chain("filter"), (5, True, False, False)),
    ],
)
def test_the_first_releases_traits_answer_with_a_warning(rule, expected):
    with pytest.deprecated_call():
        found = (
            rule.least_points(2),
            rule.allows_auto_buckets,
            rule.needs_exact_distances,
            rule.reads_previous,
        )
    assert found == expected


def test_check_shardable_still_refuses():
    with pytest.deprecated_call():
        MultiKrum().check_shardable()
    with pytest.deprecated_call(), pytest.raises(ValueError, match="only distances"):
        CenteredClipping().check_shardable()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_subclass_that_overrides_an_old_name_has_its_way():
    class Cautious(MultiKrum):
        allows_auto_buckets = True

        def least_points(self, attackers):
            return super().least_points(attackers) + 10

    with pytest.raises(ValueError, match="at least 15 updates"):
        fr.aggregate(np.eye(9), byzantine=1, rule=Cautious())
    assert fr.Aggregator(0.0, byzantine=1, rule=Cautious()).buckets is not None
