import re
from runpy import run_path

import griffe
import pytest
from examples import PAGES, ROOT, SLOW, blocks, check_examples

RUNNABLE = [page for page in PAGES if blocks(page) and page.stem not in SLOW]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    check_examples(page, tmp_path)


@pytest.mark.parametrize("name", ["README.md", "CHANGELOG.md", "CONTRIBUTING.md"])
def test_the_links_outside_the_manual_lead_somewhere(name):
    readme = ROOT / name
    targets = re.findall(r"\]\(([^)#]+)", readme.read_text(encoding="utf-8"))
    assert targets
    assert [target for target in targets if not (readme.parent / target).exists()] == []


def test_the_api_reference_lists_every_exported_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "api").iterdir())
    listed = set(re.findall(r"^::: (\S+)", pages, re.M))
    package = griffe.load("fedrobust", search_paths=[ROOT])
    adapters = (f"integrations.{host}" for host in ("flower", "nvflare", "torch"))
    public = ("rules", "testing", "distributed", "lab", *adapters)
    exported = {
        f"{module.path}.{name}"
        for module in (package, *(package[path] for path in public))
        for name in module.exports
    }
    assert exported - listed == {"fedrobust.rules", "fedrobust.testing"}


def test_the_headline_figures_come_from_the_benchmarks_tables():
    def text(name):
        return (ROOT / name).read_text(encoding="utf-8")

    pages = text("docs/benchmarks.md") + text("docs/speed.md") + text("docs/leaderboard.md")
    tables = "\n".join(line for line in pages.splitlines() if line.startswith("|"))
    quoted = text("README.md").split("## Figures")[1].split("## Limits")[0]
    quoted += text("docs/tutorial.md").split("## Next")[1]
    figures = re.findall(r"\d+\.\d+|\d+ ms", quoted)
    assert len(figures) > 10
    tables = tables.replace("**", "")
    assert [figure for figure in figures if f"| {figure} " not in tables] == []


def test_the_manuals_leaderboard_is_the_one_that_ships():
    page = (ROOT / "docs" / "leaderboard.md").read_text(encoding="utf-8")
    for table in run_path(str(ROOT / "docs" / "tools" / "board.py"))["tables"]():
        assert table in page, "run `make figures`"
