import pytest
from examples import ROOT, SLOW, check_examples


@pytest.mark.parametrize("name", SLOW)
def test_the_examples_run(name, tmp_path):
    check_examples(ROOT / "docs" / f"{name}.md", tmp_path)
