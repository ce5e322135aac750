"""A host's private names stand in that host's one file, where they are checked."""

import ast
import re

import pytest
from examples import ROOT

PACKAGE = ROOT / "fedrobust"
HOMES = {
    "distributed/_private_names.py",
    "integrations/_nvflare/private_names.py",
    "integrations/flower/_private_names.py",
    "integrations/torch/_private_names.py",
}
OF_NAMED_TUPLES = {"_asdict", "_fields", "_replace"}
TOLERATED = {
    "files/workbook/book.py": {"_x000D_"},  # text in a workbook
    "lab/attacks/backdoors.py": {"_pool"},  # our own, set by its name
    # No defence rests on these.
    "updates/tree.py": {"_metadata"},  # A state dict's version marks are handed on if it has any.
}
PRIVATE_NAME = re.compile(r"_[a-zA-Z]\w*")
INTERNAL = "private|cluster_utils|compat|constant|secure_aggregation|strategy_utils|supercore"
PRIVATE_MODULE = re.compile(rf"(flwr|nvflare|ray|torch)(\.\w+)*\.(_[a-zA-Z]\w*|{INTERNAL})\b")


def defined(tree):
    """Yield the names that we give to things of our own."""
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                yield name
            case ast.Name(id=name, ctx=ast.Store()):
                yield name
            case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                yield name


def used(tree):
    """Yield the private names that the code reads, sets, passes, imports or spells as text."""
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=names):
                paths = [one.name for one in names]
            case ast.ImportFrom(module=module, names=names):
                paths = [f"{module}.{one.name}" for one in names]
            case ast.Attribute(attr=name) | ast.keyword(arg=str(name)) | ast.Constant(str(name)):
                paths = [name]
            case _:
                paths = []
        yield from (p for p in paths if PRIVATE_NAME.fullmatch(p) or PRIVATE_MODULE.match(p))


def test_no_private_name_of_a_host_is_used_outside_its_file():
    files = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    assert files.keys() >= HOMES
    trees = {
        name: ast.parse(path.read_bytes()) for name, path in files.items() if name not in HOMES
    }
    ours = OF_NAMED_TUPLES.union(*map(defined, trees.values()))
    strangers = {
        (file, name)
        for file, tree in trees.items()
        for name in used(tree)
        if name not in ours and name not in TOLERATED.get(file, ())
    }
    assert strangers == set()


@pytest.mark.parametrize(
    "code",
    [
        "model._secret",
        "model._secret = 1",
        "getattr(model, '_secret', None)",
        "ray.init(_secret=1)",
        "import ray._secret.inner",
        "from torch.nn import _secret",
        "from nvflare.private.fed import server",
        "import_module('ray._secret')",
    ],
)
def test_the_search_finds_each_spelling(code):
    tree = ast.parse(code)
    assert set(used(tree)) - set(defined(tree))
