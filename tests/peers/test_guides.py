import pytest
from examples import NEED_PEERS, ROOT, run_examples


@pytest.mark.parametrize("name", NEED_PEERS)
def test_the_examples_run(name, tmp_path):
    run = run_examples(ROOT / "docs" / name, tmp_path)
    assert run.returncode == 0, run.stderr
