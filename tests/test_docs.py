import re

import pytest
from examples import PAGES, SLOW, blocks, run_examples

RUNNABLE = [page for page in PAGES if blocks(page) and page.stem not in SLOW]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    run = run_examples(page, tmp_path)
    assert run.returncode == 0, run.stderr


def test_the_readme_links_lead_somewhere():
    readme = PAGES[0]
    targets = re.findall(r"\]\(([^)#]+)", readme.read_text(encoding="utf-8"))
    assert targets
    assert [target for target in targets if not (readme.parent / target).exists()] == []
