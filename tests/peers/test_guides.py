import pytest
from examples import ROOT, SLOW, run_examples


@pytest.mark.parametrize("name", SLOW)
def test_the_examples_run(name, tmp_path):
    run = run_examples(ROOT / "docs" / f"{name}.md", tmp_path)
    assert run.returncode == 0, run.stderr
